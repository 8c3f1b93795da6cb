"""The paper's channel equation: rays and patterns in, h out."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Pattern
from trihybrid_torch.patterns.sphere import unit_vectors

MAX_ENTRIES = 2**30  # 16 GiB in complex128

# Per-antenna patterns are evaluated for a few paths at a time, to keep memory near that of h.
_PATHS_AT_ONCE = 4


def channel_matrix(
    rays: Rays,
    pattern: Pattern,
    user_pattern: Pattern | None = None,
    *,
    normalize_paths: bool = False,
    subcarriers_hz: Sequence[float] | Tensor | None = None,
) -> Tensor:
    """The channel h [..., K, M, N, S], with one slice for each of `pattern`'s S patterns.

        h[k, m, n, s] = Σ_l gain · exp(−j 2π f τ) · G_user(θ_r, φ_r) · G_s(θ_t, φ_t)

    It has the precision and the device of the rays, and is differentiable in all of them.

    Args:
        user_pattern: the one pattern of all user antennas; isotropic if None.
        normalize_paths: divide by √L_k, as the paper does. Traced gains need no such factor.
        subcarriers_hz: C offsets from the carrier, for which h is [..., C, K, M, N, S].
    """
    gain = rays.gain
    if user_pattern is not None:
        if len(user_pattern) != 1:
            raise InputError(
                f"The user pattern has {len(user_pattern)} states, but users' antennas are "
                "fixed: choose one of them."
            )
        gain = gain * user_pattern(rays.theta_r, rays.phi_r)[..., 0]
    if normalize_paths:
        gain = gain / rays.path_counts.clamp(min=1).to(rays.theta_t).sqrt()[..., None, None, None]
    frequencies_hz = _frequencies_hz(rays, subcarriers_hz)
    _check_size(rays, len(frequencies_hz), len(pattern))
    links = gain.unsqueeze(-5) * _phasor(-frequencies_hz * rays.delay_s.unsqueeze(-5), gain)
    if rays.synthetic:
        rx = _steering(rays.rx_elements_m, rays.theta_r, rays.phi_r, frequencies_hz, axis=-2)
        tx = _steering(rays.tx_elements_m, rays.theta_t, rays.phi_t, frequencies_hz, axis=-1)
        links = links * rx * tx
    h = _sum_paths(links, pattern, *torch.broadcast_tensors(rays.theta_t, rays.phi_t))
    return h.squeeze(-5) if subcarriers_hz is None else h


def _frequencies_hz(rays: Rays, offsets_hz: Sequence[float] | Tensor | None) -> Tensor:
    """[C, 1, 1, 1, 1], to broadcast against [..., 1, K, L, M, N]."""
    offsets = torch.as_tensor([0.0] if offsets_hz is None else offsets_hz, dtype=torch.float64)
    if offsets.ndim != 1 or not len(offsets) or not (offsets.abs() < rays.frequency_hz).all():
        raise InputError(
            "subcarriers_hz must be a list of offsets from the carrier, each smaller than its "
            f"{rays.frequency_hz:g} Hz, such as [-50e6, 0, 50e6]."
        )
    return (rays.frequency_hz + offsets).to(rays.delay_s.device).view(-1, 1, 1, 1, 1)


def _check_size(rays: Rays, subcarriers: int, states: int) -> None:
    links = subcarriers * math.prod((*rays.shape, *rays.antennas))
    if (entries := links * max(states, rays.gain.shape[-3])) > MAX_ENTRIES:
        raise InputError(
            f"This channel needs {entries:,} values at once, and the limit is {MAX_ENTRIES:,}: "
            "use fewer cells, users, antennas or subcarriers."
        )


def _phasor(cycles: Tensor, like: Tensor) -> Tensor:
    """exp(j 2π cycles). Whole cycles are dropped before the precision falls to that of `like`."""
    phase = 2 * torch.pi * cycles.frac().to(like.dtype.to_real())
    return torch.complex(phase.cos(), phase.sin())


def _steering(
    elements_m: Tensor | None, theta: Tensor, phi: Tensor, frequencies_hz: Tensor, axis: int
) -> Tensor | float:
    """The phases of plane waves at the elements, which lie along `axis` of [..., C, K, L, M, N]."""
    if elements_m is None:
        return 1.0
    elements_m = elements_m.to(theta) if axis == -1 else elements_m.to(theta)[:, None]
    lead_m = torch.einsum("...x,...x->...", unit_vectors(theta, phi), elements_m)
    cycles_per_m = (frequencies_hz / SPEED_OF_LIGHT_M_S).to(theta)
    return _phasor(cycles_per_m * lead_m.unsqueeze(-5), theta)


def _sum_paths(links: Tensor, pattern: Pattern, theta: Tensor, phi: Tensor) -> Tensor:
    """Σ_l links[..., C, K, L, M, N] · pattern(θ, φ), as [..., C, K, M, N, S]."""
    if theta.shape[-2:] == (1, 1):
        gains = pattern(theta[..., 0, 0], phi[..., 0, 0]).to(links.dtype)
        h = links.flatten(-2).mT @ gains.unsqueeze(-4)
        return h.unflatten(-2, links.shape[-2:])
    h = links.new_zeros(())
    for link, *toward in zip(
        *(x.split(_PATHS_AT_ONCE, -3) for x in (links, theta, phi)), strict=True
    ):
        gains = pattern(*toward).to(links.dtype)
        h = h + torch.einsum("...cklmn,...klmns->...ckmns", link, gains)
    return h
