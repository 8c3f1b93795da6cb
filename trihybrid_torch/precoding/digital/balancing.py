"""Equal rates, or rates in proportion to the users' weights.

The max–min point need not maximise any weighted sum rate, since the rate region is not convex. So
the duality iteration gets two power controls, each of which raises a user's power by its shortfall
in SINR (Schubert and Boche): one on the size of its receive filters, which is its power in the dual
uplink, and one on its weight, which sets its power in the downlink.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.duality import DualState, iterate, transmit
from trihybrid_torch.precoding.digital.multistart import TOLERANCE, solve_fast
from trihybrid_torch.precoding.objectives import NO_RATE, GivenSlope
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import mmse_receivers
from trihybrid_torch.precoding.tensors import TINY, energy, plain_torch, widened

# The iterations of the search for a start and, at effort 1, the most that are steered after it.
SEARCH_ITERATIONS, STEERED_ITERATIONS = 40, 240
# The stop rule is checked once in this many iterations, and looks back over twice as many.
CHECK_EVERY = 20
# The share of the antennas that choose their patterns in one iteration.
ACTIVE_SHARE = 1 / 16
# The share of a shortfall that one step makes up. Whole steps would swing between two users.
DAMPING = 0.7
# In nepers of SINR: the largest shortfall that counts, and one that counts as none.
LARGEST_SHORTFALL, NO_SHORTFALL = 3.0, 1e-4
MOST_POWER_STEPS = 40
# To match a user whose peak SNR is below this, the others' filters underflow in single precision.
FAINT_SNR = 1e-4


def sinr_shortfall(problem: Problem, user_rates: Tensor) -> Tensor:
    """By how many nepers each user's SINR is below that of a fair share of the rates, [B, K]."""
    weights = problem.users.weights.to(user_rates)
    counted = (weights > 0) & (user_rates > 0)
    nats_per_stream = (user_rates * math.log(2) / problem.ownership.sum(-1)).clamp_min(NO_RATE)
    # How far a user's log SINR has to move for each neper of its rate. It is at least 1.
    leverage = counted * nats_per_stream / -(-nats_per_stream).expm1()
    level = (user_rates.clamp_min(NO_RATE) / weights.where(weights > 0, 1)).log()
    total_leverage = leverage.sum(-1, keepdim=True).clamp_min(1)
    fair_level = (leverage * level).sum(-1, keepdim=True) / total_leverage
    return (leverage * (fair_level - level)).clamp(-LARGEST_SHORTFALL, LARGEST_SHORTFALL)


def _power_step(problem: Problem, shortfall: Tensor) -> Tensor:
    """The gain on each stream's amplitude, [B, C D], that makes up for its user's `shortfall`."""
    gains = (DAMPING / 2 * shortfall).exp() @ problem.ownership
    return gains.repeat(1, problem.subcarriers)


def balancing_gains(problem: Problem, f: Tensor) -> Tensor:
    """Gains [B, 1, C D] on the columns of `f` [B, N, C D] that balance the rates.

    `problem` has fixed antennas. With the gains, `f` is at the power limit.
    """
    channel = problem.h[..., 0]
    gains = torch.ones_like(f.real[:, :1]) / problem.power.peak(f).clamp_min(TINY)
    for _ in range(MOST_POWER_STEPS):
        shortfall = sinr_shortfall(problem, mmse_receivers(problem, channel, f * gains).user_rates)
        gains = gains * _power_step(problem, shortfall)[:, None]
        gains = gains / problem.power.peak(f * gains).clamp_min(TINY)
        if shortfall.abs().max() < NO_SHORTFALL:
            break
    return gains


def _filter_sizes(problem: Problem, filters: Tensor) -> Tensor:
    """For each stream, the norm of all its user's filters, [B, C D, 1]."""
    ownership = problem.ownership.repeat(1, problem.subcarriers)
    return (energy(filters, -1) @ ownership.T @ ownership).sqrt()[..., None]


