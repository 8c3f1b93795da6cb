"""Tables in .mat and .npz files: one matrix, or gains beside variables of angles."""

import math
from pathlib import Path
from typing import Literal

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.files.arrays import read_arrays
from trihybrid_torch.patterns.readers.headings import Heading
from trihybrid_torch.patterns.readers.numbers import Table
from trihybrid_torch.patterns.readers.settings import Settings, pick


def read_variables(path: Path, settings: Settings) -> Table:
    arrays = {
        name: values.squeeze() for name, values in read_arrays(path).items() if values.size > 1
    }
    angles = [name for name in arrays if Heading(name).angle]
    others = [name for name in arrays if name not in angles]
    matrices = [name for name in others if arrays[name].ndim > 1]
    if angles and not (matrices and settings.variable is None):
        matrices = others
    name = pick("variable", settings.variable, matrices)
    if complex_names := [each for each in (name, *angles) if np.iscomplexobj(arrays[each])]:
        raise InputError(f"'{complex_names[0]}' is complex. Save its magnitude.")
    values, preamble = arrays[name], []
    if angles:
        values = _beside_angles(name, values, [arrays[angle] for angle in angles])
        states = range(1, values.shape[1] - len(angles) + 1)
        preamble = [[*angles, *(f"{name} {state}" for state in states)]]
    elif values.ndim > 2:
        raise InputError(
            f"'{name}' has the shape {list(values.shape)}, but no angles go with it. "
            "Save them beside it, as the variables theta and phi."
        )
    return Table(values.astype(float, copy=False), np.arange(1, len(values) + 1), preamble)


def _beside_angles(name: str, gains: np.ndarray, angles: list[np.ndarray]) -> np.ndarray:
    """Rows of angles and gains, where the angles are lists, meshes or the axes of a grid."""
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
