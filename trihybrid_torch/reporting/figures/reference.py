"""Reading curves to compare with, such as a paper's: a CSV file with figure, curve, x and y."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.numbers import to_number
from trihybrid_torch.patterns.readers.text import read_lines

COLUMNS = ("figure", "curve", "x", "y")
MAX_BYTES = 4 * 2**20
MOST_CURVES = 16

Curves = dict[str, list[tuple[float, float]]]


def read_reference(path: Path, figures: Sequence[str]) -> dict[str, Curves]:
    """The points of each curve of each figure. Other columns than `COLUMNS` are ignored."""
    try:
        if not path.is_file():
            raise InputError("it is not a file. Give a CSV file.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES >> 20} MiB. Keep fewer points.")
        return _parse(_lines(path), figures)
    except (InputError, OSError, csv.Error) as error:
        raise InputError(f"reference_path={path}: {error}") from error


def _lines(path: Path) -> list[str]:
    try:
        return read_lines(path)
    except InputError:  # Its advice is for pattern files.
        raise InputError("it is damaged, or not text. Save it as CSV.") from None


def _parse(lines: list[str], figures: Sequence[str]) -> dict[str, Curves]:
    start, separator, names = _header(lines)
    places = [names.index(name) for name in COLUMNS]
    body = io.StringIO("\n".join(lines[start:]))
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    found: dict[str, Curves] = {}
    for row in reader:
        if not "".join(row).strip() or row[0].startswith("#"):
            continue
        line = start + reader.line_num
        if any(cell.strip() for cell in row[len(names) :]):
            raise InputError(
                f"line {line} has more cells than the header. Quote what holds a '{separator}'."
            )
        figure, curve, *texts = (row[at].strip() if at < len(row) else "" for at in places)
        x, y = map(to_number, texts)
        if x is None or y is None or not math.isfinite(x + y):
            raise InputError(f"line {line} has no finite x and y. Mend or remove that line.")
        if figure.lower() not in figures:
            raise InputError(
                f"line {line} is for the figure {figure[:40]!r}. Use one of {', '.join(figures)}."
            )
        curves = found.setdefault(figure.lower(), {})
        curves.setdefault(" ".join(curve.split()), []).append((x, y))
        if len(curves) > MOST_CURVES:
            raise InputError(f"{figure} has more than {MOST_CURVES} curves. Keep fewer.")
    if not found:
        raise InputError("it has no points. Add a line for each, under the header.")
    return found


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The lines up to the header's end, the separator, and the columns' names."""
    for number, line in enumerate(lines[:20], 1):
        for separator in ",;\t|":
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            names = [cell.strip().lower() for cell in cells]
            if set(COLUMNS) <= set(names):
                return number, separator, names
    raise InputError(f"it has no header. Begin it with the line {','.join(COLUMNS)}.")
