"""The sampled fields of a whole array's ports, interpolated well enough to keep a null.

Seen from the array's origin, the phase of a port 4 wavelengths away turns by 2 radians in 5°, which
no straight line follows. So each port's phase is referred to the point that it radiates from, the
smooth rest is interpolated by polynomials, and the phase is put back exactly.

A driven port also makes far neighbours radiate. In an antenna of wires they stop if their ports are
open, and in one of patches or slots if they are shorted. So the fields of unit currents and of unit
voltages are tried beside those of unit waves, and the smoothest are interpolated.
"""

import math
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.patterns.base import FieldPattern, Pattern
from trihybrid_torch.patterns.phase_centres import find_centres, refined_centres
from trihybrid_torch.patterns.sphere import (
    on_cpu,
    plane_wave,
    sphere_quadrature,
    spherical_angles,
    tangent_vectors,
    unit_vectors,
)

# The samples along each angle that a polynomial passes through.
STENCIL = 8
# An excitation is not tried if the way to it and back would amplify rounding by more than this.
WORST_CONDITION = 1e3
# Fields without a grid of their own are sampled in these steps.
SURVEY_STEP_DEG = 5


class FileGrid(NamedTuple):
    """Where a file has its samples.

    Attributes:
        theta, phi: Rising angles in radians, in the file's frame.
        axes: A direction in the array's frame times this [3, 3] is one in the file's.
    """

    theta: Tensor
    phi: Tensor
    axes: Tensor


class Excitation(Enum):
    """What is made 1 at one port and 0 at all others. Its value is the sign in (I ± S) a."""

    WAVE = 0
    CURRENT = -1
    VOLTAGE = 1

    def of_waves(self, s: Tensor) -> Tensor:
        """The matrix from the incident waves a to these excitations."""
        return torch.eye(len(s), device="cpu") + self.value * s


class Interpolation(NamedTuple):
    """The ports' fields in all directions.

    Attributes:
        fields: Those of unit waves.
        excitation: The one whose fields are the smoothest.
        centres: The points that those radiate from, [P, 3] in wavelengths.
        error: An estimate of the relative rms error between the samples.
    """

    fields: Pattern
    excitation: Excitation
    centres: Tensor
    error: float


@on_cpu
@torch.no_grad()
def interpolated(
    ports: Pattern, grid: FileGrid, s: Tensor, positions: Tensor | None = None
) -> Interpolation:
    """The P states of `ports` as they are on the `grid`, for ports whose S-parameters are `s`.

    Args:
        positions: Of the ports, [P, 3] in wavelengths, if they are known.
    """
    directions = _even_directions(grid)
    # Cartesian components, since θ̂ and φ̂ jump at the poles. [rows, columns, P, 3]
    of_waves = torch.stack([_cartesian(ports, ring) for ring in directions])
    guesses = find_centres(of_waves, directions) if positions is None else positions
    found: list[Interpolation] = []
    for excitation in Excitation:
        drive = excitation.of_waves(s)
        if torch.linalg.cond(drive) > WORST_CONDITION:
            continue
        table = torch.linalg.inv(drive).T.to(of_waves) @ of_waves
        centres = refined_centres(table, directions, guesses)
        fields = _PortFields(table, grid, centres, drive)
        found.append(Interpolation(fields, excitation, centres, fields.error()))
        found = [min(found, key=lambda each: each.error)]
    # Where no excitation stays near its port, the middle of the array is the best reference.
    best = found[0]
    middle = (best.centres.amax(0) + best.centres.amin(0)) / 2
    shared = _PortFields(of_waves, grid, middle.expand(len(s), -1), Excitation.WAVE.of_waves(s))
    error = shared.error()
    return best._replace(fields=shared, error=error) if error < best.error else best


