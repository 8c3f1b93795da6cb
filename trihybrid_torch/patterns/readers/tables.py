"""Gain tables: a row per direction, a matrix of two angles, or principal cuts."""

import re
from dataclasses import replace

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import cuts
from trihybrid_torch.patterns.readers.columns import (
    ANGLES_QUESTION,
    SCALE_QUESTION,
    Columns,
    ask,
    to_degrees,
)
from trihybrid_torch.patterns.readers.grid import Grid, Samples, to_grid
from trihybrid_torch.patterns.readers.headings import Heading, find_headings, quantity
from trihybrid_torch.patterns.readers.numbers import Table, to_number
from trihybrid_torch.patterns.readers.settings import MAX_STATES, Settings, at_frequency, check_size
from trihybrid_torch.patterns.writer import FORMAT_VERSION, TITLE

_MAX_COLUMNS = 50_000
_POLAR, _AZIMUTHAL = {"theta", "elevation"}, {"phi", "azimuth"}


def read_gain_table(table: Table, settings: Settings) -> list[Grid]:
    columns = _at_frequency(_headed(table, settings))
    if settings.cuts:
        return _cuts(columns)
    angles = columns.angles()
    if _is_matrix(columns):
        found = [_matrix(columns)]
    elif len(angles) == 1 and any(_swept_angle(heading) for heading in columns.headings):
        found = _traces(columns, *angles.popitem())
    elif len(angles) == 1:
        raise InputError(
            "it has a single column of angles, so it holds cuts. Say which with patterns.cuts="
            "symmetric, horizontal, vertical, horizontal_vertical or vertical_horizontal."
        )
    else:
        found = _directions(columns, angles)
    return [to_grid(samples, settings) for samples in found]


def _headed(table: Table, settings: Settings) -> Columns:
    table = _lift_matrix_headings(table)
    rows, width = table.values.shape
    if (widest := max([width, *map(len, table.preamble[-1:])])) > _MAX_COLUMNS:
        raise InputError(f"it has {widest} columns. Save it with one direction a row.")
    if widest > width:
        check_size(rows * widest)
        values = np.pad(table.values, ((0, 0), (0, widest - width)), constant_values=np.nan)
        table = replace(table, values=values, blank=table.blank | set(range(width, widest)))
    return Columns(table, find_headings(table), settings)


def _lift_matrix_headings(table: Table) -> Table:
    """Rising numbers after an empty corner are not the first row of a matrix, but its headings."""
    first = table.values[0]
    corner = np.isfinite(table.values[:2]).any(0).argmax()
    across = first[corner + 1 :][~np.isnan(first[corner + 1 :])]
    rising = len(across) > 2 and (np.diff(across) > 0).all()
    if not (rising and np.isnan(first[corner]) and len(table.values) > 1):
        return table
    row = ["" if np.isnan(value) else repr(value) for value in first.tolist()]
    return Table(table.values[1:], table.lines[1:], [*table.preamble, row], table.blank)


def _at_frequency(columns: Columns) -> Columns:
    """Without the rows, or the columns, of other frequencies."""
    table, headings, settings = columns.table, columns.headings, columns.settings
    for column, heading in enumerate(headings):
        if heading.hertz:
            table = table.rows(at_frequency(table.finite([column])[:, 0] * heading.hertz, settings))
    marked = {c: quantity(heading.qualifiers.get("freq", "")) for c, heading in enumerate(headings)}
    frequencies = {column: hertz for column, hertz in marked.items() if hertz}
    columns = Columns(table, headings, settings)
    if frequencies:
        wanted = dict(
            zip(frequencies, at_frequency([*frequencies.values()], settings), strict=True)
        )
        columns.used = [column for column in columns.used if wanted.get(column, True)]
    return columns


def _directions(columns: Columns, angles: dict[int, str]) -> list[Samples]:
    """A row per direction and a column per state; or states one below another."""
    if not _spans_sphere(list(angles.values())):
        has_scale = any(columns.scale(column) for column in columns.used)
        ask(ANGLES_QUESTION, None if has_scale else SCALE_QUESTION)
    gains = _gains(columns, list(angles))
    parts = all(columns.headings[c].is_field_part for c in gains)
    ours = _is_ours(columns.table)
    found = []
    for label, table in _sweep(columns, columns.sweeps(list(angles), gains)):
        fields = columns.field(table, gains, signed=parts or ours)
        names = ["|E|"] if parts else map(columns.name, gains)
        found.append(
            Samples(
                *_theta_phi({kind: columns.degrees(c, table) for c, kind in angles.items()}),
                fields=np.linalg.norm(fields, axis=1, keepdims=True) if parts else fields,
                lines=table.lines,
                names=[f"{name} {label}".strip() for name in names],
                is_gain=ours or columns.is_gain(gains),
                boresight="+x" if ours else None,
            )
        )
    return found


def _sweep(columns: Columns, sweeps: list[int]) -> list[tuple[str, Table]]:
    if not sweeps:
        return [("", columns.table)]
    values, member = np.unique(columns.table.finite(sweeps), axis=0, return_inverse=True)
    if len(values) > MAX_STATES:
        raise InputError(f"it sweeps over more than {MAX_STATES} states. Export fewer.")
    labels = [
        ", ".join(f"{columns.name(c)}={value:g}" for c, value in zip(sweeps, row, strict=True))
        for row in values
    ]
    return [(label, columns.table.rows(member == i)) for i, label in enumerate(labels)]


