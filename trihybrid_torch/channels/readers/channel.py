"""`channel=file`: h in any order of axes, a MATLAB cell of users' matrices, or rays."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from torch import Tensor

from trihybrid_torch.channels.random_cells import draw_cells
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.channels.rays_file import (
    PATH_KEYS,
    STATIONS_KEY,
    rays_from_variables,
    station_rays_from_variables,
)
from trihybrid_torch.channels.readers.axes import LEGEND, USUAL_AXES, arranged, checked_axes
from trihybrid_torch.channels.readers.parts import with_parts_joined
from trihybrid_torch.channels.station_layouts import draw_drops
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.errors import InputError
from trihybrid_torch.files.arrays import open_variables
from trihybrid_torch.files.parts import without_parts
from trihybrid_torch.files.variables import Budget, Variables, require_finite

_ENTRY = re.compile(r"\{ *(\d{1,9}(?: *, *\d{1,9})*) *\}$")


def read_channel(
    path: str | Path,
    *,
    key: str | None = None,
    axes: str | None = None,
    states: int | None = None,
    users: int | None = None,
    cells: int | None = None,
    seed: int = 0,
    parts: str | int | None = None,
) -> Tensor | Rays | StationRays:
    """Read h [(B, C,) K, M, N(, S)], or rays, from an .npz, .npy, .pt, .mat or HDF5 file.

    Args:
        path: The file.
        key: The variable; by default `h`, or the only one. As in MATLAB, `s.h` is a member of a
            struct or group, and `H{2}` or `H{2,1}` an entry of a cell, counted from 1.
        axes: The stored order, in the letters B (cells), C (subcarriers), K, M, N and S, such as
            "MNK". Axes of length 1 may all be left out. For a MATLAB cell, its own axes come first.
            The default is KMN, KMNS or BKMNS.
        states: S, where the stored N axis holds N · S columns, with the states running fastest.
        users, cells, seed: Draw one cell of `users`, or `cells` of them, from a pool of rays.
            With several stations, `users` are for each.
        parts: For a real array, the stored axis that holds the real and then the imaginary parts:
            "first", "last", or its number from 1. If its length is 2, it gets no letter in `axes`.
            "interleaved" says that they alternate along the last axis, and "none" that h is real.
            Variables such as `H_real` and `H_imag` need no setting: they are read as `H`.

    Returns:
        `Rays` if the file holds them. Otherwise complex field gains, with the axes in our order.

    Example:
        >>> import numpy as np
        >>> np.savez("mine.npz", H=np.ones((2, 16, 3), complex))
        >>> read_channel("mine.npz", axes="MNK").shape
        torch.Size([3, 2, 16])
    """
    return read_with_axes(path, USUAL_AXES, key, axes, states, users, cells, seed, parts)[0]


def read_with_axes(
    path: str | Path,
    usual: Mapping[int, str],
    key: str | None = None,
    axes: str | None = None,
    states: int | None = None,
    users: int | None = None,
    cells: int | None = None,
    seed: int = 0,
    parts: str | int | None = None,
) -> tuple[Tensor | Rays | StationRays, str]:
    """`read_channel` with other `usual` orders. It also returns the letters of h's axes."""
    with open_variables(path) as variables:
        has_stations = STATIONS_KEY in variables and key is None
        if rays := variables if has_stations else _ray_variables(variables, key):
            if axes is not None or states is not None or parts is not None:
                raise InputError(
                    "it holds rays, whose axes are fixed: remove axes, states and parts."
                )
            read = station_rays_from_variables if has_stations else rays_from_variables
            return _draw(read(rays), users, cells, seed), ""
        if users is not None or cells is not None:
            raise InputError(
                "users and cells draw from a pool of rays, but this is h: remove them."
            )
        name, values = _load(variables, None if key is None else str(key))
        values = with_parts_joined(name, values, parts)
        letters, entries = None if axes is None else checked_axes(axes), values.size
        is_cell = values.dtype == object
        try:
            values = _stack_cell(name, values, letters) if is_cell else values
            require_finite(name, values)
            if letters and Path(path).suffix.lower() == ".mat":
                # MATLAB drops trailing axes of length 1.
                values = values.reshape(values.shape + (1,) * (len(letters) - values.ndim))
            return arranged(name, values, letters, states, usual)
        except InputError as error:
            if not is_cell or entries < 2:
                raise
            raise InputError(
                f"{error}\nIf the {entries} entries of the cell are alternatives, pick one with "
                f"'channel.key={name}{{1}}'."
            ) from None


def variable_name(path: str | Path, key: str | None = None) -> str | None:
    """The name of the variable that `read_channel` takes for h, or None if the file holds rays."""
    with open_variables(path) as variables:
        return None if _ray_variables(variables, key) else _choose(variables, key)


