"""Patterns given as numbers on a θ–φ grid."""

import math

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import Pattern

_TURN = 2 * math.pi


class SampledPattern(Pattern):
    """Field gains on a grid, interpolated bilinearly in θ and φ, and used as given.

    Args:
        theta: rising zenith angles [A] in radians. Beyond the ends, the nearest row holds.
        phi: rising azimuths [B] in radians that span less than a turn. The last joins the first.
        gains: [A, B, S], or [A, B] for one state.
    """

    def __init__(self, theta: Tensor, phi: Tensor, gains: Tensor) -> None:
        self.theta = torch.as_tensor(theta, dtype=torch.float64).contiguous()
        self.phi = torch.as_tensor(phi, dtype=torch.float64).contiguous()
        self.gains = torch.atleast_3d(torch.as_tensor(gains)).contiguous()
        _check_grid(self.theta, self.phi, self.gains)
        self._tables: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __len__(self) -> int:
        return self.gains.shape[-1]

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        width = len(self.phi)
        azimuths = torch.cat([self.phi - self.phi[0], self.phi.new_tensor([_TURN])])
        row, down = _locate(self.theta.to(theta), theta)
        left, across = _locate(azimuths.to(phi), torch.remainder(phi - float(self.phi[0]), _TURN))
        top, right = row * width, (left + 1) % width
        corners = [top + left, top + right, top + width + left, top + width + right]
        up, back = 1 - down, 1 - across
        shares = [up * back, up * across, down * back, down * across]
        return torch.nn.functional.embedding_bag(
            torch.stack(corners, dim=1),
            self._table(theta),
            per_sample_weights=torch.stack(shares, dim=1),
            mode="sum",
        )

    def _table(self, like: Tensor) -> Tensor:
        """The gains as [A B, S], converted only once for each device and dtype."""
        key = like.device, like.dtype
        if key not in self._tables:
            self._tables[key] = self.gains.flatten(0, 1).to(like)
        return self._tables[key]


def _locate(knots: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The interval that holds each point, and how far along it the point lies."""
    index = torch.searchsorted(knots[1:-1], points.contiguous(), right=True)
    return index, ((points - knots[index]) / knots.diff()[index]).clamp(0, 1)


def _check_grid(theta: Tensor, phi: Tensor, gains: Tensor) -> None:
    if gains.ndim != 3 or (theta.shape, phi.shape) != (gains.shape[:1], gains.shape[1:2]):
        raise InputError(
            f"gains of shape {list(gains.shape)} do not go with theta {list(theta.shape)} and "
            f"phi {list(phi.shape)}. Give gains [A, B, S] for theta [A] and phi [B]."
        )
    if len(theta) < 2 or not (theta.diff() > 0).all() or theta[0] < 0 or theta[-1] > math.pi + 1e-6:
        raise InputError("theta must hold two or more rising angles from 0 to π, in radians.")
    if len(phi) < 1 or not (phi.diff() > 0).all() or not phi[-1] - phi[0] < _TURN:
        raise InputError("phi must rise and span less than 2π, in radians, with no repeated seam.")
    if gains.is_complex() or not gains.numel() or not gains.isfinite().all():
        raise InputError("gains must be real and finite. Give the magnitude of the field gain.")
