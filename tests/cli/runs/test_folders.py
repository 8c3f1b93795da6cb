"""What happens to `out`, seen through commands that write a file and then succeed or fail."""

import subprocess
import sys
from pathlib import Path

import pytest

from trihybrid_torch.errors import InputError


def writer(name, error=None):
    def run(settings, folder):
        (folder / name).parent.mkdir(exist_ok=True)
        with (folder / name).open("a") as file:
            file.write("x")
        if error:
            raise error

    return run


def visible(folder):
    return {path.name for path in Path(folder).iterdir()} - {".trihybrid.json", "config.yaml"}


def test_each_run_gets_a_new_folder_by_default(cli, toy):
    toy(writer("a"))
    cli("toy")
    cli("toy")
    assert [visible(folder) for folder in Path("outputs").iterdir()] == [{"a"}, {"a"}]


@pytest.mark.slow
@pytest.mark.parametrize("resumes", [False, True])
def test_an_earlier_run_is_replaced_only_on_request_and_only_by_a_good_one(
    cli, toy, refused, resumes
):
    Path("run").mkdir()
    toy(writer("plots/old"), resumes=resumes)
    assert cli("toy", "out=run").status == 0
    Path("run/notes.txt").write_text("mine")
    assert "overwrite=true" in refused("toy", "out=run")

    toy(writer("new", InputError("bad")), resumes=resumes)
    refused("toy", "out=run", "overwrite=true")

    toy(writer("new"), resumes=resumes)
    assert cli("toy", "out=run", "overwrite=true").status == 0
    assert visible("run") == {"new", "notes.txt"}


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [(), ("-m", "seed=0,1")])
@pytest.mark.parametrize("resumes", [False, True])
def test_what_others_put_in_the_folder_during_a_run_is_never_removed(cli, toy, resumes, arguments):
    def beside(name, error=None):
        def run(settings, folder):
            Path("run/logs").mkdir(exist_ok=True)
            Path("run/logs", name).touch()
            writer("a", error)(settings, folder)
            return {"rate": 1, "rate_digital": 1}

        toy(run, resumes=resumes, sweeps=True)
        return cli("toy", *arguments, "out=run", "overwrite=true").status

    assert beside("1.log") == 0
    record = Path("run/.trihybrid.json").read_text()
    assert beside("2.log", InputError("bad")) == 2
    assert Path("run/.trihybrid.json").read_text() == record
    assert beside("3.log") == 0
    assert visible("run/logs") >= {"1.log", "2.log", "3.log"}


def test_a_replaced_run_does_not_continue_from_the_files_of_another(cli, toy):
    toy(writer("steps", KeyboardInterrupt()), resumes=True)
    cli("toy", "out=run")
    toy(writer("a"))
    cli("toy", "out=run", "overwrite=true")
    toy(writer("steps"), resumes=True)
    assert cli("toy", "out=run", "overwrite=true").status == 0
    assert (visible("run"), Path("run/steps").read_text()) == ({"steps"}, "x")


@pytest.mark.parametrize("resumes", [False, True])
def test_bad_input_leaves_not_even_a_parent_folder(toy, refused, resumes):
    toy(writer("a", InputError("bad")), resumes=resumes)
    refused("toy", "out=deep/er/run")


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize("out", ["file", "file/run", "x" * 300])
def test_an_impossible_folder_is_refused(toy, refused, resumes, out):
    toy(writer("a"), resumes=resumes)
    Path("file").touch()
    assert f"out={out}" in refused("toy", f"out={out}")


def test_ctrl_c_keeps_the_earlier_run_and_leaves_nothing_of_its_own(cli, toy):
    toy(writer("old"))
    cli("toy", "out=run")
    toy(writer("new", KeyboardInterrupt()))
    outcome = cli("toy", "out=run", "overwrite=true")
    assert (outcome.status, outcome.err.strip()) == (130, "Interrupted.")
    assert visible("run") == {"old"}


def test_a_resuming_command_continues_only_with_the_same_settings_and_files(cli, toy, refused):
    Path("start.npz").write_text("one")
    command = ("toy", "out=run", "start=start.npz")
    toy(writer("steps", KeyboardInterrupt()), resumes=True)
    assert "out=run" in cli(*command).err

    toy(writer("steps"), resumes=True)
    assert "unfinished" in refused(*command, "seed=1")
    Path("start.npz").write_text("two")
    assert "unfinished" in refused(*command)
    Path("start.npz").write_text("one")
    assert cli(*command, "threads=1").status == 0
    assert Path("run/steps").read_text() == "xx"


RELAUNCHING = """
import os, subprocess, sys, types
from trihybrid_torch.cli.main import COMMANDS, Command, main

def run(settings, folder):
    rank = os.environ.get("LOCAL_RANK")
    (folder / f"seed{settings.seed}-rank{rank}").touch()
    if rank is None:  # What Lightning's DDP does.
        os.environ["LOCAL_RANK"] = "0"
        again = [sys.executable, *sys.argv, "hydra.job.name=train_ddp_process_1"]
        subprocess.run(again, env=os.environ | {"LOCAL_RANK": "1"}, check=True)
    return {"rate": 1.0, "rate_digital": 1.0}

COMMANDS["toy"] = Command("toy", "solve", sweeps=True, resumes=True)
sys.modules["trihybrid_torch.cli.commands.toy"] = types.SimpleNamespace(run=run)
sys.exit(main())
"""


@pytest.mark.slow
def test_a_relaunched_process_joins_its_own_job_of_a_sweep(tmp_path):
    (tmp_path / "program.py").write_text(RELAUNCHING)
    command = [sys.executable, "program.py", "toy", "-m", "seed=0,1"]
    subprocess.run(command, cwd=tmp_path, check=True)
    (sweep,) = (tmp_path / "outputs").iterdir()
    assert [visible(job) for job in sorted(sweep.glob("seed=*"))] == [
        {f"seed{seed}-rankNone", f"seed{seed}-rank1"} for seed in (0, 1)
    ]
