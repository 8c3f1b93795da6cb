import errno
import itertools
import json
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser

from tests.locks import remove_locks
from trihybrid_torch.cli.sweeps import grid, sweep_job
from trihybrid_torch.errors import InputError
from trihybrid_torch.storage import file_lock


@pytest.fixture
def jobs(toy):
    """A toy whose rate is power + seed. It lists the seeds it ran, and fails on those in `fail`."""

    class Jobs(list):
        fail = None

    ran = Jobs()
    ran.fail = {}

    def run(settings, folder):
        ran.append(settings.seed)
        (folder / "result.txt").write_text(str(settings.seed))
        warnings.warn("Careful.", stacklevel=1)
        if settings.seed in ran.fail:
            raise ran.fail[settings.seed]
        return {"rate": settings.power_dbm + settings.seed, "rate_digital": 100}

    toy(run, sweeps=True)
    return ran


@pytest.mark.slow
@pytest.mark.filterwarnings("always")
def test_each_job_has_a_folder_and_a_row(cli, jobs, read_table):
    out = "größe, [1]"
    outcome = cli("toy", "-m", "power_dbm=-20,10", "seed=1,2", "user_pattern=tr38901", f"out={out}")
    rows = read_table(out)
    assert (outcome.status, outcome.err) == (0, "warning: Careful.\n")
    assert [(row["power_dbm"], row["seed"], float(row["rate"])) for row in rows] == [
        ("-20", "1", -19),
        ("-20", "2", -18),
        ("10", "1", 11),
        ("10", "2", 12),
    ]
    assert {(row["user_pattern"], row["status"]) for row in rows} == {("tr38901", "ok")}
    assert [Path(out, row["folder"], "result.txt").read_text() for row in rows] == list("1212")
    assert Path(out, "results.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_failed_job_stops_no_other_and_is_the_only_one_repeated(cli, jobs, read_table):
    jobs.fail = {0: ZeroDivisionError("oops"), 1: InputError("Bad seed.")}
    outcome = cli("toy", "-m", "seed=0,1,2", "out=s")
    assert outcome.status == 1
    assert "seed=0: failed: ZeroDivisionError: oops" in outcome.err
    assert "Traceback" in next(Path("s/logs").glob("seed=0*")).read_text()
    assert [row["status"] for row in read_table("s")] == ["failed", "failed", "ok"]
    assert len(list(Path("s").glob("seed=*"))) == 1

    jobs.fail = {}
    assert cli("toy", "-m", "seed=0,1,2", "out=s").status == 0
    assert jobs == [0, 1, 2, 0, 1]


def test_a_sweep_in_which_all_input_is_bad_leaves_nothing(jobs, refused):
    jobs.fail = dict.fromkeys([0, 1], InputError("Bad seed."))
    assert "Bad seed." in refused("toy", "-m", "seed=0,1", "out=deep/s")


@pytest.mark.slow
def test_ctrl_c_keeps_finished_jobs(cli, jobs, read_table):
    jobs.fail = {1: KeyboardInterrupt()}
    outcome = cli("toy", "-m", "seed=0,1,2", "out=s")
    assert outcome.status == 130
    assert "out=s" in outcome.err
    assert [row["status"] for row in read_table("s")] == ["ok", "not run", "not run"]


@pytest.mark.slow
def test_a_result_is_reused_only_while_settings_inputs_and_files_are_intact(cli, jobs, read_table):
    Path("data").mkdir()
    Path("data/a.csv").write_text("one")
    command = ("toy", "-m", "patterns=files", "patterns.path=data", "out=s")
    cli(*command, "seed=0")
    cli(*command, "seed=0,1", "threads=1")
    assert jobs == [0, 1]

    cli(*command, "seed=0", "noise_dbm=-80")
    Path("data/a.csv").write_text("two")
    cli(*command, "seed=0")
    Path("s", read_table("s")[0]["folder"], "result.txt").unlink()
    cli(*command, "seed=0")
    cli(*command, "seed=0", "overwrite=true")
    assert jobs == [0, 1, 0, 0, 0, 0]
    assert len(Path("s/results-earlier-1.csv").read_text().splitlines()) == 3


@pytest.mark.slow
@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize(
    ("name", "content"), [("a", "re"), ("a", "\0" * 6), (".trihybrid.json", '{"comm')]
)
def test_a_damaged_result_is_made_again(cli, toy, read_table, resumes, name, content):
    def run(settings, folder):
        with (folder / "a").open("a") as file:
            file.write("result")
        return {"rate": 1, "rate_digital": 1}

    toy(run, sweeps=True, resumes=resumes)
    cli("toy", "-m", "seed=0,1", "out=s")
    folder = Path("s", read_table("s")[1]["folder"])
    (folder / name).write_text(content)
    assert "2 of 2 jobs done (1 reused)" in cli("toy", "-m", "seed=0,1", "out=s").out
    assert (folder / "a").read_text() == "result"


@pytest.mark.slow
@pytest.mark.parametrize(
    "record", ["", json.dumps({"command": "toy -m", "fingerprint": "", "format_version": 1})]
)
def test_a_sweep_goes_on_with_a_damaged_or_an_older_record(cli, jobs, record):
    cli("toy", "-m", "seed=0", "out=s")
    Path("s/.trihybrid.json").write_text(record)
    assert cli("toy", "-m", "seed=0,1", "out=s").status == 0
    assert jobs == [0, 1]


def test_a_job_that_another_process_holds_fails_in_time(cli, jobs, read_table, monkeypatch):
    monkeypatch.setattr(sweep_job, "LONGEST_WAIT_S", 0.1)
    cli("toy", "-m", "seed=0", "out=s")
    with file_lock(next(Path("s/.sweep").glob("*.lock")), 0):
        outcome = cli("toy", "-m", "seed=0,1", "out=s")
    assert outcome.status == 1 and "still at this job" in outcome.err
    assert [row["status"] for row in read_table("s")] == ["failed", "ok"]


@pytest.mark.slow
@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_on_a_disk_without_locks_a_killed_job_blocks_nothing(cli, jobs, monkeypatch, code):
    remove_locks(monkeypatch, code)
    cli("toy", "-m", "seed=0", "out=s")
    (folder,) = Path("s").glob("job_*")
    (folder / "result.txt").unlink()
    job_lock = Path("s/.sweep", f"{folder.name.partition('_')[2]}.lock")
    for marker in (job_lock, Path("s/.trihybrid-lock-0"), folder / ".trihybrid-lock-0"):
        marker.write_text("4242\nanother-node\n")
    outcome = cli("toy", "-m", "seed=0", "out=s")
    assert outcome.status == 0 and "without locks" in outcome.err
    assert jobs == [0, 0]


@pytest.mark.slow
def test_the_largest_sweep_starts_without_reading_each_job(cli, jobs, read_table, monkeypatch):
    def limit(owner, name, most):
        method, calls = getattr(owner, name), itertools.count()

        def counted(*arguments, **keywords):
            assert next(calls) < most
            return method(*arguments, **keywords)

        monkeypatch.setattr(owner, name, counted)

    limit(ConfigLoaderImpl, "load_configuration", 10)
    limit(OverridesParser, "parse_overrides", 500)
    jobs.fail = {1: KeyboardInterrupt()}
    groups = [
        "antenna=fixed,states",
        "solver=fast,zf",
        "channel=munich,random",
        "patterns=gaussian,tr38901",
    ]
    assert cli("toy", "-m", *groups, "seed=range(6250)", "out=s").status == 130
    rows = read_table("s")
    assert (len(rows), rows[0]["status"], rows[-1]["seed"]) == (100_000, "ok", "6249")


def test_an_interpolation_follows_the_swept_setting(cli, jobs, read_table):
    cli("toy", "-m", "seed=1,2", "power_dbm=${seed}", "out=s")
    assert [float(row["rate"]) for row in read_table("s")] == [2, 4]


@pytest.mark.slow
@pytest.mark.parametrize("batches", [[], ["hydra.sweeper.max_batch_size=4"]])
def test_batches_keep_each_job_in_its_row(cli, jobs, read_table, monkeypatch, batches):
    monkeypatch.setattr(grid, "BATCH_SIZE", 3)
    monkeypatch.setattr(grid, "FIRST_BATCH_SIZE", 1)
    cli("toy", "-m", "power_dbm=0,10", "seed=range(3)", *batches, "out=s")
    assert [float(row["rate"]) for row in read_table("s")] == [0, 1, 2, 10, 11, 12]
    assert jobs == [0, 1, 2] * 2


def test_ctrl_c_counts_even_if_a_library_fails_in_cleaning_up(cli, jobs, monkeypatch):
    def compose(*_):
        try:
            raise KeyboardInterrupt
        finally:
            raise AttributeError

    monkeypatch.setattr(ConfigLoaderImpl, "load_sweep_config", compose)
    assert cli("toy", "-m", "seed=0,1", "out=s").status == 130


def test_a_sweep_and_a_single_run_do_not_share_a_folder(cli, jobs, refused):
    cli("toy", "out=single")
    assert "earlier run" in refused("toy", "-m", "seed=0,1", "out=single")


@pytest.mark.slow
def test_swept_groups_can_share_a_setting_that_the_default_lacks(cli, toy, read_table):
    toy(lambda s, _: {"rate": s.channel.tx_array[1], "rate_digital": 0}, sweeps=True)
    cli("toy", "-m", "channel=random,sionna", "channel.tx_array=[2,3]", "hydra.sweep.dir=s")
    assert [(row["channel.tx_array"], row["rate"]) for row in read_table("s")] == [
        ("[2,3]", "3.0")
    ] * 2


@pytest.mark.slow
def test_paths_can_be_swept(cli, toy, read_table):
    names = ["a b.npz", "=é(1).npz"]
    toy(lambda s, _: {"rate": names.index(s.channel.path), "rate_digital": 0}, sweeps=True)
    assert cli("toy", "-m", "channel=file", f"channel.path={','.join(names)}", "out=s").status == 0
    assert [(row["channel.path"], row["rate"]) for row in read_table("s")] == [
        ("a b.npz", "0.0"),
        ("'=é(1).npz", "1.0"),
    ]


HANGING = """
import sys, time, types
from trihybrid_torch.cli.main import COMMANDS, Command, main

def run(settings, folder):
    (folder / "result.txt").touch()
    if settings.seed == 1:
        raise RuntimeError("oops")
    time.sleep(60 * (settings.seed == 2))
    return {"rate": settings.seed, "rate_digital": 0}

COMMANDS["toy"] = Command("toy", "solve", sweeps=True)
sys.modules["trihybrid_torch.cli.commands.toy"] = types.SimpleNamespace(run=run)
sys.exit(main())
"""


@pytest.mark.slow
def test_failures_show_at_once_and_a_killed_sweep_runs_only_what_is_missing(cli, jobs, read_table):
    arguments = ["toy", "-m", "seed=0,1,2,3", "out=s"]
    with subprocess.Popen([sys.executable, "-c", HANGING, *arguments], stderr=-1) as sweep:
        try:
            assert b"seed=1: failed" in sweep.stderr.readline()
            while sweep.poll() is None and not list(Path("s").glob("seed=2*/*/result.txt")):
                time.sleep(0.02)
        finally:
            sweep.kill()
    assert sweep.returncode == -signal.SIGKILL

    assert cli(*arguments).status == 0
    assert jobs == [1, 2, 3]
    assert [row["rate"] for row in read_table("s")] == ["0.0", "1.0", "2.0", "3.0"]
    assert not list(Path("s").rglob("*scratch*"))


@pytest.mark.slow
def test_the_channel_that_an_experiment_chooses_takes_its_settings(cli, read_table):
    one_job = ("solver=paper", "patterns.count=5", "patterns.half_magnitude_width_deg=45")
    quick = ("channel.tx_array=[3,4]", "solver.max_iterations=2", "plots=false", "baseline=false")
    outcome = cli("solve", "-m", "+experiment=states", "channel.cells=2", *one_job, *quick, "out=s")
    assert outcome.status == 0, outcome.err
    (row,) = read_table("s")
    assert (row["channel"], row["channel.cells"]) == ("random", "2")
