"""Learning non-negative patterns for a site, by stochastic gradient ascent on the solver's rate.

Each step solves a few new cells. At their optimum, the rate's gradient at fixed precoders and
states is that of the optimal rate, so nothing is differentiated through the solver. The variables
are complex fields p, and any value of them gives allowed patterns: G ∝ |p|² + floor.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays
from trihybrid_torch.channels.random_cells import seeded
from trihybrid_torch.codebook.site import SEARCH_EFFORT, Site
from trihybrid_torch.patterns import Harmonics, Pattern, sphere_quadrature
from trihybrid_torch.patterns.sphere import quadrature_blocks, unit_vectors
from trihybrid_torch.precision import without_autocast
from trihybrid_torch.precoding.antennas.nonnegative import MAX_DEGREE, cone

PAPER_PEAK_DBI = 10.287
MAX_STATES = 256
CELLS_PER_STEP = 8
STEP_SIZE = 0.2
_FINE_RINGS_PER_DEGREE = 40
_ISOTROPIC = math.sqrt(4 * math.pi)


@without_autocast()
def learn_patterns(
    site: Site,
    count: int = 8,
    *,
    peak_dbi: float = PAPER_PEAK_DBI,
    degree: int = 6,
    steps: int = 400,
    seed: int = 0,
    progress: Callable[[float], object] | None = None,
) -> Pattern:
    """`count` lossless, non-negative patterns that give the site's cells a high mean rate.

    Args:
        site: The users to serve, and the settings of `solve` for them.
        count: S, the number of states.
        peak_dbi: The cap on each pattern's directivity; by default that of the paper's beams.
        degree: The highest harmonic, which stands for the element's size.
        steps: Gradient steps, each on new cells.
        seed: Fixes the first patterns and the cells.
        progress: Called with the fraction of the work that is done.

    Returns:
        One `Pattern` with those states.
    """
    count = checks.whole_number("states", count, 1, MAX_STATES)
    peak = 10 ** (checks.number("peak_dbi", peak_dbi, 0.1, 40) / 20)
    basis = Harmonics(checks.whole_number("degree", degree, 1, MAX_DEGREE))
    steps = checks.whole_number("steps", steps, 1, 10**6)
    generator = seeded(seed)
    field = _beams(_ray_clusters(site.pool, count, generator), basis, peak).requires_grad_()
    optimizer = torch.optim.Adam([field], STEP_SIZE / math.sqrt(field.shape[-1]))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step, draw in enumerate(torch.randint(2**31, (steps,), generator=generator).tolist(), 1):
        pattern = _capped(_squared(field, basis), basis, peak, rings=6 * degree)
        h = site.channel(site.draw(CELLS_PER_STEP, draw), pattern)
        optimizer.zero_grad()
        solution = site.solve(h, array=site.array(pattern), effort=SEARCH_EFFORT)
        (-solution.rate_digital.mean()).backward()
        optimizer.step()
        schedule.step()
        if progress:
            progress(step / steps)
    # No direction is farther than 2.5 / rings from the grid, and within δ of its peak a
    # non-negative pattern keeps cos²(degree δ / 2) of it (Bernstein). So the cap holds everywhere.
    peak *= math.cos(2.5 / _FINE_RINGS_PER_DEGREE / 2) ** 2
    return _capped(_squared(field.detach(), basis), basis, peak, _FINE_RINGS_PER_DEGREE * degree)


def _ray_clusters(pool: Rays, count: int, generator: torch.Generator) -> Tensor:
    """Directions [count, 3] by k-means++ on the departing rays, with each user counting once."""
    first = pool.first_elements(1).to("cpu", torch.float64)
    power = first.gain[..., 0, 0].abs().square()
    share = (power / power.sum(-1, keepdim=True)).nan_to_num(0).flatten() + 1e-12
    rays = unit_vectors(first.theta_t[..., 0, 0], first.phi_t[..., 0, 0]).flatten(0, 1)
    centres, distance = rays[:0], torch.full_like(share, 2)
    for _ in range(count):
        centre = rays[torch.multinomial(share * distance, 1, generator=generator)]
        centres = torch.cat([centres, centre])
        distance = distance.minimum(1 - rays @ centre[0]).clamp_min(1e-9)
    for _ in range(10):
        nearest = (rays @ centres.T).argmax(-1)
        sums = (1e-6 * centres).index_add(0, nearest, share[:, None] * rays)
        centres = torch.nn.functional.normalize(sums)
    return centres


def _beams(centres: Tensor, basis: Harmonics, peak: float) -> Tensor:
    """Fields [S, J] of unit norm, whose patterns are round beams with about this `peak` gain."""
    maps = cone(len(basis), centres)
    nodes = unit_vectors(*sphere_quadrature(basis.degree + 1)[:2])
    beams = torch.exp(min(peak, basis.degree + 1) ** 2 / 8 * (centres @ nodes.T - 1))
    return torch.nn.functional.normalize(beams * maps.first_phase @ maps.nodes_to_field)


def _squared(field: Tensor, basis: Harmonics) -> Tensor:
    """The harmonic coefficients [S, T] of |p|²."""
    maps = cone(len(basis), field)
    values = field @ maps.field_to_nodes
    return (values * values.conj()).real @ maps.nodes_to_harmonics.real


def _capped(coefficients: Tensor, basis: Harmonics, peak: float, rings: int) -> Pattern:
    """Lossless patterns, each with the least constant added that caps it at `peak` on a grid.

    A pattern of mean μ, deviation σ and maximum μ + e σ has, once normalised, the peak
    cos α + e sin α, where tan α = σ / μ. A constant lowers α, and leaves e as it is.
    """
    deviation = coefficients[:, 1:].norm(dim=-1, keepdim=True)
    shape = _ISOTROPIC * coefficients[:, 1:] / deviation
    blocks = (basis(theta, phi)[:, 1:] for theta, phi, _ in quadrature_blocks(rings))
    excess = torch.stack([(shape @ block.T).amax(-1) for block in blocks], -1).amax(-1, True)
    angle = torch.atan2(deviation, coefficients[:, :1])
    too_high = angle.cos() + excess * angle.sin() > peak
    ratio = (peak / (1 + excess.square()).sqrt()).clamp(max=1 - 1e-12)
    angle = torch.where(too_high, excess.atan() - ratio.acos(), angle)
    return basis.combine(torch.cat([_ISOTROPIC * angle.cos(), shape * angle.sin()], -1))
