"""The `out` folder: never overwritten unasked, and filled all at once or not at all.

Each folder keeps a hidden record of the run in it, so that `overwrite=true` removes that run's
files and no others, and so that an interrupted run or sweep knows what is its own. A command holds
the folder's lock from before its first look at the content until after its last write.
"""

import hashlib
import json
import shutil
import signal
import threading
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from trihybrid_torch.cli.runs.folder_lock import LOCK, locked_folder, naming, prune
from trihybrid_torch.errors import InputError
from trihybrid_torch.storage import atomic_path

RECORD = ".trihybrid.json"
SCRATCH = ".trihybrid-scratch-"
SWEEP_STATE = ".sweep"


@dataclass
class Record:
    """What ran in a folder. `files`, their `checksums` and `metrics` are known at its end."""

    command: str
    fingerprint: str
    finished: bool = False
    files: list[str] = field(default_factory=list)
    metrics: dict[str, float] = field(default_factory=dict)
    checksums: dict[str, str] = field(default_factory=dict)  # SHA-256; not in version 1.
    format_version: int = field(default=2, compare=False)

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
        """Whether the run with this fingerprint finished, and its files are as it wrote them."""
        if not (self.finished and self.fingerprint == fingerprint):
            return False
        try:
            return _checksums(folder, self.files) == self.checksums
        except OSError:
            return False

    def finish(self, folder: Path, files: list[str]) -> None:
        """Store the record as that of a complete run, made of these files in `folder`."""
        self.finished, self.files, self.checksums = True, files, _checksums(folder, files)
        self.write(folder)


def new_folder_name(command: str) -> Path:
    """A path under `outputs/` that no other run has, even one started in the same second."""
    return Path("outputs", f"{command}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")


@contextmanager
def staged_folder(out: Path, record: Record, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder whose files move to `out` if the block succeeds."""
    with locked_folder(out):
        _require_free(out, overwrite)
        with _scratch_folder(out) as scratch:
            yield scratch
            record.finish(scratch, _files(scratch, ["*"]))
            if not overwrite and (taken := [x for x in record.files if (out / x).exists()]):
                raise InputError(f"{out / taken[0]} has appeared during the run. Move it away.")
            earlier = Record.read(out)
            with _uninterrupted():
                _remove(out, _recorded(out, earlier))
                _move(scratch, out, [*record.files, RECORD])


@contextmanager
def resumable_folder(
    out: Path, record: Record, overwrite: bool, writes: Sequence[str]
) -> Iterator[Path]:
    """Yield `out` itself: as an interrupted run with this fingerprint left it, or else empty.

    `writes` has wildcards for the run's files. Others may be put beside them at any time.
    """
    with locked_folder(out):
        earlier = Record.read(out)
        if earlier == record and not overwrite:
            _remove_scratch(out)
            yield out
        else:
            _require_own(out, earlier, overwrite)
            replaced = {*_recorded(out, earlier), *_files(out, writes)}
            with _set_aside(out, replaced), claimed_folder(out, record, writes):
                yield out
        record.finish(out, _files(out, writes))


@contextmanager
def sweep_folder(out: Path, record: Record, overwrite: bool) -> Iterator[None]:
    """Hold `out` for a sweep, which may add to an earlier one."""
    with locked_folder(out):
        earlier = Record.read(out)
        # Each job has a record of its own, so the loss of the sweep's costs no result.
        damaged = earlier is None and (out / RECORD).exists() and (out / SWEEP_STATE).is_dir()
        if earlier != record and not damaged:
            _require_free(out, overwrite)
        yield


@contextmanager
def claimed_folder(
    out: Path, record: Record, writes: Sequence[str], rewrites: Sequence[str] = ()
) -> Iterator[None]:
    """Put `record` in the locked `out`, and undo the command's work if its input is bad.

    That removes what is new among the wildcards `writes`, and restores the files `rewrites`.
    """
    patterns = [RECORD, *writes, *rewrites]
    with naming(out):
        before = _matches(out, patterns)
        kept = {x: x.read_bytes() for x in _matches(out, [RECORD, *rewrites])}
        record.write(out)
    try:
        yield
    except InputError:
        _remove(out, [x.relative_to(out).as_posix() for x in _matches(out, patterns) - before])
        for path, content in kept.items():
            with atomic_path(path) as scratch:
                scratch.write_bytes(content)
        raise


def _require_free(out: Path, overwrite: bool) -> None:
    if _entries(out) and not overwrite:
        content = "holds an earlier run" if Record.read(out) else "is not empty"
        raise InputError(f"out={out} {content}. Choose another folder, or add overwrite=true.")


def _require_own(out: Path, earlier: Record | None, overwrite: bool) -> None:
    if earlier and not earlier.finished and not overwrite:
        raise InputError(
            f"out={out} holds an unfinished run with other settings, input files or code. "
            "Repeat its command to continue it, choose another folder, or add overwrite=true."
        )
    _require_free(out, overwrite)
    if not (out / RECORD).exists() and _entries(out):
        raise InputError(f"out={out} holds files that are not a run's. Choose an empty folder.")


@contextmanager
def _set_aside(out: Path, names: set[str]) -> Iterator[None]:
    """Hide an earlier run, and put it back if the new one turns out to have bad input."""
    with _scratch_folder(out) as scratch:
        _move(out, scratch, names)
        try:
            yield
        except InputError:
            _move(scratch, out, names)
            raise


@contextmanager
def _scratch_folder(out: Path) -> Iterator[Path]:
    """A hidden folder in the locked `out`."""
    scratch = out / f"{SCRATCH}{uuid.uuid4().hex[:8]}"
    with naming(out):
        _remove_scratch(out)
        scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _remove_scratch(out: Path) -> None:
    """Under the lock, any scratch is a killed run's."""
    _remove(out, [stale.name for stale in out.glob(f"{SCRATCH}*")])


def _entries(folder: Path) -> list[Path]:
    """What is in `folder`, apart from locks and the scratch that a killed run may have left."""
    hidden = (LOCK, SCRATCH, f".{Path(RECORD).stem}")  # The last: a record being written.
    return [entry for entry in folder.glob("*") if not entry.name.startswith(hidden)]


def _matches(folder: Path, patterns: Sequence[str]) -> set[Path]:
    return {path for pattern in patterns for path in folder.glob(pattern)}


def _files(folder: Path, patterns: Sequence[str]) -> list[str]:
    """The files that the wildcards name, or that lie in folders that they name."""
    paths = {path for match in _matches(folder, patterns) for path in (match, *match.rglob("*"))}
    return sorted(path.relative_to(folder).as_posix() for path in paths if path.is_file())


def _checksums(folder: Path, names: Iterable[str]) -> dict[str, str]:
    checksums = {}
    for name in names:
        with (folder / name).open("rb") as file:
            checksums[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return checksums


def _recorded(out: Path, earlier: Record | None) -> set[str]:
    """An earlier run's files that are still there. A record can name nothing outside `out`."""
    return {RECORD, *earlier.files} & set(_files(out, ["*"])) if earlier else set()


def _move(source: Path, target: Path, names: Iterable[str]) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).replace(target / name)
        prune(source / parent for parent in Path(name).parents[:-1])


def _remove(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if (folder / name).is_dir():
            shutil.rmtree(folder / name)
        else:
            (folder / name).unlink()
        prune(folder / parent for parent in Path(name).parents[:-1])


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
