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
# In `spare_weak_antennas`: the share of its amplitude limit that a weak antenna is brought to, its
# weight beside the other antennas', and the share of the mean price that keeps the move finite.
WEAK_TARGET = 0.9
WEAK_WEIGHT = 1e3
WEAK_RIDGE = 1e-6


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


def ascend(
    problem: Problem,
    round_: Round,
    hybrid: Hybrid,
    goal: Tensor,
    movable: Tensor,
    evaluations: int,
    levelling: int,
) -> Hybrid:
    """One round, in a kernel where one applies.

    Args:
        problem: A batch of fixed antennas.
        round_: The round's constants.
        hybrid: Where the phases and B begin.
        goal: The precoder whose filter outputs O it begins with, [B, N, D].
        movable: 1 for each phase that may change and 0 for the others, [B, N, N_RF].
        evaluations: How often L-BFGS evaluates the loss.
        levelling: The Newton steps at the end. Antennas that share their power take none.

    Returns:
        A better precoder, which may still exceed the limits a little.
    """
    antennas, chains = hybrid.f_rf.shape[1:]
    if problem.power.group_size(antennas) > 1:
        levelling = 0
    if parts := compiled.parts(problem, *hybrid):
        return _ascend_compiled(parts, round_, hybrid, goal, movable, evaluations, levelling)
    first, scale = _scaled_variables(problem, round_, hybrid, goal, movable)

    def variables_at(offset: Tensor) -> Tensor:
        return first + scale * torch.view_as_complex(offset.unflatten(1, (-1, 2)))

    def loss(offset: Tensor) -> Tensor:
        trial = _unpack(problem, round_, variables_at(offset), chains)
        rate = problem.value(user_rates(problem, round_.channel, trial.f_rf @ trial.f_bb))
        nats = rate * (problem.subcarriers * math.log(2))
        power_cost = energy(next_multipliers(problem, round_, trial), -1) / (2 * round_.penalty)
        return power_cost - nats

    offset = lbfgs.minimize(loss, scale.new_zeros(len(first), 2 * first.shape[1]), evaluations)
    return _levelled(problem, round_, variables_at(offset), scale, chains, levelling)


def spare_weak_antennas(
    problem: Problem, round_: Round, hybrid: Hybrid, amplitude: Tensor
) -> Hybrid:
    """Move F_BB so that antennas whose true `amplitude` limit [N] is below the round's keep to it.

    The move is that of weighted least squares: it cuts those antennas' rows of F, and changes the
    filter outputs and the other antennas as little as it can.
    """
    f_rf = widened(hybrid.f_rf)
    f = f_rf @ widened(hybrid.f_bb)
    overstatement = round_.limits / amplitude.square()
    excess_share = (1 - WEAK_TARGET * amplitude / norm(f, -1).clamp_min(TINY)).clamp_min(0)
    cut_share = excess_share.where(overstatement > 1, 0)
    antenna_weights = torch.where(cut_share > 0, WEAK_WEIGHT * overstatement, 1)
    weighted = f_rf.mH * (round_.ridge[:, None] * antenna_weights)[:, None]

    gains, _ = _effective_channel(problem, round_, hybrid.f_rf)
    gram = gains.mH @ gains + (weighted @ f_rf)[:, None]
    gram = gram + WEAK_RIDGE * round_.ridge[:, None, None, None] * eye_like(gram)
    move = solved(gram, per_subcarrier(problem, weighted @ (cut_share[..., None] * f)))
    return Hybrid(hybrid.f_rf, hybrid.f_bb - side_by_side(move).to(hybrid.f_bb))


def _ascend_compiled(
    parts: compiled.Parts,
    round_: Round,
    hybrid: Hybrid,
    goal: Tensor,
    movable: Tensor,
    evaluations: int,
    levelling: int,
) -> Hybrid:
    """`ascend` in its kernel."""
    from trihybrid_torch.kernels import ascent

    result = Hybrid(*map(compiled.scratch, hybrid))
    flat_round = round_._replace(channel=round_.channel.flatten(1, 2))
    compiled.each(
        ascent.ascend,
        (*flat_round, goal, movable, *result),
        parts.offsets,
        parts.user_weights,
        parts.pooled,
        (evaluations, levelling, lbfgs.MEMORY),
        (lbfgs.SUFFICIENT_DECREASE, lbfgs.BACKTRACK, lbfgs.FIRST_STEP, DAMPING, IDLE_POWER),
    )
    return result


