"""The Cramér–Rao bound of a target's direction.

The station hears the echo on each of its antennas, through the patterns that it sends with. With
the target's row a_p(θ, φ) in each polarisation p, the symbols x and an unknown complex gain α,

    y = α Σ_p a_pᵀ (a_p F) x + noise

Each target is taken alone, as if range or Doppler told the echoes apart.
"""

import math

import torch
from torch import Tensor

from trihybrid_torch.precoding.tensors import TINY, energy

# The step of the central differences, in radians.
STEP = 1e-5
# A direction, and its neighbours on both sides in θ and then in φ.
STENCIL = ((0, 0), (STEP, 0), (-STEP, 0), (0, STEP), (0, -STEP))
# The bound on an angle that the echo says nothing about, in degrees.
UNKNOWN_DEG = 180.0
# Information below this share of the total is rounding.
ROUNDING = 1e-12


def direction_bounds_deg(rows: Tensor, f: Tensor, snr: float) -> Tensor:
    """The least standard deviations of unbiased estimates of θ and of φ, [..., T, 2].

    Args:
        rows: The targets' rows at the directions of the `STENCIL`, [..., 5, T, polarisations, N].
        f: The precoder in √mW, [..., N, D].
        snr: |α|² times the number of symbols, over the noise in mW.
    """
    echoes = (rows.mT @ (rows @ f[..., None, None, :, :])).flatten(-2)
    centre, *neighbours = echoes.unbind(-3)
    sides = torch.stack(neighbours, -2)
    slopes = (sides[..., 0::2, :] - sides[..., 1::2, :]) / (2 * STEP)

    # What a change of α could explain as well carries no information on the direction.
    unit = (centre / energy(centre, -1).sqrt().clamp_min(TINY)[..., None])[..., None, :]
    slopes = slopes - (slopes @ unit.mH) * unit
    information = 2 * snr * (slopes @ slopes.mH).real
    own = information.diagonal(dim1=-2, dim2=-1)
    other = own.flip(-1) + ROUNDING * own.sum(-1, keepdim=True)
    left = own - information[..., 0, 1, None].square() / other.clamp_min(TINY)
    left = left - 2 * ROUNDING * own.sum(-1, keepdim=True)
    return left.clamp_min(math.radians(UNKNOWN_DEG) ** -2).rsqrt().rad2deg()
