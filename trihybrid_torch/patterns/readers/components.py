"""Which of a table's columns make up one state: a total, two polarisations, their phases."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.columns import Columns
from trihybrid_torch.patterns.readers.cut_polarization import warn_if_taken_as_vertical
from trihybrid_torch.patterns.readers.forms import from_circular, from_ludwig3
from trihybrid_torch.patterns.readers.headings import Heading
from trihybrid_torch.patterns.readers.settings import menu, warn

_SPHERICAL, _LUDWIG, _CIRCULAR = ("theta", "phi"), ("x", "y"), ("rhcp", "lhcp")
_BASES = (_SPHERICAL, _LUDWIG, _CIRCULAR)
_UNORIENTED = (("co", "cross"), ("horizontal", "vertical"))

# A state's columns, by polarisation ("total" for both) and part.
_Group = dict[tuple[str, str], int]


@dataclass
class State:
    """Gains [P] and perhaps a field, as in `Samples`. `stated` is false if it may be no state."""

    name: str
    column: int
    gains: np.ndarray
    is_gain: bool
    stated: bool
    field: np.ndarray | None = None


def read_states(
    columns: Columns, angles_deg: tuple[np.ndarray, np.ndarray] | None, *, signed: bool = False
) -> list[State]:
    """The table's states. `angles_deg` holds θ and φ, which a cut may lack."""
    states = [_state(columns, group, angles_deg, signed) for group in _groups(columns)]
    if len(states) > 1 and not all(state.stated for state in states):
        _check_states(columns, states, None if angles_deg is None else angles_deg[0])
    return states


def _groups(columns: Columns) -> list[_Group]:
    headings, values, said = columns.headings, columns.values, columns.settings.components
    if not values:
        raise InputError("it has no column of gains beside its angles. Export them too.")
    if said:
        if len(values) % len(said):
            raise InputError(
                f"patterns.components has {len(said)} entries, for the columns {columns.menu()}. "
                "Give one for each, or choose among the columns with patterns.columns."
            )
        roles = [(name, part[:5] or "level") for name, _, part in (x.partition("_") for x in said)]
        starts = range(0, len(values), len(said))
        return [dict(zip(roles, values[start:], strict=False)) for start in starts]
    if not columns.picked:
        values = [c for c in values if not headings[c].is_normalised] or values
    groups: dict[object, _Group] = {}
    owner: object = None
    component, seen, clashes = "total", Counter[str](), set()
    for column in values:
        heading = headings[column]
        # A bare "Phase" belongs to the column before it.
        bare = heading.part == "phase" and heading.component in (None, component)
        if not (bare and groups and not heading.owner):
            component = _component(heading, columns)
            plane = heading.component if component == "total" else None
            owner = heading.owner, plane, seen[heading.text]
            seen[heading.text] += 1
        if (role := (component, heading.part)) in groups.get(owner, {}):
            if columns.picked:
                owner = column, len(groups)
            else:
                totals = (headings[c].is_total for c in (groups[owner][role], column))
                if (kinds := tuple(totals))[0] == kinds[1]:
                    clashes.add(owner)
                if kinds[0]:
                    continue
        groups.setdefault(owner, {})[role] = column
    if columns.picked:
        return list(groups.values())
    whole = {
        key: group
        for key, group in groups.items()
        if _basis(group) or any(headings[c].is_total for c in group.values())
    }
    levels = [headings[min(group.values())] for group in (whole or groups).values()]
    if clashes & (whole or groups).keys() or len({(h.scale, h.quantities) for h in levels}) > 1:
        # The cause may be a stray cell beyond the headings, which this locates.
        columns.table.finite([c for c in values if not headings[c].text])
        raise _unclear(columns)
    if whole and (left := [c for key in groups.keys() - whole for c in groups[key].values()]):
        names = menu({c: headings[c].text for c in sorted(left)})
        warn(f"these columns are not read: {names}. To choose, set patterns.columns.")
    return list((whole or groups).values())


def _component(heading: Heading, columns: Columns) -> str:
    """Among cuts, "horizontal" and "vertical" are planes unless they say "pol"."""
    is_plane = heading.component in _UNORIENTED[1] and not heading.says(r"[hv]?pol\w*")
    return "total" if is_plane and columns.settings.cuts else heading.component or "total"


