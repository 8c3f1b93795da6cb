"""Following an optimum from one channel to the next: a few iterations of each stage of `fast`."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.duality import DualState, dual_variables, run_duality
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.hybrid.ascent import Round, ascend, next_multipliers
from trihybrid_torch.precoding.hybrid.decomposition import fit_hybrid, least_squares_baseband
from trihybrid_torch.precoding.hybrid.phase_grid import step_on_grid
from trihybrid_torch.precoding.hybrid.refinement import (
    PRICE_ITERATIONS,
    WEAKEST_LIMIT,
    first_round,
    within_limits,
)
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import mmse_receivers

# In one update at effort 1: the duality iterations, and those in which antennas choose patterns.
ITERATIONS, TURNS = 12, 4
FEWEST_ITERATIONS = 3
# The share of the antennas that choose in each of those, and the momentum of the filters.
TURN_SHARE, MOMENTUM = 1 / 16, 0.5
# The hybrid stage's steps in an update: of the fit, of the ascent, and on the antennas' powers.
FIT_STEPS, EVALUATIONS, LEVELLING_STEPS = 4, 4, 4
# On a grid of phases only F_BB can level the powers. Each round has this weight on excess power.
GRID_PENALTIES, GRID_EVALUATIONS, GRID_STEPS = (4, 16, 64), 12, 2


class Duals(NamedTuple):
    """The receive `filters` [B, D, M] and the antennas' `prices` [B, N] of a `DualState`."""

    filters: Tensor
    prices: Tensor


def duals_at(fixed: Problem, f: Tensor) -> Duals:
    """The dual variables that go with the digital precoder `f`, for fixed antennas."""
    filters = mmse_receivers(fixed, fixed.h[..., 0], f).filters
    return Duals(filters, dual_variables(fixed, filters, PRICE_ITERATIONS))


def follow_digital(
    problem: Problem, duals: Duals, weights: Tensor, turn: int | None, effort: float, seed: int
) -> tuple[Outcome, Duals]:
    """A few duality iterations from the last channel's `duals` and pattern `weights`.

    Args:
        turn: Counts the updates in which patterns change, or None if they stay in this one.
    """
    antennas = problem.h.shape[-2]
    iterations = max(math.ceil(ITERATIONS * effort), FEWEST_ITERATIONS)
    turns = math.ceil(TURNS * effort) if turn is not None and problem.has_choices else 0
    size = math.ceil(antennas * TURN_SHARE)
    # The first iteration finds the new channel, and the last ones settle.
    turn_sizes = [0, *[size] * turns, *[0] * (iterations - turns - 1)]
    order = _antenna_order(antennas, seed, problem.h.device)
    if turns and turn:
        order = order.roll(-size * turns * turn)
    state = DualState(duals.filters[:, None], duals.prices[:, None], weights[:, None])
    run = run_duality(problem, state, order, turn_sizes, MOMENTUM, tolerance=0)
    best = Precoder(run.best.f[:, 0], run.best.weights[:, 0] if turns else weights)
    duals = Duals(run.state.filters[:, 0], run.state.prices[:, 0])
    return Outcome.after(best, run.history[:, 0]), duals


def follow_hybrid(
    fixed: Problem,
    f: Tensor,
    duals: Duals,
    f_rf: Tensor,
    amplitude: Tensor,
    analog: AnalogNetwork,
    effort: float,
    phases: bool,
) -> Hybrid:
    """A feasible hybrid precoder in √mW for the digital one `f`, from the last phases `f_rf`.

    Args:
        fixed: The new channel, with its patterns in place.
        amplitude: √P_n, [N].
        phases: Whether F_RF may change.
    """
    if phases and (exact := analog.exact_split(f * amplitude[:, None])):
        return exact
    unit = amplitude.square().mean().sqrt()
    relative = amplitude / unit
    round_, goal = first_round(fixed, *duals, relative), f * relative[:, None]
    if analog.phase_bits is not None:
        if phases:
            f_rf = _stepped_on_grid(round_, goal, f_rf, analog.phase_bits)
        hybrid = _levelled_baseband(fixed, round_, goal, f_rf, effort)
    elif phases:
        hybrid, movable = fit_hybrid(goal, f_rf, FIT_STEPS, 0), torch.ones_like(f_rf.real)
        evaluations = math.ceil(EVALUATIONS * effort)
        hybrid = ascend(fixed, round_, hybrid, goal, movable, evaluations, LEVELLING_STEPS)
        f_rf = hybrid.f_rf
    else:
        hybrid = fit_hybrid(goal, f_rf, 0, 0)
        hybrid = _ascended_baseband(fixed, round_, hybrid, goal, math.ceil(EVALUATIONS * effort))
    weak = float(relative.min()) ** 2 < WEAKEST_LIMIT
    return Hybrid(f_rf, within_limits(fixed, round_, hybrid, relative, weak).f_bb * unit)


@lru_cache(16)
def _antenna_order(antennas: int, seed: int, device: torch.device) -> Tensor:
    return torch.randperm(antennas, generator=torch.Generator().manual_seed(seed)).to(device)


def _ascended_baseband(
    fixed: Problem, round_: Round, hybrid: Hybrid, goal: Tensor, evaluations: int
) -> Hybrid:
    no_phases = torch.zeros_like(hybrid.f_rf.real)
    return ascend(fixed, round_, hybrid, goal, no_phases, evaluations, 0)


def _levelled_baseband(
    fixed: Problem, round_: Round, goal: Tensor, f_rf: Tensor, effort: float
) -> Hybrid:
    """F_BB alone, in rounds that hold the antennas ever more tightly to their limits."""
    hybrid, evaluations = fit_hybrid(goal, f_rf, 0, 0), math.ceil(GRID_EVALUATIONS * effort)
    for penalty in GRID_PENALTIES:
        round_ = round_._replace(penalty=penalty * round_.ridge)
        hybrid = _ascended_baseband(fixed, round_, hybrid, goal, evaluations)
        round_ = round_._replace(multipliers=next_multipliers(fixed, round_, hybrid))
        goal = hybrid.f_rf @ hybrid.f_bb
    return hybrid


def _stepped_on_grid(round_: Round, goal: Tensor, f_rf: Tensor, phase_bits: int) -> Tensor:
    """`f_rf` after a few steps on its grid, which bring F_RF F_BB closer to the `goal`."""
    for _ in range(GRID_STEPS):
        f_bb = least_squares_baseband(goal, f_rf)
        f_rf = step_on_grid(f_rf, f_bb, goal, round_.limits, GRID_PENALTIES[0], phase_bits)
    return f_rf
