"""Tables in Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.settings import MAX_BYTES, Settings, check_size, pick
from trihybrid_torch.patterns.readers.text import Table


def read_workbook(path: Path, settings: Settings) -> Table:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise InputError(f"it unpacks to more than {MAX_BYTES >> 20} MiB. Save it as CSV.")
    with path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns of styles and charts that it skips, which do not matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Many programs declare them wrongly.
            filled = [sheet.title for sheet in book.worksheets if _has_numbers(sheet.values)]
            return _table(book[pick("sheet", settings.sheet, filled)].values)


def _has_numbers(rows: Iterable[tuple[Any, ...]]) -> bool:
    return any(text.is_numeric_row(_cells(row)) for row in rows)


def _cells(row: tuple[Any, ...]) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in row]


def _table(rows: Iterable[tuple[Any, ...]]) -> Table:
    lines: list[int] = []
    preamble, numbers, count = [], [], 0
    for line, row in enumerate(map(_cells, rows), start=1):
        check_size(count := count + len(row))
        if not any(row):
            continue
        if lines or text.is_numeric_row(row):
            numbers.append(text.row_numbers(row, line))
            lines.append(line)
        else:
            preamble.append(row)
    return Table(text.stack(numbers), np.array(lines), preamble)
