"""Telling when Torch records or transforms a program, and does not simply run it.

A tracer sees only Torch's own operations. What NumPy or a kernel works out would stay in the
program as a constant, and a branch on a tensor's value would keep only the side that was taken.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import torch
from torch import nn

_Function = TypeVar("_Function", bound=Callable[..., Any])
_MODES = torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY
_CONSTANTS = SimpleNamespace()


def is_recording() -> bool:
    """Whether this runs under `torch.compile`, `torch.export`, `torch.jit.trace` or `make_fx`."""
    if torch.compiler.is_compiling() or torch._C._get_tracing_state() is not None:
        return True
    if not torch._C._len_torch_dispatch_stack():
        return False
    return any(torch._C._get_dispatch_mode(mode) is not None for mode in _MODES)


def is_traced() -> bool:
    """Whether tensors' values are out of reach: under a recorder, or under `torch.func`."""
    return is_recording() or torch._C._are_functorch_transforms_active()


def cached_unless_traced(size: int) -> Callable[[_Function], _Function]:
    """`lru_cache` for a function that makes tensors. A tracer's tensors must not outlive it."""

    def decorate(function: _Function) -> _Function:
        cached = lru_cache(size)(function)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            return function(*arguments) if is_traced() else cached(*arguments)

        return cast(_Function, call)

    return decorate


def constant_when_compiled(function: _Function) -> _Function:
    """Have `torch.compile` run a function of plain data once, and not trace it.

    It cannot call the methods of such a constant, but it can those of a global object. So the
    result is kept in `_CONSTANTS`, and the constant is its name there.
    """

    def keep(*arguments: Any, **keywords: Any) -> str:
        name = f"result_{len(vars(_CONSTANTS))}"
        setattr(_CONSTANTS, name, function(*arguments, **keywords))
        return name

    # This is `torch.compiler.assume_constant_result`, without the seconds that it takes to import.
    vars(keep)["_dynamo_marked_constant"] = True

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return getattr(_CONSTANTS, keep(*arguments, **keywords))
        return function(*arguments, **keywords)

    return cast(_Function, call)


def uncompiled(module: nn.Module) -> nn.Module:
    """The module that `torch.compile` has wrapped, or else this one."""
    return getattr(module, "_orig_mod", module)


def plain(number: Any) -> Any:
    """A size or a setting as a Python number. A traced program then holds only for this value."""
    if not torch.compiler.is_compiling():
        # Under `torch.jit.trace`, sizes are tensors.
        return int(number) if isinstance(number, torch.Tensor | torch.SymInt) else number
    from torch.fx.experimental.symbolic_shapes import guard_scalar

    return guard_scalar(number)
