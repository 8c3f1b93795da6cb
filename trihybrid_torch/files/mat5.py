"""Numeric arrays, cells and structs of MATLAB's level 5 format (`save -v6` and `-v7`).

SciPy's reader is not used: one flipped bit can make it crash the process, and it tells no
sizes inside a cell before it has allocated them.
"""

import functools
import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from trihybrid_torch.files.variables import (
    Budget,
    NotNumbersError,
    Variables,
    cell_entry,
    complex_array,
)

_HEADER_BYTES = 128
_MAX_FIELD_BYTES = 4096
_MAX_NAMES_BYTES = _SKIP_BYTES = 2**20
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OPAQUE = 1, 2, 17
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
_OTHERS = {_STRUCT: "a struct", 4: "text", 5: "sparse"}


def mat5_variables(file: BinaryIO) -> Variables:
    """A loader for each variable in an open MATLAB `file` of version 5 to 7."""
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
        _, (flags, shape, name) = stream.matrix_end(), stream.header()
        if name and flags & 0xFF == _STRUCT:
            variables |= _fields(stream, shape, name, budget)
            stream.finish()
        elif name:
            variables[name] = functools.partial(_load, stream, name, budget)
        stream.rewind()
        start = stream.end
    return variables


def _fields(stream: "_Stream", shape: list[int], name: str, budget: Budget) -> Variables:
    """Pass through a struct, and note where each of its values starts."""
    width = struct.unpack(f"{stream.order}I", stream.element(4)[1])[0]
    text = stream.element(_MAX_NAMES_BYTES)[1].decode("latin-1")
    names = [text[i : i + width].partition("\0")[0] for i in range(0, len(text), max(width, 1))]
    names = [f"{name}.{field}" for field in names]
    starts, variables = budget.empty_cell(name, [len(names), *shape]), Variables()
    for i, end in enumerate(_starts(stream, starts)):
        if math.prod(shape) > 1:
            continue
        flags, inner, _ = stream.header() if stream.position < end else (0, [], "")
        if flags & 0xFF == _STRUCT:
            variables |= _fields(stream, inner, names[i], budget)
        else:
            variables[names[i]] = functools.partial(
                _value, stream, starts.flat[i], names[i], budget
            )
    if math.prod(shape) > 1:
        for field, places in zip(names, starts, strict=True):
            variables[field] = functools.partial(_gather, stream, places, field, budget)
    return variables


def _starts(stream: "_Stream", starts: np.ndarray) -> Iterator[int]:
    """Fill `starts` with the positions of the next arrays, and yield where each ends."""
    for i in range(starts.size):
        starts.T.flat[i] = stream.position
        yield (end := stream.matrix_end())
        stream.seek(end)


def _gather(stream: "_Stream", starts: np.ndarray, name: str, budget: Budget) -> np.ndarray:
    cell = np.empty(starts.shape, object)
    for i, start in enumerate(starts.T.flat):
        cell.T.flat[i] = cell_entry(_value, stream, start, f"{name}{{{i + 1}}}", budget)
    return cell


def _load(stream: "_Stream", name: str, budget: Budget) -> np.ndarray:
    values = _value(stream, 0, name, budget)
    stream.finish()
    return values


def _value(stream: "_Stream", start: int, name: str, budget: Budget) -> np.ndarray:
    stream.seek(start)
    if (end := stream.matrix_end()) == stream.position:
        return np.empty((0, 0))
    flags, shape, _ = stream.header()
    if flags & 0xFF == _CELL:
        cell = budget.empty_cell(name, shape)
        for i in range(cell.size):
            entry = f"{name}{{{i + 1}}}"
            cell.T.flat[i] = cell_entry(_value, stream, stream.position, entry, budget)
        return cell
    if (kind := flags & 0xFF) not in _CLASSES:
        if start:  # The next entry of a cell is read from there.
            stream.seek(end)
        raise NotNumbersError(name, _OTHERS.get(kind, "an object"))
    return _numbers(stream, flags, shape, name, budget)


def _numbers(
    stream: "_Stream", flags: int, shape: list[int], name: str, budget: Budget
) -> np.ndarray:
    budget.spend(name, shape)

    def part() -> np.ndarray:
        # MATLAB stores numbers in the smallest type that holds them exactly.
        stored, data = stream.element(8 * math.prod(shape))
        values = np.frombuffer(data, stream.order + _STORED[stored])
        return values.astype(_CLASSES[flags & 0xFF]).reshape(shape, order="F")

    return complex_array(part(), part()) if flags & _COMPLEX_FLAG else part()


class _Stream:
    """The bytes of one variable, inflated only as far as they are read."""

    def __init__(self, file: BinaryIO, start: int, order: str) -> None:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        self.order, self.end, self._file = order, start + 8 + size, file
        self._start, self._compressed = start, kind == _COMPRESSED
        self.rewind()

    def rewind(self) -> None:
        self.position, self._offset = 0, self._start + 8 * self._compressed
        self._inflater = zlib.decompressobj() if self._compressed else None

    def seek(self, position: int) -> None:
        if position < self.position:
            self.rewind()
        while self.position < position:
            self._next(min(position - self.position, _SKIP_BYTES))

    def matrix_end(self) -> int:
        """Enter the next array, and return the position after it."""
        kind, size = struct.unpack(f"{self.order}II", self._read(8))
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where an array should")
        return self.position + size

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
        inflater = self._inflater
        if inflater is None:
            stored = data = self._stored(most_bytes)
        else:
            stored = inflater.unconsumed_tail or self._stored(2**14)
            data = inflater.decompress(stored, most_bytes)
        if not stored and not data:
            raise EOFError("a variable holds less data than its shape")
        self.position += len(data)
        return data

    def _stored(self, most_bytes: int) -> bytes:
        self._file.seek(self._offset)
        data = self._file.read(min(most_bytes, self.end - self._offset))
        self._offset += len(data)
        return data
