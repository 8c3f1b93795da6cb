import errno
from pathlib import Path

import pytest
import torch

from tests.locks import remove_locks
from trihybrid_torch.channels import random_rays, trace_cache
from trihybrid_torch.channels.trace_cache import cached_rays
from trihybrid_torch.storage import cache_folder, file_lock

RAYS = random_rays(tx_array=(1, 2))


def traced_anew():
    """Ask for the rays, check them, and tell whether that took a trace."""
    traces = []
    rays = cached_rays("key", lambda: traces.append(1) or RAYS)
    assert torch.equal(rays.gain, RAYS.gain)
    return bool(traces)


def test_a_file_that_is_damaged_anywhere_is_replaced():
    assert traced_anew()
    file = cache_folder() / "traces/key.npz"
    whole = file.read_bytes()
    for start in range(0, len(whole), len(whole) // 20):
        file.write_bytes(whole[:start])
        assert traced_anew() and not traced_anew()
        file.write_bytes(whole[:start] + bytes(40) + whole[start + 40 :])
        traced_anew()  # Not if only an unused field of the archive is hit.
        assert not traced_anew()


@pytest.mark.parametrize("fault", ["a file in the way", "full quota", "no home"])
def test_a_cache_that_cannot_be_written_costs_only_a_warning(fault, monkeypatch):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    def homeless():
        raise RuntimeError("Could not determine home directory.")

    if fault == "a file in the way":
        cache_folder().touch()
    elif fault == "full quota":
        monkeypatch.setattr(trace_cache, "save_rays", full)
    else:
        monkeypatch.delenv("TRIHYBRID_CACHE")
        monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
        monkeypatch.setattr(Path, "home", homeless)
    with pytest.warns(UserWarning, match="Set TRIHYBRID_CACHE"):
        assert traced_anew()


def test_a_job_that_hangs_is_not_waited_for_without_end(monkeypatch):
    monkeypatch.setattr(trace_cache, "LONGEST_WAIT_S", 0.1)
    (cache_folder() / "traces").mkdir(parents=True)
    with file_lock(cache_folder() / "traces/key.lock", 0):
        assert traced_anew() and not traced_anew()


def test_on_a_disk_without_locks_a_killed_job_blocks_nothing(monkeypatch):
    remove_locks(monkeypatch)
    (cache_folder() / "traces").mkdir(parents=True)
    (cache_folder() / "traces/key.lock").write_text("4242\nanother-node\n")
    assert traced_anew() and not traced_anew()
