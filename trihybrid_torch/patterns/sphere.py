"""Directions on the unit sphere, and integrals over it."""

import math
from collections.abc import Callable, Iterator
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.patterns.base import Pattern

_legendre_rule = cache(np.polynomial.legendre.leggauss)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def on_cpu(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function's new tensors on the CPU, whatever Torch's default device is."""

    @wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with torch.device("cpu"):
            return function(*args, **kwargs)

    return wrapped


def unit_vectors(theta: Tensor, phi: Tensor) -> Tensor:
    """Cartesian directions [..., 3] of zenith angles and azimuths [...]."""
    radius = theta.sin()
    return torch.stack([radius * phi.cos(), radius * phi.sin(), theta.cos()], dim=-1)


def plane_wave(directions: Tensor, points: Tensor) -> Tensor:
    """exp(j 2π u · r), [..., P], for `directions` [..., 3] and `points` [P, 3] in wavelengths."""
    phase = 2 * math.pi * directions @ points.to(directions).T
    return torch.complex(phase.cos(), phase.sin())


def spherical_angles(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The zenith angles in [0, π] and azimuths in [−π, π] of vectors [..., 3]."""
    x, y, z = vectors.unbind(-1)
    return torch.atan2(torch.hypot(x, y), z), torch.atan2(y, x)


def tangent_vectors(theta: Tensor, phi: Tensor) -> Tensor:
    """θ̂ and φ̂ as [..., 2, 3]. A field (E_θ, E_φ) times them is its Cartesian vector."""
    down = torch.stack([theta.cos() * phi.cos(), theta.cos() * phi.sin(), -theta.sin()], -1)
    return torch.stack([down, torch.stack([-phi.sin(), phi.cos(), torch.zeros_like(phi)], -1)], -2)


def rotation(orientation: Tensor) -> Tensor:
    """R = Rz(α) Ry(β) Rx(γ) [..., 3, 3] for radians [..., 3]: its columns are the turned axes."""
    turns = []
    for angle, (i, j) in zip(orientation.unbind(-1), [(0, 1), (2, 0), (1, 2)], strict=True):
        turn = torch.eye(3, dtype=angle.dtype, device=angle.device).repeat(*angle.shape, 1, 1)
        turn[..., i, i] = turn[..., j, j] = angle.cos()
        turn[..., j, i], turn[..., i, j] = angle.sin(), -angle.sin()
        turns.append(turn)
    return turns[0] @ turns[1] @ turns[2]


def gauss_legendre(count: int, low: float, high: float) -> tuple[Tensor, Tensor]:
    """Nodes and weights [count] of Gauss–Legendre quadrature on an interval, in float64."""
    nodes, weights = map(torch.from_numpy, _legendre_rule(count))
    half = (high - low) / 2
    return low + half * (nodes + 1), half * weights


@on_cpu
def sphere_quadrature(rings: int = 128) -> tuple[Tensor, Tensor, Tensor]:
    """Angles θ, φ and solid angles, each [2 rings²] in float64; the solid angles sum to 4π.

    Gauss–Legendre in cos θ and even steps in φ: exact for harmonics of degree below 2 `rings`.
    """
    heights, weights = gauss_legendre(rings, -1, 1)
    azimuths = (torch.arange(2 * rings, dtype=torch.float64) + 0.5) * math.pi / rings - math.pi
    return (
        heights.acos().repeat_interleave(2 * rings),
        azimuths.repeat(rings),
        (weights * math.pi / rings).repeat_interleave(2 * rings),
    )


def quadrature_blocks(rings: int) -> Iterator[tuple[Tensor, ...]]:
    """`sphere_quadrature` in pieces, so that many states never need much memory."""
    return zip(*(part.split(4096) for part in sphere_quadrature(rings)), strict=True)


def mean_square(pattern: Pattern, rings: int = 128) -> Tensor:
    """The mean of G² over the sphere, [S]: the efficiency, which is 1 for a lossless pattern."""
    blocks = quadrature_blocks(rings)
    energies = [area @ pattern(theta, phi).square() for theta, phi, area in blocks]
    return torch.stack(energies).sum(0) / (4 * math.pi)


@on_cpu
def negative_energy_ratio(pattern: Pattern, rings: int = 64) -> Tensor:
    """The share of each state's energy, [S], that lies where its gain is negative.

    Args:
        pattern: S real patterns, such as sums of harmonics.
        rings: Those of the `sphere_quadrature` that integrates them.
    """
    negative, total = torch.zeros(2, len(pattern), dtype=torch.float64)
    for theta, phi, area in quadrature_blocks(rings):
        gains = pattern(theta, phi).detach()
        negative += area @ gains.clamp(max=0).square()
        total += area @ gains.square()
    return negative / total.clamp(min=torch.finfo(total.dtype).tiny)