class _PortFields(FieldPattern):
    """Fields from a `table` on `_even_directions`, whose phases turn about the `centres`.

    A unit wave into port p has the field Σ_q table_q drive[q, p].
    """

    def __init__(self, table: Tensor, grid: FileGrid, centres: Tensor, drive: Tensor) -> None:
        self._axes, self._first_phi = grid.axes, float(grid.phi[0])
        self._rows, self._columns = table.shape[:2]
        self._centres, self._drive = centres, drive
        table = table * plane_wave(_even_directions(grid), -centres).to(table)[..., None]
        self._table = torch.view_as_real(table).flatten(2).flatten(0, 1)

    def __len__(self) -> int:
        return len(self._centres)

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        return self._interpolated(theta, phi, STENCIL)

    def error(self) -> float:
        """An estimate of the relative rms error between the samples, from a lower degree."""
        theta, phi, area = sphere_quadrature(12)
        field, rough = (self._interpolated(theta, phi, size) for size in (STENCIL, STENCIL - 2))
        error, level = (area @ x.abs().square().sum((1, 2)) for x in (field - rough, field))
        return math.sqrt(error / level)

    def _interpolated(self, theta: Tensor, phi: Tensor, stencil: int) -> Tensor:
        directions = unit_vectors(theta, phi)
        own_theta, own_phi = spherical_angles(directions @ self._axes.to(theta))
        last_row = self._rows - 1
        rows, row_shares = _lagrange(own_theta * last_row / math.pi, stencil)
        # Past a pole, the rows go on at the opposite azimuth.
        rows = rows.remainder(2 * last_row)
        past_pole = rows > last_row
        rows = rows.where(~past_pole, 2 * last_row - rows)
        turns = (own_phi[:, None] - self._first_phi) / (2 * math.pi) + past_pole / 2
        columns, column_shares = _lagrange(turns * self._columns, stencil)

        samples = (rows[..., None] * self._columns + columns % self._columns).flatten(1)
        shares = (row_shares[..., None] * column_shares).flatten(1).float()
        parts = torch.nn.functional.embedding_bag(
            samples, self._table.to(theta.device), per_sample_weights=shares, mode="sum"
        )
        vectors = torch.view_as_complex(parts.to(theta).view(len(theta), -1, 3, 2))
        field = vectors @ tangent_vectors(theta, phi).mT.to(vectors)
        field = field * plane_wave(directions, self._centres)[..., None]
        return (field.mT @ self._drive.to(field)).mT


@on_cpu
@torch.no_grad()
def centres_of(ports: Pattern) -> Tensor:
    """The points [P, 3] that fields seem to come from, if they are known in every direction."""
    angles = torch.arange(0, 360, SURVEY_STEP_DEG, dtype=torch.float64).deg2rad()
    directions = _even_directions(FileGrid(angles, angles, torch.eye(3, dtype=torch.float64)))
    return find_centres(torch.stack([_cartesian(ports, ring) for ring in directions]), directions)


def _even_directions(grid: FileGrid) -> Tensor:
    """The whole sphere in the usual steps of a `grid`, as [rows, columns, 3]."""
    theta = torch.linspace(0, math.pi, _steps(grid.theta, math.pi) + 1, dtype=torch.float64)
    columns = _steps(grid.phi, 2 * math.pi)
    phi = grid.phi[0] + torch.arange(columns, dtype=torch.float64) * 2 * math.pi / columns
    return unit_vectors(*torch.meshgrid(theta, phi, indexing="ij")) @ grid.axes.T


def _steps(angles: Tensor, span: float) -> int:
    """How many of the usual steps between these `angles` fill the `span`."""
    return max(round(span / float(angles.diff().median())), 2) if len(angles) > 1 else 4


def _cartesian(ports: Pattern, directions: Tensor) -> Tensor:
    angles = spherical_angles(directions)
    field = ports.field(*angles)
    return (field @ tangent_vectors(*angles).to(field)).to(torch.complex64)


def _lagrange(places: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` whole numbers round each of the `places`, and their weights, [..., count]."""
    offsets = torch.arange(count, device=places.device)
    first = places.detach().floor().long() - (count // 2 - 1)
    distances = (places - first)[..., None] - offsets
    is_own = offsets[:, None] == offsets
    gaps = (offsets[:, None] - offsets).masked_fill(is_own, 1)
    weights = (distances[..., None, :] / gaps).masked_fill(is_own, 1).prod(-1)
    return first[..., None] + offsets, weights
