"""L-BFGS on the true objective, for a precoder in the span of an F_RF and for that F_RF's phases.

With C the curvature of `iteration`, F_BB is not a free variable. It is the one that comes closest
to the present precoder in that measure, so that it restores what nulls it can when a phase moves.
Beside the phases, the variables are a step of F_BB and a mixture of each user's own columns, all
scaled by their curvature. The power limits are the penalty of an augmented Lagrangian.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.hybrid import lbfgs
from trihybrid_torch.precoding.hybrid.phase_grid import quantized
from trihybrid_torch.precoding.stations import iteration
from trihybrid_torch.precoding.stations.climbing import Candidates, Climber
from trihybrid_torch.precoding.tensors import TINY, cholesky, choose, energy, eye_like, solved

# Each round's weight on excess power, relative to a station's mean price.
PENALTIES = (1, 2, 4, 8, 24)
# With phases on a grid: the penalties, and the share of a grid step within which they are rounded.
GRID_PENALTIES, GRID_SHARES = (1, 1, 2, 2, 4, 4, 8, 24), (0, 0.3, 0.55, 0.75, 0.9, 1, 1, 1)
# A station with power to spare is penalised as one with this share of all stations' mean price.
LEAST_PRICE_SHARE = 0.1
# An idle chain is given the steps of one with this share of the mean chain's power, and a user of
# no priority those of one with this share of the mean.
IDLE_SHARE = 0.02
_RIDGE = 1e-12


class Spanned(NamedTuple):
    """F_RF [B, 1, T, A, R], and a precoder [B, 1, C, T, A, U X] in its span."""

    basis: Tensor
    f: Tensor


def regular(gram: Tensor) -> Tensor:
    """A Gram matrix whose zero or repeated columns no longer make it singular."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    return gram + torch.diag_embed(torch.where(diagonal > 0, _RIDGE * diagonal, 1))


def closest_baseband(basis: Tensor, covariance: Tensor, wanted: Tensor) -> Tensor:
    """The F_BB [B, 1, C, T, R, U X] that comes closest to a precoder F, for `wanted` = C F."""
    spanning = basis.unsqueeze(2)
    return solved(regular(spanning.mH @ (covariance @ spanning)), spanning.mH @ wanted)


def polished(
    climber: Climber,
    state: Candidates,
    channel: Tensor,
    start: Spanned,
    evaluations: int,
    moves_phases: bool,
    phase_bits: int | None = None,
) -> Spanned:
    """The best feasible precoder of any round.

    Args:
        state: One candidate near `start`, which gives the first prices and filters.
        evaluations: How often L-BFGS evaluates the loss in each round.
        moves_phases: Whether F_RF may change.
        phase_bits: The grid that moving phases are put on, a share at a time.
    """
    blocks, multipliers = climber.blocks, state.prices
    station_price = multipliers.sum(-1, keepdim=True) / blocks.real_antennas.sum(-1, keepdim=True)
    station_price = station_price.maximum(LEAST_PRICE_SHARE * station_price.mean(-2, keepdim=True))
    if climber.cost is not None:  # The loss has the cost of power already.
        multipliers = torch.zeros_like(multipliers)
    best_basis, point = start.basis, start
    nothing = torch.full_like(state.value, -torch.inf)
    heard = iteration.uplink(blocks, channel, state.filters, state.priorities)
    state, _ = climber.received(state._replace(value=nothing), channel, start.f)
    schedule = [(factor, 0.0 if moves_phases else 1.0) for factor in PENALTIES]
    if moves_phases and phase_bits is not None:
        schedule = list(zip(GRID_PENALTIES, GRID_SHARES, strict=True))
    for factor, share in schedule:
        movable = None if share == 1 else torch.ones_like(point.basis.real)
        if moves_phases and phase_bits is not None:
            rounded = quantized(point.basis, phase_bits)
            is_far = (rounded * point.basis.conj()).angle().abs() > share * math.pi / 2**phase_bits
            point = point._replace(
                basis=rounded if share == 1 else point.basis.where(is_far, rounded)
            )
            movable = None if movable is None else movable * is_far
        covariance = heard.covariance(station_price.expand_as(multipliers))
        round_ = _Round(climber, channel, multipliers, factor * station_price)
        point = round_.ascend(point, covariance, heard.priorities, evaluations, movable)
        multipliers = round_.next_multipliers(point.f)
        record = state.value
        state, _ = climber.received(state, channel, point.f)
        best_basis = choose(state.value > record, point.basis, best_basis)
        if phase_bits is not None and share < 1:  # This F_RF cannot be built yet.
            state = state._replace(value=nothing)
        heard = iteration.uplink(blocks, channel, state.filters, state.priorities)
    return Spanned(best_basis, state.best_f)


