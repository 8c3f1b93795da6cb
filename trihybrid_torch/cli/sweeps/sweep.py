"""`-m`: hand the jobs to Hydra, report each as it ends, and collect a table and a plot."""

import json
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from trihybrid_torch.cli.command import Command
from trihybrid_torch.cli.progress import repeating
from trihybrid_torch.cli.runs.folders import SWEEP_STATE, Record, claimed_folder, sweep_folder
from trihybrid_torch.cli.runs.job import is_follower
from trihybrid_torch.cli.settings.config import hydra_session
from trihybrid_torch.cli.settings.overrides import parse_override, quoted
from trihybrid_torch.cli.sweeps.grid import Grid
from trihybrid_torch.cli.sweeps.launchers import prepare_sweeper, prepared_launcher
from trihybrid_torch.cli.sweeps.sweep_job import (
    MARK_LENGTH,
    Report,
    SweepJob,
    setting_name,
)
from trihybrid_torch.errors import InputError
from trihybrid_torch.reporting.sweeps import FAILED, OK, UNITS, save_table

POLL_SECONDS = 0.1
# Ours and those of Hydra's plugins. A job's folder is looked after by the job.
SWEEP_FILES = (SWEEP_STATE, ".submitit", f"logs/*_{'[0-9a-f]' * MARK_LENGTH}.log")
REWRITTEN_FILES = ("multirun.yaml", "optimization_results.yaml")


def run_sweep(command: Command, overrides: list[str], composed: DictConfig, out: Path) -> int:
    """Run the jobs that `out` lacks, and return the exit status."""
    record = Record(f"{command.name} -m", fingerprint="")
    with hydra_session():
        varied = _task_overrides(composed)
        is_grid = composed.hydra.runtime.choices["hydra/sweeper"] == "basic"
        grid = Grid.of(varied) if is_grid else None
        rows = dict(enumerate(grid.rows())) if grid else {}
    total = len(rows) if grid else composed.hydra.sweeper.get("n_trials", 0)
    swept = tuple(setting_name(key) for key, each in varied.items() if each.is_sweep_override())
    home = out.resolve()
    monitor = _Monitor(home / SWEEP_STATE / uuid.uuid4().hex, swept, total, rows)
    overrides = [*overrides, *prepare_sweeper(composed), f"hydra.sweep.dir={quoted(home)}"]

    def run_jobs() -> None:
        with prepared_launcher(composed) as (threads, extra):
            job = SweepJob(command, home, monitor.folder, Path.cwd(), swept, threads)
            _run_jobs(job, grid, [*overrides, *extra], monitor)

    if is_follower(command):  # Under torchrun or srun, the first process owns the folder.
        run_jobs()
        return 0
    with sweep_folder(out, record, composed.overwrite):
        try:
            with claimed_folder(out, record, SWEEP_FILES, REWRITTEN_FILES):
                run_jobs()
        except KeyboardInterrupt:
            if monitor.reported:
                save_table(out / "results.csv", monitor.table())
            raise
        return _conclude(out, monitor.table(), monitor.total)


def _conclude(out: Path, rows: list[Report], total: int) -> int:
    save_table(out / "results.csv", rows)
    finished = [row for row in rows if row.status == OK]
    if finished:
        from trihybrid_torch.reporting.sweep_plot import save_sweep_plot

        save_sweep_plot(out / "results.png", rows)
    else:
        (out / "results.png").unlink(missing_ok=True)
    reused = sum(row.reused for row in finished)
    print(f"{len(finished)} of {total} jobs done ({reused} reused). See {out / 'results.csv'}")
    if missing := total - len(finished):
        print(f"error: {missing} of the jobs gave no result. See {out / 'logs'}", file=sys.stderr)
    return 1 if missing else 0


