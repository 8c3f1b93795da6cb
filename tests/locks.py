import errno
import os

import pytest


def remove_locks(monkeypatch, code=errno.ENOSYS):
    """Make every disk answer as a network disk without `flock` does."""

    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
