"""A dynamic metasurface antenna: each feed drives S resonant elements along a waveguide."""

from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas.base import Antenna, combine
from trihybrid_torch.precoding.tensors import energy, unit_phase

# A feed's best response is sought from its present weights and from this many elements' channels.
STARTS, STEPS = 3, 2


@dataclass(frozen=True)
class Metasurface(Antenna):
    """Lorentzian weights (j + e^{jφ}) / 2, whose amplitude is tied to their phase."""

    name = "dma"
    legend_name = "Metasurface"
    slice_name = "elements"
    one_pattern = True
    on_waveguides = True
    one_element = False
    complex_weights = True
    steers = True

    def nearest(self, direction: Tensor) -> Tensor:
        return (1j + unit_phase(direction - 0.5j)) / 2

    def respond(self, values: Tensor, weights: Tensor) -> Tensor:
        """The power method from several starts, with the global maximum of |aᴴ w| as its step.

        That has each term conj(a_s) e^{jφ_s} in phase with the constant one, j Σ conj(a_s). A
        gradient step would keep the phase of aᴴ w, which the feed's precoder can undo for free.
        """
        stride = -(-values.shape[-1] // STARTS)
        fields = torch.cat([combine(values, weights), values[..., ::stride]], -1)
        for _ in range(STEPS):
            slope = values.mH @ fields
            options = 0.5j * (1 + unit_phase(slope * slope.sum(-2, keepdim=True).conj()))
            fields = values @ options
        best = energy(fields, -2).argmax(-1)[..., None, None]
        return options.take_along_dim(best, -1)[..., 0]