def _ray_variables(variables: Variables, key: str | None) -> Variables | None:
    """The variables of rays: the file's own, or those of the struct that is named or is alone."""
    scope = "" if key is None else f"{_dotted(str(key))}."
    if (
        key is None
        and len(structs := {name.rpartition(".")[0] for name in without_parts(variables)}) == 1
    ):
        scope = f"{structs.pop()}.".removeprefix(".")
    inside = {n.removeprefix(scope): load for n, load in variables.items() if n.startswith(scope)}
    return inside if "h" not in inside and len(inside.keys() & PATH_KEYS) > 1 else None


def _draw(
    pool: Rays | StationRays, users: int | None, cells: int | None, seed: int
) -> Rays | StationRays:
    if users is None and cells is None:
        return pool
    if users is None:
        raise InputError("cells is set, so set users too: the number of users in each cell.")
    sizes = 1 if cells is None else cells, users, seed
    drawn = draw_drops(pool, *sizes) if isinstance(pool, StationRays) else draw_cells(pool, *sizes)
    return drawn[0] if cells is None else drawn


def _load(variables: Variables, key: str | None) -> tuple[str, np.ndarray]:
    """The variable, or the entry of a cell, that `key` names."""
    if key is None or key in variables or not (entry := _ENTRY.search(key)):
        name = _choose(variables, key)
        return name, variables[name]()
    name, cell = _load(variables, key[: entry.start()] or None)
    if cell.dtype != object:
        raise InputError(f"'{name}' is no cell, so it has no entry {entry[0]}: leave that out.")
    place = tuple(int(number) - 1 for number in entry[1].split(","))
    entries = cell.T.ravel() if len(place) == 1 else cell
    if len(place) != entries.ndim or not all(
        0 <= i < n for i, n in zip(place, entries.shape, strict=True)
    ):
        raise InputError(
            f"'{name}' is a cell of {list(cell.shape)}, with no entry {entry[0]}. "
            f"Count as MATLAB does, from {{1}} to {{{cell.size}}}."
        )
    if isinstance(entries[place], InputError):
        raise entries[place]
    return name + entry[0], entries[place]


def _choose(variables: Variables, key: str | None) -> str:
    wanted = "h" if key is None else key
    if wanted in variables:
        return wanted
    lower = _dotted(wanted).lower()
    for alike in (
        [name for name in variables if name == _dotted(wanted)],
        [name for name in variables if name.lower() == lower],
        [name for name in variables if name.lower().endswith(f".{lower}")],
        [name for name in variables if name.lower() == f"{lower}.h"],
        without_parts(variables) if key is None else [],
    ):
        if len(alike) == 1:
            return alike[0]
    raise InputError(
        f"there is no '{wanted}', only {', '.join(list(variables)[:20]) or 'an empty file'}. "
        "Name the channel's variable with channel.key."
    )


def _dotted(key: str) -> str:
    """Users of HDF5 know `run.h` as `/run/h`."""
    return key.strip("/").replace("/", ".")


def _stack_cell(name: str, cell: np.ndarray, letters: str | None) -> np.ndarray:
    """One array with the cell's axes first. Users with fewer antennas get rows of zeros."""
    outer = tuple(length for length in cell.shape if length != 1) or (1,)
    if letters is None and len(outer) > 1:
        raise InputError(
            f"'{name}' is a cell of {list(cell.shape)}. Say which way the users run, with "
            f"channel.axes=BKMN or KBMN ({LEGEND})."
        )
    entries = cell.T.ravel()
    for i, entry in enumerate(entries):
        if isinstance(entry, InputError):
            raise entry
        if entry.dtype == object:
            raise InputError(f"'{name}{{{i + 1}}}' is a cell in a cell, and must be a matrix.")
    if not entries.size:
        raise InputError(f"'{name}' is an empty cell: put one matrix in it for each user.")
    m_axis = (letters or "KM").find("M") - len(outer)
    largest = list(entries[0].shape)
    if letters and len(letters) < len(outer) + len(largest):
        m_axis = -1  # Some axes have no letter, so it is open which is M.
    for i, entry in enumerate(entries):
        if entry.ndim == len(largest) and 0 <= m_axis < entry.ndim:
            largest[m_axis] = max(largest[m_axis], entry.shape[m_axis])
        differ = [
            axis for axis, (a, b) in enumerate(zip(entry.shape, largest, strict=False)) if a != b
        ]
        if not entry.size or entry.ndim != len(largest) or set(differ) - {m_axis}:
            raise InputError(
                f"'{name}{{{i + 1}}}' is {list(entry.shape)}, and '{name}{{1}}' is "
                f"{list(entries[0].shape)}: no matrix may be empty, and they may differ only in M."
            )
    Budget().spend(name, (*outer, *largest))
    stacked = np.zeros((*outer, *largest), np.result_type(*{entry.dtype for entry in entries}))
    for place, entry in np.ndenumerate(cell.reshape(outer)):
        stacked[place][tuple(map(slice, entry.shape))] = entry
    return stacked
