"""The files that a path means, and what an index beside them says of each."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import index
from trihybrid_torch.patterns.readers.files import SUFFIXES
from trihybrid_torch.patterns.readers.index import Entry
from trihybrid_torch.patterns.readers.settings import MAX_STATES, Settings, naming, warn
from trihybrid_torch.patterns.readers.unsupported import is_unsupported

Paths = str | Path | Sequence[str | Path]


def find_files(path: Paths, settings: Settings) -> tuple[list[Path], dict[Path, Entry]]:
    """The files to read, and the entries of those that an index of HFSS lists."""
    entries = path if isinstance(path, Sequence) and not isinstance(path, str) and path else [path]
    files = [file for entry in entries for file in _expanded(entry)]
    if len(files) == 1 and files[0].suffix == ".az" and "_" in (settings.cuts or "_"):
        files += filter(Path.is_file, [files[0].with_suffix(".el")])
    if not (indices := index.indices_among(files)):
        return files, _listed_beside(files, settings)
    listed = _listed(indices)
    with naming(indices[-1]):
        files = _listed_files(list(listed), settings)
    return files, listed


def stated_touchstone(path: Paths) -> Path | None:
    """The file of S-parameters that PyAEDT's index names."""
    settings = Settings(embedded=False)
    settings.as_ports = True
    _, listed = find_files(path, settings)
    return next((entry.touchstone for entry in listed.values() if entry.touchstone), None)


def _listed(indices: list[Path]) -> dict[Path, Entry]:
    listed: dict[Path, Entry] = {}
    for file in indices:
        with naming(file):
            listed |= index.read_index(file)
    return listed


def _listed_beside(files: list[Path], settings: Settings) -> dict[Path, Entry]:
    """The entries of indices that the path leaves out, as a glob or a list of .ffd files does."""
    folders = dict.fromkeys(file.parent for file in files if file.suffix.lower() == ".ffd")
    try:
        return _listed(index.indices_among([x for folder in folders for x in folder.glob("*")]))
    except InputError as error:
        if settings.embedded or settings.as_ports:
            raise
        warn(f"This index is not used: {error}")
        return {}


def _listed_files(listed: list[Path], settings: Settings) -> list[Path]:
    files = list(filter(Path.is_file, listed))
    if len(files) < len(listed) or not files:
        fault = f"it lists {len(listed)} files, but {len(files)} of them are beside it."
        if settings.embedded or not files:
            raise InputError(f"{fault} Copy the whole folder, or give a glob of .ffd files.")
        warn(fault)
    if len(files) > 1 and settings.embedded is None:
        raise InputError(
            f"it lists {len(files)} sources. Set patterns.embedded=true if they are the elements "
            "of an array, or false if they are the states of one antenna."
        )
    return files


def _expanded(path: object) -> list[Path]:
    """A file, a folder's pattern files or a glob's matches, with state2 before state10."""
    if not isinstance(path, str | Path) or not str(path):
        raise InputError(f"patterns.path is {path!r}. Give a file, a folder, a glob or a list.")
    try:
        files = _matches(Path(path).expanduser())
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"patterns.path: {path} cannot be opened ({error}).") from error
    if not 0 < len(files) <= MAX_STATES:
        raise InputError(
            f"patterns.path: {path} matches {len(files) or 'no'} files. Give a file, or a folder "
            f"or a glob of up to {MAX_STATES} files ({' '.join(SUFFIXES)})."
        )
    return sorted(files, key=_natural_order)


def _matches(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [file for file in path.iterdir() if file.suffix.lower() in SUFFIXES]
        found = found or list(path.glob("*.out"))  # Beside other patterns, these are mostly logs.
        known = set(found)
        found += index.indices_among([file for file in path.iterdir() if file not in known])
        found = found or list(filter(is_unsupported, path.iterdir()))  # To say what they are.
    else:
        found = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
    # Hidden files and Excel's lock files are not states.
    return [file for file in found if file.is_file() and not file.name.startswith((".", "~$"))]


def _natural_order(file: Path) -> tuple[list[str], Path]:
    pieces = re.split(r"(\d+)", str(file).casefold())
    return [piece.zfill(20) if piece.isdigit() else piece for piece in pieces], file
