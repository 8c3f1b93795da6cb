"""Numeric arrays and cells of MATLAB's v7.3 format, which is HDF5 with the axes reversed."""

import functools
from typing import Any, BinaryIO

import numpy as np

from trihybrid_torch.files.variables import (
    Budget,
    NotNumbersError,
    Variables,
    complex_array,
    empty_cell,
)


def mat73_variables(file: BinaryIO) -> Variables:
    import h5py

    with h5py.File(file) as root:
        names = [
            n for n in root if n[0] != "#" and isinstance(root.get(n, getlink=True), h5py.HardLink)
        ]
    budget = Budget()
    return {name: functools.partial(_load, file, name, budget) for name in names}


def _load(file: BinaryIO, name: str, budget: Budget) -> np.ndarray:
    import h5py

    with h5py.File(file) as root:
        node = root[name]
        if _matlab_class(node) != "cell" or node.attrs.get("MATLAB_empty"):
            return _numbers(node, name, budget)
        cell = empty_cell(name, node.shape[::-1])
        for i, reference in enumerate(node[()].flat):
            cell.T.flat[i] = _numbers(root[reference], f"{name}{{{i + 1}}}", budget)
        return cell


def _numbers(node: Any, name: str, budget: Budget) -> np.ndarray:
    kind = _matlab_class(node)
    if node.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if not hasattr(node, "dtype") or not kind.startswith(
        ("double", "single", "int", "uint", "logical")
    ):
        raise NotNumbersError(name, "sparse" if "MATLAB_sparse" in node.attrs else f"a {kind}")
    if node.is_virtual or node.external or node.dtype.itemsize > 16 or node.dtype.hasobject:
        raise NotNumbersError(name, "not stored as MATLAB stores numbers")
    budget.spend(name, node.shape[::-1])
    values = np.asarray(node[()]).T
    return complex_array(values["real"], values["imag"]) if values.dtype.names else values


def _matlab_class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "variable without a MATLAB_class")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
