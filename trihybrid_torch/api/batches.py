"""Working through a batch in parts, which bounds the memory and keeps every core busy."""

import math
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

_Result = TypeVar("_Result")
# The most entries of h in a part, on a CPU and on an accelerator.
MOST_CPU_ENTRIES, MOST_DEVICE_ENTRIES = 2**21, 2**25
# On a CPU, larger parts gain nothing, and progress is reported after each.
MOST_CPU_REALISATIONS = 16


def in_parts(
    work: Callable[[slice], _Result], h: Tensor, stretches: list[slice], threaded: bool
) -> Generator[_Result, None, None]:
    """`work` on slices of the batch `h`, in order. No slice crosses the ends of the `stretches`.

    If `threaded`, each thread takes whole parts. Threading the kernels alone would
    leave all the Torch code between them, whose tensors are small, on one core.
    """
    threads = min(torch.get_num_threads(), len(h)) if threaded else 1
    size = _part_size(h, threads)
    parts = [
        slice(first, min(first + size, stretch.stop))
        for stretch in stretches
        for first in range(stretch.start, stretch.stop, size)
    ]
    if threads == 1:
        yield from map(work, parts)
        return
    configured = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            yield from pool.map(work, parts)
    finally:
        torch.set_num_threads(configured)


def _part_size(h: Tensor, threads: int) -> int:
    """The size that gives every thread the same number of parts, none of them too large."""
    entries = h.shape[1:].numel()
    if h.is_cpu:
        largest = min(MOST_CPU_ENTRIES // entries, MOST_CPU_REALISATIONS)
    else:
        largest = MOST_DEVICE_ENTRIES // entries
    rounds = math.ceil(len(h) / (threads * max(largest, 1)))
    return math.ceil(len(h) / (threads * rounds))
