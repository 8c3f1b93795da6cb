"""One round of the hybrid refinement: L-BFGS on the true rate, with penalised antenna powers.

At high SNR the rate is a narrow ridge, since any move of a phase breaks the nulls. So F_BB is not
a free variable. With G the receive filters at the round's start and E = G H F_RF,

    F_BB = B + Eᴴ (E Eᴴ + μ I)⁻¹ (O − E B)

holds the filter outputs E F_BB at O whatever the phases do. The variables are the phases, B and
O, each scaled by its curvature, and the steps then run along the ridge.

The strongest antenna sets the final scale, and L-BFGS is slow to level the powers. So a round ends
with Newton steps, in which each antenna's own phases bring it to its limit.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.hybrid import lbfgs
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import (
    filtered,
    per_subcarrier,
    side_by_side,
    user_rates,
)
from trihybrid_torch.precoding.tensors import TINY, energy, eye_like, inverse, norm, solved, widened

# Shortens the levelling step of an antenna whose power hardly depends on its phases.
DAMPING = 0.01
# An idle chain is given the steps of one with this share of the mean chain's power.
IDLE_POWER = 0.02


class Round(NamedTuple):
    """What stays constant in a round.

    Attributes:
        channel: H for the chosen patterns, [B, K, M, N].
        filters: G, [B, D, M].
        limits: Each antenna's power limit, [B, N].
        multipliers: The augmented Lagrangian's price of each antenna's relative power, [B, N].
        penalty: Its weight on squared excess power, [B].
        ridge: μ, the mean price, [B].
    """

    channel: Tensor
    filters: Tensor
    limits: Tensor
    multipliers: Tensor
    penalty: Tensor
    ridge: Tensor


def next_multipliers(problem: Problem, round_: Round, hybrid: Hybrid) -> Tensor:
    """The slope of the penalty at each antenna, which is also its next multiplier, [B, N]."""
    amplitudes = norm(hybrid.f_rf @ hybrid.f_bb, -1) * round_.limits.rsqrt()
    excess = problem.power.pooled(amplitudes).square() - 1
    return (round_.multipliers + round_.penalty[:, None] * excess).clamp_min(0)


def _effective(problem: Problem, round_: Round, f_rf: Tensor) -> tuple[Tensor, Tensor]:
    """E [B, C, D, N_RF] and E Eᴴ + μ I."""
    gains = filtered(problem, round_.filters, round_.channel) @ f_rf
    gains = widened(gains.unflatten(1, (problem.subcarriers, -1)))
    gram = gains @ gains.mH
    return gains, gram + round_.ridge[:, None, None, None] * eye_like(gram)


def _pack(phases: Tensor, baseband: Tensor, outputs: Tensor) -> Tensor:
    """F_RFᴴ, B [B, C, N_RF, D] and O [B, C, D, D] as one vector a problem."""
    return torch.cat([phases.mH.flatten(1), baseband.flatten(1), outputs.flatten(1)], -1)


def _unpack(problem: Problem, round_: Round, variables: Tensor, chains: int) -> Hybrid:
    antennas, streams = round_.channel.shape[-1], sum(problem.streams)
    per_row = problem.subcarriers * streams
    phases, baseband, outputs = variables.split(
        [chains * antennas, chains * per_row, streams * per_row], -1
    )
    f_rf = phases.unflatten(1, (chains, antennas)).mH.sgn() / math.sqrt(antennas)
    baseband = widened(baseband.unflatten(1, (-1, chains, streams)))
    gains, gram = _effective(problem, round_, f_rf)
    error = outputs.unflatten(1, (-1, streams, streams)) - gains @ baseband
    f_bb = baseband + gains.mH @ solved(gram, error)
    return Hybrid(f_rf, side_by_side(f_bb).to(f_rf.dtype))


def _variables(
    problem: Problem, round_: Round, hybrid: Hybrid, goal: Tensor, movable: Tensor
) -> tuple[Tensor, Tensor]:
    """The starting point, and the inverse square root of each variable's curvature."""
    f_rf, baseband = hybrid.f_rf, per_subcarrier(problem, hybrid.f_bb)
    antennas, chains = f_rf.shape[1:]
    ridge, siblings = round_.ridge[:, None, None], problem.users.same_user_mask.real
    outputs = filtered(problem, round_.filters, round_.channel).unflatten(1, (len(baseband[0]), -1))
    outputs = outputs @ per_subcarrier(problem, goal)

    chain_power = energy(hybrid.f_bb, -1)[:, None] / antennas + IDLE_POWER / chains
    mse = inverse(_effective(problem, round_, f_rf)[1]).diagonal(dim1=-2, dim2=-1)
    curvature = _pack(
        ridge * chain_power / round_.limits[..., None].clamp_max(1).sqrt(),
        ridge[..., None].expand_as(baseband),
        1 - siblings.to(ridge) + (ridge * mse.real.to(ridge))[..., None],
    )
    free = _pack(movable, torch.ones_like(baseband.real), torch.ones_like(outputs.real))
    return _pack(f_rf.sgn(), baseband, outputs), free * curvature.clamp_min(TINY).rsqrt()


