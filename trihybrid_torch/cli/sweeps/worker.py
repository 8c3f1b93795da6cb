"""Making a launcher's worker look to Lightning like a `trihybrid` that a user has started."""

import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from trihybrid_torch.cli.command import Command
from trihybrid_torch.cli.runs.job import environment

PROGRAM = "trihybrid_torch.cli.__main__"
SLURM_TASK_VARIABLES = ("SLURM_PROCID", "SLURM_NTASKS", "SLURM_STEP_NUM_TASKS")


@contextmanager
def as_own_program(command: Command, hydra: Any) -> Iterator[None]:
    """For a job of `command`, under Hydra's settings `hydra`.

    DDP starts its other processes by repeating the command line, and a worker's is that of joblib,
    Ray or submitit. Also, a worker may have inherited the variables of a Slurm task that is not
    this job's, as on a Ray cluster that srun has started.
    """
    launcher = hydra.runtime.choices["hydra/launcher"]
    if launcher == "basic" or not command.resumes:
        yield
        return
    arguments = [PROGRAM, command.name, *(f"--config-dir={x}" for x in hydra.searchpath)]
    with (
        environment({}),
        mock.patch.object(sys, "argv", arguments),
        mock.patch.object(sys.modules["__main__"], "__spec__", importlib.util.find_spec(PROGRAM)),
    ):
        if launcher != "submitit_slurm":
            for name in SLURM_TASK_VARIABLES:
                os.environ.pop(name, None)
        yield