class _Round(NamedTuple):
    """The `multipliers` [B, 1, T, A] of the antennas' power, and the `penalty` [B, 1, T, 1]."""

    climber: Climber
    channel: Tensor
    multipliers: Tensor
    penalty: Tensor

    def next_multipliers(self, f: Tensor) -> Tensor:
        """The slope of the penalty at each antenna."""
        blocks = self.climber.blocks
        excess = blocks.pooled(blocks.amplitudes(f)).square() - 1
        return (self.multipliers + self.penalty * excess).clamp_min(0)

    def ascend(
        self,
        start: Spanned,
        covariance: Tensor,
        priorities: Tensor,
        evaluations: int,
        movable: Tensor | None,
    ) -> Spanned:
        """A better point, which may exceed the limits a little. Free phases are 1 in `movable`."""
        climber, (_, _, users, streams) = self.climber, self.climber.blocks.size
        wanted, spanning = covariance @ start.f, start.basis.unsqueeze(2)
        steep_basis = covariance @ spanning
        root = cholesky(regular(spanning.mH @ steep_basis))
        step_scale = torch.linalg.solve_triangular(root, eye_like(root), upper=False).mH
        f_bb = closest_baseband(start.basis, covariance, wanted)
        phase_scale = _phase_scale(start.basis, f_bb, covariance, steep_basis @ step_scale)
        least_priority = IDLE_SHARE / len(climber.blocks.user_places)
        mixing_scale = (priorities + least_priority).rsqrt()[:, :, None, :, :, None, None]
        mixing_shape = *f_bb.shape[:4], users, streams, streams
        sizes = [start.basis[0].numel(), 2 * f_bb[0].numel(), 2 * math.prod(mixing_shape[1:])]
        to_nats = climber.nats_per_value(self.channel, start.f)

        def point_at(offset: Tensor) -> Spanned:
            phases, step, mixing = offset.split(sizes, -1)
            basis, baseband = start.basis, f_bb
            if movable is not None:
                basis = basis * torch.exp(1j * (movable * phase_scale * phases.view(basis.shape)))
                baseband = closest_baseband(basis, covariance, wanted)
            by_user = (baseband + step_scale @ _complex(step, f_bb.shape)).mT.unflatten(
                -2, (users, streams)
            )
            by_user = by_user + (mixing_scale * _complex(mixing, mixing_shape)) @ by_user
            used = climber.blocks.real_columns
            return Spanned(basis, basis.unsqueeze(2) @ (by_user.flatten(-3, -2).mT * used))

        def loss(offset: Tensor) -> Tensor:
            f = point_at(offset).f
            value = climber.value(iteration.receive(climber.blocks, self.channel, f), f)
            power_cost = (self.next_multipliers(f).square() / (2 * self.penalty)).sum((-2, -1))
            return (power_cost - to_nats * value)[:, 0]

        origin = phase_scale.new_zeros(len(f_bb), sum(sizes))
        return point_at(lbfgs.minimize(loss, origin, evaluations))


def _complex(parts: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.complex(*parts.chunk(2, -1)).view(shape)


def _phase_scale(basis: Tensor, f_bb: Tensor, covariance: Tensor, restored: Tensor) -> Tensor:
    """One over the root of each phase's curvature. F_BB makes up for `restored` restoredᴴ of C."""
    steepness = covariance.diagonal(dim1=-2, dim2=-1).real
    steepness = (steepness - energy(restored, -1)).maximum(_RIDGE * steepness).mean(2)
    chain_power = energy(f_bb, -1).sum(2)
    chain_power = chain_power + IDLE_SHARE * chain_power.mean(-1, keepdim=True)
    curvature = steepness[..., None] * chain_power[..., None, :] * basis.abs().square()
    # The phases of a silent station have no curvature, and are not to leap for that.
    return curvature.clamp_min(
        IDLE_SHARE * curvature.mean((-3, -2, -1), keepdim=True) + TINY
    ).rsqrt()
