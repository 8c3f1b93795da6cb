"""One command at a time in a folder.

Each command locks a file of its own there, and then looks for the others'. So a lock file can be
deleted without a race, and the system frees that of a killed command.
"""

import itertools
import random
import time
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from trihybrid_torch.errors import InputError
from trihybrid_torch.storage import file_lock

LOCK = ".trihybrid-lock-"
# Two commands that start together see each other. Both step back, for a random time.
ATTEMPTS, LONGEST_PAUSE_S = 6, 0.1
NO_LOCKS = "The results go to a disk without locks. Start no other command with the same out."


@contextmanager
def locked_folder(out: Path) -> Iterator[None]:
    """Make `out` and keep other commands from it. If it stays empty, remove it again."""
    with ExitStack() as stack:
        with naming(out):
            missing = itertools.takewhile(lambda folder: not folder.exists(), [out, *out.parents])
            stack.callback(prune, list(missing))
            if out.exists() and not out.is_dir():
                raise InputError(f"out={out} is a file. Give a folder.")
            stack.enter_context(_only_lock(out))
        yield


def prune(folders: Iterable[Path]) -> None:
    """Remove those of `folders`, innermost first, that are empty."""
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def naming(out: Path) -> Iterator[None]:
    """Turn what the system says about `out` into `InputError`."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"out={out} cannot be written: {cause}. Choose another folder.") from error


def _only_lock(out: Path) -> ExitStack:
    for _ in range(ATTEMPTS):
        mine = out.absolute() / f"{LOCK}{uuid.uuid4().hex[:8]}"
        out.mkdir(parents=True, exist_ok=True)
        # A command that is leaving may take the empty folder with it.
        with suppress(TimeoutError, FileNotFoundError), ExitStack() as stack:
            stack.callback(mine.unlink, missing_ok=True)
            if not stack.enter_context(file_lock(mine, timeout_s=0)):
                warnings.warn(NO_LOCKS, stacklevel=1)
                return stack.pop_all()
            for other in set(mine.parent.glob(f"{LOCK}*")) - {mine}:
                with file_lock(other, timeout_s=0):
                    pass
                other.unlink(missing_ok=True)
            if mine.exists():  # Or else it was taken for a killed command's, before it was locked.
                return stack.pop_all()
        time.sleep(random.SystemRandom().uniform(0, LONGEST_PAUSE_S))
    raise InputError(
        f"out={out} is in use by another command. Wait for it to end, or choose another folder."
    )
