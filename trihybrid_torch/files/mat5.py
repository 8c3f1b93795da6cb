"""Numeric arrays and cells of MATLAB's level 5 format (`save -v6` and `-v7`).

SciPy's reader is not used: one flipped bit can make it crash the process, and it tells no
sizes inside a cell before it has allocated them.
"""

import functools
import io
import math
import struct
import zlib
from typing import BinaryIO

import numpy as np

from trihybrid_torch.files.variables import (
    Budget,
    NotNumbersError,
    Variables,
    complex_array,
    empty_cell,
)

_HEADER_BYTES = 128
_MAX_FIELD_BYTES = 4096
_MATRIX, _COMPRESSED = 14, 15
_CELL, _OPAQUE = 1, 17
_COMPLEX_FLAG = 0x800
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_OTHERS = {_CELL: "a cell in a cell", 2: "a struct", 4: "text", 5: "sparse"}


def mat5_variables(file: BinaryIO) -> Variables:
    file.seek(_HEADER_BYTES - 2)
    order = {b"IM": "<", b"MI": ">"}[file.read(2)]
    budget, variables = Budget(), Variables()
    start, end = _HEADER_BYTES, file.seek(0, io.SEEK_END)
    while start < end:
        stream = _Stream(file, start, order)
        if stream.end > end:
            raise EOFError(
                f"it ends at byte {end:,}, inside a variable that runs to {stream.end:,}"
            )
        if name := stream.header()[2]:
            variables[name] = functools.partial(_load, file, start, order, budget)
        start = stream.end
    return variables


def _load(file: BinaryIO, start: int, order: str, budget: Budget) -> np.ndarray:
    stream = _Stream(file, start, order)
    flags, shape, name = stream.header()
    if flags & 0xFF != _CELL:
        values = _numbers(stream, flags, shape, name, budget)
    else:
        values = empty_cell(name, shape)
        for i in range(values.size):
            empty = stream.matrix_bytes() == 0
            entry = (
                np.empty((0, 0))
                if empty
                else _numbers(stream, *stream.header()[:2], f"{name}{{{i + 1}}}", budget)
            )
            values.T.flat[i] = entry
    stream.finish()
    return values


def _numbers(
    stream: "_Stream", flags: int, shape: list[int], name: str, budget: Budget
) -> np.ndarray:
    if (kind := flags & 0xFF) not in _CLASSES:
        raise NotNumbersError(name, _OTHERS.get(kind, "an object"))
    budget.spend(name, shape)

    def part() -> np.ndarray:
        # MATLAB stores numbers in the smallest type that holds them exactly.
        stored, data = stream.element(8 * math.prod(shape))
        values = np.frombuffer(data, stream.order + _STORED[stored])
        return values.astype(_CLASSES[kind]).reshape(shape, order="F")

    return complex_array(part(), part()) if flags & _COMPLEX_FLAG else part()


class _Stream:
    """The bytes of one variable, inflated only as far as they are read."""

    def __init__(self, file: BinaryIO, start: int, order: str) -> None:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        self.order, self.end, self._file = order, start + 8 + size, file
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        if self._inflater is None:
            file.seek(start)
        self.matrix_bytes()

    def matrix_bytes(self) -> int:
        kind, size = struct.unpack(f"{self.order}II", self._read(8))
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where an array should")
        return size

    def header(self) -> tuple[int, list[int], str]:
        """The flags, shape and name of the next array."""
        flags = struct.unpack(f"{self.order}II", self.element(8)[1])[0]
        sizes = b"" if flags & 0xFF == _OPAQUE else self.element(_MAX_FIELD_BYTES)[1]
        name = self.element(_MAX_FIELD_BYTES)[1].decode("latin-1")
        return flags, np.frombuffer(sizes, f"{self.order}u4").tolist(), name

    def element(self, most_bytes: int) -> tuple[int, bytearray]:
        tag = self._read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if small_size := kind >> 16:
            return kind & 0xFFFF, tag[4 : 4 + small_size]
        if size > most_bytes:
            raise ValueError(f"an element has {size:,} bytes, where at most {most_bytes:,} fit")
        data = self._read(size)
        self._read(-size % 8)
        return kind, data

    def finish(self) -> None:
        """Read to the end of compressed data, where zlib compares its checksum."""
        while self._inflater and not self._inflater.eof:
            if self._next(1):
                raise ValueError("a variable holds more data than its shape")

    def _read(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            data += self._next(count - len(data))
        return data

    def _next(self, most_bytes: int) -> bytes:
        inflater, left = self._inflater, max(self.end - self._file.tell(), 0)
        if inflater is None:
            stored = data = self._file.read(min(most_bytes, left))
        else:
            stored = inflater.unconsumed_tail or self._file.read(min(2**14, left))
            data = inflater.decompress(stored, most_bytes)
        if not stored and not data:
            raise EOFError("a variable holds less data than its shape")
        return data
