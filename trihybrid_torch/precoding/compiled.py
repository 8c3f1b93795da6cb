"""The bridge to `kernels`: when they apply, tensors to arrays, and threads over the batch.

Numba is imported on first use only, since a GPU never needs it.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas import Harmonics
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem

_enabled = ContextVar("kernels_enabled", default=True)


@contextmanager
def disabled() -> Iterator[None]:
    """Run the Torch code even where a kernel applies, to compare the two."""
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)


def applies(*tensors: Tensor) -> bool:
    """Whether these tensors are on the CPU and need no gradient."""
    differentiated = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return _enabled.get() and not differentiated and all(x.device.type == "cpu" for x in tensors)


def scratch(x: Tensor) -> Tensor:
    """A contiguous copy that a kernel may overwrite."""
    return x.detach().resolve_conj().clone(memory_format=torch.contiguous_format)


def users(problem: Problem) -> tuple[Any, Any]:
    """Where each user's streams begin, and the users' weights, as the kernels take them."""
    return np.cumsum((0, *problem.streams)), np.array(problem.user_weights, dtype=float)


def each(kernel: Callable[..., Any], batched: Sequence[Tensor], *shared: Any) -> list[Any]:
    """Call `kernel` on each problem's slice of `batched`, on as many threads as Torch uses."""
    arrays = [x.detach().resolve_conj().resolve_neg().contiguous().numpy() for x in batched]

    def run(index: int) -> Any:
        return kernel(*(x[index] for x in arrays), *shared)

    count = len(arrays[0])
    if (threads := min(count, torch.get_num_threads())) == 1:
        return [run(index) for index in range(count)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, range(count)))


def run_wmmse(problem: Problem, start: Precoder, max_iterations: int, tolerance: float) -> Outcome:
    """`wmmse.run_wmmse`, compiled."""
    from trihybrid_torch.kernels import wmmse

    precoder = Precoder(scratch(start.f), scratch(start.weights))
    history = torch.full((len(start.f), max_iterations + 1), torch.nan, dtype=torch.float64)
    steps = problem.antenna.sphere_steps if isinstance(problem.antenna, Harmonics) else 0
    batched = (problem.h, *precoder, history)
    stops = torch.tensor(each(wmmse.run_wmmse, batched, *users(problem), steps, float(tolerance)))
    history = history[:, : int(stops[:, 0].max()) + 1].to(start.weights.dtype)
    return Outcome(precoder, history, stops[:, 0], stops[:, 1].bool())