def _has_level(group: _Group, component: str) -> bool:
    return (component, "level") in group or {(component, "re"), (component, "im")} <= group.keys()


def _basis(group: _Group) -> tuple[str, ...]:
    """The two polarisations that the group has, by preference with phases."""
    whole = [pair for pair in _BASES + _UNORIENTED if all(_has_level(group, c) for c in pair)]
    return max(whole, key=lambda pair: _has_phases(group, pair), default=())


def _has_phases(group: _Group, basis: tuple[str, ...]) -> bool:
    return all((c, "phase") in group or (c, "im") in group for c in basis)


def _state(
    columns: Columns, group: _Group, angles_deg: tuple[np.ndarray, np.ndarray] | None, signed: bool
) -> State:
    total = group.get(("total", "level"))
    present = [c for c in dict.fromkeys(c for c, _ in group) if _has_level(group, c)]
    basis = _basis(group) or (("total",) if "total" in present else tuple(present))
    vouched = columns.picked or bool(columns.settings.components)
    if not basis or not (_basis(group) or basis == ("total",) or (vouched and len(basis) == 1)):
        raise _unclear(columns)
    first = min(group[role] for role in group if role[0] in basis)
    if columns.settings.as_ports and columns.is_in_volts(first):
        total = None  # A total gain beside the field may be scaled by each port's own power.
    first = first if total is None else total
    heading = columns.headings[first]
    if columns.settings.as_ports and heading.is_unrealised:
        warn(
            f"{heading.text!r} is scaled by this port's own power, which loses the ports' relative "
            "levels. Export the realised gain, or the field in volts."
        )
    phased = _has_phases(group, basis) and _can_use_phases(columns, basis, angles_deg is not None)
    parts = np.stack(
        [
            _part(columns, group, component, heading.scale, phased=phased, signed=signed)
            for component in (basis if phased or total is None else ["total"])
        ],
        axis=1,
    )
    if signed and not phased and parts.shape[1] == 1:
        gains = parts[:, 0].real
    else:
        gains = np.linalg.norm(parts, axis=1) if total is None else columns.gains(total, None)
    stated = vouched or len(basis) == 2 or heading.is_total or heading.says(r"state|port|beam\d*")
    levels = [group[c, "level"] for c in basis if (c, "level") in group]
    name = " + ".join(map(columns.name, levels if total is None else [total])) or heading.owner
    state = State(name, first, gains, columns.is_gain([first]), stated)
    if phased and angles_deg is None:
        state.field = from_circular(parts) if basis == _CIRCULAR else parts
    elif phased and angles_deg is not None and basis not in _UNORIENTED:
        state.field = _spherical(parts, basis, *angles_deg)
    elif columns.settings.cuts:
        _warn_of_lost_polarization(columns, group, basis, heading.scale)
    elif not columns.settings.magnitude:
        _warn_of_lost_phases(group, basis)
    return state


def _can_use_phases(columns: Columns, basis: tuple[str, ...], has_directions: bool) -> bool:
    """Of a cut, only the polarisation is kept, and Ludwig's components need θ and φ for that."""
    if columns.settings.magnitude:
        return False
    if not columns.settings.cuts:
        return True
    return basis in (_SPHERICAL, _CIRCULAR) or (basis == _LUDWIG and has_directions)


def _part(
    columns: Columns, group: _Group, name: str, scale: str | None, *, phased: bool, signed: bool
) -> np.ndarray:
    """One polarisation's field gain: complex if the table allows and `phased` asks for it."""
    if (name, "re") in group and (name, "im") in group:
        return columns.numbers(group[name, "re"]) + 1j * columns.numbers(group[name, "im"])
    level = columns.gains(group[name, "level"], scale, signed=signed)
    return level * np.exp(1j * _radians(columns, group[name, "phase"])) if phased else level


