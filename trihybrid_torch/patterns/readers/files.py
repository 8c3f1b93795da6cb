"""Finding the files that a path means, and reading each by its format."""

import glob
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import planet, simulators, text
from trihybrid_torch.patterns.readers.excel import read_workbook
from trihybrid_torch.patterns.readers.grid import Grid
from trihybrid_torch.patterns.readers.numbers import Table
from trihybrid_torch.patterns.readers.settings import MAX_BYTES, MAX_STATES, Settings
from trihybrid_torch.patterns.readers.tables import read_gain_table
from trihybrid_torch.patterns.readers.variables import read_variables

_BINARY_READERS = {
    ".xlsx": read_workbook,
    ".xlsm": read_workbook,
    ".mat": read_variables,
    ".npz": read_variables,
}
_TEXT_READERS = {
    ".ffd": simulators.read_ffd,
    ".ffs": simulators.read_ffs,
    ".ffe": simulators.read_ffe,
    ".msi": planet.read_planet,
    ".pln": planet.read_planet,
}
_SUFFIXES = (*_TEXT_READERS, *_BINARY_READERS, ".csv", ".tsv", ".tab", ".txt", ".dat")


def find_files(path: str | Path) -> list[Path]:
    """A file, a folder's pattern files or a glob's matches, with state2 before state10."""
    if not isinstance(path, str | Path) or not str(path):
        raise InputError(f"patterns.path is {path!r}. Give a file, a folder or a glob.")
    try:
        files = _matches(Path(path).expanduser())
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"patterns.path: {path} cannot be opened ({error}).") from error
    if not 0 < len(files) <= MAX_STATES:
        raise InputError(
            f"patterns.path: {path} matches {len(files) or 'no'} files. Give a file, or a folder "
            f"or a glob of up to {MAX_STATES} files ({' '.join(_SUFFIXES)})."
        )
    return sorted(files, key=_natural_order)


def _matches(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES]
    else:
        found = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    # Hidden files and Excel's lock files are not states.
    return [file for file in found if file.is_file() and not file.name.startswith((".", "~$"))]


def _natural_order(file: Path) -> tuple[list[str], Path]:
    pieces = re.split(r"(\d+)", str(file).casefold())
    return [piece.zfill(20) if piece.isdigit() else piece for piece in pieces], file


def read_file(path: Path, settings: Settings) -> list[Grid]:
    """A file's states. Errors leave it to the caller to name the file."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"it is larger than {MAX_BYTES >> 20} MiB. Export a coarser grid or one frequency."
            )
        # Wild numbers overflow on the way to the checks that refuse them.
        with np.errstate(over="ignore", invalid="ignore"):
            if path.suffix.lower() in _BINARY_READERS:
                return read_gain_table(_read_binary(path, settings), settings)
            lines = text.read_lines(path)
            if reader := _text_reader(path, lines):
                return reader(lines, settings)
            table = text.read_table(lines)
            del lines
            return read_gain_table(table, settings)
    except OSError as error:
        raise InputError(f"it cannot be opened ({error.strerror}).") from error


def _read_binary(path: Path, settings: Settings) -> Table:
    try:
        return _BINARY_READERS[path.suffix.lower()](path, settings)
    except (InputError, ImportError):
        raise
    except Exception as error:  # The libraries raise errors of every kind for a damaged file.
        raise InputError(
            f"it is damaged, or not a {path.suffix} file ({str(error)[:100]}). Save it again."
        ) from error


def _text_reader(
    path: Path, lines: list[str]
) -> Callable[[list[str], Settings], list[Grid]] | None:
    """A vendor's reader, by the suffix or else by the first lines; None for a plain table."""
    if path.suffix.lower() in _TEXT_READERS:
        return _TEXT_READERS[path.suffix.lower()]
    for line in lines[:50]:
        if line.lower().startswith("// cst farfield source"):
            return simulators.read_ffs
        if line.lower().startswith("##file type"):
            return simulators.read_ffe
        if planet.SECTION.match(line):
            return planet.read_planet
    return None
