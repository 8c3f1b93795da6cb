"""Named arrays from NumPy, Torch, MATLAB and HDF5 files, told apart by content. No pickle runs."""

import functools
import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
import torch
from numpy.lib import format as npy

from trihybrid_torch.errors import InputError
from trihybrid_torch.files.hdf5 import hdf5_variables, is_hdf5
from trihybrid_torch.files.mat5 import mat5_variables
from trihybrid_torch.files.parts import PART_NAMES, with_wholes
from trihybrid_torch.files.variables import (
    MAX_VALUES,
    Budget,
    NotNumbersError,
    Variables,
    complex_array,
)

_FORMATS = "an .npz, .npy, .pt, .mat or HDF5 file"


def read_arrays(path: str | Path) -> dict[str, np.ndarray]:
    """Every array of numbers in an .npz, .npy, .pt, .mat or HDF5 file. The rest is left out.

    The members of a struct, group or nested dict have dotted names, such as `pattern.theta`. A
    pair such as `H_real` and `H_imag` also comes as the complex `H`.

    Args:
        path: The file.

    Returns:
        The arrays by name, with their axes as they are stored.
    """
    arrays = {}
    with open_variables(path) as variables:
        for name, load in variables.items():
            with suppress(NotNumbersError):
                arrays[name] = load()
    return {name: values for name, values in arrays.items() if values.dtype != object}


@contextmanager
def open_variables(path: str | Path) -> Iterator[Variables]:
    """A file's variables. An `InputError` in the block gets the file's name put before it."""
    location = Path(str(path)).expanduser()
    try:
        if not location.is_file():
            raise InputError(f"there is no such file. Give the path of {_FORMATS}.")
        with location.open("rb") as file:
            variables = with_wholes(_guarded(functools.partial(_variables, file)))
            yield {name: functools.partial(_guarded, load) for name, load in variables.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from None


def _guarded(read: Callable[[], Any]) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return read()
    except InputError:
        raise
    except Exception as error:  # The parsers raise a dozen types, depending on which byte is bad.
        cause = str(error).partition("\n")[0][:160] or type(error).__name__
        raise InputError(
            f"the file is damaged or cut short ({cause}). Copy or save it again."
        ) from None


def _variables(file: BinaryIO) -> Variables:
    head = file.read(128)
    file.seek(0)
    if head.startswith(npy.MAGIC_PREFIX):
        return {"h": functools.partial(_npy, lambda: nullcontext(file), "h", Budget())}
    if head.startswith(b"PK"):
        archive = zipfile.ZipFile(file)
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            return _torch_variables(file, archive)
        return _npz_variables(archive)
    if head[124:] in (b"\0\1IM", b"\1\0MI"):
        return mat5_variables(file)
    if head[124:] in (b"\0\2IM", b"\2\0MI") or is_hdf5(file):
        return hdf5_variables(file)
    raise InputError(
        f"the file is {f'not {_FORMATS}' if head else 'empty'}. Write it with "
        "numpy.savez, a current torch.save, or `save -v7` or `-v7.3` in MATLAB or Octave."
    )


def _npz_variables(archive: zipfile.ZipFile) -> Variables:
    budget = Budget()
    return {
        member[:-4]: functools.partial(
            _npy, functools.partial(archive.open, member), member[:-4], budget
        )
        for member in archive.namelist()
        if member.endswith(".npy") and not member.startswith("__MACOSX/")
    }


def _npy(open_stream: Callable[[], Any], name: str, budget: Budget) -> np.ndarray:
    stream: IO[bytes]
    with open_stream() as stream:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        fields = dtype.names or ()
        is_pair = tuple(field.lower() for field in fields) in PART_NAMES
        is_pair = is_pair and all(dtype[field].kind in "iuf" for field in fields)
        if dtype.kind not in "iufc" and not is_pair:
            raise NotNumbersError(name, "pickled" if dtype.hasobject else f"of type {dtype}")
        budget.spend(name, shape)
        stream.seek(0)
        values = npy.read_array(stream, allow_pickle=False)
        if stream.read(1):  # Reaching the end also makes a zip file compare its checksum.
            raise ValueError(f"'{name}' holds more data than its shape")
    values = values.astype(dtype.newbyteorder("="), copy=False)
    return complex_array(*(values[field] for field in fields)) if is_pair else values


def _torch_variables(file: BinaryIO, archive: zipfile.ZipFile) -> Variables:
    if (size := sum(member.file_size for member in archive.infolist())) > 16 * MAX_VALUES:
        raise InputError(
            f"it holds {size:,} bytes, and the limit is {16 * MAX_VALUES:,}: "
            "split the cells over several files."
        )
    file.seek(0)
    try:
        content = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            "it is damaged, or holds objects other than tensors, which are never loaded. "
            "Save it with torch.save({'h': tensor}, path)."
        ) from None
    if damaged := archive.testzip():
        raise ValueError(f"the checksum of {damaged} is wrong")
    named, budget = content if isinstance(content, Mapping) else {"h": content}, Budget()
    return {k: functools.partial(_from_torch, v, k, budget) for k, v in _members(named, "", set())}


def _members(named: Mapping[Any, Any], prefix: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    seen.add(id(named))
    for key, value in named.items():
        if isinstance(value, Mapping) and id(value) not in seen:
            yield from _members(value, f"{prefix}{key}.", seen)
        else:
            yield f"{prefix}{key}", value


def _from_torch(value: Any, name: str, budget: Budget) -> np.ndarray:
    if isinstance(value, int | float):
        return np.array(value)
    if not isinstance(value, torch.Tensor):
        raise NotNumbersError(name, f"a {type(value).__name__}")
    if value.layout != torch.strided or value.dtype == torch.bool:
        raise NotNumbersError(name, "sparse or boolean")
    budget.spend(name, value.shape)
    if value.is_floating_point() or value.is_complex():  # NumPy lacks some of the short types.
        value = value.to(torch.promote_types(value.dtype, torch.float32))
    return value.numpy(force=True)
