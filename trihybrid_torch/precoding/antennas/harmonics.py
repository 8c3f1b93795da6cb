"""Model II: each antenna's pattern is a sum of real spherical harmonics."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Harmonics
from trihybrid_torch.precoding.antennas.base import Antenna, Preferences, combine, no_preferences
from trihybrid_torch.precoding.compiled_forms import AntennaForm
from trihybrid_torch.precoding.tensors import TINY, energy, rescale


@dataclass(frozen=True)
class HarmonicSphere(Antenna):
    """Coefficients with ‖w‖² = 4π and w[0]² = 4πρ, where `rho` is the isotropic share.

    Projecting a gradient step onto this sphere is the Riemannian step with its retraction.
    """

    name = "harmonics"
    legend_name = "Model II"
    slice_name = "harmonics"
    slice_patterns = Harmonics
    own_settings: ClassVar[tuple[str, ...]] = ("rho",)
    rho: float = 0.7
    gradient_steps: int = 10

    def __post_init__(self) -> None:
        if not 0 < checks.number("rho", self.rho, -math.inf, math.inf) <= 1:
            raise InputError(
                f"rho is {self.rho}: the isotropic share must be above 0 and at most 1."
            )

    def check_slices(self, count: int) -> None:
        if count < 4 or math.isqrt(count) ** 2 != count:
            raise InputError(
                f"h has {count} slices, and antenna=harmonics needs (degree + 1)² of them, with a "
                "degree of 1 or more. For a channel with one slice a state, set antenna=states."
            )

    def compiled_form(self) -> AntennaForm:
        return AntennaForm(sphere_steps=self.gradient_steps)

    def nearest(self, direction: Tensor, weights: Tensor | None = None) -> Tensor:
        """The allowed weights closest to `direction` [..., S]; `weights` where that is a tie."""
        radius = math.sqrt(4 * math.pi * (1 - self.rho))
        if weights is None:
            weights = torch.full_like(direction, radius / math.sqrt(direction.shape[-1] - 1))
        isotropic = torch.full_like(direction[..., :1], math.sqrt(4 * math.pi * self.rho))
        return torch.cat([isotropic, rescale(direction[..., 1:], radius, weights[..., 1:])], -1)

    def move(self, weights: Tensor, step: Tensor) -> Tensor:
        return self.nearest(weights + step, weights)

    def movable(self, x: Tensor) -> Tensor:
        return x[..., 1:]

    def tangent(self, weights: Tensor, slope: Tensor) -> Tensor:
        radius, along = self.movable(weights), self.movable(slope)
        share = (along * radius).sum(-1) / energy(radius, -1).clamp_min(TINY)
        constant = slope.shape[-1] - along.shape[-1]
        return torch.nn.functional.pad(along - share[..., None] * radius, (constant, 0))

    def first_weights(self, h: Tensor, preferences: Preferences = no_preferences) -> Tensor:
        """The direction in which the users' energies rise fastest from the isotropic pattern."""
        slope = (h[..., :1].mH @ h).real[:, :, 0]
        isotropic = slope[..., :1].clamp_min(TINY)
        slope = slope / isotropic
        mean = slope.mean(1, keepdim=True)
        agreement = (slope * mean).sum(-1) / energy(mean, -1).clamp_min(TINY)
        shared, own = preferences(agreement[..., None], isotropic).unbind(-1)
        return self.nearest((slope * shared.exp()).mean(1, keepdim=True) + own * slope)

    def respond(self, values: Tensor, weights: Tensor) -> Tensor:
        """One step of the power method."""
        return self.nearest((values.mH @ combine(values, weights)).real[..., 0], weights)
