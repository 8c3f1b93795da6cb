"""The powers at which a cell gets most bits for a joule.

At the optimum, each antenna that is below its limit earns as much rate with its last milliwatt as
the whole station does with its average one (Dinkelbach). So the sum-rate solver runs under trial
amplitudes a_n ≤ 1, and the rate's slope in each of them moves it toward that condition.
"""

from dataclasses import replace

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.multistart import solve_fast
from trihybrid_torch.precoding.power import PerAntenna
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import mmse_receivers, receive
from trihybrid_torch.precoding.tensors import TINY, energy, norm

# The rounds of new amplitudes, and the iterations of the sum-rate solver in each.
MAX_ROUNDS = 16
ITERATIONS_PER_ROUND = 12
# The rounds stop once the efficiency changes by less than this share.
TOLERANCE = 2e-5
# If the best scale leaves the amplitude below this share of its limit, the search begins anew.
NEW_SEARCH_BELOW = 0.5
# The scales that are tried: a grid from the limit down to this far below it, and then ever finer
# grids about the best.
SCALE_RANGE_DB = 150.0
SCALE_POINTS = 31
SCALE_GRIDS = 4


def efficiency(problem: Problem, f: Tensor, cost: Tensor) -> Tensor:
    """The rate over the power consumed, in units of the circuits' power, [B, P].

    Args:
        problem: A batch of fixed antennas.
        f: P precoders for each realisation, [B, P, N, D].
        cost: What each antenna consumes at its limit, over what the circuits do, [N].
    """
    rate = mmse_receivers(problem, problem.h[:, None, ..., 0], f).rate
    return rate / (1 + energy(f, -1) @ cost.to(rate))


def best_scale(problem: Problem, f: Tensor, cost: Tensor) -> Tensor:
    """The factor [B, 1, 1] on `f` [B, N, D] that has the best `efficiency` within the limit."""
    to_limit = 1 / problem.power.peak(f).clamp_min(TINY)
    reach_db = SCALE_RANGE_DB / 2
    best_db = to_limit.new_full((len(f), 1), -reach_db)
    for _ in range(SCALE_GRIDS):
        grid = torch.linspace(-1, 1, SCALE_POINTS).to(best_db)
        levels_db = (best_db + reach_db * grid).clamp_max(0)
        trials = (10 ** (levels_db / 20))[..., None, None] * (to_limit * f)[:, None]
        best_db = levels_db.gather(-1, efficiency(problem, trials, cost).argmax(-1, keepdim=True))
        reach_db *= 2 / (SCALE_POINTS - 1)  # One step of this grid.
    return to_limit * 10 ** (best_db[..., None] / 20)


def most_efficient(
    problem: Problem, start: Precoder, cost: Tensor, seed: int, effort: float
) -> Precoder:
    """The precoder and patterns with the best `efficiency` that are found.

    Args:
        problem: A batch without coupling.
        start: A design with a high sum rate.
        cost: As in `efficiency`, [N].
        seed, effort: For the sum-rate solver.
    """
    working = problem.in_working_precision()
    start, cost = start.to(working.h), cost.to(working.h.real)
    fixed = working.frozen(start.weights)
    precoder = best = start._replace(f=start.f * best_scale(fixed, start.f, cost))
    best_efficiency = efficiency(fixed, best.f[:, None], cost)[:, 0]
    level = working.power.peak(best.f)
    if level.min() < NEW_SEARCH_BELOW:
        # Other streams and patterns may be best at much less power.
        weaker = replace(working, h=working.h * level[..., None, None])
        f, weights = solve_fast(weaker, seed, effort=effort).precoder
        precoder = Precoder(f * level, weights)

    for _ in range(MAX_ROUNDS):
        amplitudes = _next_amplitudes(working, precoder, cost)
        precoder = _at_amplitudes(working, precoder, amplitudes, seed)
        reached = efficiency(working.frozen(precoder.weights), precoder.f[:, None], cost)[:, 0]
        settled = (reached - best_efficiency).abs() < TOLERANCE * reached
        best = precoder.where(reached > best_efficiency, best)
        best_efficiency = best_efficiency.maximum(reached)
        if settled.all():
            break
    f, weights = best.to(problem.h)
    return Precoder(problem.power.projected(f), problem.antenna.exact(weights))


def _at_amplitudes(problem: Problem, precoder: Precoder, amplitudes: Tensor, seed: int) -> Precoder:
    """A few sum-rate iterations from `precoder`, with the `amplitudes` [B, N, 1] as limits."""
    limited = replace(problem, h=problem.h * amplitudes[:, None, None], power=PerAntenna())
    unit_rows = precoder.f / norm(precoder.f, -1).clamp_min(TINY)[..., None]
    start = precoder._replace(f=unit_rows)
    f, weights = solve_fast(limited, seed, start, ITERATIONS_PER_ROUND).precoder
    return Precoder(f * amplitudes, weights)


def _next_amplitudes(problem: Problem, precoder: Precoder, cost: Tensor) -> Tensor:
    """Each antenna's next amplitude, [B, N, 1].

    At the efficiency η, the optimum has ∂R/∂a_n = 2 η cost_n a_n. The step goes halfway, in
    decibels, to the a_n that would meet this at the present slope.
    """
    f = precoder.f.detach().requires_grad_()
    with torch.enable_grad():
        rate = receive(problem, precoder._replace(f=f)).rate
        (slope,) = torch.autograd.grad(rate.sum(), f)
    present_efficiency = rate / (1 + energy(f, -1) @ cost)
    price = 2 * cost * present_efficiency[:, None]
    amplitudes = (norm(f, -1) * norm(slope, -1) / price.clamp_min(TINY)).sqrt()
    return problem.power.projected(amplitudes[..., None].detach())
