"""Training in the layouts of Slurm and torchrun, told by the variables that these set."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch

from tests.cli.commands.test_train import TINY
from trihybrid_torch.cli.main import COMMANDS
from trihybrid_torch.cli.runs.job import is_follower

TRAIN = [*TINY, "antenna=fixed", "data.source=random", "threads=1", "out=run"]
TWO = "trainer.devices=2"


def batch_script(tasks, nodes=1, **more):
    """The variables in a script that sbatch runs."""
    numbers = {"JOB_ID": 7, "NTASKS": tasks, "NNODES": nodes, "PROCID": 0, "LOCALID": 0}
    numbers |= {"NODEID": 0, "NODELIST": "127.0.0.1", "JOB_NAME": "train", **more}
    return {f"SLURM_{name}": str(value) for name, value in numbers.items()}


def srun(tasks, nodes=1, **more):
    """The variables of each task that srun starts."""
    step = {"STEP_ID": 0, "STEP_NUM_TASKS": tasks, "STEP_NUM_NODES": nodes, **more}
    per_node = -(-tasks // nodes)
    return [
        batch_script(tasks, nodes, PROCID=n, LOCALID=n % per_node, NODEID=n // per_node, **step)
        for n in range(tasks)
    ]


@pytest.fixture
def train(program, tmp_path):
    """Start the command under each of `environments`. Returns how many processes trained."""
    (tmp_path / "mine").mkdir()
    shutil.copy(Path(__file__).parents[1] / "ddp_probe.py", tmp_path / "mine")
    own_loss = ["--config-dir", "mine", "+loss._target_=ddp_probe.loss"]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}

    def run(environments, *settings):
        command = [program, *TRAIN, *own_loss, *settings]
        with ExitStack() as stack:
            processes = []
            for variables in environments:
                process = subprocess.Popen(
                    command, cwd=tmp_path, env=loopback | variables, stdout=subprocess.PIPE
                )
                stack.enter_context(process)
                stack.callback(process.kill)
                processes.append(process)
            said = b"".join(process.communicate(timeout=600)[0] for process in processes)
        assert {process.returncode for process in processes} == {0}
        assert "-m" in settings or said.count(b"Held-out rate") == 1
        assert len(list(tmp_path.glob("run/**/model.pt"))) == 1

        first, *others = ends = [torch.load(file) for file in tmp_path.glob("rank*.pt")]
        assert sum(steps for steps, _ in ends) == 8  # Two epochs of four batches, each used once.
        assert first[1]["network.layers.0.price_step"] != 0
        for other in others:
            torch.testing.assert_close(other, first, rtol=0, atol=0)
        return len(ends)

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("environments", "settings", "processes"),
    [
        pytest.param([{}], [TWO, "+trainer.max_time=00:01:00:00"], 2, id="no Slurm"),
        pytest.param(srun(1), [TWO], 2, id="one task"),
        pytest.param([batch_script(2, NTASKS_PER_NODE=2)], [TWO], 2, id="no srun"),
        pytest.param([batch_script(4)], [], 1, id="tasks as cores"),
        pytest.param(srun(2), [TWO], 2, id="srun --ntasks"),
        pytest.param(srun(2, nodes=2), ["+trainer.num_nodes=2"], 2, id="two nodes"),
    ],
)
def test_the_processes_share_all_batches_and_agree(train, environments, settings, processes):
    assert train(environments, *settings) == processes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "library"), [("joblib", "joblib"), ("submitit_local", "submitit")]
)
def test_a_worker_of_a_sweep_starts_its_own_processes(train, launcher, library):
    pytest.importorskip(f"hydra_plugins.hydra_{library}_launcher")
    workers = ["hydra.launcher.n_jobs=2"] if launcher == "joblib" else []
    assert train(srun(2)[:1], TWO, "-m", f"hydra/launcher={launcher}", *workers) == 2


TORCHRUN = {"TORCHELASTIC_RUN_ID": "7", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
TORCHRUN |= {"RANK": "0", "LOCAL_RANK": "0", "GROUP_RANK": "0"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "settings", "cure"),
    [
        (srun(2)[0], [], "trainer.devices=2 +trainer.num_nodes=1"),
        (srun(2)[1], ["trainer.devices=3"], "trainer.devices=2 +trainer.num_nodes=1"),
        (srun(4, nodes=2)[0], [TWO], "trainer.devices=2 +trainer.num_nodes=2"),
        (srun(3, nodes=2)[0], [TWO], "--ntasks-per-node"),
        (srun(4, nodes=2, STEP_TASKS_PER_NODE="3,1")[0], [TWO], "--ntasks-per-node"),
        (srun(2, JOB_NAME="interactive")[1], [TWO], "--job-name"),
        (batch_script(2, nodes=2), ["+trainer.num_nodes=2"], "srun --nodes=2"),
        (TORCHRUN, [], "trainer.devices=2 +trainer.num_nodes=1"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(refused, monkeypatch, variables, settings, cure):
    monkeypatch.setattr("lightning.Trainer.fit", lambda *_, **__: pytest.fail("It would train."))
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert cure in refused(*TRAIN, *settings)


def test_under_torchrun_its_first_process_leads_in_any_slurm_task(monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "1")
    assert is_follower(COMMANDS["train"])
    monkeypatch.setenv("RANK", "0")
    assert not is_follower(COMMANDS["train"])
