"""Tables of gains or fields: a row per direction, a matrix of two angles, or principal cuts."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import layouts
from trihybrid_torch.patterns.readers.columns import (
    ANGLES_QUESTION,
    SCALE_QUESTION,
    Columns,
    ask,
    sort_columns,
)
from trihybrid_torch.patterns.readers.components import read_states
from trihybrid_torch.patterns.readers.forms import Cut, Samples
from trihybrid_torch.patterns.readers.headings import Heading, find_headings
from trihybrid_torch.patterns.readers.numbers import Table
from trihybrid_torch.patterns.readers.settings import MAX_STATES, Settings, at_frequency, check_size
from trihybrid_torch.patterns.writer import FORMAT_VERSION, TITLE

_MAX_COLUMNS = 50_000
_OWN_PLANES = {
    "theta": "vertical",
    "elevation": "vertical",
    "phi": "horizontal",
    "azimuth": "horizontal",
}


def read_gain_table(table: Table, settings: Settings) -> list[Samples] | list[Cut]:
    ours = _is_ours(table)
    table = _padded(layouts.lift_matrix_headings(table))
    headings = find_headings(table)
    table, used, frequency_hz = _at_frequency(table, headings, settings)
    columns = None if settings.cuts else layouts.from_matrix(table, headings, used, settings)
    if columns is None:
        listed = [
            c for c, h in enumerate(headings) if h.says(r"^pol\w*(?: axis| angle)?(?: deg)?$")
        ]
        columns = sort_columns(table, headings, [c for c in used if c not in listed], settings)
        if listed and columns.angles and (listed[0] in used or listed[0] in table.words):
            columns = layouts.beside_each_other(columns, listed[0])
        if settings.cuts:
            return [cut for label, rows in _sweep(columns) for cut in _cuts(rows, label)]
        columns = layouts.from_traces(columns) or columns
    _check_angles(columns)
    return [
        replace(samples, frequency_hz=frequency_hz)
        for label, rows in _sweep(columns)
        for samples in _directions(rows, label, ours)
    ]


def _padded(table: Table) -> Table:
    """With a column under every heading."""
    rows, width = table.values.shape
    if (widest := max([width, *map(len, table.preamble[-1:])])) > _MAX_COLUMNS:
        raise InputError(f"it has {widest} columns. Save it with one direction a row.")
    if widest == width:
        return table
    check_size(rows * widest)
    values = np.pad(table.values, ((0, 0), (0, widest - width)), constant_values=np.nan)
    return replace(table, values=values, blank=table.blank | set(range(width, widest)))


def _at_frequency(
    table: Table, headings: list[Heading], settings: Settings
) -> tuple[Table, list[int], float | None]:
    """The rows and the columns that are left at the chosen frequency, and that frequency."""
    used = [c for c, h in enumerate(headings) if c not in table.blank or h.scale or h.angle]
    frequency_hz = None
    for column in [c for c in used if headings[c].hertz]:
        listed_hz = table.finite([column])[:, 0] * headings[column].hertz
        wanted = at_frequency(listed_hz, settings)
        table, frequency_hz = table.rows(wanted), float(listed_hz[wanted.argmax()])
        used.remove(column)
    if marked := {c: hertz for c in used if (hertz := headings[c].frequency_hz)}:
        wanted = at_frequency([*marked.values()], settings)
        frequency_hz = [*marked.values()][wanted.argmax()]
        used = [c for c in used if marked.get(c, frequency_hz) == frequency_hz]
    return table, used, frequency_hz


def _check_angles(columns: Columns) -> None:
    if len(columns.angles) == 1:
        raise InputError(
            "it has a single column of angles, so it holds cuts. Say which with patterns.cuts="
            "symmetric, horizontal, vertical, horizontal_vertical or vertical_horizontal."
        )
    if not layouts.spans_sphere(list(columns.angles.values())):
        scaled = columns.settings.scale or any(heading.scale for heading in columns.headings)
        ask(ANGLES_QUESTION, None if scaled else SCALE_QUESTION)


def _sweep(columns: Columns) -> Iterator[tuple[str, Columns]]:
    """The rows of each state, where states are listed one below another."""
    if not columns.sweeps:
        yield "", columns
        return
    values, member = np.unique(columns.table.finite(columns.sweeps), axis=0, return_inverse=True)
    if len(values) > MAX_STATES:
        raise InputError(f"it sweeps over more than {MAX_STATES} states. Export fewer.")
    for i, row in enumerate(values):
        pairs = zip(columns.sweeps, row, strict=True)
        label = ", ".join(f"{columns.name(c)}={value:g}" for c, value in pairs)
        yield f" {label}", replace(columns, table=columns.table.rows(member == i))


def _directions(columns: Columns, label: str, ours: bool) -> list[Samples]:
    angles_deg = _theta_phi({kind: columns.degrees(c) for c, kind in columns.angles.items()})
    states = read_states(columns, angles_deg, signed=ours)
    alike = len({state.field is not None and state.field.shape for state in states}) == 1
    return [
        Samples(
            *angles_deg,
            gains=np.stack([state.gains for state in group], axis=1),
            lines=columns.table.lines,
            names=[state.name + label for state in group],
            is_gain=ours or all(state.is_gain for state in group),
            fields=np.stack(fields, axis=1) if fields else None,
            faces_x=ours,
        )
        for group in ([states] if alike else [[state] for state in states])
        for fields in [[state.field for state in group if state.field is not None]]
    ]


def _cuts(columns: Columns, label: str) -> list[Cut]:
    """Each column against the angle to its left. A measured cut often has empty ends."""
    table = columns.table
    varying = [c for c in columns.angles if len(np.unique(table.values[:, c])) > 1]
    found, axes = [], set()
    for state in read_states(columns, _cut_directions(columns, varying)) if varying else []:
        axis = max((c for c in varying if c < state.column), default=varying[0])
        filled = np.flatnonzero(~np.isnan(state.gains))
        rows = replace(columns, table=table.rows(filled))
        heading, kind = columns.headings[state.column], columns.angles[axis]
        plane = heading.plane or (columns.headings[axis].plane if len(varying) > 1 else None)
        found.append(
            Cut(
                rows.degrees(axis),
                state.gains[filled],
                rows.table.lines,
                state.name + label,
                state.is_gain,
                plane,
                downward=kind == "theta",
                is_directivity=heading.is_directivity,
                fields=None if state.field is None else state.field[filled],
                own_plane=_OWN_PLANES.get(kind),
            )
        )
        axes.add(axis)
    if not varying or axes != set(varying):
        raise InputError(
            f"patterns.cuts is set, but {len(varying)} of its angles vary, and not one. "
            "Set patterns.cuts=null."
        )
    if {cut.plane for cut in found} != {"horizontal", "vertical"}:
        return [replace(cut, plane=None) for cut in found]
    return found


def _cut_directions(columns: Columns, varying: list[int]) -> tuple[np.ndarray, np.ndarray] | None:
    """θ and φ, where a single cut lists both. Ludwig's components need them."""
    if len(varying) > 1 or sorted(columns.angles.values()) != ["phi", "theta"]:
        return None
    if not np.isfinite(columns.table.values[:, list(columns.angles)]).all():
        return None
    return _theta_phi({kind: columns.degrees(c) for c, kind in columns.angles.items()})


def _theta_phi(angles_deg: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    phi_deg = angles_deg["phi" if "phi" in angles_deg else "azimuth"]
    if "theta" in angles_deg:
        return angles_deg["theta"], phi_deg
    elevation_deg = angles_deg["elevation"]
    if elevation_deg.min() >= 0 and elevation_deg.max() > 90.1:
        order = ",".join(angles_deg).replace("elevation", "theta")
        raise InputError(
            f"its elevation runs from {elevation_deg.min():g}° to {elevation_deg.max():g}°, as a "
            f"zenith angle does. If it is one, set patterns.angles=[{order}]."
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
