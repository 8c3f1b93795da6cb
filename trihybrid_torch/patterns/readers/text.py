"""Text files as people save them: any common encoding, separator and decimal mark."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.settings import check_size

_COMMENTS = ("#", "%", "//", "!", "**")
_PADDING = ' \t;,|"'
_BLOCK_ROWS = 4096
_MAX_LINE_LENGTH = 100_000
# A heading between spaces may itself hold spaces: "Phi   [deg.]", "Abs(Phi  )[dBi   ]".
_SPACED_HEADING = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*\([^()]*\)+|\s*\[[^\[\]]*\]|\([^\s(]*)*')


@dataclass
class Table:
    """Numbers [rows, columns], with NaN in empty cells, and the file's line of each row.

    `preamble` holds the cells of the rows above the numbers: titles and headings.
    """

    values: np.ndarray
    lines: np.ndarray
    preamble: list[list[str]] = field(default_factory=list)

    def rows(self, chosen: np.ndarray) -> "Table":
        if chosen.dtype == bool and chosen.all():
            return self
        return Table(self.values[chosen], self.lines[chosen], self.preamble)

    def finite(self, columns: Sequence[int], *, decibels: bool = False) -> np.ndarray:
        """A copy of some columns, without gaps, NaN or infinity. In decibels, −inf is a null."""
        values = self.values[:, columns]
        good = values < np.inf if decibels else np.isfinite(values)
        if good.all():
            return values
        row, column = np.unravel_index(good.argmin(), good.shape)
        if 0 < good[:, column].mean() < 0.5:
            row, fault = good[:, column].argmax(), "holds a number, but most lines have none there"
        else:
            fault = "is empty, NaN or infinite"
        raise InputError(
            f"line {self.lines[row]}, column {columns[column] + 1} {fault}. "
            "Mend that line, or export the file again if it was cut short."
        )


def read_lines(path: Path) -> list[str]:
    """A file's lines, in UTF-8, UTF-16, UTF-32 or, failing those, the Western Windows code page."""
    data = path.read_bytes()
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # A wrong code page can spoil only labels: the numbers are ASCII in all of them.
        text = data.decode("cp1252", errors="replace")
    del data
    if "\0" in text:
        raise InputError("it is damaged, or not text. Export the pattern as text, .xlsx or .mat.")
    if not text.isascii():
        text = re.sub("[\u200b\ufeff]", "", text).replace("\xa0", " ").replace("−", "-")
    lines = text.rstrip("\x1a").splitlines()
    if max(map(len, lines), default=0) > _MAX_LINE_LENGTH:
        raise InputError(
            f"it has a line of more than {_MAX_LINE_LENGTH} characters. Give one direction a line."
        )
    return lines


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if abs(even - odd) > 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def read_table(lines: Sequence[str]) -> Table:
    """The numbers of a text table, below whatever titles and headings it has."""
    first = next((i for i, line in enumerate(lines) if is_numbers(line)), None)
    if first is None:
        raise InputError("it has no line of two or more numbers. Is it a pattern file?")
    table = read_numbers(lines, range(first, len(lines)))
    separator = _separator(lines[first])
    above = (line.strip(" ").lstrip("#%/!> ") for line in lines[:first])
    table.preamble = [cells(line, separator) for line in above if line.strip(_PADDING + "-=_")]
    return table


def read_numbers(lines: Sequence[str], indices: Sequence[int]) -> Table:
    """The lines at `indices` as numbers, leaving out blank lines and comments."""
    kept = [i for i in indices if is_content(lines[i])]
    if not kept:
        return Table(np.empty((0, 0)), np.empty(0, int))
    separator = _separator(lines[kept[0]])
    decimal_comma = separator == "," or not any("." in lines[i] for i in kept)
    check_size(len(kept) * len(cells(lines[kept[0]], separator)))
    blocks = [
        _parse(lines, kept[start : start + _BLOCK_ROWS], separator, decimal_comma)
        for start in range(0, len(kept), _BLOCK_ROWS)
    ]
    return Table(stack(blocks), np.array(kept) + 1)


def read_block(lines: Sequence[str], indices: Sequence[int], rows: float, width: int) -> Table:
    """A vendor's block of finite numbers, whose size its header has declared."""
    check_size(rows * width)
    table = read_numbers(lines, indices)
    found, columns = table.values.shape
    if found != rows or not found:
        place = f"that ends at line {table.lines[-1]} " if found else ""
        raise InputError(
            f"the block of numbers {place}has {found} lines, where the header declares {rows:g}. "
            "The file is cut short or damaged: export it again."
        )
    table.finite(range(columns))
    if columns != width:
        raise InputError(
            f"line {table.lines[0]} has {columns} numbers, where the format has {width}. "
            "Export the file again."
        )
    return table


def stack(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Blocks of rows as one array, with NaN to the right of the narrower ones."""
    shape = sum(map(len, blocks)), max(block.shape[1] for block in blocks)
    check_size(shape[0] * shape[1])
    values, row = np.full(shape, np.nan), 0
    for block in blocks:
        values[row : row + len(block), : block.shape[1]] = block
        row += len(block)
    return values


def is_content(line: str) -> bool:
    start = line.lstrip(_PADDING)
    return bool(start) and not start.startswith(_COMMENTS)


def is_numbers(line: str) -> bool:
    return is_content(line) and is_numeric_row(cells(line, _separator(line)))


def is_numeric_row(row: Sequence[str]) -> bool:
    """Whether a row starts with a number and is mostly numbers, so is no title or heading."""
    numeric = [to_number(cell) is not None for cell in row if cell]
    return sum(numeric) >= max(2, len(numeric) / 2) and numeric[0]


def to_number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def row_numbers(row: Sequence[str], line: int, decimal_comma: bool = True) -> np.ndarray:
    """One row of cells as [1, columns]."""
    numbers = []
    for column, cell in enumerate(row, start=1):
        number = to_number(cell) if cell else np.nan
        if number is None or ("," in cell and not decimal_comma):
            raise InputError(
                f"line {line}, column {column} is {cell[:40]!r}, which is not a number"
                + ("" if number is None else " in a file with decimal points")
                + ". Mend or remove that line."
            )
        numbers.append(number)
    return np.array([numbers])


def cells(line: str, separator: str | None) -> list[str]:
    """A line's cells. The separator None stands for any run of spaces."""
    if separator is None:
        return [cell.strip('"') for cell in _SPACED_HEADING.findall(line)]
    row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def _separator(line: str) -> str | None:
    for separator in ";\t|,":
        if separator in line:
            row = cells(line, separator)
            if is_numeric_row(row) and not any(re.search(r"\d\s+[-+.\d]", cell) for cell in row):
                return separator
    return None


def _parse(
    lines: Sequence[str], indices: Sequence[int], separator: str | None, decimal_comma: bool
) -> np.ndarray:
    """NumPy's parser is fast. The one here takes what that refuses, or names the place."""
    rows = [lines[i].rstrip(" \t;,|") for i in indices]
    if decimal_comma and separator != ",":
        rows = [row.replace(",", ".") for row in rows]
    try:
        return np.loadtxt(rows, delimiter=separator, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return stack(
            [row_numbers(cells(lines[i], separator), i + 1, decimal_comma) for i in indices]
        )
