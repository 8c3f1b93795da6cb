"""Model II with G ≥ 0 on the whole sphere, in place of a fixed isotropic share.

A pattern is kept as G = |p|², where the complex field p has half the degree. So it is non-negative
everywhere by construction, and not only on a grid.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch import checks, patterns
from trihybrid_torch.precoding.antennas.harmonics import HarmonicSphere
from trihybrid_torch.precoding.compiled_forms import AntennaForm
from trihybrid_torch.precoding.tensors import TINY, energy, plain_torch, rescale

MAX_DEGREE = 16
# Gradient steps with momentum on ‖|p|² − goal‖²; the step is relative to the goal's peak.
STEPS, STEP_SIZE, MOMENTUM = 32, 0.7, 0.7


class Cone(NamedTuple):
    """Maps between T harmonics, J field coefficients and Q nodes that integrate G² exactly."""

    harmonics_to_nodes: Tensor
    nodes_to_harmonics: Tensor
    field_to_nodes: Tensor
    nodes_to_field: Tensor
    first_phase: Tensor


@cache
@plain_torch()
def _cone(degree: int) -> Cone:
    theta, phi, area = patterns.sphere_quadrature(degree + 1)
    field = patterns.Harmonics(degree // 2)(theta, phi).to(torch.complex128)
    if degree % 2:
        # The squares and product of this spinor's components have degree one.
        spinor = (theta / 2).cos(), (theta / 2).sin() * torch.exp(1j * phi)
        field = torch.cat([field * part[:, None] for part in spinor], -1)
    root = area.sqrt()[:, None]
    basis, values, _ = torch.linalg.svd(field * root, full_matrices=False)
    basis = basis[:, values > 1e-8]
    gains = patterns.Harmonics(degree)(theta, phi)
    # A real field would stay real. Any smooth phase that is not constant will do.
    phase = torch.exp(1j * (theta.sin() * phi.sin() + 0.6 * theta.cos()))
    return Cone(
        gains.T, gains * area[:, None], (basis / root).T, (basis * root).conj(), phase[None]
    )


def cone(count: int, like: Tensor) -> Cone:
    """The maps for `count` harmonics, complex, in the precision and on the device of `like`."""
    dtype = torch.promote_types(like.dtype, torch.complex64)
    maps = _cone(math.isqrt(count) - 1)
    return Cone(*(x.to(like.device, dtype).resolve_conj().contiguous() for x in maps))


@dataclass(frozen=True)
class Nonnegative(HarmonicSphere):
    """Harmonic coefficients with ‖w‖² = 4π whose pattern is nowhere negative."""

    own_settings = ()

    def check_slices(self, count: int) -> None:
        super().check_slices(count)
        degree = math.isqrt(count) - 1
        checks.whole_number("the degree of non-negative harmonics", degree, 1, MAX_DEGREE)

    def compiled_form(self) -> AntennaForm:
        return AntennaForm(sphere_steps=self.gradient_steps, nonnegative=True)

    def nearest(self, direction: Tensor, weights: Tensor | None = None) -> Tensor:
        """A non-negative pattern close to `direction` [..., S], or `weights` if that is closer."""
        if weights is None:
            weights = torch.zeros_like(direction)
            weights[..., 0] = math.sqrt(4 * math.pi)
        maps = cone(direction.shape[-1], direction)
        goal = direction @ maps.harmonics_to_nodes.real
        goal = goal / goal.abs().amax(-1, keepdim=True).clamp_min(TINY)
        field = (goal.clamp_min(0).sqrt() * maps.first_phase[0]) @ maps.nodes_to_field
        velocity = torch.zeros_like(field)
        for _ in range(STEPS):
            values = field @ maps.field_to_nodes
            slope = ((goal - values.abs().square()) * values) @ maps.nodes_to_field
            velocity = MOMENTUM * velocity + STEP_SIZE * slope
            field = field + velocity
        pattern = (
            energy((field @ maps.field_to_nodes)[..., None], -1) @ maps.nodes_to_harmonics.real
        )
        pattern = rescale(pattern, math.sqrt(4 * math.pi), weights)
        return pattern.where(((pattern - weights) * direction).sum(-1, keepdim=True) > 0, weights)

    def exact(self, weights: Tensor) -> Tensor:
        return rescale(weights, math.sqrt(4 * math.pi), torch.ones_like(weights))

    def movable(self, x: Tensor) -> Tensor:
        return x

    def violation(self, weights: Tensor) -> Tensor:
        """Also a tenth of the deepest negative gain, on a grid of eight nodes to a ripple."""
        lowest = (weights.real @ _fine_grid(weights.shape[-1]).to(weights.real)).amin(-1)
        return super().violation(weights).maximum(-lowest / 10)


@cache
@plain_torch()
def _fine_grid(count: int) -> Tensor:
    degree = math.isqrt(count) - 1
    return patterns.Harmonics(degree)(*patterns.sphere_quadrature(4 * degree)[:2]).T
