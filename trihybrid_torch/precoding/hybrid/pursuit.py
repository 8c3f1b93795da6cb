"""`hybrid=omp`: the orthogonal matching pursuit of El Ayach, Rajagopal, Abu-Surra, Pi and Heath.

Their dictionary holds the steering vectors of the true paths, which h does not tell. So it holds
those of all directions here: the best of a grid is refined until it is on a path.
"""

import math

import torch
from torch import Tensor

from trihybrid_torch.patterns.sphere import sphere_quadrature, unit_vectors
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.hybrid.decomposition import at_power_of, least_squares_baseband
from trihybrid_torch.precoding.tensors import energy, norm

# The rings of the first grid of directions: these many, and more for each wavelength of the
# array's width, up to a limit.
MIN_RINGS = 4
RINGS_PER_WAVELENGTH = 5
MAX_RINGS = 256
# How often the grid about the best direction is made twice as fine.
REFINEMENTS = 12
# The entries of steering vectors that are held at once.
BLOCK_ENTRIES = 2**20
# A guess at the array's layout samples each of its two spatial spectra this many times too finely.
OVERSAMPLING = 8


def matching_pursuit(f: Tensor, analog: AnalogNetwork, positions: Tensor | None) -> Hybrid:
    """One steering vector after another, each the best for what the others leave of `f`.

    Args:
        f: The digital precoder, [B, N, D].
        analog: A fully connected network.
        positions: The antennas', in wavelengths, [N, 3]. If None, a regular array is guessed.

    Returns:
        The fit, at the total power of `f`.
    """
    found = []
    for goal in f.detach():
        layout = _guessed_positions(goal) if positions is None else positions.to(goal.real)
        f_rf, residual = goal[:, :0], goal
        for _ in range(analog.chains):
            f_rf = torch.cat([f_rf, analog.nearest(_best_beam(layout, residual))], 1)
            residual = goal - f_rf @ least_squares_baseband(goal, f_rf)
        found.append(f_rf)
    return at_power_of(f, torch.stack(found))


def _steering(positions: Tensor, directions: Tensor) -> Tensor:
    """The beams [N, X] toward `directions` [X, 3]."""
    phase = -2 * math.pi * positions @ directions.T
    return torch.complex(phase.cos(), phase.sin())


def _best_beam(positions: Tensor, residual: Tensor) -> Tensor:
    """The steering vector [N, 1] that holds most of `residual` [N, D]."""

    def best_of(directions: Tensor) -> Tensor:
        blocks = directions.split(max(BLOCK_ENTRIES // len(positions), 1))
        energies = [energy(residual.mH @ _steering(positions, block), 0) for block in blocks]
        return directions[torch.cat(energies).argmax()]

    width_wavelengths = float(norm(positions.amax(0) - positions.amin(0), 0))
    rings = min(MIN_RINGS + math.ceil(RINGS_PER_WAVELENGTH * width_wavelengths), MAX_RINGS)
    theta, phi = sphere_quadrature(rings)[:2]
    direction = best_of(unit_vectors(theta, phi).to(positions))

    # A small cube of offsets. The first is 0, so that a tie keeps the present direction.
    along_axis = positions.new_tensor([0, -1, -0.5, 0.5, 1])
    offsets = torch.cartesian_prod(along_axis, along_axis, along_axis)
    for refinement in range(1, REFINEMENTS + 1):
        nearby = direction + offsets * (math.pi / rings / 2**refinement)
        direction = best_of(nearby / norm(nearby, -1)[:, None])
    return _steering(positions, direction[None])


def _guessed_positions(f: Tensor) -> Tensor:
    """The positions [N, 3] of the regular array on which `f` [N, D] has the strongest beam.

    They are 1/√2 wavelengths apart, so that any pair of phase slopes belongs to a direction.
    """
    antennas = len(f)

    def strongest_beam(rows: int) -> float:
        size = OVERSAMPLING * rows, OVERSAMPLING * antennas // rows
        return float(energy(torch.fft.fft2(f.T.unflatten(1, (rows, -1)), size), 0).max())

    # One column is left out, since it has the same beams as one row.
    row_counts = [1, *(rows for rows in range(2, antennas) if antennas % rows == 0)]
    rows = max(row_counts, key=strongest_beam)
    axes = (torch.arange(count).to(f.real) for count in (1, rows, antennas // rows))
    return torch.cartesian_prod(*axes) / math.sqrt(2)
