"""The figures by which engineers know a pattern."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.patterns.sphere import mean_square, on_cpu, spherical_angles, unit_vectors

_HALF = math.sqrt(0.5)
# Unit vectors (E_θ, E_φ). Each even entry is orthogonal to the next. Hands are the IEEE's.
POLARIZATIONS = {
    "V": (1, 0),
    "H": (0, 1),
    "+45": (_HALF, _HALF),
    "-45": (_HALF, -_HALF),
    "RHCP": (_HALF, -1j * _HALF),
    "LHCP": (_HALF, 1j * _HALF),
}


@dataclass(frozen=True)
class StateSummary:
    """One state's peak, half-power widths and mean square over the sphere.

    The widths lie along the two great circles through the peak. One is None where the power never
    falls to half. `polarization` is the one of `POLARIZATIONS` that holds most of the peak's power.
    The co- and cross-polar gains and the co-polar phase are those at the peak; `cross_dbi` is None
    where there is no cross-polar field.
    """

    peak_dbi: float
    theta_deg: float
    phi_deg: float
    horizontal_width_deg: float | None
    vertical_width_deg: float | None
    efficiency: float
    polarization: str = "V"
    co_dbi: float | None = None
    cross_dbi: float | None = None
    phase_deg: float = 0.0


def co_and_cross(field: Tensor, polarizations: Sequence[str]) -> Tensor:
    """Fields [..., S, 2] as their co- and cross-polar parts, each state in its own polarisation."""
    names, vectors = list(POLARIZATIONS), list(POLARIZATIONS.values())
    bases = [(vectors[index], vectors[index ^ 1]) for index in map(names.index, polarizations)]
    return (field.new_tensor(bases).conj() * field[..., None, :]).sum(-1)


@on_cpu
@torch.no_grad()
def summarize(pattern: Pattern) -> list[StateSummary]:
    """The peak, widths, efficiency and polarisation of each state of `pattern`.

    Peaks are found on a 1° grid, and then to 0.1°.

    Example:
        >>> from trihybrid_torch.patterns import TR38901
        >>> (element,) = summarize(TR38901())
        >>> round(element.horizontal_width_deg), element.polarization
        (65, 'V')
    """
    summaries = []
    efficiencies = mean_square(pattern).tolist()
    steps = 1440 if len(pattern) <= 256 else 360  # The cuts take most of the time.
    turn = torch.linspace(0, 2 * math.pi, steps + 1, dtype=torch.float64)[:, None]
    for state, start in enumerate(_coarse_peaks(pattern)):
        alone = pattern.select(state)
        peak = _fine_peak(alone, start)
        circles = turn.cos() * peak + turn.sin() * _tangents(peak)[:, None]
        horizontal, vertical = _power(alone, circles)[..., 0]
        theta, phi = spherical_angles(peak)
        parts = co_and_cross(alone.field(theta, phi)[0], list(POLARIZATIONS))
        best = int(parts[:, 0].abs().argmax())
        co_dbi, cross_dbi = (20 * parts[best].abs().log10()).tolist()
        summaries.append(
            StateSummary(
                peak_dbi=float(10 * horizontal[0].log10()),
                theta_deg=math.degrees(theta),
                phi_deg=math.degrees(phi),
                horizontal_width_deg=_width_deg(horizontal),
                vertical_width_deg=_width_deg(vertical),
                efficiency=efficiencies[state],
                polarization=list(POLARIZATIONS)[best],
                co_dbi=co_dbi,
                cross_dbi=cross_dbi if cross_dbi > co_dbi - 120 else None,  # Below is rounding.
                phase_deg=math.degrees(parts[best, 0].angle()),
            )
        )
    return summaries


def _power(pattern: Pattern, directions: Tensor) -> Tensor:
    return pattern(*spherical_angles(directions)).square()


def _merit(pattern: Pattern, directions: Tensor) -> Tensor:
    """Power, with ties, as round a dipole, broken towards the boresight."""
    return _power(pattern, directions) * (1 + 1e-9 * directions[..., :1])


def _coarse_peaks(pattern: Pattern) -> Tensor:
    """Each state's strongest direction, [S, 3]."""
    angles = torch.arange(-180, 181).double().deg2rad()
    directions = unit_vectors(*torch.cartesian_prod(angles[180:], angles[1:]).T)
    blocks = directions.split(4096)
    best = [_merit(pattern, block).max(0) for block in blocks]
    places = torch.stack([block[top.indices] for block, top in zip(blocks, best, strict=True)])
    winner = torch.stack([top.values for top in best]).argmax(0)
    return places[winner, torch.arange(len(pattern))]


def _fine_peak(pattern: Pattern, start: Tensor) -> Tensor:
    steps = torch.arange(-7, 8).double().deg2rad() / 10
    near = start + torch.cartesian_prod(steps, steps) @ _tangents(start)
    near = near / near.norm(dim=1, keepdim=True)
    return near[_merit(pattern, near)[:, 0].argmax()]


def _tangents(direction: Tensor) -> Tensor:
    """The unit vectors of rising φ and rising θ, [2, 3]."""
    theta, phi = spherical_angles(direction)
    down = unit_vectors(theta + math.pi / 2, phi)
    return torch.stack([torch.linalg.cross(direction, down), down])


def _width_deg(power: Tensor) -> float | None:
    """The half-power width in a circle of samples that starts and ends at the peak."""
    half, steps = power[0] / 2, 0.0
    if not (power < half).any():
        return None
    for side in power, power.flip(0):
        below = int((side < half).int().argmax())
        steps += below - float((half - side[below]) / (side[below - 1] - side[below]))
    return steps * 360 / (len(power) - 1)