def _run_jobs(job: SweepJob, grid: Grid | None, overrides: list[str], monitor: "_Monitor") -> None:
    """Raises `InputError` only if nothing worth keeping was made."""
    try:
        with monitor.watching(), hydra_session():
            hydra = GlobalHydra.instance().hydra
            assert hydra is not None
            if grid:
                grid.launch(hydra, job, overrides)
            else:
                hydra.multirun(job.command.config, job, overrides, with_log_configuration=False)
    except Exception as error:  # Such as a worker that the system killed, or no Slurm here.
        if _follows_interrupt(error):
            raise KeyboardInterrupt from None
        if not monitor.reported and isinstance(error, InputError):
            raise
        if not monitor.only_bad_input():
            cause = str(error).strip().partition("\n")[0]
            print(f"error: the sweep stopped: {type(error).__name__}: {cause}", file=sys.stderr)
    if monitor.only_bad_input():
        raise InputError(f"No job could run. {monitor.rows[min(monitor.reported)].error}")


def _follows_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C while OmegaConf merges settings can come out as an error of its cleaning up."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _task_overrides(composed: DictConfig) -> dict[str, Override]:
    """Those of the config's `hydra.sweeper.params`, then of the command line, which win."""
    params = composed.hydra.sweeper.get("params") or {}
    # An interpolation such as ${seed} is for each job to resolve.
    typed: Any = OmegaConf.to_container(composed.hydra.overrides.task, resolve=False)
    lines = [*(f"{key}={value}" for key, value in params.items()), *typed]
    overrides = (parse_override(line, multirun=True) for line in lines)
    return {override.get_key_element(): override for override in overrides}


class _Monitor:
    """Reads the jobs' reports while Hydra, which returns only at the end, is running them."""

    def __init__(
        self, folder: Path, swept: tuple[str, ...], total: int, rows: dict[int, Report]
    ) -> None:
        self.folder, self.swept, self.total, self.rows = folder, swept, total, rows
        self.reported: set[int] = set()
        self._warned: set[str] = set()
        # A job in this process redirects sys.stdout and sys.stderr to its log.
        self._stdout, self._stderr = sys.stdout, sys.stderr

    def table(self) -> list[Report]:
        """The rows so far, in the order of the jobs."""
        return [self.rows[number] for number in sorted(self.rows)]

    def only_bad_input(self) -> bool:
        """Whether jobs have ended, and each was refused for its input."""
        return bool(self.reported) and all(self.rows[n].bad_input for n in self.reported)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Print each report that arrives during the block."""
        self.folder.mkdir(parents=True)
        try:
            with repeating(self._collect, POLL_SECONDS):
                yield
        finally:
            self._collect()
            shutil.rmtree(self.folder, ignore_errors=True)

    def _collect(self) -> None:
        for path in sorted(self.folder.glob("[0-9]*.json"), key=lambda path: int(path.stem)):
            report = Report(**json.loads(path.read_bytes()))
            path.unlink()
            self.rows[int(path.stem)] = report
            self.reported.add(int(path.stem))
            self.total = max(self.total, len(self.rows))
            self._announce(report)

    def _announce(self, report: Report) -> None:
        for kind, texts, stream in [
            ("note:", report.notes, self._stdout),
            ("warning:", report.warnings, self._stderr),
        ]:
            for text in set(texts) - self._warned:
                print(kind, *text.split(), file=stream, flush=True)
            self._warned.update(texts)
        settings = " ".join(f"{name}={report.overrides.get(name)}" for name in self.swept)
        job = f"[{len(self.reported)}/{self.total}] {settings or 'job'}"
        if report.status == FAILED:
            print(f"{job}: failed: {report.error}", file=self._stderr, flush=True)
        else:
            outcome = f"{report.metrics[report.aim]:.3f} {UNITS[report.aim]}"
            outcome += " (reused)" * report.reused
            outcome += ", but BREAKS a constraint" * (report.metrics.get("feasible") == 0)
            print(f"{job}: {outcome}", file=self._stdout, flush=True)