def _effective_channel(problem: Problem, round_: Round, f_rf: Tensor) -> tuple[Tensor, Tensor]:
    """E [B, C, D, N_RF] and E Eᴴ + μ I."""
    gains = filtered(problem, round_.filters, round_.channel) @ f_rf
    gains = widened(gains.unflatten(1, (problem.subcarriers, -1)))
    gram = gains @ gains.mH
    return gains, gram + round_.ridge[:, None, None, None] * eye_like(gram)


def _pack(phases: Tensor, baseband: Tensor, outputs: Tensor) -> Tensor:
    """F_RFᴴ, B [B, C, N_RF, D] and O [B, C, D, D] as one vector for each realisation."""
    return torch.cat([phases.mH.flatten(1), baseband.flatten(1), outputs.flatten(1)], -1)


def _unpack(problem: Problem, round_: Round, variables: Tensor, chains: int) -> Hybrid:
    """The hybrid precoder that these packed `variables` stand for."""
    antennas, streams = round_.channel.shape[-1], sum(problem.streams)
    columns = problem.subcarriers * streams
    sizes = [chains * antennas, chains * columns, streams * columns]
    phases, baseband, outputs = variables.split(sizes, -1)
    f_rf = phases.unflatten(1, (chains, antennas)).mH.sgn() / math.sqrt(antennas)
    baseband = widened(baseband.unflatten(1, (-1, chains, streams)))
    gains, gram = _effective_channel(problem, round_, f_rf)
    error = outputs.unflatten(1, (-1, streams, streams)) - gains @ baseband
    f_bb = baseband + gains.mH @ solved(gram, error)
    return Hybrid(f_rf, side_by_side(f_bb).to(f_rf.dtype))


def _scaled_variables(
    problem: Problem, round_: Round, hybrid: Hybrid, goal: Tensor, movable: Tensor
) -> tuple[Tensor, Tensor]:
    """The packed starting point, and each variable's scale: one over the root of its curvature."""
    f_rf, baseband = hybrid.f_rf, per_subcarrier(problem, hybrid.f_bb)
    antennas, chains = f_rf.shape[1:]
    gains = filtered(problem, round_.filters, round_.channel)
    outputs = gains.unflatten(1, (problem.subcarriers, -1)) @ per_subcarrier(problem, goal)

    # A phase or an entry of B costs only power. An output for another user is interference too.
    ridge = round_.ridge[:, None, None]
    chain_power = energy(hybrid.f_bb, -1)[:, None] / antennas + IDLE_POWER / chains
    phase_curvature = ridge * chain_power / round_.limits[..., None].clamp_max(1).sqrt()
    baseband_curvature = ridge[..., None].expand_as(baseband)
    _, gram = _effective_channel(problem, round_, f_rf)
    power_per_output = inverse(gram).diagonal(dim1=-2, dim2=-1).real.to(ridge)
    other_user_mask = 1 - problem.users.same_user_mask.real.to(ridge)
    output_curvature = other_user_mask + (ridge * power_per_output)[..., None]

    curvature = _pack(phase_curvature, baseband_curvature, output_curvature)
    free = _pack(movable, torch.ones_like(baseband.real), torch.ones_like(outputs.real))
    return _pack(f_rf.sgn(), baseband, outputs), free * curvature.clamp_min(TINY).rsqrt()


def _levelled(
    problem: Problem, round_: Round, variables: Tensor, scale: Tensor, chains: int, steps: int
) -> Hybrid:
    """Newton steps on each antenna's power: to its limit if it has a price or is beyond it."""
    hybrid = _unpack(problem, round_, variables, chains)
    phase_count = chains * round_.limits.shape[-1]
    has_price = next_multipliers(problem, round_, hybrid) > 0
    phase_scale = scale[:, :phase_count].unflatten(1, (chains, -1)).mT
    # The phases that the loss is least curved in do most of the moving.
    mobility = phase_scale.square() * round_.ridge[:, None, None]
    for _ in range(steps):
        f = hybrid.f_rf @ hybrid.f_bb
        excess = energy(f, -1) / round_.limits - 1
        excess = excess.where(has_price, excess.clamp_min(0))[..., None]
        slope = -2 * (hybrid.f_rf * (f.conj() @ hybrid.f_bb.mT)).imag / round_.limits[..., None]
        response = (mobility * slope.square()).sum(-1, keepdim=True)
        phase_step = -excess * mobility * slope / (response + DAMPING)
        phases = hybrid.f_rf * torch.complex(torch.ones_like(phase_step), phase_step)
        variables = torch.cat([phases.mH.flatten(1), variables[:, phase_count:]], -1)
        hybrid = _unpack(problem, round_, variables, chains)
    return hybrid
