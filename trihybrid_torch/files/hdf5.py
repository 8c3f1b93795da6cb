"""Arrays in HDF5: plain, or in MATLAB's v7.3 format, which reverses the axes and adds cells."""

import functools
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from trihybrid_torch.files.parts import PART_NAMES
from trihybrid_torch.files.variables import (
    Budget,
    NotNumbersError,
    Variables,
    cell_entry,
    complex_array,
)

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


def is_hdf5(file: BinaryIO) -> bool:
    """The signature stands at the start, or after a user block of 512 · 2ⁿ bytes."""
    for offset in (0, *(512 << n for n in range(12))):
        file.seek(offset)
        if file.read(len(_SIGNATURE)) == _SIGNATURE:
            return True
    return False


def hdf5_variables(file: BinaryIO) -> Variables:
    """A loader for each array in an open HDF5 `file`, by its dotted name."""
    import h5py

    with h5py.File(file) as root:
        paths = list(_leaves(root, "", {root}))
    budget = Budget()
    return {path.replace("/", "."): functools.partial(_load, file, path, budget) for path in paths}


def _leaves(group: Any, prefix: str, seen: set[Any]) -> Iterator[str]:
    """The paths of all but groups and structs. Other links than hard ones may leave the file."""
    import h5py

    for name in group:
        if name[0] == "#" or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        if not isinstance(node, h5py.Group) or _matlab_class(node) not in (None, "struct"):
            yield prefix + name
        elif node not in seen:
            seen.add(node)
            yield from _leaves(node, f"{prefix}{name}/", seen)


def _load(file: BinaryIO, path: str, budget: Budget) -> np.ndarray:
    import h5py

    with h5py.File(file) as root:
        return _value(root[path], path.replace("/", "."), budget)


def _value(node: Any, name: str, budget: Budget) -> np.ndarray:
    import h5py

    kind = _matlab_class(node)
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if not isinstance(node, h5py.Dataset):
        raise NotNumbersError(name, "sparse" if "MATLAB_sparse" in node.attrs else f"a {kind}")
    if node.is_virtual or node.external or node.shape is None:
        raise NotNumbersError(name, "not stored in this file")
    # The field of an array of structs is stored as a cell, but has no class.
    if kind in (None, "cell") and h5py.check_ref_dtype(node.dtype) is h5py.Reference:
        cell = budget.empty_cell(name, node.shape[::-1])
        for i, reference in enumerate(np.ravel(node[()])):
            cell.T.flat[i] = cell_entry(_value, node.file[reference], f"{name}{{{i + 1}}}", budget)
        return cell
    if kind is not None and not kind.startswith(_MATLAB_NUMBERS):
        raise NotNumbersError(name, "text" if kind == "char" else f"a {kind}")
    return _numbers(node, name, budget, reverse=kind is not None)


def _numbers(node: Any, name: str, budget: Budget, reverse: bool) -> np.ndarray:
    fields = node.dtype.names or ()
    if fields and tuple(field.lower() for field in fields) not in PART_NAMES:
        raise NotNumbersError(name, f"a table of {', '.join(fields)}")
    if any(part.kind not in "iufc" for part in [node.dtype[x] for x in fields] or [node.dtype]):
        raise NotNumbersError(name, "text" if node.dtype.kind in "OS" else f"of type {node.dtype}")
    if fields and node.dtype.itemsize != 2 * max(node.dtype[x].itemsize for x in fields):
        raise ValueError(f"the parts of '{name}' overlap")  # h5py would write past its buffer.
    budget.spend(name, node.shape[::-1] if reverse else node.shape)
    values = np.asarray(node[()]).astype(node.dtype.newbyteorder("="), copy=False)
    values = complex_array(*(values[field] for field in fields)) if fields else values
    return values.T if reverse else values


def _matlab_class(node: Any) -> str | None:
    kind = node.attrs.get("MATLAB_class")
    return kind.decode("latin-1") if isinstance(kind, bytes) else kind and str(kind)
