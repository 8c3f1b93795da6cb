"""The paper's "fictitious" states: Gaussian beams on a grid of directions."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.patterns.sphere import gauss_legendre, on_cpu, unit_vectors

MAX_BEAMS = 4096
_PAPER_SPREAD = 0.8


class GaussianBeams(Pattern):
    """Beams G ∝ exp(−angle² / spread) about `count` centres. The defaults are the paper's.

    The centres lie on ⌊√count⌋ rows of equal θ (the outer index), each spread evenly over φ, ends
    included. If the rows cannot be equally long, the first ones have one beam more.

    Give the full width either where the power or where the magnitude is halved. With neither,
    spread = 0.8, which is 60.3° at half power and 85.3° at half magnitude.

    Args:
        count: S, the number of beams.
        half_power_width_deg, half_magnitude_width_deg: The full width of each. Give at most one.
        theta_range_deg, phi_range_deg: The [least, most] zenith angle and azimuth of the centres.

    Attributes:
        centres: θ and φ of each beam in radians, [S, 2].

    Example:
        >>> beams = GaussianBeams(3, theta_range_deg=(90, 90), phi_range_deg=(-60, 60))
        >>> theta, phi = torch.tensor([90.0, 50.0]).deg2rad()
        >>> int(beams(theta, phi).argmax())  # The strongest beam in this direction.
        2
    """

    @on_cpu
    def __init__(
        self,
        count: int = 64,
        *,
        half_power_width_deg: float | None = None,
        half_magnitude_width_deg: float | None = None,
        theta_range_deg: Sequence[float] = (90, 180),
        phi_range_deg: Sequence[float] = (-90, 90),
    ) -> None:
        self.centres = _grid_deg(
            checks.whole_number("patterns.count", count, 1, MAX_BEAMS),
            checks.interval("patterns.theta_range_deg", theta_range_deg, 0, 180),
            checks.interval("patterns.phi_range_deg", phi_range_deg, -360, 360),
        ).deg2rad()
        self._spread = _spread(half_power_width_deg, half_magnitude_width_deg)
        self._peak = _peak(self._spread)

    def __len__(self) -> int:
        return len(self.centres)

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        axes = unit_vectors(*self.centres.T).T.to(theta)
        angle = (unit_vectors(theta, phi) @ axes).clamp_(-1, 1).acos()
        # The floor keeps narrow beams out of the subnormal numbers, which are very slow.
        exponent = angle.square().mul_(-1 / self._spread).clamp_(min=-40)
        return exponent.add_(math.log(self._peak)).exp_()


def _grid_deg(count: int, theta: tuple[float, float], phi: tuple[float, float]) -> Tensor:
    rows = math.isqrt(count)
    length, longer = divmod(count, rows)
    centres = [
        (zenith, azimuth)
        for row, zenith in enumerate(_steps(*theta, rows))
        for azimuth in _steps(*phi, length + (row < longer))
    ]
    return torch.tensor(centres, dtype=torch.float64)


def _steps(first: float, last: float, count: int) -> list[float]:
    if count == 1:
        return [(first + last) / 2]
    return [first + (last - first) * step / (count - 1) for step in range(count)]


def _spread(half_power_deg: float | None, half_magnitude_deg: float | None) -> float:
    if half_power_deg is not None and half_magnitude_deg is not None:
        raise InputError(
            "patterns.half_power_width_deg and patterns.half_magnitude_width_deg are both set, "
            "but a beam has one width. Set one of them to null."
        )
    if half_power_deg is not None:
        width_deg = math.sqrt(2) * checks.number(
            "patterns.half_power_width_deg", half_power_deg, 1, 360
        )
    elif half_magnitude_deg is not None:
        width_deg = checks.number("patterns.half_magnitude_width_deg", half_magnitude_deg, 1, 360)
    else:
        return _PAPER_SPREAD
    return math.radians(width_deg / 2) ** 2 / math.log(2)


def _peak(spread: float) -> float:
    """The peak gain at which a beam's mean square is 1."""
    angle, weight = gauss_legendre(96, 0, min(math.pi, 5 * math.sqrt(spread)))
    return math.sqrt(2 / float(weight @ (torch.exp(-2 * angle.square() / spread) * angle.sin())))
