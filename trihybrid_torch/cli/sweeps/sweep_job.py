"""What a launcher runs for each job of a sweep, in whichever process it chooses."""

import functools
import json
import re
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import asdict, dataclass, field
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from tqdm import tqdm

from trihybrid_torch.cli.command import Command
from trihybrid_torch.cli.runs.fingerprint import WITHOUT_EFFECT, fingerprint
from trihybrid_torch.cli.runs.folders import Record
from trihybrid_torch.cli.runs.job import is_follower, run_job
from trihybrid_torch.cli.settings.config import job_settings
from trihybrid_torch.cli.settings.hints import Note
from trihybrid_torch.cli.settings.overrides import parse_override
from trihybrid_torch.cli.settings.own_code import importable
from trihybrid_torch.cli.sweeps.worker import as_own_program
from trihybrid_torch.errors import InputError
from trihybrid_torch.reporting.sweeps import FAILED, OK, Row, as_number
from trihybrid_torch.storage import atomic_path, file_lock

LONGEST_NAME, MARK_LENGTH = 100, 10
LONGEST_WAIT_S = 600.0


@dataclass
class Report(Row):
    """A job's row, with what the process that leads the sweep has to say about it."""

    reused: bool = False
    bad_input: bool = False
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class SweepJob:
    """Hydra's task function. It reports through a file, which every launcher delivers at once.

    Attributes:
        out: The sweep's folder, and `reports` the one that its leader watches. Both absolute.
        working_folder: Where relative paths start.
        swept: The settings that go into a job's name.
        threads: The job's share of the cores, or None for all.
    """

    command: Command
    out: Path
    reports: Path
    working_folder: Path
    swept: tuple[str, ...]
    threads: int | None

    def __call__(self, composed: DictConfig) -> float | None:
        """Return the rate, for Optuna; or None, since an exception would stop the other jobs."""
        tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a stopped worker leaks.
        hydra = HydraConfig.get()
        report = Report(override_texts(hydra.overrides.task))
        with (
            warnings.catch_warnings(record=True) as caught,
            chdir(self.working_folder),
            importable(hydra.searchpath),
            as_own_program(self.command, hydra),
        ):
            has_to_report = not is_follower(self.command)
            try:
                self._run(job_settings(composed), report)
                report.status = OK
            except InputError as error:
                report.status, report.bad_input, report.error = FAILED, True, str(error)
            except (Exception, SystemExit) as error:
                report.status, report.error = FAILED, f"{type(error).__name__}: {error}"
        for warning in caught:
            kind = report.notes if warning.category is Note else report.warnings
            kind.append(str(warning.message))
        if has_to_report:
            with atomic_path(self.reports / f"{hydra.job.num}.json") as scratch:
                scratch.write_text(json.dumps(asdict(report)), encoding="utf-8")
        return report.metrics.get(report.aim)

    def _run(self, settings: DictConfig, report: Report) -> None:
        identity = fingerprint(self.command.name, settings, session=str(self.reports))
        folder = self._folder(report, identity[:MARK_LENGTH])
        report.folder = folder.name
        settings.out = str(folder)
        settings.threads = self.threads if settings.threads is None else settings.threads
        if is_follower(self.command):
            run_job(self.command, settings)
            return
        with _only_worker(self.reports.parent / f"{identity[:MARK_LENGTH]}.lock"):
            earlier = Record.read(folder)
            if earlier and earlier.is_complete(folder, identity) and not settings.overwrite:
                report.metrics, report.reused = earlier.metrics, True
                return
            resumable = self.command.resumes and earlier and not earlier.finished
            with _logged(self.out / "logs" / f"{folder.name}.log"):
                report.metrics = run_job(self.command, settings, identity, replace=not resumable)

    def _folder(self, report: Report, mark: str) -> Path:
        """Named for people by the swept settings, but found again by its hash alone."""
        if found := _earlier_folders(self.out, session=self.reports).get(mark):
            return self.out / found
        values = {name: Path(report.overrides.get(name, "")).name for name in self.swept}
        name = ",".join(f"{setting}={value}" for setting, value in values.items()) or "job"
        portable = re.sub(r"[^A-Za-z0-9=,.-]+", "_", name)
        return self.out / f"{portable[:LONGEST_NAME]}_{mark}"


def setting_name(key: str) -> str:
    """An override's key as the user knows it: `+patterns@user_pattern` is `user_pattern`."""
    return key.lstrip("+").rpartition("@")[2]


def override_texts(lines: Sequence[str]) -> dict[str, str]:
    """The overrides that matter to a job's result, as plain text by name."""
    texts = {}
    for line in lines:
        key, _, text = line.partition("=")
        if as_number(text) is None:  # Hydra's parser would take minutes for a long range.
            value = parse_override(line).value()
            if isinstance(value, bool):
                text = text.lower()
            elif isinstance(value, str):
                text = value
        texts[setting_name(key)] = text
    return {name: text for name, text in texts.items() if name not in WITHOUT_EFFECT}


@functools.lru_cache(maxsize=1)
def _earlier_folders(out: Path, session: Path) -> dict[str, str]:
    """The jobs' folders by their hashes. There may be many, so a `session` lists them once."""
    return {name.rpartition("_")[2]: name for name in sorted(x.name for x in out.iterdir())}


@contextmanager
def _only_worker(lock: Path) -> Iterator[None]:
    """A worker of a killed sweep may still be at this job: then wait, and take its result."""
    with ExitStack() as stack:
        try:
            stack.enter_context(file_lock(lock, LONGEST_WAIT_S))
        except TimeoutError:
            raise TimeoutError(
                f"Another process is still at this job after {LONGEST_WAIT_S:g} s. "
                "Let it end, or stop it, and then repeat the command."
            ) from None
        yield


@contextmanager
def _logged(path: Path) -> Iterator[None]:
    path.parent.mkdir(exist_ok=True)
    with (
        path.open("a", buffering=1, encoding="utf-8", errors="replace") as log,
        redirect_stdout(log),
        redirect_stderr(log),
    ):
        try:
            yield
        except InputError as error:
            print(f"error: {error}")
            raise
        except Exception:
            traceback.print_exc()
            raise
