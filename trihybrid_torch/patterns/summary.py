"""The figures by which engineers know a pattern."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.patterns.sphere import mean_square, spherical_angles, unit_vectors

_CUT_STEP_DEG = 0.25


@dataclass(frozen=True)
class StateSummary:
    """One state's peak, half-power widths and mean square over the sphere.

    The widths lie along the two great circles through the peak. One is None where the power never
    falls to half.
    """

    peak_dbi: float
    theta_deg: float
    phi_deg: float
    horizontal_width_deg: float | None
    vertical_width_deg: float | None
    efficiency: float


@torch.no_grad()
def summarize(pattern: Pattern) -> list[StateSummary]:
    """A summary of each state. Peaks are found on a 1° grid, and then to 0.1°."""
    summaries = []
    efficiencies = mean_square(pattern).tolist()
    for state, start in enumerate(_coarse_peaks(pattern)):
        peak = _fine_peak(pattern, state, start)
        turn = torch.arange(0, 360 + _CUT_STEP_DEG, _CUT_STEP_DEG).double().deg2rad()[:, None]
        circles = turn.cos() * peak + turn.sin() * _tangents(peak)[:, None]
        horizontal, vertical = _power(pattern, circles)[..., state]
        theta, phi = spherical_angles(peak)
        summaries.append(
            StateSummary(
                peak_dbi=float(10 * horizontal[0].log10()),
                theta_deg=math.degrees(theta),
                phi_deg=math.degrees(phi),
                horizontal_width_deg=_width_deg(horizontal),
                vertical_width_deg=_width_deg(vertical),
                efficiency=efficiencies[state],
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


def _fine_peak(pattern: Pattern, state: int, start: Tensor) -> Tensor:
    steps = torch.arange(-7, 8).double().deg2rad() / 10
    near = start + torch.cartesian_prod(steps, steps) @ _tangents(start)
    near = near / near.norm(dim=1, keepdim=True)
    return near[_merit(pattern, near)[:, state].argmax()]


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
    return steps * _CUT_STEP_DEG
