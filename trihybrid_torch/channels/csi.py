"""The paper's model of imperfect channel knowledge."""

import math

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError


def add_csi_error(h: Tensor, level: float | Tensor, generator: torch.Generator) -> Tensor:
    """An estimate of `h` [..., K, M, N, S], whose error is `level` (η) of each user's RMS entry.

    ΔH_k = η ‖H_k‖_F / √(M_k N S) · CN(0, 1). An all-zero row is an antenna that the user does
    not have: it is not counted in M_k, and stays zero. The noise is drawn in double precision
    from the CPU `generator`, so a seed gives one estimate on every device and in every dtype.
    A tensor `level` [..., K] gives each user its own.
    """
    least, most = (level.min(), level.max()) if isinstance(level, Tensor) else (level, level)
    if not 0 <= least <= most < math.inf:
        raise InputError(f"csi_error is {level}: give a fraction of 0 or more, such as 0.1.")
    if most == 0:
        return h
    if isinstance(level, Tensor):
        level = level[..., None, None, None]
    present = (h != 0).flatten(-2).any(-1)[..., None, None]
    entries = present.sum(-3, keepdim=True).clamp(min=1) * h.shape[-2] * h.shape[-1]
    norm = torch.linalg.vector_norm(h, dim=(-3, -2, -1), keepdim=True)
    noise = torch.randn(h.shape, dtype=torch.complex128, generator=generator, device="cpu")
    noise = noise.to(h.device, h.dtype.to_complex())
    return h + level * norm / entries.to(norm).sqrt() * present * noise
