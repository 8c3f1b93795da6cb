"""The waveguides of a dynamic metasurface, which turn an array's elements into feeds."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels.equation import channel_matrix
from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.channels.ports import fit_array
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import ElementPatterns, Pattern
from trihybrid_torch.patterns.base import FieldPattern, components
from trihybrid_torch.patterns.sphere import unit_vectors
from trihybrid_torch.precision import without_autocast


@dataclass(frozen=True)
class Waveguides:
    """Each waveguide is fed at one element, and runs through the next ones in the array's order.

    An element at the distance d along it gets exp(−d (α + jβ)) of the feed's signal.

    Attributes:
        elements: On each waveguide.
        attenuation_per_m: α, in nepers.
        refractive_index: β over the wavenumber of free space.
    """

    elements: int = 5
    attenuation_per_m: float = 0.6
    refractive_index: float = 2.5

    def __post_init__(self) -> None:
        checks.whole_number("antenna.elements", self.elements, 1, 4096)
        checks.number("antenna.attenuation_per_m", self.attenuation_per_m, 0, 1e4)
        checks.number("antenna.refractive_index", self.refractive_index, 0, 100)

    @without_autocast()
    def channel(
        self,
        rays: Rays,
        pattern: Pattern | ElementPatterns,
        user_pattern: Pattern | ElementPatterns | None = None,
        *,
        polarization: str = "single",
        **options: Any,
    ) -> Tensor:
        """h [..., K, M, feeds, elements] for `antenna="dma"`.

        Args:
            rays: The paths from all the elements, [..., K].
            pattern: The one pattern that each element has.
            user_pattern, polarization, options: As in `channel_matrix`.
        """
        rays, pattern, positions_m = self._fitted(rays, pattern, polarization)
        h = channel_matrix(rays, pattern, user_pattern, **options)[..., 0]
        frequency_hz = positions_m.new_tensor(rays.frequency_hz)
        if (offsets_hz := options.get("subcarriers_hz")) is not None:
            axes = 4 + bool(options.get("user_states"))
            offsets_hz = torch.as_tensor(offsets_hz, dtype=torch.float64, device="cpu")
            frequency_hz = frequency_hz + offsets_hz.view(-1, *[1] * axes)
        return h.unflatten(-1, positions_m.shape[:2]) * self._gains(positions_m, frequency_hz).to(h)

    def feeds(
        self, rays: Rays, pattern: Pattern | ElementPatterns, polarization: str = "single"
    ) -> tuple[Rays, Pattern | ElementPatterns]:
        """The rays and patterns of the feeds at the carrier, for `antenna_array` and the plots.

        Args:
            rays, pattern, polarization: As in `channel`.

        Returns:
            Rays with one antenna for each feed, and patterns with one state for each of its
            elements.
        """
        rays, pattern, positions_m = self._fitted(rays, pattern, polarization)
        gains = self._gains(positions_m, positions_m.new_tensor(rays.frequency_hz))
        offsets = (positions_m - positions_m[:, :1]) * (rays.frequency_hz / SPEED_OF_LIGHT_M_S)
        rays = rays.with_elements("tx", positions_m[:, 0])
        if isinstance(pattern, Pattern) and torch.allclose(offsets, offsets[:1], atol=1e-4):
            return rays, _Feed([pattern], offsets[0], gains[0])
        own = [pattern] * gains.numel() if isinstance(pattern, Pattern) else list(pattern.patterns)
        feeds = [
            _Feed(own[n * self.elements : (n + 1) * self.elements], offsets[n], gains[n])
            for n in range(len(gains))
        ]
        return rays, ElementPatterns(feeds, embedded=False)

    def _fitted(
        self, rays: Rays, pattern: Pattern | ElementPatterns, polarization: str
    ) -> tuple[Rays, Pattern | ElementPatterns, Tensor]:
        """The rays and patterns of every port, and their positions [feeds, elements, 3]."""
        if len(pattern) != 1:
            raise InputError(
                f"A metasurface's element has one pattern, not {len(pattern)}: select one state."
            )
        if rays.tx_elements_m is None:
            raise InputError(
                "antenna=dma needs the elements' positions, and these rays do not give them: add "
                "tx_elements_m."
            )
        if (count := rays.antennas[1]) % self.elements:
            raise InputError(
                f"The array's {count} elements do not fill waveguides of {self.elements}: set "
                f"antenna.elements to a divisor of {count}, such as the length of a column."
            )
        rays, pattern = fit_array(rays, "tx", pattern, polarization)
        assert rays.tx_elements_m is not None
        return rays, pattern, rays.tx_elements_m.to("cpu", torch.float64).view(-1, self.elements, 3)

    def _gains(self, positions_m: Tensor, frequency_hz: Tensor) -> Tensor:
        along_m = positions_m.diff(dim=1, prepend=positions_m[:, :1]).norm(dim=-1).cumsum(-1)
        beta = 2 * math.pi * self.refractive_index * frequency_hz / SPEED_OF_LIGHT_M_S
        return torch.exp(-along_m * (self.attenuation_per_m + 1j * beta))


class _Feed(FieldPattern):
    """The field of each element of a waveguide, with its phase referred to the feed."""

    def __init__(self, patterns: list[Pattern], offsets: Tensor, gains: Tensor) -> None:
        alike = len(set(map(id, patterns))) == 1
        self._elements = patterns[0] if alike else ElementPatterns(patterns).as_states(None)
        self._offsets, self._gains = offsets, gains
        self.width_wavelengths = float(offsets.norm(dim=-1).max())

    def __len__(self) -> int:
        return len(self._gains)

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        lead = torch.exp(2j * math.pi * (unit_vectors(theta, phi) @ self._offsets.to(theta).T))
        return components(self._elements, theta, phi) * (lead * self._gains.to(lead))[..., None]
