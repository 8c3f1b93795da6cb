"""An antenna with all its ports open to view: their fields and S-parameters at one frequency."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import Pattern, components
from trihybrid_torch.patterns.sphere import on_cpu, quadrature_blocks

# The ports' phases take π rings of quadrature for each wavelength of the antenna's width, and
# their own detail takes this many more.
SPARE_RINGS = 16
MOST_WIDTH = 200
# Made lossless, no combination of ports may radiate more than it accepts by this share of the
# power fed in. The errors of a good simulation stay below it.
LOSSLESS_SLACK = 0.02


@dataclass(frozen=True, eq=False)
class Multiport:
    """P ports at one frequency.

    Attributes:
        fields: As its P states, the field with each port driven and all others matched. All refer
            to one origin, and |e|² is the gain over the power fed in.
        s: The S-parameters, [P, P].
        reference_ohm: The resistance that each port refers to, [P].
        centres: About where each port radiates from, [P, 3] in wavelengths.
        lossless: Whether it is known to radiate all that it accepts, which spares an integral.
    """

    fields: Pattern
    s: Tensor
    reference_ohm: Tensor
    centres: Tensor
    lossless: bool = False

    @property
    def accepted(self) -> Tensor:
        """I − Sᴴ S: the waves a leave the power aᴴ (I − Sᴴ S) a in the antenna."""
        return torch.eye(len(self.s), device="cpu") - self.s.mH @ self.s

    @cached_property
    @on_cpu
    @torch.no_grad()
    def overlap(self) -> Tensor:
        """R[p, q], the mean of conj(e_p) · e_q over the sphere: the waves a radiate aᴴ R a."""
        if self.lossless:
            return self.accepted
        width = float((self.centres.amax(0) - self.centres.amin(0)).norm())
        if width > MOST_WIDTH:
            raise InputError(
                f"The array is {width:.0f} wavelengths wide, and a network may have {MOST_WIDTH}. "
                "Check the frequency, and that the ports' positions are in metres."
            )
        total = torch.zeros_like(self.s)
        for theta, phi, area in quadrature_blocks(math.ceil(math.pi * width) + SPARE_RINGS):
            scale = (area / (4 * math.pi)).sqrt()[:, None, None]
            samples = (components(self.fields, theta, phi) * scale).mT.flatten(0, 1).to(total)
            total += samples.mH @ samples
        return total

    @property
    def efficiency(self) -> float:
        """The share of the accepted power that is radiated, with the ports driven in turn."""
        return float(self.overlap.trace().real / self.accepted.trace().real)

    @property
    def excess(self) -> float:
        """The most that is radiated beyond what is accepted, as a share of the power fed in."""
        return float(torch.linalg.eigvalsh(self.overlap - self.accepted).max())

    def with_efficiency(self, efficiency: float) -> "Multiport":
        """All fields times one factor, for this `efficiency`, or for the most that S allows."""
        values, vectors = torch.linalg.eigh(self.accepted)
        whitening = vectors * (values.clamp_min(0) + LOSSLESS_SLACK).rsqrt()
        most = 1 / float(torch.linalg.eigvalsh(whitening.mH @ self.overlap @ whitening).max())
        return self.amplified(min(efficiency / self.efficiency, most))

    def amplified(self, power_gain: float) -> "Multiport":
        """All fields times the root of `power_gain`."""
        weights = math.sqrt(power_gain) * torch.eye(len(self.s), dtype=torch.float64, device="cpu")
        result = Multiport(self.fields.combine(weights), self.s, self.reference_ohm, self.centres)
        vars(result)["overlap"] = power_gain * self.overlap  # It need not be integrated again.
        return result
