"""Tables in Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.numbers import Rows, Table, is_numeric_row
from trihybrid_torch.patterns.readers.settings import MAX_BYTES, Settings, pick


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
    return any(is_numeric_row(_cells(row)) for row in rows)


def _cells(row: tuple[Any, ...]) -> list[str]:
    return ["" if cell is None else text.plain(str(cell)).strip() for cell in row]


def _table(sheet: Iterable[tuple[Any, ...]]) -> Table:
    rows, preamble = Rows(), []
    for line, cells in enumerate(map(_cells, sheet), start=1):
        if not any(cells):
            continue
        if rows.lines or is_numeric_row(cells):
            rows.add_cells(cells, line)
        else:
            preamble.append(cells)
    return replace(rows.table(), preamble=preamble)
