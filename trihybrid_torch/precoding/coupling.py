"""An array that conserves energy.

The paper adds the elements' fields as if each stood alone. They then radiate tr(Fᴴ R F), where R
is the overlap of their fields, and that can exceed ‖F‖². The passive array takes R for its
resistance matrix, with the reactances tuned out and each source matched to a lone element. Its
currents are 2 (I + R)⁻¹ F, and an eigenvalue r of R radiates the share 4 r / (1 + r)² ≤ 1.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from trihybrid_torch.patterns.array import AntennaArray


def admittance(overlap: Tensor) -> Tensor:
    """(I + R)⁻¹. A lossy element's resistance includes its loss, so R's diagonal is at least 1."""
    efficiency = overlap.diagonal(dim1=-2, dim2=-1).real
    return torch.linalg.inv(overlap + torch.diag_embed(1 + (1 - efficiency).clamp_min(0)))


def once_if_alike(weights: Tensor) -> Tensor:
    """The first cell's `weights` alone if all cells have them, which spares their integrals."""
    return weights[:1] if not weights.requires_grad and (weights == weights[:1]).all() else weights


@dataclass(frozen=True, eq=False)
class Passive:
    """The coupling of an `array` whose antennas have the `amplitude` limits √P_n, [(B,) N]."""

    array: AntennaArray
    amplitude: Tensor
    # The last weights and their currents, which a solve asks for at each stage.
    _last: list[tuple[object, Tensor, Tensor]] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        self.array.check_overlap_memory()

    def currents(self, weights: Tensor) -> Tensor:
        """2 (I + R)⁻¹ for the patterns of `weights` [B, ..., N, S]."""
        weights, mode = once_if_alike(weights), (weights.dtype, torch.is_grad_enabled())
        for known_mode, known, currents in self._last[:]:
            if known_mode == mode and not weights.requires_grad and torch.equal(known, weights):
                return currents
        currents = 2 * admittance(self.array.overlap(weights))
        if not currents.requires_grad:
            self._last[:] = [(mode, weights.clone(), currents)]
        return currents

    def coupled(self, channel: Tensor, currents: Tensor) -> Tensor:
        """A normalised `channel` [..., K, M, N] from the currents, as one from the sources."""
        amplitude = self.amplitude.to(channel.real)
        return channel @ (currents * (amplitude[..., None, :] / amplitude[..., None])).unsqueeze(-3)