def spare_weak_antennas(
    problem: Problem, round_: Round, hybrid: Hybrid, amplitude: Tensor
) -> Hybrid:
    """Move F_BB so that antennas whose true `amplitude` limit [N] is below the round's keep to it,
    with the least change to the filter outputs and to the other antennas."""
    f_rf, f = widened(hybrid.f_rf), widened(hybrid.f_rf) @ widened(hybrid.f_bb)
    softness = round_.limits / amplitude.square()
    cut = (1 - 0.9 * amplitude / norm(f, -1).clamp_min(TINY)).clamp_min(0) * (softness > 1)
    weighted = f_rf.mH * (round_.ridge[:, None] * torch.where(cut > 0, 1e3 * softness, 1))[:, None]
    gains = _effective(problem, round_, hybrid.f_rf)[0]
    gram = gains.mH @ gains + (weighted @ f_rf)[:, None]
    gram = gram + 1e-6 * round_.ridge[:, None, None, None] * eye_like(gram)
    move = solved(gram, per_subcarrier(problem, weighted @ (cut[..., None] * f)))
    return Hybrid(hybrid.f_rf, hybrid.f_bb - side_by_side(move).to(hybrid.f_bb))


def _levelled(
    problem: Problem, round_: Round, variables: Tensor, scale: Tensor, chains: int, steps: int
) -> Hybrid:
    """Newton steps on each antenna's power: to its limit if it has a price or is beyond it."""
    hybrid, count = _unpack(problem, round_, variables, chains), chains * round_.limits.shape[-1]
    priced = next_multipliers(problem, round_, hybrid) > 0
    ease = scale[:, :count].unflatten(1, (chains, -1)).mT.square() * round_.ridge[:, None, None]
    for _ in range(steps):
        f = hybrid.f_rf @ hybrid.f_bb
        excess = energy(f, -1) / round_.limits - 1
        excess = excess.where(priced, excess.clamp_min(0))[..., None]
        slope = -2 * (hybrid.f_rf * (f.conj() @ hybrid.f_bb.mT)).imag / round_.limits[..., None]
        turn = -excess * ease * slope / ((ease * slope.square()).sum(-1, keepdim=True) + DAMPING)
        phases = hybrid.f_rf * torch.complex(torch.ones_like(turn), turn)
        variables = torch.cat([phases.mH.flatten(1), variables[:, count:]], -1)
        hybrid = _unpack(problem, round_, variables, chains)
    return hybrid


def ascend(
    problem: Problem,
    round_: Round,
    hybrid: Hybrid,
    goal: Tensor,
    movable: Tensor,
    evaluations: int,
    levelling: int,
) -> Hybrid:
    """Improve `hybrid`, beginning with the filter outputs of the precoder `goal`.

    Phases where `movable` [B, N, N_RF] is 0 stay as they are.
    """
    levelling *= problem.power.group_size(hybrid.f_rf.shape[1]) == 1
    if parts := compiled.parts(problem, *hybrid):
        from trihybrid_torch.kernels import ascent

        result = Hybrid(*map(compiled.scratch, hybrid))
        batched = (*round_._replace(channel=round_.channel.flatten(1, 2)), goal, movable, *result)
        steps = lbfgs.SUFFICIENT_DECREASE, lbfgs.BACKTRACK, lbfgs.FIRST_STEP, DAMPING, IDLE_POWER
        counts = evaluations, levelling, lbfgs.MEMORY
        compiled.each(ascent.ascend, batched, *parts[:3], counts, steps)
        return result
    base, scale = _variables(problem, round_, hybrid, goal, movable)
    chains = hybrid.f_rf.shape[-1]

    def at(x: Tensor) -> Tensor:
        return base + scale * torch.view_as_complex(x.unflatten(1, (-1, 2)))

    def loss(x: Tensor) -> Tensor:
        trial = _unpack(problem, round_, at(x), chains)
        rate = problem.value(user_rates(problem, round_.channel, trial.f_rf @ trial.f_bb))
        cost = energy(next_multipliers(problem, round_, trial), -1) / (2 * round_.penalty)
        return cost - rate * (problem.subcarriers * math.log(2))

    x = lbfgs.minimize(loss, scale.new_zeros(len(base), 2 * base.shape[1]), evaluations)
    return _levelled(problem, round_, at(x), scale, chains, levelling)
