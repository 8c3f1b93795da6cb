"""The point that a sampled field seems to come from.

Between the neighbouring directions u and u′, a source at r turns the phase by 2π (u′ − u) · r. That
may be several cycles, so a search over r comes before the fit. A `table` holds the Cartesian fields
of P ports toward `directions` [rows, columns, 3], as [rows, columns, P, 3]. Points are in
wavelengths.
"""

import math

import torch
from torch import Tensor

from trihybrid_torch.patterns.sphere import plane_wave

# About this many pairs of neighbouring samples are compared.
PAIRS = 1000
# The search tries places that are this many cycles apart for the farthest pair.
STEP_CYCLES = 0.25
# It takes this many of them to each side of the origin. For samples 5° apart, they reach 17 and 90
# wavelengths. The far search is slow, so it is for a few ports that the near one does not explain.
NEAR_PLACES, FAR_PLACES, MOST_FAR_PORTS = 6, 32, 64
LEAST_COHERENCE = 0.5
REFINEMENTS = 3


def find_centres(table: Tensor, directions: Tensor) -> Tensor:
    """Each port's centre, [P, 3], where nothing is known of it."""
    turns, moves = _between_neighbours(table, directions)
    found = [_searched(own, moves, NEAR_PLACES) for own in turns]
    unexplained = [port for port, (_, coherence) in enumerate(found) if coherence < LEAST_COHERENCE]
    if len(unexplained) <= MOST_FAR_PORTS:
        for port in unexplained:
            found[port] = _searched(turns[port], moves, FAR_PLACES)
    return _fitted(turns, moves, torch.stack([centre for centre, _ in found]))


def refined_centres(table: Tensor, directions: Tensor, guesses: Tensor) -> Tensor:
    """Each port's centre, [P, 3], from `guesses` that are within a few wavelengths of it."""
    return _fitted(*_between_neighbours(table, directions), guesses)


def _between_neighbours(table: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """For pairs of samples: conj(e) · e′ of each port, [P, pairs], and u′ − u, [pairs, 3]."""
    stride = max(round(math.sqrt(2 * directions[..., 0].numel() / PAIRS)), 1)

    def pairs(x: Tensor) -> tuple[Tensor, Tensor]:
        here, below = x[:-1:stride], x[1::stride]
        beside = here.roll(-1, 1)
        first, second = torch.cat([here, here]), torch.cat([below, beside])
        return first[:, ::stride].flatten(0, 1), second[:, ::stride].flatten(0, 1)

    before, after = pairs(directions)
    return torch.linalg.vecdot(*pairs(table)).T.to(torch.complex128), after - before


def _searched(turns: Tensor, moves: Tensor, places: int) -> tuple[Tensor, float]:
    """The best point of a cubic grid for one port, and how well it fits, up to 1."""
    step = STEP_CYCLES / moves.norm(dim=-1).max()
    line = step * torch.arange(-places, places + 1, dtype=torch.float64)
    phases = -2 * math.pi * (moves.T[:, None] * line[:, None]).float()
    x, y, z = torch.complex(phases.cos(), phases.sin())  # Each [places, pairs].
    fits = ((turns.to(x) * x)[:, None] * y @ z.T).real
    best = torch.stack(torch.unravel_index(fits.argmax(), fits.shape))
    return line[best], float(fits.max() / turns.abs().sum())


def _fitted(turns: Tensor, moves: Tensor, centres: Tensor) -> Tensor:
    """Weighted least squares on the phases that the `centres` leave unexplained."""
    weighted = turns.abs()[:, None] * moves.T
    inverse = torch.linalg.pinv(weighted @ moves, hermitian=True)
    for _ in range(REFINEMENTS):
        left_cycles = (turns * plane_wave(moves, centres).T.conj()).angle() / (2 * math.pi)
        centres = centres + (inverse @ weighted @ left_cycles[..., None])[..., 0]
    return centres
