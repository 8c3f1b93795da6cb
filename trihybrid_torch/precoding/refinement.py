"""The hybrid stage of `solver=fast`: phases and F_BB chosen for rate, not for distance to F_D."""

import math

import torch
from torch import Tensor

from trihybrid_torch.precoding.ascent import Round, ascend, pressure
from trihybrid_torch.precoding.decomposition import (
    Hybrid,
    first_phases,
    fit_hybrid,
    quantized,
)
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import mmse_receivers
from trihybrid_torch.precoding.tensors import TINY, choose, energy, peak_amplitude

# The weight of excess power in each round, relative to the mean price. Loose rounds find the
# phases; tight ones level the antennas' powers, since the strongest sets the final scale.
PENALTIES = (0.5, 2.0, 4.0, 8.0, 16.0)
EVALUATIONS = 50
# The share of the phases that is on the grid in each further round, for finite phase shifters.
FROZEN_SHARES = (0.3, 0.55, 0.7, 0.82, 0.9, 0.96, 1.0, 1.0)


def _freeze(f_rf: Tensor, phase_bits: int, share: float) -> tuple[Tensor, Tensor]:
    """Round the phases that are nearest to the grid; return them all, and which are still free."""
    rounded = quantized(f_rf, phase_bits)
    rank = (rounded - f_rf).abs().flatten(1).argsort(stable=True).argsort().reshape(f_rf.shape)
    free = rank >= share * f_rf[0].numel()
    return f_rf.where(free, rounded), free.to(f_rf.real.dtype)


def refine_hybrid(
    problem: Problem,
    digital: Precoder,
    amplitude: Tensor,
    rf_chains: int,
    phase_bits: int | None,
    effort: float,
    seed: int,
) -> Hybrid:
    """A feasible hybrid precoder in √mW for antennas of this `amplitude` limit, [N]."""
    unit = amplitude.square().mean().sqrt()
    relative = amplitude / unit
    channel = problem.channel(digital.weights) / relative
    goal = digital.f * relative[:, None]
    hybrid = fit_hybrid(goal, first_phases(goal, rf_chains, seed), 20, 1e-4)

    limits = relative.square().expand(len(goal), -1)
    movable = torch.ones_like(hybrid.f_rf.real)
    rounds = [(penalty, 0.0) for penalty in PENALTIES]
    if phase_bits is not None:
        rounds = rounds[:2] + [(1 + 15 * share**8, share) for share in FROZEN_SHARES]
    best, record, multipliers = hybrid, torch.full_like(limits[:, 0], -1), None
    for penalty, share in rounds:
        filters = mmse_receivers(problem, channel, goal).filters
        price = energy(filters, (-2, -1)).clamp_min(math.sqrt(TINY)) / limits.shape[-1]
        if multipliers is None:
            multipliers = price[:, None] * relative / relative.mean()
        if phase_bits is not None and share:
            f_rf, movable = _freeze(hybrid.f_rf, phase_bits, share)
            hybrid = Hybrid(f_rf, hybrid.f_bb)
        round_ = Round(channel, filters, limits, multipliers, penalty * price, price)
        hybrid = ascend(problem, round_, hybrid, goal, movable, math.ceil(EVALUATIONS * effort))
        multipliers, goal = pressure(round_, hybrid), hybrid.f_rf @ hybrid.f_bb
        if phase_bits is None or share == 1:
            peak = peak_amplitude(goal / relative[:, None]).clamp_min(TINY)
            rate = mmse_receivers(problem, channel, goal / peak).rate
            better, record = rate > record, torch.fmax(rate, record)
            best = Hybrid(
                choose(better, hybrid.f_rf, best.f_rf),
                choose(better, hybrid.f_bb / peak, best.f_bb),
            )
    return Hybrid(best.f_rf, best.f_bb * unit)