def _traces(columns: Columns, column: int, kind: str) -> list[Samples]:
    """HFSS's report layout: one angle down the rows, and the other in the headings."""
    states: dict[str, dict[int, float]] = {}
    for trace in _gains(columns, [column]):
        heading = columns.headings[trace]
        across, angle_deg = _swept_angle(heading) or ("", 0.0)
        if not _spans_sphere([kind, across]):
            raise InputError(
                f"the heading of column {trace + 1} gives no second angle. "
                "Leave it out with patterns.columns, or set patterns.cuts."
            )
        name = re.sub(rf"\s*\b{across}='[^']*'", "", heading.text, flags=re.IGNORECASE)
        states.setdefault(name, {})[trace] = angle_deg
    return [
        _unpivot(columns, column, [kind, across], traces, name) for name, traces in states.items()
    ]


def _swept_angle(heading: Heading) -> tuple[str, float] | None:
    for key, value in heading.qualifiers.items():
        if (kind := Heading(key).angle) and (angle_deg := quantity(value)) is not None:
            return kind, angle_deg
    return None


def _is_matrix(columns: Columns) -> bool:
    across = [to_number(columns.headings[c].text) for c in columns.used[1:]]
    return len(across) > 2 and all(angle is not None and np.isfinite(angle) for angle in across)


def _matrix(columns: Columns) -> Samples:
    """One state: an angle down the first column, and the other along the first row."""
    first, *rest = columns.used
    corner, settings = columns.headings[first], columns.settings
    kinds = list(settings.angles or filter(None, (Heading(w).angle for w in corner.words.split())))
    ask(
        None if _spans_sphere(kinds) else ANGLES_QUESTION,
        None if columns.scale(first) else SCALE_QUESTION,
    )
    across = np.array([to_number(columns.headings[c].text) for c in rest], dtype=float)
    traces = dict(zip(rest, to_degrees(across, corner, settings), strict=True))
    alike = Columns(columns.table, [corner] * len(columns.headings), settings)
    return _unpivot(alike, first, kinds, traces, "")


def _unpivot(
    columns: Columns, column: int, kinds: list[str], traces: dict[int, float], name: str
) -> Samples:
    table = columns.table
    mesh = np.meshgrid(columns.degrees(column, table), [*traces.values()], indexing="ij")
    return Samples(
        *_theta_phi({kind: angles.ravel() for kind, angles in zip(kinds, mesh, strict=True)}),
        fields=columns.field(table, list(traces)).reshape(-1, 1),
        lines=table.lines.repeat(len(traces)),
        names=[name],
        is_gain=columns.is_gain(list(traces)),
    )


def _cuts(columns: Columns) -> list[Grid]:
    table, angles = columns.table, columns.angles() or {columns.used[0]: "cut"}
    varying = [column for column in angles if np.ptp(table.finite([column])) > 0]
    if len(varying) != 1:
        raise InputError(
            f"patterns.cuts is set, but {len(varying)} of its angles vary, and not one. "
            "Set patterns.cuts=null."
        )
    found = []
    for column in _gains(columns, list(angles)):
        # A measured cut often covers only some of the angles that the table lists.
        filled = np.flatnonzero(~np.isnan(table.values[:, column]))
        rows = table.rows(np.arange(filled[0], filled[-1] + 1)) if len(filled) else table
        angle_deg, field = columns.degrees(varying[0], rows), columns.field(rows, [column])[:, 0]
        is_gain = columns.is_gain([column])
        found.append(cuts.Cut(angle_deg, field, rows.lines, columns.name(column), is_gain))
    return cuts.reconstruct(found, columns.settings, downward=angles[varying[0]] == "theta")


def _gains(columns: Columns, angles: list[int]) -> list[int]:
    gains = columns.gains(angles)
    ask(None if all(map(columns.scale, gains)) else SCALE_QUESTION)
    return gains


def _spans_sphere(kinds: list[str]) -> bool:
    return len(kinds) == 2 and bool(_POLAR & set(kinds) and _AZIMUTHAL & set(kinds))


def _theta_phi(angles_deg: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    phi_deg = angles_deg["phi" if "phi" in angles_deg else "azimuth"]
    if "theta" in angles_deg:
        return angles_deg["theta"], phi_deg
    elevation_deg = angles_deg["elevation"]
    if elevation_deg.min() >= 0 and elevation_deg.max() > 90.1:
        raise InputError(
            f"its elevation runs from {elevation_deg.min():g}° to {elevation_deg.max():g}°, as a "
            "zenith angle does. If it is one, call it theta in patterns.angles."
        )
    return 90 - elevation_deg, phi_deg


def _is_ours(table: Table) -> bool:
    """Whether `write_patterns` made the table."""
    titles = " ".join(cell for row in table.preamble for cell in row)
    if not (mark := re.search(TITLE.format(r"(\d{1,9})"), titles, re.IGNORECASE)):
        return False
    if int(mark[1]) > FORMAT_VERSION:
        raise InputError(
            f"it has format_version {mark[1]}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade trihybrid-torch."
        )
    return True
