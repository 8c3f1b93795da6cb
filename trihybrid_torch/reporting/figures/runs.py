"""What the figures are drawn from, and what they hand back."""

import csv
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from trihybrid_torch.patterns import Pattern
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.storage import atomic_path

FORMAT_VERSION = 1
PAPER = "solver=paper"

Rows = list[dict[str, str | float | None]]


@dataclass(frozen=True)
class Run:
    """One solve.

    Attributes:
        design: The kind of antenna, as named in `conf/experiment/design/`. It picks the colour.
        curve: Its name in the legend.
        method: The title of its panel.
        x: Its place along the curve, or None for a level that the curves are compared with.
        pattern: The states or harmonics that `solution.weights` combine, or the fixed pattern.
    """

    design: str
    curve: str
    method: str
    x: float | None
    solution: Solution
    pattern: Pattern | None

    def first(self, values: Tensor) -> Tensor:
        """One of the solution's tensors, for the first cell of a batch."""
        return values[(0,) * self.solution.rate.ndim].cpu()

    def elements(self) -> Pattern:
        """The pattern of each element in the first cell, or the one that they all have."""
        assert self.pattern is not None
        weights = self.solution.weights
        return self.pattern if weights is None else self.pattern.combine(self.first(weights))


def save_rows(path: Path, rows: Rows) -> None:
    """Write a CSV file with every column that a row has, and numbers to six digits."""
    columns = [*dict.fromkeys(name for row in rows for name in row), "format_version"]
    # With the byte-order mark, Excel shows the Greek letters of the curves' names.
    with atomic_path(path) as scratch, scratch.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        for row in rows:
            cells = {k: f"{v:.6g}" if isinstance(v, float) else v for k, v in row.items()}
            writer.writerow(cells | {"format_version": FORMAT_VERSION})
