"""The sounding model: what a station receives through its patterns and phase shifters.

In sounding t the station sets pattern weights w_t [N, S] and an analog combiner A_t [N, R]. Each
user antenna sends its own orthogonal sequence. By reciprocity, and after despreading,

    y[k, m, t, r] = Σ_n A_t[n, r] (Σ_s h[k, m, n, s] w_t[n, s] + z[k, m, t, n])

All of this file is plain Torch, so gradients reach the channel, the combiners and the weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.precoding.coupling import admittance


class Soundings(NamedTuple):
    """The station's settings in T soundings.

    Attributes:
        combiners: The phase shifters A_t from N antennas to R RF chains, [T, N, R].
        weights: The pattern weights w_t, [T, N, S]. Fixed antennas have S = 1 and weights of 1.
    """

    combiners: Tensor
    weights: Tensor


def joined(parts: Sequence[Soundings]) -> Soundings:
    """The soundings of all `parts`, in order."""
    return Soundings(*(torch.cat(tensors) for tensors in zip(*parts, strict=True)))


def measure(h: Tensor, combiners: Tensor, weights: Tensor) -> Tensor:
    """The soundings [..., T, R] of channels `h` [..., N, S], without noise."""
    at_antennas = torch.einsum("...ns,tns->...tn", h, weights.to(h))
    return torch.einsum("...tn,tnr->...tr", at_antennas, combiners.to(h))


def coupled_combiners(combiners: Tensor, weights: Tensor, array: AntennaArray) -> Tensor:
    """What the signal passes in a passive `array`: 2 (I + R)⁻¹, and then the combiners."""
    overlap = array.overlap(weights.to(combiners.dtype if weights.is_complex() else combiners.real))
    return 2 * admittance(overlap).to(combiners) @ combiners


def receive_pilots(
    h: Tensor,
    combiners: Tensor,
    weights: Tensor,
    noise: float | Tensor,
    generator: torch.Generator | None = None,
    *,
    coupled: AntennaArray | None = None,
) -> Tensor:
    """The despread pilots that a station receives.

    Args:
        h: The channel [..., K, M, N, S]. A user antenna whose channel is all zero does not exist,
            and gets exact zeros.
        combiners: The phase shifters of each sounding, [T, N, R].
        weights: The pattern weights of each sounding, [T, N, S].
        noise: The variance of z, in the units of |h|²: a number, or one for each user, [..., K].
        generator: Draws the noise, on the CPU.
        coupled: The array, if its elements are coupled as in `coupling="passive"`.

    Returns:
        y [..., K, M, T, R], differentiable in `h`, `combiners` and `weights`.
    """
    combiners = combiners.to(h)
    through = combiners if coupled is None else coupled_combiners(combiners, weights, coupled)
    shape = (*h.shape[:-2], *combiners.shape[:2])
    z = torch.randn(shape, dtype=torch.complex128, generator=generator, device="cpu").to(h)
    deviation = torch.as_tensor(noise, dtype=h.real.dtype, device=h.device).sqrt()
    exists = (h != 0).flatten(-2).any(-1)
    z = z * (deviation[..., None] * exists)[..., None, None]
    return measure(h, through, weights) + torch.einsum("...tn,tnr->...tr", z, combiners)
