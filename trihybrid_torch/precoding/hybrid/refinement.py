"""The hybrid stage of `solver=fast`: phases and F_BB chosen for rate, not for distance to F_D.

It is an augmented Lagrangian method. Each round is an `ascend` with a penalty on excess power,
after which the multipliers are renewed. Loose rounds find the phases, and tight ones level the
antennas' powers. Phases of finite resolution are put on their grid a share at a time.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.duality import dual_variables
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.hybrid.ascent import (
    Round,
    ascend,
    next_multipliers,
    spare_weak_antennas,
)
from trihybrid_torch.precoding.hybrid.decomposition import fit_hybrid
from trihybrid_torch.precoding.hybrid.phase_grid import partly_quantized, step_on_grid
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import mmse_receivers, user_rates
from trihybrid_torch.precoding.search.driver import select
from trihybrid_torch.precoding.tensors import TINY, energy

# Each round's penalty with continuous phases; and on a grid, with the share that it rounds.
PENALTIES = (1, 1, 4, 8, 16, 32)
GRID_PENALTIES = (1, 1, 1, 2, 4, 8, 16, 32, 64)
GRID_SHARES = (0, 0.4, 0.7, 0.9, 1, 1, 1, 1, 1)
# Evaluations of the loss at effort 1. One short round mostly suffices.
SHORT_ROUND_EVALUATIONS = 20
LONG_ROUND_EVALUATIONS = 50
# The Newton steps that end a short round.
LEVELLING_STEPS = 8
# Once all phases are rounded, a round begins with these steps on the grid, at this share of its
# penalty.
GRID_STEPS = 3
GRID_PENALTY_SHARE = 0.25
# The first fit to the digital precoder.
FIT_ITERATIONS = 20
FIT_TOLERANCE = 1e-4
# Duality iterations for the first multipliers. Beginning at the true prices spares several rounds.
PRICE_ITERATIONS = 2
# At effort 1, a hybrid precoder that loses less than this share of the digital rate is done.
ACCEPTED_LOSS = 2e-3
# L-BFGS sees no limit below this share of the mean power, since it would make the penalty stiff.
WEAKEST_LIMIT = 1e-4
# With a limit below this share, Newton steps overshoot, and long rounds level the powers instead.
UNEVEN_LIMIT = 0.25


@dataclass(frozen=True)
class RoundSchedule:
    """What one round does.

    Attributes:
        penalty: Its weight on excess power, relative to the mean price.
        evaluations: How often L-BFGS evaluates the loss.
        levelling_steps: The Newton steps at its end.
        grid_share: The share of the phases that it keeps on their grid, or None if there is none.
    """

    penalty: float
    evaluations: int
    levelling_steps: int = 0
    grid_share: float | None = None

    @property
    def buildable(self) -> bool:
        """Whether the phase shifters can take all the phases that it ends with."""
        return self.grid_share is None or self.grid_share == 1


@lru_cache(256)
def refinement_schedule(
    effort: float, *, on_grid: bool, spare_chains: bool, even_limits: bool
) -> tuple[RoundSchedule, ...]:
    """The rounds, of which the later ones are taken only if the loss is not yet accepted.

    Args:
        effort: Scales the evaluations.
        on_grid: Whether the phases have a finite resolution.
        spare_chains: Whether there are more RF chains than streams, which Newton steps need.
        even_limits: Whether no antenna's limit is below `UNEVEN_LIMIT` of the mean.
    """
    long_evaluations = math.ceil(LONG_ROUND_EVALUATIONS * effort)
    if on_grid:
        return tuple(
            RoundSchedule(penalty, long_evaluations, grid_share=share)
            for penalty, share in zip(GRID_PENALTIES, GRID_SHARES, strict=True)
        )
    short_evaluations = math.ceil(SHORT_ROUND_EVALUATIONS * effort)
    levelling_steps = LEVELLING_STEPS if spare_chains else 0
    rounds = []
    for index, penalty in enumerate(PENALTIES):
        if index == 0 or (spare_chains and even_limits):
            rounds.append(RoundSchedule(penalty, short_evaluations, levelling_steps))
        else:
            rounds.append(RoundSchedule(penalty, long_evaluations))
    return tuple(rounds)


def first_round(problem: Problem, filters: Tensor, prices: Tensor, relative: Tensor) -> Round:
    """The constants of a round that begins at a digital optimum.

    Args:
        problem: A batch of fixed antennas.
        filters: The optimum's receive filters, [B, D, M].
        prices: Its antennas' prices, of any scale, [B, N].
        relative: √P_n, scaled to a mean power of 1, [N].
    """
    # At an optimum, the prices of all antennas add up to ‖G‖².
    mean_price = energy(filters, (-2, -1)).clamp_min(math.sqrt(TINY)) / len(relative)
    prices = problem.power.pooled(prices)
    multipliers = prices * (mean_price / prices.mean(-1).clamp_min(TINY))[:, None]
    return Round(
        channel=problem.h[..., 0] / relative,
        filters=filters,
        limits=relative.square().clamp_min(WEAKEST_LIMIT).expand_as(multipliers),
        multipliers=multipliers,
        penalty=mean_price,
        ridge=mean_price,
    )


def within_limits(
    problem: Problem, round_: Round, hybrid: Hybrid, relative: Tensor, weak: bool
) -> Hybrid:
    """`hybrid`, scaled until its strongest antenna is at its limit.

    `relative` [N] is as in `first_round`. Set `weak` if any limit is below `WEAKEST_LIMIT`.
    """
    if weak:
        hybrid = spare_weak_antennas(problem, round_, hybrid, relative)
    peak = problem.power.peak(hybrid.f_rf @ hybrid.f_bb / relative[:, None])
    return Hybrid(hybrid.f_rf, hybrid.f_bb / peak.clamp_min(TINY))


@compiled.untracked
def refine_hybrid(
    problem: Problem, f: Tensor, amplitude: Tensor, analog: AnalogNetwork, effort: float, seed: int
) -> Hybrid:
    """A hybrid precoder with nearly the objective of a digital one.

    Args:
        problem: A batch of fixed antennas.
        f: Its digital precoder, [B, N, D].
        amplitude: √P_n, [N].
        analog: A fully connected network.
        effort: Scales the work of a round, and lowers the loss that is accepted.
        seed: For the first phases of the chains beyond the streams.

    Returns:
        The best feasible precoder of any round, in √mW.
    """
    mean_amplitude = amplitude.square().mean().sqrt()
    relative = amplitude / mean_amplitude
    least_limit = float(relative.min()) ** 2
    schedule = refinement_schedule(
        effort,
        on_grid=analog.phase_bits is not None,
        spare_chains=analog.chains > sum(problem.streams),
        even_limits=least_limit >= UNEVEN_LIMIT,
    )
    receivers = mmse_receivers(problem, problem.h[..., 0], f)
    accepted_rate = receivers.rate - receivers.rate.abs() * (ACCEPTED_LOSS / effort)
    prices = dual_variables(problem, receivers.filters, PRICE_ITERATIONS)
    round_ = first_round(problem, receivers.filters, prices, relative)

    goal = digital = f * relative[:, None]
    hybrid = fit_hybrid(digital, analog.first_phases(digital, seed), FIT_ITERATIONS, FIT_TOLERANCE)
    best, best_rate = hybrid, None
    movable = torch.ones_like(hybrid.f_rf.real)
    for step in schedule:
        if analog.phase_bits is not None:
            hybrid, movable = _onto_grid(problem, round_, hybrid, digital, step, analog.phase_bits)
        round_ = round_._replace(penalty=step.penalty * round_.ridge)
        hybrid = ascend(
            problem, round_, hybrid, goal, movable, step.evaluations, step.levelling_steps
        )
        feasible = within_limits(problem, round_, hybrid, relative, least_limit < WEAKEST_LIMIT)
        sent = feasible.f_rf @ feasible.f_bb
        if step.buildable:
            rate = problem.value(user_rates(problem, round_.channel, sent))
            if best_rate is None:
                best, best_rate = feasible, rate
            else:
                # One that is accepted stays, so that it does not depend on the rest of the batch.
                improved = (rate > best_rate) & (best_rate < accepted_rate)
                best, best_rate = select(improved, feasible, best), rate.where(improved, best_rate)
            if (best_rate >= accepted_rate).all():
                break
        goal = hybrid.f_rf @ hybrid.f_bb
        round_ = round_._replace(
            filters=mmse_receivers(problem, round_.channel, sent).filters,
            multipliers=next_multipliers(problem, round_, hybrid),
        )
    return Hybrid(best.f_rf, best.f_bb * mean_amplitude)


def _onto_grid(
    problem: Problem,
    round_: Round,
    hybrid: Hybrid,
    digital: Tensor,
    step: RoundSchedule,
    phase_bits: int,
) -> tuple[Hybrid, Tensor]:
    """`hybrid` with this round's share of its phases rounded, and 1 for each of the others."""
    assert step.grid_share is not None
    f_rf, movable = partly_quantized(hybrid.f_rf, phase_bits, step.grid_share)
    if step.buildable:
        # A step on the grid sees one antenna at a time, which has only its part of a shared limit.
        own_share = 1 / problem.power.group_size(f_rf.shape[1])
        penalty = own_share * step.penalty * GRID_PENALTY_SHARE
        for _ in range(GRID_STEPS):
            f_rf = step_on_grid(f_rf, hybrid.f_bb, digital, round_.limits, penalty, phase_bits)
    return Hybrid(f_rf, hybrid.f_bb), movable
