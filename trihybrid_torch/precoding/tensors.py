"""Norms that are safe at zero, gradients included, and other small tools for tensors."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from trihybrid_torch.precision import without_autocast
from trihybrid_torch.tracers import is_traced

TINY = 1e-30
# Asking whether a loop may stop waits for the device, so it is done once in this many iterations.
CHECK_EVERY = 16


def constant_on_cpu(*tensors: Tensor) -> bool:
    """Whether NumPy may work on these tensors: no derivative is wanted, and nothing traces."""
    if is_traced():
        return False
    backward = torch.is_grad_enabled()
    for x in tensors:
        if not x.is_cpu or (backward and x.requires_grad) or unpack_dual(x).tangent is not None:
            return False
    return True


def as_array(x: Tensor) -> Any:
    """A CPU tensor as a NumPy array. Forcing that costs four operations, so it is done at need."""
    try:
        return x.numpy()
    except RuntimeError:  # It needs a gradient, or is a conjugated view.
        return x.numpy(force=True)


def _as_real(x: Tensor, dim: int | tuple[int, ...]) -> tuple[Tensor, tuple[int, ...]]:
    """A complex `x` as real numbers if `dim` ends with its last axis: Torch sums those faster."""
    dims = (dim,) if isinstance(dim, int) else dim
    if not x.is_complex() or dims[-1] != -1:
        return x, dims
    may_be_conjugate = torch.compiler.is_compiling() or x.is_conj()  # It cannot trace `is_conj`.
    return torch.view_as_real(x.resolve_conj() if may_be_conjugate else x), (
        *(d - (d < 0) for d in dims),
        -1,
    )


def energy(x: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Σ |x|² along `dim`."""
    x, dim = _as_real(x, dim)
    return (x.real.square() + x.imag.square() if x.is_complex() else x.square()).sum(dim)


def norm(x: Tensor, dim: int) -> Tensor:
    """The Euclidean norm along `dim`, with a zero gradient at zero."""
    x, dims = _as_real(x, dim)
    return torch.linalg.vector_norm(x, dim=dims)


def rescale(x: Tensor, length: float, otherwise: Tensor) -> Tensor:
    """`x` scaled to `length` along its last axis, and `otherwise` where it is zero."""
    size = norm(x, -1)[..., None]
    usable = size > TINY
    return torch.where(usable, x * (length / torch.where(usable, size, 1)), otherwise)


def unit_phase(x: Tensor) -> Tensor:
    """x / |x|, and 1 where that would overflow."""
    return x.sgn().where(x.abs() > TINY, 1)


def choose(condition: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """`torch.where` with a condition on the leading axes."""
    return torch.where(condition.reshape(*condition.shape, *[1] * (x.ndim - condition.ndim)), x, y)


def widened(x: Tensor) -> Tensor:
    """`x` as complex128."""
    return x.to(torch.complex128)


def eye_like(square: Tensor) -> Tensor:
    """The identity of the size, dtype and device of these square matrices."""
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def cholesky(square: Tensor) -> Tensor:
    """The lower factor of matrices that are positive definite by construction.

    Like the two functions below it leaves out Torch's check, which would wait for the device.
    """
    return torch.linalg.cholesky_ex(square).L


def inverse(square: Tensor) -> Tensor:
    """Of matrices that are regular by construction."""
    return torch.linalg.inv_ex(square).inverse


def solved(square: Tensor, right: Tensor) -> Tensor:
    """square⁻¹ right, for matrices that are regular by construction."""
    return torch.linalg.solve_ex(square, right).result


def complex_normal(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """CN(0, 1) entries that depend on the seed alone, not on the device or precision."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=torch.complex128, generator=generator, device="cpu").to(like)


@contextmanager
def plain_torch() -> Iterator[None]:
    """Undo three global modes that a caller may have set, as a context or as a decorator.

    - Autocast would round rates to two or three digits.
    - Inference mode would leave L-BFGS without gradients.
    - A default device would move seeded generators and the kernels' tables off the CPU.
    """
    if torch.compiler.is_dynamo_compiling():  # It cannot follow the questions below.
        with without_autocast():
            yield
        return
    with ExitStack() as stack:
        stack.enter_context(without_autocast())
        if torch.is_inference_mode_enabled():
            wants_gradients = torch.is_grad_enabled()
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.set_grad_enabled(wants_gradients))
        if not torch.empty(0).is_cpu:
            stack.enter_context(torch.device("cpu"))
        yield


def short_repr(name: str, values: Mapping[str, object]) -> str:
    """`name(...)` with short tensors in full and the others by their shapes. None is left out."""

    def shown(x: object) -> str:
        if not isinstance(x, Tensor):
            return f"{x:.4g}" if isinstance(x, float) else repr(x)
        if x.ndim == 0:
            return shown(x.item())
        if x.ndim == 1 and len(x) <= 4:
            return f"[{', '.join(map(shown, x.tolist()))}]"
        return f"<{'×'.join(map(str, x.shape))}>"

    return f"{name}({', '.join(f'{k}={shown(x)}' for k, x in values.items() if x is not None)})"
