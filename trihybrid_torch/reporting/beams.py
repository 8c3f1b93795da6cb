"""What an array radiates toward each azimuth."""

from collections.abc import Sequence

import torch
from torch import Tensor

from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.patterns import Pattern
from trihybrid_torch.patterns.base import components
from trihybrid_torch.patterns.sphere import unit_vectors
from trihybrid_torch.precision import without_autocast

ZENITH_STEPS = 91


@without_autocast()
def beam_envelopes(
    precoder: Tensor,
    streams: Sequence[int],
    elements: Pattern,
    positions_m: Tensor,
    frequency_hz: float,
    phi: Tensor,
) -> Tensor:
    """The paper's beampattern max_θ ‖rᵀ(θ, φ) F_k‖ of each user k, as [K, P].

    The elements' fields add with their phases, and the norm takes in both polarisations.

    Args:
        precoder: F, [N, D], with `streams[k]` columns for user k.
        elements: The pattern of each of the N elements, or one for all.
        positions_m: The elements' positions in the array's frame, [N, 3].
        phi: Azimuths in radians, [P].
    """
    precoder = precoder.cpu().to(phi.dtype.to_complex())
    phase_per_unit = positions_m.to(phi) * (2 * torch.pi * frequency_hz / SPEED_OF_LIGHT_M_S)
    peaks = phi.new_zeros(len(streams), len(phi))
    for thetas in torch.linspace(0, torch.pi, ZENITH_STEPS, dtype=phi.dtype).split(8):
        angles = torch.broadcast_tensors(thetas[:, None], phi)
        phase = unit_vectors(*angles) @ phase_per_unit.T
        steering = torch.complex(phase.cos(), phase.sin())
        fields = (components(elements, *angles).movedim(-1, 0) * steering) @ precoder
        by_user = fields.abs().square().sum(0).split(list(streams), -1)
        peaks = peaks.maximum(torch.stack([power.sum(-1).amax(0) for power in by_user]))
    return peaks.sqrt()
