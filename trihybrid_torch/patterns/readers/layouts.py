"""Tables of other layouts, rearranged to one row a direction."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.columns import (
    ANGLES_QUESTION,
    SCALE_QUESTION,
    Columns,
    ask,
    to_degrees,
)
from trihybrid_torch.patterns.readers.headings import Heading, quantity
from trihybrid_torch.patterns.readers.numbers import Table, to_number
from trihybrid_torch.patterns.readers.settings import Settings, listing

_POLAR, _AZIMUTHAL = {"theta", "elevation"}, {"phi", "azimuth"}


def spans_sphere(kinds: list[str]) -> bool:
    """Whether these `kinds` of angle are one polar angle and one azimuth."""
    return len(kinds) == 2 and bool(_POLAR & set(kinds) and _AZIMUTHAL & set(kinds))


def lift_matrix_headings(table: Table) -> Table:
    """Rising numbers after an empty corner are not the first row of a matrix, but its headings."""
    first = table.values[0]
    corner = np.isfinite(table.values[:2]).any(0).argmax()
    across = first[corner + 1 :][~np.isnan(first[corner + 1 :])]
    rising = len(across) > 2 and (np.diff(across) > 0).all()
    if not (rising and np.isnan(first[corner]) and len(table.values) > 1):
        return table
    row = ["" if np.isnan(value) else repr(value) for value in first.tolist()]
    return Table(table.values[1:], table.lines[1:], [*table.preamble, row], table.blank)


def from_matrix(
    table: Table, headings: list[Heading], used: list[int], settings: Settings
) -> Columns | None:
    """One state, with an angle down the first column and the other along the first row."""
    across = np.array([to_number(headings[c].text) for c in used[1:]], dtype=float)
    if len(across) <= 2 or not np.isfinite(across).all():
        return None
    corner = headings[used[0]]
    kinds = list(settings.angles or filter(None, (Heading(w).angle for w in corner.words.split())))
    kinds = [kind for kind in kinds if kind != "cut"]
    scale = settings.scale or corner.scale
    ask(None if spans_sphere(kinds) else ANGLES_QUESTION, None if scale else SCALE_QUESTION)
    down = to_degrees(table.finite(used[:1])[:, 0], corner, settings)
    traces = dict(zip(used[1:], to_degrees(across, corner, settings), strict=True))
    level = " ".join(word for word in corner.words.split() if not Heading(word).angle)
    return _unpivot(table, down, kinds, {(level, 0): traces}, settings, picked=True)


def from_traces(columns: Columns) -> Columns | None:
    """HFSS's report layout: one angle down the rows, and the other in the headings."""
    swept = {c: _swept_angle(columns.headings[c]) for c in columns.values}
    if len(columns.angles) != 1 or not any(swept.values()):
        return None
    ((column, kind),) = columns.angles.items()
    named: dict[tuple[str, int], dict[int, float]] = {}
    seen = Counter[tuple[str, float]]()
    for trace, found in swept.items():
        across, angle_deg = found or ("", 0.0)
        if not spans_sphere([kind, across]):
            raise InputError(
                f"the heading of column {trace + 1} gives no second angle. "
                "Leave it out with patterns.columns, or set patterns.cuts."
            )
        name = re.sub(
            rf"_\d+(?= \[)|\s*\b{across}='[^']*'", "", columns.headings[trace].text, flags=re.I
        )
        named.setdefault((name, seen[name, angle_deg]), {})[trace] = angle_deg
        seen[name, angle_deg] += 1
    down = columns.degrees(column)
    return _unpivot(columns.table, down, [kind, across], named, columns.settings, columns.picked)


def _swept_angle(heading: Heading) -> tuple[str, float] | None:
    for key, value in heading.qualifiers.items():
        if (kind := Heading(key).angle) and (angle_deg := quantity(value)) is not None:
            return kind, angle_deg
    return None


def _unpivot(
    table: Table,
    down_deg: np.ndarray,
    kinds: list[str],
    named: dict[tuple[str, int], dict[int, float]],
    settings: Settings,
    picked: bool,
) -> Columns:
    """A column for each name, from the columns that hold it at each second angle."""
    across_deg = np.unique([angle for traces in named.values() for angle in traces.values()])
    values = np.full((len(down_deg), len(across_deg), 2 + len(named)), np.nan)
    values[..., 0], values[..., 1] = down_deg[:, None], across_deg
    for place, traces in enumerate(named.values(), start=2):
        found = table.finite(list(traces), decibels=True, gaps=2)
        values[:, np.searchsorted(across_deg, [*traces.values()]), place] = found
    if (settings.angle_unit or "deg") == "rad":
        values[..., :2] = np.deg2rad(values[..., :2])
    long = Table(values.reshape(-1, values.shape[2]), table.lines.repeat(len(across_deg)))
    headings = [Heading("deg"), Heading("deg"), *(Heading(name) for name, _ in named)]
    columns = list(range(2, len(headings)))
    return Columns(long, headings, settings, dict(enumerate(kinds)), [], columns, picked)


def beside_each_other(columns: Columns, column: int) -> Columns:
    """Polarisations listed one below another, as `column` names them, with columns of their own."""
    table = columns.table
    if column in table.words:
        labels = np.array([table.words[column].get(line, "") for line in table.lines])
    else:
        labels = np.char.mod("%g", table.finite([column])[:, 0])
    found = np.unique(labels).tolist()
    if len(found) == 1:
        return columns
    names = [Heading(f"{label} pol").component or label.lower() for label in found]
    if found == ["0", "90"]:
        names = ["theta", "phi"]
    elif not all(Heading(name).component or name == "total" for name in names):
        names = ["co", "cross"]
    keys = [*columns.angles, *columns.sweeps]
    blocks = [table.rows(labels == label) for label in found]
    blocks = [block.rows(np.lexsort(block.finite(keys).T)) for block in blocks]
    first = blocks[0].values[:, keys]
    if len(names) != len(found) or not all(
        block.values.shape == blocks[0].values.shape
        and np.allclose(block.values[:, keys], first, atol=0.05)
        for block in blocks
    ):
        raise InputError(
            f"column {column + 1} lists the polarisations {listing(found)}. Export two at right "
            "angles, both in the same directions."
        )
    values = np.hstack([blocks[0].values, *(block.values[:, columns.values] for block in blocks)])
    added = [f"{name} pol {columns.headings[c].text}" for name in names for c in columns.values]
    return replace(
        columns,
        table=Table(values, blocks[0].lines),
        headings=[*columns.headings, *map(Heading, added)],
        values=list(range(len(columns.headings), values.shape[1])),
    )