def _balanced_uplink(problem: Problem, state: DualState, channel: Tensor) -> DualState:
    """`state` after a step of the uplink's power control."""
    unweighted = replace(problem, objective=GivenSlope(torch.ones(len(problem.streams))))
    sent = transmit(unweighted, channel, state.filters, state.prices)
    # With unit weights, the beams' diagonal is the root of each stream's MSE in the uplink.
    stream_rates = -2 * sent.beams.diagonal(dim1=-2, dim2=-1).abs().log2().mean(-2)
    shortfall = sinr_shortfall(problem, stream_rates @ problem.ownership.T)
    return state._replace(filters=sent.filters * _power_step(problem, shortfall)[..., None])


def _steer(problem: Problem, start: Precoder, seed: int, count: int, tolerance: float) -> Outcome:
    """Up to `count` duality iterations under both power controls."""
    antennas = problem.h.shape[-2]
    order = torch.randperm(antennas, generator=torch.Generator().manual_seed(seed))
    order = order.to(problem.h.device)
    channel = problem.channel(start.weights)
    receivers = mmse_receivers(problem, channel, start.f)
    state = DualState.at(receivers.filters, start.weights)
    user_weights = problem.users.weights.to(receivers.rate)
    log_weights = problem.objective.slope(receivers.user_rates, user_weights).clamp_min(TINY).log()
    shortfall = sinr_shortfall(problem, receivers.user_rates)

    best, records = start, [receivers.rate]
    converged = torch.zeros_like(receivers.rate, dtype=torch.bool)
    for iteration in range(count):
        log_weights = log_weights + DAMPING * shortfall
        steered = replace(problem, objective=GivenSlope(log_weights.softmax(-1)))
        state = _balanced_uplink(problem, state, channel)
        uplink_sizes = _filter_sizes(problem, state.filters)

        # The patterns move in the first half only, and the rates settle in the second.
        active_count = math.ceil(antennas * ACTIVE_SHARE) if 2 * iteration < count else 0
        active_antennas, order = order[:active_count], order.roll(-active_count)
        state, channel, precoder, receivers = iterate(steered, state, channel, active_antennas)
        # The new filters give the directions, and the uplink's power control keeps the sizes.
        resizing = uplink_sizes / _filter_sizes(problem, state.filters).clamp_min(TINY)
        state = state._replace(filters=state.filters * resizing)

        shortfall = sinr_shortfall(problem, receivers.user_rates)
        value = problem.value(receivers.user_rates)
        best = precoder.where(value > records[-1], best)
        records.append(records[-1].maximum(value))
        if iteration >= 2 * CHECK_EVERY and iteration % CHECK_EVERY == 0:
            balanced = shortfall.abs().amax(-1) < 10 * math.sqrt(tolerance)
            stalled = records[-1] - records[-2 * CHECK_EVERY] < tolerance * records[-1]
            converged = balanced & stalled
            if converged.all():
                break
    return Outcome.after(best, torch.stack(records, -1))._replace(converged=converged)


@plain_torch()
def solve_balanced(
    problem: Problem,
    seed: int,
    first: Precoder | None,
    max_iterations: int | None,
    tolerance: float | None,
    effort: float,
) -> Outcome:
    """`solve_fast` for a balanced objective: its search, and then steered iterations.

    The arguments are those of `solve_fast`. From a `first` precoder there is no search.
    """
    if max_iterations is None:
        max_iterations = SEARCH_ITERATIONS + round(STEERED_ITERATIONS * math.sqrt(effort))
    search_iterations = 0 if first else min(SEARCH_ITERATIONS, max_iterations // 2)
    search = solve_fast(problem, seed, first, search_iterations, effort=effort)

    working = problem
    if problem.peak_snr.min() < FAINT_SNR:
        working = replace(problem, h=widened(problem.h))
    steered = _steer(
        working,
        search.precoder.to(working.h),
        seed,
        max_iterations - search_iterations,
        TOLERANCE if tolerance is None else tolerance,
    )
    f, weights = steered.precoder
    best = Precoder(f * balancing_gains(working.frozen(weights), f), weights).to(problem.h)
    history = torch.cat([search.history, steered.history[:, 1:].to(search.history)], -1)
    return Outcome.after(best, history)._replace(converged=steered.converged)
