"""The rows of a comparison, as a table in the terminal and as a CSV file."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from trihybrid_torch.reporting.sweeps import inert_text
from trihybrid_torch.storage import atomic_path

FORMAT_VERSION = 1
# Each precoder, and the end of its columns' names.
STAGE_SUFFIXES = {"digital": "_digital", "hybrid": ""}

Row = Mapping[str, Any]


class Quantity(NamedTuple):
    """What is compared: its column in the CSV file, its name and its unit."""

    column: str
    name: str
    unit: str


def format_comparison(rows: Sequence[Row], quantity: Quantity, setting: str | None) -> str:
    """The `rows` of a comparison of `quantity` along `setting`, as a title and a table."""
    swept = [setting] if setting else []
    differences = [f"Δ {stage}" for stage in STAGE_SUFFIXES]
    lines = [["design", *swept, *STAGE_SUFFIXES, *differences, "s/cell", ""]]
    lines += [_entries(row, quantity, swept) for row in rows]

    name_width, *widths, _ = (max(map(len, column)) for column in zip(*lines, strict=True))
    table = [
        "  ".join([name.ljust(name_width), *map(str.rjust, numbers, widths), remark]).rstrip()
        for name, *numbers, remark in lines
    ]
    return "\n".join([_title(rows[0], quantity), "", *table])


def save_comparison(path: str | Path, rows: Sequence[Row]) -> None:
    """Write the `rows` of a comparison to the CSV file `path`."""
    lines: list[list[Any]] = [[*rows[0], "format_version"]]
    lines += [[*row.values(), FORMAT_VERSION] for row in rows]
    # With the byte-order mark, Excel shows names in any script.
    with (
        atomic_path(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8-sig", errors="replace") as file,
    ):
        for line in lines:
            csv.writer(file).writerow(inert_text(x) if isinstance(x, str) else x for x in line)


def _title(row: Row, quantity: Quantity) -> str:
    what, reference = f"{quantity.name} in {quantity.unit}", f"Δ is to '{row['reference']}'"
    if row["cells"] == 1:
        return f"{what}, one cell. {reference}."
    return f"{what}, mean of {row['cells']} cells. {reference}, with its paired 95% interval."


def _entries(row: Row, quantity: Quantity, swept: list[str]) -> list[str]:
    suffixes = STAGE_SUFFIXES.values()
    if row["design"] == row["reference"]:
        differences = ["" for _ in suffixes]
    else:
        differences = [_difference(row, f"difference{suffix}") for suffix in suffixes]
    return [
        "".join(filter(str.isprintable, row["design"])),
        *(str(row[name]) for name in swept),
        *(_shown(row[quantity.column + suffix], ".3f") for suffix in suffixes),
        *differences,
        _shown(row["seconds_per_cell"], ".2g"),
        _remark(row),
    ]


def _remark(row: Row) -> str:
    if not row["broken"]:
        return ""
    remark = f"BREAKS the constraint on {row['broken']}"
    if row["cells"] > 1:
        remark += f" in {row['infeasible_cells']} of {row['cells']} cells"
    return remark


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _difference(row: Row, name: str) -> str:
    margin = row[f"{name}_margin"]
    return _shown(row[name], "+.3f") + ("" if margin is None else f" ± {margin:.3f}")
