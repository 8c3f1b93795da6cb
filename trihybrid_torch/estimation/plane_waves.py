"""The channels of plane waves at an array, and what soundings make of them.

A wave from the direction u, in the polarisation p, has the channel e[n, s, p](u) exp(j 2π u · r_n).
Nothing here assumes a lattice, a front half or one pattern for all elements.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation.soundings import Soundings
from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.patterns.array import COARSE_RINGS, Samples
from trihybrid_torch.patterns.sphere import gauss_legendre, on_cpu
from trihybrid_torch.precoding.tensors import energy

# Directions times antennas. A 48 × 48 array at half a wavelength is within it.
MOST_SAMPLES = 2**26
# Temporaries have about this many entries, so that they stay in the cache.
_BLOCK_ENTRIES = 2**17


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """Waves from Q directions in P = 1 or 2 polarisations, in single precision.

    Attributes:
        directions: θ and φ in radians, in the array's frame, [Q, 2].
        samples: The array's fields toward them.
    """

    directions: Tensor
    samples: Samples

    @classmethod
    def toward(cls, array: AntennaArray, directions: Tensor) -> Self:
        """The waves from `directions` [Q, 2]."""
        return cls(directions, array.toward(*directions.float().unbind(-1)))

    @property
    def polarizations(self) -> int:
        """P."""
        return self.samples.fields[0].shape[1]

    def power_gain(self) -> Tensor:
        """The mean power gain of the patterns toward each direction, [Q]."""
        fields = self.samples.fields
        return torch.stack([energy(field, (1, 2)) / field.shape[-1] for field in fields]).mean(0)

    def at_antennas(self, weights: Tensor) -> Tensor:
        """What each antenna receives with the pattern `weights` [T, N, S], as [T N, Q P]."""
        return self.samples.elements(weights).mT.flatten(0, 1)

    def sounded(self, soundings: Soundings) -> Tensor:
        """What the RF chains receive, [T R, Q P]."""
        block = max(_BLOCK_ENTRIES // self.samples.steering.numel(), 1)
        if block >= len(soundings.weights):
            return (self.samples.elements(soundings.weights) @ soundings.combiners).mT.flatten(0, 1)
        blocks = zip(soundings.weights.split(block), soundings.combiners.split(block), strict=True)
        parts = [self.samples.elements(weights) @ combiners for weights, combiners in blocks]
        return torch.cat(parts).mT.flatten(0, 1)

    def channels(self, gains: Tensor) -> Tensor:
        """The channels [..., N, S] that are sums of these waves with `gains` [..., Q P]."""
        steering = self.samples.steering
        rows = gains.to(steering).reshape(-1, len(steering), self.polarizations)
        h = steering.new_empty(len(rows), steering.shape[1], self.samples.fields[0].shape[-1])
        for field, members in zip(self.samples.fields, self.samples.members, strict=True):
            own = steering.index_select(1, members)
            block = max(_BLOCK_ENTRIES // own.numel(), 1)
            for part, out in zip(rows.split(block), h.split(block), strict=True):
                out.index_copy_(1, members, _sum_of_waves(part, own, field))
        return h.unflatten(0, gains.shape[:-1])


def _sum_of_waves(gains: Tensor, steering: Tensor, field: Tensor) -> Tensor:
    """Σ over q and p of gains [B, Q, P], steering [Q, N] and field [Q, P, S], as [B, N, S]."""
    arriving = (gains[..., None] * steering[:, None]).flatten(1, 2)
    field = field.flatten(0, 1).T
    if field.is_complex():
        return (field @ arriving).mT
    planes = field @ torch.view_as_real(arriving).flatten(-2)  # Half the work of a complex product.
    return torch.view_as_complex(planes.unflatten(-1, (-1, 2))).mT


def is_searchable(array: AntennaArray, oversampling: int = 1) -> bool:
    """Whether the `sphere_grid` of this array is within the limit."""
    return 2 * (oversampling * _rings(array)) ** 2 * len(array.positions) <= MOST_SAMPLES


def _rings(array: AntennaArray) -> int:
    spare, least = COARSE_RINGS
    return max(math.ceil(math.pi * array.width_wavelengths) + spare, least)


def sphere_grid(
    array: AntennaArray, device: torch.device, oversampling: int = 1
) -> tuple[PlaneWaves, Tensor]:
    """Waves from all of the sphere, about two to a beam width, and each one's share of it, [Q]."""
    if not is_searchable(array, oversampling):
        raise InputError(
            f"An array of {len(array.positions)} antennas that is {array.width_wavelengths:.0f} "
            "wavelengths wide has too many directions to search. Use a smaller one, or give no "
            "array: the estimate then does without the geometry."
        )
    directions, shares = _even_quadrature(oversampling * _rings(array))
    return PlaneWaves.toward(array, directions.to(device)), shares.to(device)


@cache
@torch.inference_mode(False)
@on_cpu
def _even_quadrature(rings: int) -> tuple[Tensor, Tensor]:
    """Gauss–Legendre rings with fewer azimuths near the poles: directions [Q, 2] and shares [Q].

    The grid is its own mirror image in the y–z plane, so that it favours neither front nor back.
    """
    directions, shares = [], []
    for height, weight in zip(*gauss_legendre(rings, -1, 1), strict=True):
        count = 2 * math.ceil(rings * math.sqrt(1 - height**2)) + 2
        phi = (torch.arange(count, dtype=torch.float64) + 0.5) * (2 * math.pi / count) - math.pi
        directions.append(torch.stack([height.acos().expand(count), phi], -1))
        shares.append((weight / (2 * count)).expand(count))
    return torch.cat(directions), torch.cat(shares)
