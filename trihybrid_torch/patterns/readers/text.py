"""Text files as people save them: any common encoding, separator and decimal mark."""

import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.numbers import Rows, Table, is_numeric_row, to_number
from trihybrid_torch.patterns.readers.settings import check_size

_COMMENTS = ("#", "%", "//", "!", "**")
_PADDING = ' \t;,|"'
_BLOCK_ROWS = 4096
_MAX_LINE_LENGTH = 4_000_000
_MAX_TITLE_LINES = 10_000
_SPACED_NUMBERS = re.compile(r"[-+.,\deE]+(?:\s+[-+.,\deE]+)+")
# A heading between spaces may itself hold spaces: "Phi   [deg.]", "Abs(Phi  )[dBi   ]".
_SPACED_HEADING = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*\([^()]*\)+|\s*\[[^\[\]]*\]|\([^\s(]*)*')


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
    lines = plain(text).rstrip("\x1a").splitlines()
    if max(map(len, lines), default=0) > _MAX_LINE_LENGTH:
        raise InputError(
            f"it has a line of more than {_MAX_LINE_LENGTH} characters. Give one direction a line."
        )
    return lines


def plain(text: str) -> str:
    """Text without the invisible, wide and typeset characters that pasting brings along."""
    if text.isascii():
        return text
    text = re.sub("[\u200b\ufeff]", "", text).replace("−", "-").replace("º", "°")
    return unicodedata.normalize("NFKC", text)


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
    first = next((i for i, line in enumerate(lines[:_MAX_TITLE_LINES]) if is_numbers(line)), None)
    if first is None:
        raise InputError(
            "it has no line of two or more numbers. Is it a pattern file? "
            "If it is Radio Mobile's, with one number a line, give it the suffix .ant."
        )
    table = read_numbers(lines, range(first, len(lines)))
    separator = _separator(lines[first])
    above = (line.strip(" ").lstrip("#%/!> ") for line in lines[:first])
    table.preamble = [_own_cells(x, separator) for x in above if x.strip(_PADDING + "-=_")]
    return table


def read_numbers(lines: Sequence[str], indices: Sequence[int]) -> Table:
    """The lines at `indices` as numbers, leaving out blank lines and comments."""
    kept = [i for i in indices if is_content(lines[i])]
    if not kept:
        return Table(np.empty((0, 0)), np.empty(0, int))
    separator = _separator(lines[kept[0]])
    check_size(len(kept) * len(cells(lines[kept[0]], separator)))
    rows = Rows(decimal_comma=separator == "," or not any("." in lines[i] for i in kept))
    for start in range(0, len(kept), _BLOCK_ROWS):
        _parse(rows, lines, kept[start : start + _BLOCK_ROWS], separator)
    return rows.table()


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


def last_number(lines: Sequence[str], index: int) -> float:
    """The number that ends a line such as "Frequency: 3e9"."""
    number = to_number(re.split(r"[\s:]+", lines[index].strip())[-1])
    if number is None or not math.isfinite(number):
        raise InputError(f"line {index + 1} should end in a number. Export the file again.")
    return number


def read_xml(lines: Sequence[str]) -> ElementTree.Element:
    """The root of an XML file. Entities are refused, since a few can expand to gigabytes."""
    content = re.sub(r"<\?xml\b[^>\n]*>", "", "\n".join(lines), count=1)
    if "<!ENTITY" in content:
        raise InputError("it defines XML entities, which are not read. Export it again.")
    try:
        return ElementTree.fromstring(content)
    except ElementTree.ParseError as error:
        raise InputError(f"it is cut short, or not valid XML ({error}). Export it again.") from None


def is_content(line: str) -> bool:
    """Whether `line` is neither blank nor a comment."""
    start = line.lstrip(_PADDING)
    return bool(start) and not start.startswith(_COMMENTS)


def is_numbers(line: str) -> bool:
    """Whether `line` is a row of numbers."""
    return is_content(line) and is_numeric_row(cells(line, _separator(line)))


def cells(line: str, separator: str | None) -> list[str]:
    """A line's cells. The separator None stands for any run of spaces."""
    if separator is None:
        return [cell.strip('"') for cell in _SPACED_HEADING.findall(line)]
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # A cell that is far too long to be a number or a heading.
        return [line]
    return [cell.strip() for cell in row]


def _own_cells(line: str, separator: str | None) -> list[str]:
    """As `cells`, but among lines with tabs, some may have spaces in their place."""
    row = cells(line, separator)
    spaced = separator == "\t" and (len(row) == 1 or any(map(_SPACED_NUMBERS.fullmatch, row)))
    return cells(line, None) if spaced else row


def _separator(line: str) -> str | None:
    for separator in ";\t|,":
        if separator in line:
            row = cells(line, separator)
            if is_numeric_row(row) and not any(map(_SPACED_NUMBERS.fullmatch, row)):
                return separator
    return None


def _parse(rows: Rows, lines: Sequence[str], indices: list[int], separator: str | None) -> None:
    """NumPy's parser is fast. What it refuses goes cell by cell, which also names the place."""
    block = [lines[i].rstrip(" \t;,|") for i in indices]
    if rows.decimal_comma and separator != ",":
        block = [line.replace(",", ".") for line in block]
    try:
        values = np.loadtxt(block, delimiter=separator, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        for i in indices:
            rows.add_cells(_own_cells(lines[i], separator), i + 1)
    else:
        rows.add_numbers(values, [i + 1 for i in indices])
