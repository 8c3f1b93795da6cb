"""From the arrays that a user passes to checked tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.tracers import is_traced

# One array, or a list with each user's.
Channel = ArrayLike | Tensor | Sequence[Tensor]


def tensor(name: str, value: Any) -> Tensor:
    """`value` as a tensor that autograd can use."""
    if isinstance(value, Tensor):
        return value.clone() if not is_traced() and value.is_inference() else value
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "iufcb":
            raise TypeError(f"it holds {array.dtype}")
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}.") from None


def is_single(x: Tensor) -> bool:
    """Whether `x` is in single precision."""
    return x.dtype in (torch.float32, torch.complex64)


def finite(name: str, x: Tensor) -> Tensor:
    """`x`, if it has no NaN or infinity. Under a tracer, that cannot be asked."""
    if is_traced():
        return x
    if not x.detach().sum().isfinite() and not (good := x.isfinite()).all():
        where = (~good).nonzero()[0].tolist()
        raise InputError(f"{name} has NaN or infinity, first at index {where}: mend or zero it.")
    return x


def stack_users(h: Any) -> tuple[Tensor, list[int] | None]:
    """`h` as one tensor. A list of users with different antenna counts is filled up with zero
    rows, and those counts are returned too."""
    if not isinstance(h, list | tuple) or not h:
        return tensor("h", h), None
    users = [tensor(f"h[{k}]", user) for k, user in enumerate(h)]
    if any(user.ndim < 2 or user.shape[1:] != users[0].shape[1:] for user in users):
        shapes = [list(user.shape) for user in users]
        raise InputError(f"h is a list of shapes {shapes}: give each user as [M_k, N(, S)].")
    ports = [len(user) for user in users]
    padded = [torch.cat([x, x.new_zeros(max(ports) - len(x), *x.shape[1:])]) for x in users]
    return torch.stack(padded), ports if len(set(ports)) > 1 else None


def shaped_like(h: Tensor, estimate: Channel) -> Tensor:
    """An `estimate` of `h` as a tensor of the same shape."""
    stacked = stack_users(estimate)[0]
    if stacked.shape != h.shape:
        raise InputError(f"estimate is {list(stacked.shape)}: give h's shape, {list(h.shape)}.")
    return finite("estimate", stacked)


def select_device(device: str | torch.device, h: Tensor) -> torch.device:
    """For "auto": the accelerator that `h` is on, else CUDA if there is one, else the CPU."""
    if device == "auto":
        return h.device if not h.is_cpu or not torch.cuda.is_available() else torch.device("cuda")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise InputError(f"device={device} is not available here: use auto or cpu.") from None


def per_realisation(
    name: str, value: Any, batch: tuple[int, ...], shape: tuple[int, ...]
) -> Tensor:
    """An array of this `shape`, whose leading axes broadcast to `batch`, as [B, *shape]."""
    x = finite(name, tensor(name, value))
    leading = x.shape[: -len(shape)]
    fits = all(size in (1, full) for size, full in zip(leading[::-1], batch[::-1], strict=False))
    if x.shape[-len(shape) :] != shape or len(leading) > len(batch) or not fits:
        raise InputError(
            f"{name} has the shape {list(x.shape)}, and this problem needs {[*batch, *shape]}: "
            "check its order of axes, and that antenna, streams and the array are its own."
        )
    return x.expand(*batch, *shape).reshape(-1, *shape)
