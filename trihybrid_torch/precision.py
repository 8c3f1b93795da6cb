"""Keeping a caller's mixed precision out of physical calculations."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def without_autocast() -> Iterator[None]:
    """Switch off a caller's `torch.autocast`, as a context or as a decorator.

    Autocast rounds real matrix products to two or three digits. That is enough for a neural
    network, but not for a phase across an array, a null or a rate.
    """
    enabled = [device for device in _DEVICE_TYPES if torch.is_autocast_enabled(device)]
    if not enabled:  # The usual case, which `torch.compile` can follow.
        yield
        return
    with ExitStack() as stack:
        for device_type in enabled:
            stack.enter_context(torch.autocast(device_type, enabled=False))
        yield