def _radians(columns: Columns, column: int) -> np.ndarray:
    phase, unit = columns.numbers(column), columns.headings[column].angle_unit
    if said := columns.settings.components:
        unit = "rad" if said[columns.values.index(column) % len(said)].endswith("rad") else "deg"
    largest = np.nanmax(np.abs(phase))
    if unit is None and 0 < largest < 3:
        raise InputError(
            f"it does not state the unit of the phases in column {column + 1}. Add (deg) or (rad) "
            "to their name, or leave them out with patterns.magnitude=true."
        )
    return phase if unit == "rad" or (unit is None and largest < 6.3) else np.deg2rad(phase)


def _spherical(
    field: np.ndarray, basis: tuple[str, ...], theta_deg: np.ndarray, phi_deg: np.ndarray
) -> np.ndarray:
    if basis == _LUDWIG:
        return from_ludwig3(field, phi_deg)
    if basis != _CIRCULAR:
        return field
    # Circular components rest on θ̂ and φ̂, or on Ludwig's vectors. Only the right reading gives
    # the pole one field at all azimuths.
    linear = from_circular(field)
    pole = np.abs(theta_deg) <= np.abs(theta_deg).min() + 1e-6
    as_ludwig, as_spherical = (
        np.linalg.norm(np.nansum(cartesian, axis=0))
        for cartesian in (linear[pole], from_ludwig3(linear[pole], -phi_deg[pole]))
    )
    return from_ludwig3(linear, phi_deg) if as_ludwig > 1.5 * as_spherical else linear


def _warn_of_lost_phases(group: _Group, basis: tuple[str, ...]) -> None:
    if any(part != "level" for _, part in group):
        warn(
            f"only the magnitude is kept, since {' and '.join(basis)} do not settle the field's "
            "direction. Name the columns with patterns.columns and patterns.components, such as "
            "[x,x_phase,y,y_phase] for Ludwig's third definition, or set patterns.magnitude=true."
        )


def _warn_of_lost_polarization(
    columns: Columns, group: _Group, basis: tuple[str, ...], scale: str | None
) -> None:
    """For a cut that has only levels, of which the horizontal one is the stronger."""
    if basis not in (_SPHERICAL, _UNORIENTED[1]):
        return
    peaks = {
        name: np.nanmax(np.abs(_part(columns, group, name, scale, phased=False, signed=False)))
        for name in basis
    }
    if (stronger := max(basis, key=peaks.__getitem__)) in ("phi", "horizontal"):
        warn_if_taken_as_vertical(f"its {stronger} component is the stronger", columns.settings)


def _check_states(columns: Columns, states: list[State], theta_deg: np.ndarray | None) -> None:
    """Refuse columns that behave as phases, polarisations or one gain twice, and not as states."""
    peaks_db = 20 * np.log10([np.nanmax(np.abs(state.gains)) + 1e-30 for state in states])
    in_pairs = "_" in (columns.settings.cuts or "")
    doubt = np.ptp(peaks_db) > (60 if in_pairs or len(states) > 8 else 10)
    headings = [columns.headings[state.column] for state in states]
    doubt |= all(heading.words.replace(" ", "").isdigit() for heading in headings)
    doubt |= len(states) == 2 and all(state.field is not None for state in states)
    if len(states) <= 8 and not in_pairs:
        shapes = np.stack([state.gains / np.nanmax(state.gains) for state in states])
        doubt |= np.nanmax(np.ptp(shapes, axis=0)) < 2e-3
        if theta_deg is not None and (pole := theta_deg == 0).any():
            # A state has one gain at the pole. Its θ and φ components have not.
            high, low = shapes[:, pole].max(1), shapes[:, pole].min(1)
            doubt |= ((high > 0.2) & (low < high / 3)).any()
    if doubt:
        raise _unclear(columns)
    if len(states) in (2, 4) and not in_pairs and not any(h.says(r"\w*[a-z]\w*") for h in headings):
        warn(
            f"its {len(states)} columns without headings are taken as states. Confirm that with "
            "patterns.columns, or name polarisations and phases with patterns.components."
        )


def _unclear(columns: Columns) -> InputError:
    return InputError(
        f"it is unclear what these columns hold: {columns.menu()}. Choose the states' gains with "
        "patterns.columns, or say which parts of one field they are, as with "
        "patterns.components=[theta,phi], [theta,phi,theta_phase,phi_phase] or "
        "[theta_re,theta_im,phi_re,phi_im]."
    )
