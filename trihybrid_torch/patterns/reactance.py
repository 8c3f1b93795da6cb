"""The mutual reactances that go with the overlap of the elements' fields.

For two elements a distance d apart along d̂, let g_l be the Legendre coefficients in u · d̂ of the
product of their fields, conj(e_n) · e_m. With the spherical Bessel functions j_l and y_l,

    R[n, m] = Σ_l g_l (−j)^l j_l(k d),    X[n, m] = −Σ_l g_l (−j)^l y_l(k d)

since R + jX has to be a wave that leaves one element for the other. That holds for antennas that
scatter only in their own pattern. The series for X diverges between elements that are large for
their distance, so it ends at l = 2, which is all that a short dipole has.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from trihybrid_torch.patterns.array import AntennaArray
from trihybrid_torch.patterns.spacing import chosen_offsets, moves
from trihybrid_torch.patterns.sphere import sphere_quadrature, unit_vectors
from trihybrid_torch.precision import without_autocast

# The low orders of the patterns need few directions, however wide the array is.
RINGS = 24
# Elements nearer than this, in wavelengths, are ports of one antenna, and have no mutual reactance.
SAME_PLACE = 0.01


@without_autocast()
def mutual_reactance(array: AntennaArray, weights: Tensor) -> Tensor:
    """The Hermitian X [..., N, N] for the patterns of `weights` [..., N, S], in the units of R."""
    theta, phi, area = (x.to(weights.real) for x in sphere_quadrature(RINGS))
    samples = array.toward(theta, phi)
    unsteered = samples._replace(steering=torch.ones_like(samples.steering))
    fields = unsteered.elements(weights)
    polarizations = fields.shape[-2] // len(theta)
    directions, positions = unit_vectors(theta, phi), array.positions.to(theta)
    if moves(array.pattern):  # The series is about each element's own place.
        offsets = chosen_offsets(array.pattern, weights)
        lead = (directions @ offsets.mT).repeat_interleave(polarizations, -2)
        fields, positions = fields * (-2j * math.pi * lead).exp(), positions + offsets
    total = fields.new_zeros(())
    for of_direction, of_pair in _terms(directions, positions):
        shares = (of_direction * area / (4 * math.pi)).repeat_interleave(polarizations)
        total = total + of_pair * (fields.mH @ (shares[:, None] * fields))
    return total


def _terms(directions: Tensor, positions: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """−Σ_l (2l + 1) (−j)^l y_l(k d) P_l(u · d̂), as products of a [Q] and an [N, N] factor."""
    offsets = positions[..., None, :] - positions[..., None, :, :]
    distance = offsets.norm(dim=-1)
    apart = distance > SAME_PLACE
    distance = distance.where(apart, 1)
    axis, kd = offsets / distance[..., None], 2 * math.pi * distance
    y0 = -kd.cos() / kd * apart
    y1 = (y0 - kd.sin() * apart) / kd
    y2 = 3 * y1 / kd - y0

    yield torch.ones_like(directions[:, 0]), -y0 - 5 / 2 * y2
    for i in range(3):
        yield directions[:, i], 3j * y1 * axis[..., i]
    for i, j in combinations_with_replacement(range(3), 2):
        copies = 1 if i == j else 2
        yield (
            directions[:, i] * directions[:, j],
            copies * 15 / 2 * y2 * axis[..., i] * axis[..., j],
        )
