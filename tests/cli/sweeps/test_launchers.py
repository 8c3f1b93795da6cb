"""Each of Hydra's launchers, for real, against the serial run."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from trihybrid_torch.cli.runs.job import THREAD_VARIABLES
from trihybrid_torch.reporting import load_result
from trihybrid_torch.storage import cache_folder

SWEEP = ("solve", "-m", "seed=0,1", "baseline=false")

# Just enough of Slurm to run an array of two jobs on this machine.
SLURM = {
    "sbatch": """
        cp "$1" submitted
        for task in 0 1; do (
            SLURM_JOB_ID=7$task SLURM_ARRAY_JOB_ID=7 SLURM_ARRAY_TASK_ID=$task bash submitted
            echo "7_$task|COMPLETED|here" >>ended
        ) >>slurm.log 2>&1 & done
        echo Submitted batch job 7
    """,
    "srun": 'shift 5; exec "$@"',
    "sacct": "echo 'JobID|State|NodeList'; touch ended; cat ended",
}


@pytest.fixture
def same_as_serial(cli, small, read_table, monkeypatch):
    """Check the sweep in `parallel`. Jobs inherit more threads than they should use."""
    assert cli(*SWEEP, *small, "out=serial").status == 0
    for name in THREAD_VARIABLES:
        monkeypatch.setenv(name, "2")

    def check():
        for row, serial in zip(read_table("parallel"), read_table("serial"), strict=True):
            assert (row["folder"], row["status"]) == (serial["folder"], "ok")
            for name in ("rate", "rate_digital"):
                assert float(row[name]) == pytest.approx(float(serial[name]), rel=1e-9)
            assert load_result(Path("parallel", row["folder"])).summary["threads"] == 1

    return check


@pytest.mark.slow
@pytest.mark.parametrize(
    ("launcher", "library"), [("joblib", "joblib"), ("submitit_local", "submitit")]
)
def test_local_launchers(cli, small, same_as_serial, launcher, library):
    pytest.importorskip(f"hydra_plugins.hydra_{library}_launcher")
    if launcher == "joblib":  # No more workers than jobs, on a machine of any size.
        small = [*small, "hydra.launcher.n_jobs=2", *["threads=1"] * (os.cpu_count() > 3)]
    assert cli(*SWEEP, *small, f"hydra/launcher={launcher}", "out=parallel").status == 0
    same_as_serial()


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    for name, script in SLURM.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)


@pytest.mark.slow
def test_slurm_launcher(cli, small, same_as_serial, tmp_path, slurm):
    launcher = ("hydra/launcher=submitit_slurm", "hydra.launcher.partition=short")
    assert cli(*SWEEP, *small, *launcher, "out=parallel").status == 0
    same_as_serial()
    submitted = (tmp_path / "submitted").read_text()
    assert "--partition=short" in submitted
    assert "--cpus-per-task=1" in submitted


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("srun") is not None, reason="Slurm is installed")
def test_slurm_launcher_without_slurm(refused):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    assert "submitit_local" in refused(*SWEEP, "hydra/launcher=submitit_slurm")


@pytest.mark.slow
def test_a_local_ray_stays_on_loopback(program, small, same_as_serial, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_ray_launcher")
    launcher = ("hydra/launcher=ray", "hydra.launcher.ray.init.num_cpus=2")
    with tempfile.TemporaryDirectory() as short:  # tmp_path is too long for Ray's sockets.
        places = {"RAY_TMPDIR": short, "HOME": tmp_path, "TRIHYBRID_CACHE": cache_folder()}
        command = [program, *SWEEP, *small, *launcher, "out=parallel"]
        subprocess.run(command, env=os.environ | places, check=True)
        logs = Path(short, "ray/session_latest/logs")
        assert "127.0.0.1" in (logs / "raylet.out").read_text()
        assert not (logs / "dashboard.log").exists()  # Its process would ask for cloud metadata.
    same_as_serial()


OWN_SOLVER = """
from pathlib import Path
from own_beams import matched

class Refusal(Exception):
    pass

def scaled(problem, gain_path, seed):
    if seed == 1:
        raise Refusal("Not this seed.")
    return float(Path(gain_path).read_text()) * matched(problem)
"""
OWN_BEAMS = """
def matched(problem):
    return problem.power.scaled(problem.h[..., 0][:, :, :2].flatten(1, 2).mH)
"""


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["ray", "submitit_local", "submitit_slurm"])
def test_workers_run_ones_own_target(cli, program, read_table, tmp_path, request, launcher):
    """Its module is in the config folder, and imports and reads from the working folder."""
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.partition('_')[0]}_launcher")
    if launcher == "submitit_slurm":
        request.getfixturevalue("slurm")
    Path("my conf/solver").mkdir(parents=True)
    Path("my conf/solver/own.yaml").write_text(
        "_target_: scaled_solver.scaled\ngain_path: gain.txt\nseed: ${seed}"
    )
    Path("my conf/scaled_solver.py").write_text(OWN_SOLVER)
    Path("own_beams.py").write_text(OWN_BEAMS)
    Path("gain.txt").write_text("0.5")
    sweep = [*SWEEP, "--config-dir", "my conf", "solver=own", "antenna=fixed", "plots=false"]
    sweep += ["channel=random", "channel.tx_array=[2,3]", "channel.users=2"]
    cores = ["hydra.launcher.ray.init.num_cpus=1"] if launcher == "ray" else []
    with tempfile.TemporaryDirectory() as short:
        places = {"RAY_TMPDIR": short, "HOME": tmp_path, "TRIHYBRID_CACHE": cache_folder()}
        command = [program, *sweep, f"hydra/launcher={launcher}", *cores, "out=parallel"]
        assert subprocess.run(command, env=os.environ | places).returncode == 1
    done, failed = read_table("parallel")
    assert (done["status"], failed["error"]) == ("ok", "Refusal: Not this seed.")

    try:
        cli(*sweep, "out=serial")
        assert "(1 reused)" in cli(*sweep, "out=parallel").out
    finally:
        sys.modules.pop("scaled_solver", None)
        sys.modules.pop("own_beams", None)
    assert float(done["rate"]) == pytest.approx(float(read_table("serial")[0]["rate"]), rel=1e-9)


@pytest.mark.slow
def test_optuna_maximises_the_rate_past_failures_and_resumes(cli, toy, read_table):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    tried = []

    def run(settings, folder):
        tried.append(settings.power_dbm)
        if len(tried) == 1:
            raise RuntimeError("oops")
        return {"rate": 5 - settings.power_dbm**2, "rate_digital": 5}

    toy(run, sweeps=True)
    search = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "power_dbm=interval(-1,1)")
    assert cli("toy", "-m", *search, "out=s").status == 1
    assert [row["status"] for row in read_table("s")] == ["failed", "ok", "ok"]
    best = OmegaConf.load("s/optimization_results.yaml").best_params.power_dbm
    assert best == min(tried[1:], key=abs)

    assert cli("toy", "-m", *search, "out=s").status == 0
    assert tried[3:] == tried[:1]
