"""Patterns with a single state."""

import math
from functools import cache

import torch
from torch import Tensor

from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.patterns.sphere import sphere_quadrature


class Isotropic(Pattern):
    """A gain of 1 in every direction."""

    def __len__(self) -> int:
        return 1

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        return theta.new_ones(len(theta), 1)


class TR38901(Pattern):
    """The element of 3GPP TR 38.901, Table 7.3-1: 65° half-power widths and a 30 dB floor.

    It is normalised like every other pattern, so it peaks at its directivity, 9.8 dBi, and not at
    the table's 8 dBi.
    """

    def __len__(self) -> int:
        return 1

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        return (_tr38901_peak() * _tr38901_shape(theta, phi))[:, None]


def _tr38901_shape(theta: Tensor, phi: Tensor) -> Tensor:
    azimuth = torch.remainder(phi + math.pi, 2 * math.pi) - math.pi
    loss_db = ((theta - math.pi / 2).square() + azimuth.square()) * (12 / math.radians(65) ** 2)
    return torch.exp(loss_db.clamp(max=30) * (-math.log(10) / 20))


@cache
def _tr38901_peak() -> float:
    theta, phi, area = sphere_quadrature(256)
    return math.sqrt(4 * math.pi / float(area @ _tr38901_shape(theta, phi).square()))
