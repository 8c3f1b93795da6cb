"""Tables in .mat, .npz and HDF5 files: one matrix, or arrays beside variables of angles."""

from itertools import permutations
from pathlib import Path

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.files.arrays import read_arrays
from trihybrid_torch.files.parts import named_pairs
from trihybrid_torch.patterns.readers.headings import Heading
from trihybrid_torch.patterns.readers.numbers import Table
from trihybrid_torch.patterns.readers.settings import Settings, check_size, pick


def read_variables(path: Path, settings: Settings) -> Table:
    arrays = {name: array.squeeze() for name, array in read_arrays(path).items() if array.size > 1}
    for whole, parts in named_pairs(arrays).items():
        if np.iscomplexobj(arrays.get(whole, 0)):
            arrays = {name: array for name, array in arrays.items() if name not in parts}
    axes = [name for name in arrays if _heading(name).angle or _heading(name).hertz]
    names = _wanted({n: a for n, a in arrays.items() if n not in axes}, bool(axes), settings)
    axes = [name for name in axes if _struct(name) == _struct(names[0])] or axes
    angles = {name: arrays[name] for name in axes if _heading(name).angle}
    values = arrays[names[0]]
    if complex_names := [n for n in angles or names if np.iscomplexobj(arrays[n])]:
        raise InputError(
            f"'{complex_names[0]}' is complex. Save real angles as the variables theta and phi, "
            "beside the field."
        )
    if not angles and values.ndim > 2:
        raise InputError(
            f"'{names[0]}' has the shape {list(values.shape)}, but no angles go with it. "
            "Save them beside it, as the variables theta and phi."
        )
    if not angles:
        return Table(values.astype(float, copy=False), np.arange(1, len(values) + 1))
    sweeps = {n: arrays[n] for n in axes if n not in angles and arrays[n].shape[0] in values.shape}
    return _beside_axes({name: arrays[name] for name in names}, angles | sweeps, settings)


def _struct(name: str) -> str:
    return name.rpartition(".")[0]


def _heading(name: str) -> Heading:
    return Heading(name.rpartition(".")[2])


def _wanted(arrays: dict[str, np.ndarray], has_axes: bool, settings: Settings) -> list[str]:
    """The variable that holds the pattern, or those that hold its polarisations and phases."""
    wanted = settings.variable
    if members := [name for name in arrays if wanted and _struct(name) == wanted]:
        arrays, wanted = {name: arrays[name] for name in members}, None
    matrices = [name for name, array in arrays.items() if array.ndim > 1]
    names = list(arrays) if has_axes and (wanted or not matrices) else matrices
    parts = [name for name in names if _heading(name).component or _heading(name).part != "level"]
    if has_axes and parts and wanted is None and len({_struct(name) for name in names}) == 1:
        return [name for name in names if arrays[name].shape == arrays[parts[0]].shape]
    return [pick("variable", wanted, names)]


def _beside_axes(
    arrays: dict[str, np.ndarray], axes: dict[str, np.ndarray], settings: Settings
) -> Table:
    """Rows of angles and values, where the angles are lists, meshes or the axes of a grid."""
    name, first = next(iter(arrays.items()))
    check_size(first.size * len(arrays))
    if settings.angles and all(_heading(axis).angle in settings.angles for axis in axes):
        order = list(settings.angles)
        axes = dict(
            sorted(axes.items(), key=lambda axis: order.index(_heading(axis[0]).angle or ""))
        )
    grids, mesh = list(axes.values()), next(iter(axes.values())).shape
    places = _places(name, first, axes, settings) if all(g.ndim == 1 for g in grids) else None
    if places:
        grids = list(np.meshgrid(*grids, indexing="ij"))
        arrays = {n: np.moveaxis(array, places, range(len(places))) for n, array in arrays.items()}
    elif first.shape[: len(mesh)] != mesh or any(grid.shape != mesh for grid in grids):
        raise InputError(
            f"'{name}' has the shape {list(first.shape)}, which {', '.join(axes)} of the sizes "
            f"{[grid.size for grid in grids]} do not settle. Save them as its axes, or as "
            "meshgrid gives them."
        )
    columns = [(_heading(axis).text, g.ravel()) for axis, g in zip(axes, grids, strict=True)]
    for name, array in arrays.items():
        states = array.reshape(grids[0].size, -1).T
        for state, values in enumerate(states, start=1):
            title = f"{state} " * (len(states) > 1) + _heading(name).text
            if np.iscomplexobj(values):
                columns += [(f"{title} re", values.real), (f"{title} im", values.imag)]
            else:
                columns.append((title, values))
    table = np.column_stack([values for _, values in columns]).astype(float, copy=False)
    return Table(table, np.arange(1, len(table) + 1), [[title for title, _ in columns]])


def _places(
    name: str, values: np.ndarray, axes: dict[str, np.ndarray], settings: Settings
) -> tuple[int, ...] | None:
    """Along which of the array's axes each variable runs."""
    sizes = [len(axis) for axis in axes.values()]
    fits = [
        places
        for places in permutations(range(min(values.ndim, 5)), len(axes))
        if [values.shape[place] for place in places] == sizes
    ]
    fits = [places for places in fits if max(places) == len(axes) - 1] or fits
    if len(fits) < 2 or settings.angles:
        return fits[0] if fits else None
    # In a square grid, the right order is the one that gives each pole a single gain.
    kinds = [_heading(axis).angle for axis in axes]
    for index, angles in enumerate(axes.values()):
        if (pole := {"theta": 0, "elevation": 90}.get(kinds[index] or "")) is not None:
            at = np.flatnonzero(np.isclose(angles, pole) | np.isclose(angles, np.deg2rad(pole)))
            spreads = [np.nanstd(values.take(at, fit[index])) if len(at) else 0 for fit in fits]
            if values.ndim == 2 and min(spreads) < 1e-2 * max(spreads):
                return fits[int(np.argmin(spreads))]
    named = [kind for kind in kinds if kind]
    raise InputError(
        f"'{name}' has the shape {list(values.shape)}, which leaves the order of its axes open. "
        f"Set patterns.angles=[{','.join(named)}] or [{','.join(named[::-1])}]."
    )
