"""The `out` folder: never overwritten unasked, and filled all at once or not at all.

Each folder keeps a hidden record of the run in it, so that `overwrite=true` removes that run's
files and no others, and so that an interrupted run or sweep knows what is its own.
"""

import itertools
import json
import shutil
import signal
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from trihybrid_torch.errors import InputError
from trihybrid_torch.storage import atomic_path

RECORD = ".trihybrid.json"
SCRATCH = ".trihybrid-scratch-"


@dataclass
class Record:
    """What ran in a folder. `files` and `metrics` are known once it has finished."""

    command: str
    fingerprint: str
    finished: bool = False
    files: list[str] = field(default_factory=list)
    metrics: dict[str, float] = field(default_factory=dict)
    format_version: int = 1

    @staticmethod
    def read(folder: Path) -> "Record | None":
        """The folder's record, or None if it has none that can be read."""
        try:
            return Record(**json.loads((folder / RECORD).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return None

    def write(self, folder: Path) -> None:
        """Store the record in `folder`."""
        with atomic_path(folder / RECORD) as scratch:
            scratch.write_text(json.dumps(asdict(self), indent=1), encoding="utf-8")

    def is_complete(self, folder: Path, fingerprint: str) -> bool:
        """Whether the run with this fingerprint finished, and `folder` still has all its files."""
        present = all((folder / name).exists() for name in self.files)
        return self.finished and self.fingerprint == fingerprint and present

    def finish(self, folder: Path) -> None:
        """Store the record as that of a complete run, made of the files now in `folder`."""
        self.finished, self.files = True, _files_in(folder)
        self.write(folder)


def new_folder_name(command: str) -> Path:
    """A path under `outputs/` that no other run has, even one started in the same second."""
    return Path("outputs", f"{command}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")


def require_free(out: Path, overwrite: bool) -> None:
    """Refuse a folder that holds anything, unless it may be overwritten."""
    with _naming(out):
        if out.exists() and not out.is_dir():
            raise InputError(f"out={out} is a file. Give a folder.")
        if _entries(out) and not overwrite:
            content = "holds an earlier run" if Record.read(out) else "is not empty"
            raise InputError(f"out={out} {content}. Choose another folder, or add overwrite=true.")


@contextmanager
def staged_folder(out: Path, record: Record, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder whose files move to `out` if the block succeeds."""
    require_free(out, overwrite)
    scratch = _make_scratch(out)
    try:
        yield scratch
        record.finish(scratch)
        require_free(out, overwrite)  # Another run may have finished there in the meantime.
        if out.exists():
            earlier = Record.read(out)
            with _uninterrupted():
                _remove(out, [RECORD, *earlier.files] if earlier else [])
                _move(scratch, out, [*record.files, RECORD])
        else:
            out.parent.mkdir(parents=True, exist_ok=True)
            scratch.rename(out)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def resumable_folder(out: Path, record: Record, overwrite: bool) -> Iterator[Path]:
    """Yield `out` itself: as an interrupted run with this fingerprint left it, or else empty."""
    earlier = Record.read(out)
    if earlier == record and not overwrite:
        yield out
    else:
        _require_own(out, earlier, overwrite)
        with _set_aside(out, earlier), claimed_folder(out, record):
            yield out
    record.finish(out)


@contextmanager
def claimed_folder(out: Path, record: Record) -> Iterator[None]:
    """Make `out` and put `record` in it. On bad input, remove all that has appeared there."""
    with _naming(out):
        created = [*itertools.takewhile(lambda folder: not folder.exists(), [out, *out.parents])]
        before = set() if created else set(out.iterdir())
        record.write(out)
    try:
        yield
    except InputError:
        for entry in set(out.iterdir()) - before:
            _delete(entry)
        _prune(created)
        raise


def remove_scratch(folder: Path) -> None:
    """Clear what killed runs left in `folder`. No run may be at work there."""
    for entry in set(folder.glob("*")) - set(_entries(folder)):
        _delete(entry)


def _require_own(out: Path, earlier: Record | None, overwrite: bool) -> None:
    if earlier and not earlier.finished and not overwrite:
        raise InputError(
            f"out={out} holds an unfinished run with other settings or input files. "
            "Repeat its command to continue it, choose another folder, or add overwrite=true."
        )
    require_free(out, overwrite)
    if earlier is None and _entries(out):
        raise InputError(f"out={out} holds files that are not a run's. Choose an empty folder.")


@contextmanager
def _set_aside(out: Path, earlier: Record | None) -> Iterator[None]:
    """Hide an earlier run, and put it back if the new one turns out to have bad input."""
    if earlier is None:
        yield
        return
    owned = set(earlier.files)
    names = [name for name in _files_in(out) if name in owned or not earlier.finished] + [RECORD]
    scratch = _make_scratch(out)
    _move(out, scratch, names)
    try:
        yield
    except InputError:
        _move(scratch, out, names)
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _make_scratch(out: Path) -> Path:
    """A hidden folder on the same disk as `out`, made without creating `out` or its parents."""
    with _naming(out):
        home = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
        scratch = home / f"{SCRATCH}{uuid.uuid4().hex[:8]}"
        scratch.mkdir()
    return scratch


def _entries(folder: Path) -> list[Path]:
    """What is in `folder`, apart from the scratch that a killed run may have left."""
    scratch = (SCRATCH, f".{Path(RECORD).stem}")  # The second is a record that was being written.
    return [entry for entry in folder.glob("*") if not entry.name.startswith(scratch)]


def _files_in(folder: Path) -> list[str]:
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return sorted(name for name in names if name != RECORD and not name.startswith(SCRATCH))


def _move(source: Path, target: Path, names: list[str]) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).replace(target / name)
        _prune([source / parent for parent in Path(name).parents[:-1]])


def _remove(folder: Path, names: list[str]) -> None:
    for name in set(names) & {RECORD, *_files_in(folder)}:
        (folder / name).unlink()
        _prune([folder / parent for parent in Path(name).parents[:-1]])


def _delete(entry: Path) -> None:
    if entry.is_dir():
        shutil.rmtree(entry)
    else:
        entry.unlink()


def _prune(folders: list[Path]) -> None:
    """Remove those of `folders`, innermost first, that are empty."""
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C while half the files are one run's and half another's."""
    if threading.current_thread() is not threading.main_thread():  # Only that one is interrupted.
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def _naming(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"out={out} cannot be written: {cause}. Choose another folder.") from error
