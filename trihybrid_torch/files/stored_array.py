"""A complex array that stays in its file, and of which one slice at a time is read."""

import math
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
import torch
from numpy.lib import format as npy

from trihybrid_torch.files.hdf5 import is_hdf5
from trihybrid_torch.files.variables import complex_array

_ZIP_HEADER = struct.Struct("<26xHH")  # It ends with the lengths of a name and of extra data.


class StoredArray(Protocol):
    """It keeps no file open, so it can go to a `DataLoader`'s workers."""

    @property
    def shape(self) -> tuple[int, ...]:
        """As `read_arrays` would give it."""

    def take(self, index: int, axis: int) -> np.ndarray:
        """The slice at this `index`, with a length of 1 along the `axis`."""


def stored_array(path: Path, name: str) -> StoredArray | None:
    """The variable of this `name`, if it is complex and its slices can be read alone.

    That holds in .npy, uncompressed .npz, .pt, HDF5 and MATLAB v7.3 files, which must be intact.
    """
    with path.open("rb") as file:
        head = file.read(len(npy.MAGIC_PREFIX))
        if head == npy.MAGIC_PREFIX:
            return _Raw.at(path, file, 0) if name == "h" else None
        if not head.startswith(b"PK"):
            return _Hdf5.of(path, name) if is_hdf5(file) else None
        members = {member.filename: member for member in zipfile.ZipFile(file).infolist()}
        if any(member.endswith("/data.pkl") for member in members):
            return _Torch.of(path, name)
        member = members.get(f"{name}.npy")
        if member is None or member.compress_type != zipfile.ZIP_STORED:
            return None
        file.seek(member.header_offset)
        skipped = _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size)))
        return _Raw.at(path, file, member.header_offset + skipped)


def _slice(index: int, axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(index, index + 1))


@dataclass(frozen=True)
class _Raw:
    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool

    @classmethod
    def at(cls, path: Path, file: BinaryIO, start: int) -> "_Raw | None":
        file.seek(start)
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
        whole = file.tell() + math.prod(shape) * dtype.itemsize <= path.stat().st_size
        return (
            cls(path, file.tell(), shape, dtype, fortran) if dtype.kind == "c" and whole else None
        )

    def take(self, index: int, axis: int) -> np.ndarray:
        if axis == 0 and not self.fortran_order:
            count = math.prod(self.shape[1:])
            offset = self.offset + index * count * self.dtype.itemsize
            values = np.fromfile(self.path, self.dtype, count, offset=offset)
            values = values.reshape(1, *self.shape[1:])
        else:
            order: Any = "F" if self.fortran_order else "C"
            mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order)
            values = np.asarray(mapped[_slice(index, axis)])
        return values.astype(self.dtype.newbyteorder("="))


@dataclass(frozen=True)
class _Hdf5:
    path: Path
    name: str
    shape: tuple[int, ...]
    from_matlab: bool  # It stores the axes in reverse.

    @classmethod
    def of(cls, path: Path, name: str) -> "_Hdf5 | None":
        import h5py

        with h5py.File(path) as root:
            name = name if name in root else name.replace(".", "/")
            # Other links than hard ones may leave the file.
            is_own = isinstance(root.get(name, getlink=True), h5py.HardLink)
            node = root[name] if is_own else None
            if not isinstance(node, h5py.Dataset) or node.is_virtual or node.external:
                return None
            if not node.shape or (node.dtype.kind != "c" and not _is_pair(node.dtype)):
                return None
            from_matlab = "MATLAB_class" in node.attrs
            return cls(path, name, node.shape[::-1] if from_matlab else node.shape, from_matlab)

    def take(self, index: int, axis: int) -> np.ndarray:
        import h5py

        with h5py.File(self.path) as root:
            stored_axis = len(self.shape) - 1 - axis if self.from_matlab else axis
            values = root[self.name][_slice(index, stored_axis)]
        values = values.astype(values.dtype.newbyteorder("="))
        values = complex_array(values["real"], values["imag"]) if values.dtype.names else values
        return values.T if self.from_matlab else values


def _is_pair(dtype: np.dtype) -> bool:
    """Whether this is MATLAB's complex type."""
    return any(dtype == np.dtype([("real", part), ("imag", part)]) for part in ("<f4", "<f8"))


@dataclass(frozen=True)
class _Torch:
    path: Path
    name: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, path: Path, name: str) -> "_Torch | None":
        found = _mapped_tensor(path, name)
        usable = isinstance(found, torch.Tensor) and found.layout == torch.strided
        if not usable or found.dtype not in (torch.complex64, torch.complex128):
            return None
        return cls(path, name, tuple(found.shape))

    def take(self, index: int, axis: int) -> np.ndarray:
        return _mapped_tensor(self.path, self.name)[_slice(index, axis)].numpy(force=True).copy()


def _mapped_tensor(path: Path, name: str) -> Any:
    content = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    return content.get(name) if isinstance(content, dict) else content
