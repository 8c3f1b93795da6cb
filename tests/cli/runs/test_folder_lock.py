"""The real commands against each other. The first runs in a process that waits at a gate."""

import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Barrier

import pytest

from trihybrid_torch.cli.runs.folder_lock import locked_folder
from trihybrid_torch.errors import InputError

GATE = """
import pathlib, time
from trihybrid_torch.patterns import Isotropic

def pattern(seed):
    while seed == 1 and not pathlib.Path("open").exists():
        pathlib.Path("waiting").touch()
        time.sleep(0.02)
    return Isotropic()
"""
GATED = ["antenna=fixed", "user_pattern._target_=gate.pattern", "+user_pattern.seed=${seed}"]
SOLVE = ["solve", *GATED, "channel=random", "channel.tx_array=[3,4]", "solver=zf", "plots=false"]
COMMANDS = {
    "solve": [*SOLVE, "seed=1"],
    "sweep": [*SOLVE, "-m", "seed=0,1"],
    "train": [
        *("train", *GATED, "seed=1", "model.layers=2", "model.hidden=2", "cells.users=[2]"),
        *("data.batches=1", "data.batch_size=1", "data.validation_batches=1"),
        *("trainer.max_epochs=1", "evaluation.cells=2", "evaluation.baselines=false"),
    ],
}
RESULTS = {"solve": "result.json", "sweep": "results.csv", "train": "model.pt"}


def content(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "killed"), [("solve", True), ("sweep", False), ("train", True)])
def test_a_busy_folder_is_left_alone_and_a_kill_frees_it(cli, program, monkeypatch, name, killed):
    Path("gate.py").write_text(GATE)
    monkeypatch.syspath_prepend(Path.cwd())
    first = [*COMMANDS[name], "out=X"]
    with subprocess.Popen([program, *first], env=os.environ | {"PYTHONPATH": "."}) as process:
        try:
            # The sweep's first job has ended by then, and its report is soon collected.
            while not Path("waiting").exists() or list(Path("X").glob(".sweep/*/*")):
                assert process.poll() is None
                time.sleep(0.02)
            before = content("X")
            for second in [*COMMANDS.values(), [*COMMANDS["sweep"], "rf_chains=-2"]]:
                outcome = cli(*second, "out=X", "overwrite=true")
                assert outcome.status == 2 and "out=X is in use" in outcome.err
            assert content("X") == before
            if killed:
                process.kill()
            Path("open").touch()
            assert (process.wait() == 0) != killed
        finally:
            process.kill()
    outcome = cli(*first)
    assert outcome.status == 0 and Path("X", RESULTS[name]).exists()
    assert killed or "2 reused" in outcome.out
    assert not list(Path("X").rglob(".trihybrid-*"))


def test_of_commands_that_start_together_one_gets_the_folder(tmp_path):
    start, tried = Barrier(4), Barrier(4)

    def enters(_):
        start.wait()
        with suppress(InputError), locked_folder(tmp_path / "new"):
            tried.wait(60)
            return True
        tried.wait(60)
        return False

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(enters, range(4))) == 1
