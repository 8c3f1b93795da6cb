"""One run of a command in its folder, be it alone, a job of a sweep, or a process of DDP."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from trihybrid_torch.cli.command import Command
from trihybrid_torch.cli.runs.fingerprint import fingerprint
from trihybrid_torch.cli.runs.folders import Record, resumable_folder, staged_folder
from trihybrid_torch.cli.settings.config import plain_errors
from trihybrid_torch.errors import InputError
from trihybrid_torch.storage import atomic_path

# Lightning's DDP repeats the command line in new processes. They find the settings of the job in
# progress here, and so neither pick a new folder nor start the whole sweep again.
RUNNING_JOB = "TRIHYBRID_RUNNING_JOB"
RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def run_job(
    command: Command, settings: DictConfig, identity: str = "", *, replace: bool = False
) -> dict[str, float]:
    """Run `command`, leave its results in `settings.out`, and return its metrics.

    Args:
        identity: The run's fingerprint, if it is known already.
        replace: Act as if `settings.overwrite` were set.
    """
    out = Path(settings.out)
    if is_follower(command):
        command.load()(settings, out)
        return {}
    if command.resumes and not identity:
        identity = fingerprint(command.name, settings)
    record = Record(command.name, identity)
    overwrite = replace or settings.overwrite
    opened = (
        resumable_folder(out, record, overwrite, ("config.yaml", *command.writes))
        if command.resumes
        else staged_folder(out, record, overwrite)
    )
    resolved = OmegaConf.to_yaml(settings)
    with (
        opened as folder,
        environment({RUNNING_JOB: resolved} if command.resumes else {}),
        _limited_threads(settings.threads),
        plain_errors(),
    ):
        with atomic_path(folder / "config.yaml") as scratch:
            scratch.write_text(resolved, encoding="utf-8")
        metrics = command.load()(settings, folder) or {}
        record.metrics = {name: float(value) for name, value in metrics.items()}
    return record.metrics


def is_follower(command: Command) -> bool:
    """Whether this process is one of a distributed run's, and not the first, which owns `out`."""
    # Where srun starts torchrun, the first process need not be in Slurm's first task.
    names = RANK_VARIABLES if "RANK" in os.environ else (*RANK_VARIABLES, "SLURM_PROCID")
    return command.resumes and any(os.environ.get(name, "0") != "0" for name in names)


def inherited_settings(command: Command) -> DictConfig | None:
    """The settings of the job that started this process, if one did."""
    if not (is_follower(command) and RUNNING_JOB in os.environ):
        return None
    settings = OmegaConf.create(os.environ[RUNNING_JOB])
    assert isinstance(settings, DictConfig)
    return settings


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set `variables`, and afterwards undo every change: DDP's would mislead a sweep's next job."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _limited_threads(threads: int | None) -> Iterator[None]:
    if threads is None:
        yield
        return
    if type(threads) is not int or threads < 1:
        raise InputError(f"threads={threads} cannot be used. Give a whole number, 1 or more.")
    # BLAS libraries read the variables as they load, so set them before the import.
    with environment(dict.fromkeys(THREAD_VARIABLES, str(threads))):
        import torch

        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)
