"""Traced rays on disk. Whatever goes wrong here costs only another trace."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress

from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.channels.rays_file import load_rays, save_rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.storage import cache_folder, file_lock

LONGEST_WAIT_S = 600.0


def cached_rays(key: str, trace: Callable[[], Rays]) -> Rays:
    """The rays stored under `key`, or else those of `trace`, which are then stored if possible.

    Parallel jobs wait for the first one's trace, for up to `LONGEST_WAIT_S`.
    """
    try:
        path = cache_folder() / "traces" / f"{key}.npz"
    except OSError as error:
        _warn_not_cached(error)
        return trace()
    with suppress(InputError, OSError):  # Absent or damaged.
        return load_rays(path)
    with ExitStack() as stack:
        with suppress(OSError):  # Also a time-out. The lock only spares work.
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(file_lock(path.with_suffix(".lock"), LONGEST_WAIT_S))
        with suppress(InputError, OSError):  # Another job may have traced it meanwhile.
            return load_rays(path)
        rays = trace()
        try:
            save_rays(rays, path)
        except OSError as error:
            _warn_not_cached(error)
        return rays


def _warn_not_cached(error: OSError) -> None:
    warnings.warn(
        f"The trace cannot be cached, so each run traces again: {error.strerror}. "
        "Set TRIHYBRID_CACHE to a folder that you can write to, or use cache=false.",
        stacklevel=1,
    )
