"""A table of numbers that remembers where in its file each row stood."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.settings import check_size


@dataclass
class Table:
    """Numbers [rows, columns], with NaN in empty cells, and the file's line of each row.

    `preamble` holds the cells of the rows above the numbers: titles and headings. `blank` holds
    the columns with no number at all, not even a written NaN. `words` holds their text, by line.
    """

    values: np.ndarray
    lines: np.ndarray
    preamble: list[list[str]] = field(default_factory=list)
    blank: set[int] = field(default_factory=set)
    words: dict[int, dict[int, str]] = field(default_factory=dict)

    def rows(self, chosen: np.ndarray) -> "Table":
        if chosen.dtype == bool and chosen.all():
            return self
        return replace(self, values=self.values[chosen], lines=self.lines[chosen])

    def finite(
        self, columns: Sequence[int], *, decibels: bool = False, gaps: float = 0
    ) -> np.ndarray:
        """A copy of some columns without infinity, and with less than the share `gaps` of NaN.

        In decibels, −inf is a null.
        """
        values = self.values[:, columns]
        good = values < np.inf if decibels else np.isfinite(values)
        if good.all():
            return values
        absent = np.isnan(values)
        if (good := good | (absent & (absent.mean(0) < gaps))).all():
            return values
        row, column = np.unravel_index(good.argmin(), good.shape)
        if 0 < good[:, column].mean() < 0.5:
            row, fault = good[:, column].argmax(), "holds a number, but most lines have none there"
        else:
            fault = "is empty, or not a finite number"
        raise InputError(
            f"line {self.lines[row]}, column {columns[column] + 1} {fault}. "
            "Mend that line, or export the file again if it was cut short."
        )


class Rows:
    """Collects a `Table`. Text may fill a column of notes, but not stand among numbers."""

    def __init__(self, *, decimal_comma: bool = True) -> None:
        self.decimal_comma = decimal_comma
        self.lines: list[int] = []
        self._blocks: list[np.ndarray] = []
        self._words: dict[int, dict[int, str]] = {}
        self._numeric: set[int] = set()
        self._width = 0

    def add_numbers(self, values: np.ndarray, lines: list[int]) -> None:
        self._numeric.update(range(values.shape[1]))
        self._append(values, lines)

    def add_cells(self, cells: Sequence[str], line: int) -> None:
        numbers = [to_number(cell) if cell else np.nan for cell in cells]
        for column, (cell, number) in enumerate(zip(cells, numbers, strict=True)):
            if number is None:
                self._words.setdefault(column, {})[line] = cell
            elif "," in cell and not self.decimal_comma:
                raise InputError(
                    f"{_place(line, column, cell)}, but the file has decimal points too. "
                    "Use one decimal mark, and no mark for thousands."
                )
            elif cell:
                self._numeric.add(column)
        self._append(np.array([numbers], dtype=float), [line])

    def table(self) -> Table:
        values, row = np.full((len(self.lines), self._width), np.nan), 0
        for block in self._blocks:
            values[row : row + len(block), : block.shape[1]] = block
            row += len(block)
        for column, words in self._words.items():
            if column in self._numeric:
                place = _place(min(words), column, words[min(words)])
                raise InputError(f"{place}, which is not a number. Mend or remove that line.")
        blank = set(range(self._width)) - self._numeric
        return Table(values, np.array(self.lines), blank=blank, words=self._words)

    def _append(self, values: np.ndarray, lines: list[int]) -> None:
        self._blocks.append(values)
        self.lines += lines
        self._width = max(self._width, values.shape[1])
        check_size(len(self.lines) * self._width)


def _place(line: int, column: int, cell: str) -> str:
    return f"line {line}, column {column + 1} is {cell[:40]!r}"


def to_number(cell: str) -> float | None:
    """The number in a table's `cell`, with a decimal point or comma. None if it is none."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def is_numeric_row(row: Sequence[str]) -> bool:
    """Whether a row starts with a number and is mostly numbers, so is no title or heading."""
    numeric = [to_number(cell) is not None for cell in row if cell]
    return sum(numeric) >= max(2, len(numeric) / 2) and numeric[0]
