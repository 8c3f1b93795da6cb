"""Writing files so that an interruption loses nothing, locking them, and where caches live."""

import errno
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# What `flock` answers on network and FUSE disks that lack it. 524 is Linux's own ENOTSUPP.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524}


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def is_intact_archive(path: Path) -> bool:
    """Whether `path` is a whole zip file, as `torch.save` writes, whose checksums all match."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except Exception:  # Which one depends on where the damage is.
        return False


@contextmanager
def file_lock(path: Path, timeout_s: float) -> Iterator[bool]:
    """Hold the system's lock on `path`. Yield False, and hold nothing, on a disk without locks.

    The system frees such a lock when its process ends. A marker file is never taken in its
    place: that of a job killed on another node would stay for ever.

    Raises:
        TimeoutError: Another process has held the lock for `timeout_s` seconds.
    """
    from filelock import FileLock

    lock = FileLock(path, timeout=timeout_s, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    try:
        yield lock.is_locked
    finally:
        lock.release()


def cache_folder() -> Path:
    """Where compiled kernels and traced scenes are kept. Safe to delete at any time.

    Raises:
        OSError: No folder is chosen, and the user has no home folder, as in some containers.
    """
    if chosen := os.environ.get("TRIHYBRID_CACHE"):
        return Path(chosen)
    try:
        caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    except RuntimeError:
        raise OSError(errno.ENOENT, "There is no home folder") from None
    return Path(caches) / "trihybrid-torch"
