"""Real spherical harmonics: the basis of the paper's Model II."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.patterns.sphere import on_cpu, quadrature_blocks

MAX_DEGREE = 128


class Harmonics(Pattern):
    """The T = (degree + 1)² real harmonics Y_u^q, at index t = u² + u + q.

    They are orthonormal and have no Condon–Shortley sign; q > 0 goes with cos qφ and q < 0 with
    sin |q|φ. So `combine(coefficients)` is lossless where the coefficients' squares sum to 4π.

    Args:
        degree: The highest u.

    Example:
        >>> len(Harmonics(degree=2))
        9
    """

    def __init__(self, degree: int = 6) -> None:
        self.degree = checks.whole_number("the harmonics' degree", degree, 0, MAX_DEGREE)

    def __len__(self) -> int:
        return (self.degree + 1) ** 2

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        turns = torch.arange(1, self.degree + 1, device=phi.device)[:, None] * phi
        cosines, sines = math.sqrt(2) * turns.cos(), math.sqrt(2) * turns.sin()
        rows = []
        for u, legendre in enumerate(_legendre(theta, self.degree)):
            rows += [(legendre[1:] * sines[:u]).flip(0), legendre[:1], legendre[1:] * cosines[:u]]
        return torch.cat(rows).T

    @on_cpu
    def decompose(self, pattern: Pattern) -> Tensor:
        """The coefficients [S, T] of the real gains that a call of `pattern` returns."""
        coefficients = torch.zeros(len(pattern), len(self), dtype=torch.float64)
        for theta, phi, area in quadrature_blocks(max(96, 2 * self.degree)):
            coefficients += (pattern(theta, phi).T * area) @ self(theta, phi)
        return coefficients

    def truncate(self, pattern: Pattern) -> Pattern:
        """`pattern` without its harmonics above this degree, and so without their energy."""
        return self.combine(self.decompose(pattern))


def _legendre(theta: Tensor, degree: int) -> Iterator[Tensor]:
    """N_u^q P_u^q(cos θ) for q = 0 … u as [u + 1, P], for each u up to `degree`.

    The recurrence runs on the normalised functions, which stay of order one at any degree.
    """
    height, radius = theta.cos(), theta.sin()
    previous = theta.new_empty(0, len(theta))
    current = theta.new_full((1, len(theta)), 1 / math.sqrt(4 * math.pi))
    yield current
    for u in range(1, degree + 1):
        q_squared = torch.arange(u, dtype=theta.dtype, device=theta.device).square()[:, None]
        rise = ((4 * u**2 - 1) / (u**2 - q_squared)).sqrt()
        fall = (((u - 1) ** 2 - q_squared[:-1]) / (4 * (u - 1) ** 2 - 1)).sqrt()
        lower = height * current
        lower[:-1] -= fall * previous
        sectoral = math.sqrt(1 + 0.5 / u) * radius * current[-1:]
        previous, current = current, torch.cat([rise * lower, sectoral])
        yield current
