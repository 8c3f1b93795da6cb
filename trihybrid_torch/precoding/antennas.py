"""The three antennas: which pattern weights each allows, and its step in the WMMSE sweep.

A step minimises ‖R − (g w) f‖² over one antenna's row f and weights w, for the filtered channel
`gains` g [B, D, S] and the `residual` R [B, D, D] that the other antennas leave.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.precoding.tensors import TINY, energy, norm, rescale


def best_rows(gains: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's Proposition 1: for each column of `gains`, the best row and its cost.

    Returns rows [B, S, D] of at most unit norm, and the changes [B, S] they make to ‖R‖².
    """
    correlation = gains.mH @ residual
    gain_energy = energy(gains, -2)
    step = 1 / torch.maximum(gain_energy, norm(correlation, -1)).clamp_min(TINY)
    cost = energy(correlation, -1) * step * (step * gain_energy - 2)
    return step[..., None] * correlation, cost


def combine(gains: Tensor, weights: Tensor) -> Tensor:
    """g w, as [..., D, 1]."""
    return gains @ weights[..., None].to(gains.dtype)


def one_hot(scores: Tensor) -> Tensor:
    """1 at the largest score along the last axis, else 0."""
    return torch.zeros_like(scores).scatter(-1, scores.argmax(-1, keepdim=True), 1.0)


@dataclass(frozen=True)
class Fixed:
    """One pattern: S = 1 and every weight is 1."""

    def nearest(self, direction: Tensor) -> Tensor:
        """The allowed weights closest to `direction` [..., S]."""
        return torch.ones_like(direction)

    exact = nearest

    def common_weights(self, h: Tensor) -> Tensor:
        """One good pattern for all antennas, [B, S]."""
        return h.real.new_ones(len(h), 1)

    def step(self, gains: Tensor, residual: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The new row [B, D] and weights [B, S]."""
        return best_rows(gains, residual)[0][:, 0], weights

    def respond(self, values: Tensor, weights: Tensor) -> Tensor:
        """Weights [..., S] that raise ‖z w‖, for each pattern's `values` z [..., D, S]."""
        return weights


@dataclass(frozen=True)
class States:
    """Model I: each antenna selects one of S patterns, so its weights are one-hot."""

    def nearest(self, direction: Tensor) -> Tensor:
        """The state of the largest entry."""
        return one_hot(direction)

    exact = nearest

    def common_weights(self, h: Tensor) -> Tensor:
        """The state with the largest geometric mean of the users' energies."""
        energies = energy(h.detach(), (-3, -2))
        return one_hot(energies.clamp_min(TINY).log().sum(-2))

    def step(self, gains: Tensor, residual: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Exhaustive search over the states (Algorithm 1)."""
        rows, cost = best_rows(gains, residual)
        weights = one_hot(-cost.detach())
        return (weights[..., None] * rows).sum(-2), weights

    def respond(self, values: Tensor, weights: Tensor) -> Tensor:
        """The state of the largest value."""
        return one_hot(energy(values.detach(), -2))


@dataclass(frozen=True)
class Harmonics:
    """Model II: spherical harmonic coefficients with ‖w‖² = 4π and w[0]² = 4πρ.

    Attributes:
        rho: The isotropic harmonic's share of the radiated power.
        sphere_steps: Riemannian steps for each antenna in each sweep.
    """

    rho: float = 0.7
    sphere_steps: int = 10

    def nearest(self, direction: Tensor, weights: Tensor | None = None) -> Tensor:
        """The allowed weights closest to `direction` [..., S]; `weights` where that is a tie."""
        radius = math.sqrt(4 * math.pi * (1 - self.rho))
        if weights is None:
            weights = torch.full_like(direction, radius / math.sqrt(direction.shape[-1] - 1))
        isotropic = torch.full_like(direction[..., :1], math.sqrt(4 * math.pi * self.rho))
        return torch.cat([isotropic, rescale(direction[..., 1:], radius, weights[..., 1:])], -1)

    def exact(self, weights: Tensor) -> Tensor:
        """Allowed weights with their rounding errors removed."""
        return self.nearest(weights)

    def common_weights(self, h: Tensor) -> Tensor:
        """The pattern that raises the geometric mean of the energies fastest from isotropic."""
        slope = (h.flatten(2, 3)[..., :1].mH @ h.flatten(2, 3)).real[:, :, 0]
        return self.nearest((slope / slope[..., :1].clamp_min(TINY)).sum(-2))

    def step(self, gains: Tensor, residual: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The best row for the present pattern, then the pattern for that row (Algorithm 2).

        With L a bound on the cost's curvature, L w − ∇ normalised is a step of size
        1 / (L − wᵀ∇) along the Riemannian gradient, retracted. It cannot raise the cost.
        """
        row = best_rows(combine(gains, weights), residual)[0]
        power, goal = energy(row, -1), residual @ row.mH
        curvature = power * energy(gains[..., 1:], (-2, -1))[:, None]
        for _ in range(self.sphere_steps):
            slope = (gains.mH @ (power[..., None] * combine(gains, weights) - goal)).real
            weights = self.nearest(curvature * weights - slope[..., 0], weights)
        return row[:, 0], weights

    def respond(self, values: Tensor, weights: Tensor) -> Tensor:
        """One step of the power method."""
        return self.nearest((values.mH @ combine(values, weights)).real[..., 0], weights)


Antenna = Fixed | States | Harmonics
