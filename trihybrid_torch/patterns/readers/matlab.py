"""Tables in MATLAB files, v5 and v7.3: one matrix, or gains beside variables of angles."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.headings import Heading
from trihybrid_torch.patterns.readers.settings import Settings, check_size, pick
from trihybrid_torch.patterns.readers.text import Table

_Shapes = dict[str, tuple[int, ...]]
_NUMERIC = ("double", "single", "int", "uint")


def read_matlab(path: Path, settings: Settings) -> Table:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        shapes = {
            n: shape for n, shape, kind in scipy.io.whosmat(path) if kind.startswith(_NUMERIC)
        }
        return _table(shapes, lambda n: scipy.io.loadmat(path, variable_names=[n])[n], settings)
    with h5py.File(path) as file:
        stored = [n for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink)]
        shapes = {n: file[n].shape[::-1] for n in stored if _is_numeric(file[n])}
        return _table(shapes, lambda n: file[n][()].T, settings)


def _is_numeric(entry: object) -> bool:
    import h5py

    if not isinstance(entry, h5py.Dataset) or entry.external or entry.is_virtual:
        return False
    return entry.dtype.kind in "fiu" and entry.attrs.get("MATLAB_class") not in (b"char", "char")


def _table(shapes: _Shapes, read: Callable[[str], np.ndarray], settings: Settings) -> Table:
    def load(name: str) -> np.ndarray:
        check_size(math.prod(shapes[name]))
        if np.iscomplexobj(values := read(name)):
            raise InputError(f"'{name}' is complex. Save its magnitude, and set patterns.scale.")
        return np.asarray(values, dtype=float)

    angles = [name for name in shapes if Heading(name).angle and math.prod(shapes[name]) > 1]
    matrices = [
        n for n, shape in shapes.items() if n not in angles and sum(d > 1 for d in shape) > 1
    ]
    vectors = [n for n, shape in shapes.items() if n not in angles and math.prod(shape) > 1]
    name = pick("variable", settings.variable, matrices or (vectors if angles else []))
    if angles:
        values = _beside_angles(name, load(name), [load(angle) for angle in angles])
        states = range(1, values.shape[1] - len(angles) + 1)
        preamble = [[*angles, *(f"{name} {state}" for state in states)]]
    elif len(shapes[name]) == 2:
        values, preamble = load(name), []
    else:
        raise InputError(
            f"'{name}' has the shape {list(shapes[name])}, but no angles go with it. "
            "Save them beside it, as the variables theta and phi."
        )
    return Table(values, np.arange(1, len(values) + 1), preamble)


def _beside_angles(name: str, gains: np.ndarray, angles: list[np.ndarray]) -> np.ndarray:
    """Rows of angles and gains, where the angles are lists, meshes or the axes of a grid."""
    angles, gains = [angle.squeeze() for angle in angles], gains.squeeze()
    sizes, found = [angle.size for angle in angles], gains.shape
    are_axes = [angle.ndim for angle in angles] == [1, 1] and sorted(found[:2]) == sorted(sizes)
    if are_axes:
        order: Literal["ij", "xy"] = "ij" if found[0] == sizes[0] else "xy"
        angles = list(np.meshgrid(*angles, indexing=order))
    mesh = angles[0].shape
    fits = found[: len(mesh)] == mesh and all(angle.shape == mesh for angle in angles)
    if not fits or (are_axes and sizes[0] == sizes[1]):
        raise InputError(
            f"'{name}' has the shape {list(found)}, which angles of the sizes {sizes} do not "
            "settle. Save the angles as meshgrid gives them, and any states along the last axis."
        )
    return np.column_stack([*map(np.ravel, angles), gains.reshape(math.prod(mesh), -1)])
