"""The bridge to `kernels`: when they apply, and tensors as arrays.

Numba is imported on first use only, since a GPU never needs it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch import kernels
from trihybrid_torch.precoding.antennas import nonnegative
from trihybrid_torch.precoding.compiled_forms import form_of
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.tensors import as_array, constant_on_cpu

_Stage = TypeVar("_Stage", bound=Callable[..., tuple[Any, ...]])
_enabled = ContextVar("kernels_enabled", default=True)
# From this many entries of a cell's channel on, its candidates are worth a thread each.
_THREADED_ENTRIES = 2**14


class Parts(NamedTuple):
    """A problem's parts as the kernels take them.

    Attributes:
        offsets: Where each user's streams begin, and where the last one's end.
        pooled: Whether the limit is on the total power.
        sphere_steps: For harmonics, the steps of each antenna in a sweep; else 0.
        cone: For non-negative harmonics, their maps and step sizes.
    """

    offsets: Any
    user_weights: Any
    pooled: bool
    sphere_steps: int
    cone: tuple[Any, ...] | None


@contextmanager
def allowed(kernels: bool) -> Iterator[None]:
    """Let the kernels run where they apply, or not."""
    token = _enabled.set(kernels)
    try:
        yield
    finally:
        _enabled.reset(token)


def disabled() -> AbstractContextManager[None]:
    """Run the Torch code even where a kernel applies, to compare the two."""
    return allowed(False)


def applies(*tensors: Tensor) -> bool:
    """Whether these tensors are on the CPU and need no gradient, and Numba compiles."""
    return constant_on_cpu(*tensors) and _enabled.get() and kernels.available()


def parts(problem: Problem, *tensors: Tensor) -> Parts | None:
    """The parts of `problem`, if each has a compiled form and kernels apply to all tensors."""
    if not applies(problem.h, *tensors):
        return None
    if "_compiled_parts" not in vars(problem):  # Each stage asks, so the problem keeps the answer.
        vars(problem)["_compiled_parts"] = _parts(problem)
    return cast("Parts | None", vars(problem)["_compiled_parts"])


def _parts(problem: Problem) -> Parts | None:
    antenna, power, objective = map(form_of, (problem.antenna, problem.power, problem.objective))
    if None in (antenna, power, objective):
        return None
    cone = None
    if antenna.nonnegative:
        maps = (x.numpy() for x in nonnegative.cone(problem.h.shape[-1], problem.h))
        cone = (*maps, nonnegative.STEPS, nonnegative.STEP_SIZE, nonnegative.MOMENTUM)
    return Parts(*users(problem), power.total, antenna.sphere_steps, cone)


def untracked(stage: _Stage) -> _Stage:
    """`stage(problem, ...)` in inference mode, if kernels do its work and gradients are off.

    That spares a tenth of the time of the small operations between the kernels.
    """

    @wraps(stage)
    def run(problem: Problem, *arguments: Any, **keywords: Any) -> Any:
        if torch.is_grad_enabled() or not parts(problem):
            return stage(problem, *arguments, **keywords)
        with torch.inference_mode():
            result = stage(problem, *arguments, **keywords)
        return _ordinary(result)

    return cast(_Stage, run)


def _ordinary(x: Any) -> Any:
    """Named tuples of inference tensors as ones that autograd can use."""
    return x.clone() if isinstance(x, Tensor) else type(x)(*map(_ordinary, x))


def users(problem: Problem) -> tuple[Any, Any]:
    """`Parts.offsets` and `Parts.user_weights`."""
    return _user_arrays(tuple(problem.streams), tuple(problem.user_weights))


@lru_cache(256)
def _user_arrays(streams: tuple[int, ...], user_weights: tuple[float, ...]) -> tuple[Any, Any]:
    return np.cumsum((0, *streams)), np.array(user_weights, float)


def scratch(x: Tensor) -> Tensor:
    """A contiguous copy that a kernel may overwrite."""
    return (x.detach() if x.requires_grad else x).clone(memory_format=torch.contiguous_format)


def each(kernel: Callable[..., Any], batched: Sequence[Tensor], *shared: Any) -> list[Any]:
    """Call `kernel` on each problem's slice of `batched`."""
    return [kernel(*one, *shared) for one in zip(*map(_array, batched), strict=True)]


def each_candidate(
    kernel: Callable[..., Any], h: Tensor, candidates: Sequence[Tensor], *shared: Any
) -> None:
    """`each` for a kernel that works in place on `candidates` [B, P, ...], on Torch's threads."""
    count, threads = candidates[0].shape[1], torch.get_num_threads()
    if min(count, threads) == 1 or h.shape[1:4].numel() < _THREADED_ENTRIES:
        each(kernel, (h, *candidates), *shared)
        return
    size = math.ceil(count / threads)
    with ThreadPoolExecutor(threads) as pool:
        runs = [
            pool.submit(kernel, cell, *(x[p : p + size] for x in own), *shared)
            for cell, *own in zip(*map(_array, (h, *candidates)), strict=True)
            for p in range(0, count, size)
        ]
    for run in runs:
        run.result()


def _array(x: Tensor) -> Any:
    return np.ascontiguousarray(as_array(x))
