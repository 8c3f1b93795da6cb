"""A sweep's `results.csv`."""

import csv
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from trihybrid_torch.storage import atomic_path

FORMAT_VERSION = 1
OK, FAILED, NOT_RUN = "ok", "failed", "not run"
UNITS = {"rate": "bit/s/Hz", "throughput": "bit/RE"}


@dataclass
class Row:
    """One job: its overrides as text, its status, and its metrics or its error."""

    overrides: dict[str, str]
    status: str = NOT_RUN
    metrics: dict[str, float] = field(default_factory=dict)
    folder: str = ""
    error: str = ""

    @property
    def aim(self) -> str:
        """The metric that stands for the job: its rate, or the throughput of a simulation."""
        return (
            "throughput" if "throughput" in self.metrics and "rate" not in self.metrics else "rate"
        )


def save_table(path: Path, rows: Sequence[Row]) -> None:
    """Write a row a job. An earlier table that lists other jobs is kept under a numbered name."""
    settings = dict.fromkeys(name for row in rows for name in row.overrides)
    rates = ["rate", "rate_digital"] if all(row.aim == "rate" for row in rows) else []
    metrics = dict.fromkeys([*rates, *(m for row in rows for m in row.metrics)])
    metrics = {name: None for name in metrics if name not in settings}
    with atomic_path(path) as scratch:
        with scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow([*settings, *metrics, "status", "folder", "error", "format_version"])
            for row in rows:
                given = [inert_text(row.overrides.get(name, "")) for name in settings]
                figures = [row.metrics.get(name, "") for name in metrics]
                outcome = row.status, row.folder, inert_text(row.error)
                writer.writerow([*given, *figures, *outcome, FORMAT_VERSION])
        if not _finished_folders(path) <= {row.folder for row in rows}:
            names = (path.with_stem(f"{path.stem}-earlier-{n}") for n in itertools.count(1))
            path.rename(next(name for name in names if not name.exists()))


def as_number(text: str) -> float | None:
    """The number that `text` spells, if it spells one."""
    try:
        return float(text)
    except ValueError:
        return None


def inert_text(text: str) -> str:
    """`text` on one line, and marked as text if a spreadsheet would run it as a formula."""
    line = " ".join(text.splitlines())
    return f"'{line}" if line.startswith(("=", "+", "-", "@")) and as_number(line) is None else line


def _finished_folders(path: Path) -> set[str | None]:
    if not path.exists():
        return set()
    with path.open(newline="", encoding="utf-8", errors="replace") as file:
        return {row.get("folder") for row in csv.DictReader(file) if row.get("status", OK) == OK}
