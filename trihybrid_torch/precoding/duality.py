"""The iteration of `solver=fast`: WMMSE with a price on each antenna's power.

The paper's sweep moves one antenna while the others stand still. At high SNR almost any such move
breaks a null, so it crawls. Here all rows of F are solved for together, as the MMSE receivers of
the dual uplink, in which the users send with their receive filters G and antenna n has the noise
λ_n, its price. With g = G H:

    Y = (I + g Λ⁻¹ gᴴ)⁻¹        the uplink's MSE matrix, D × D
    Z = gᴴ Y blkdiag(√β_k Y_kk^(-1/2))
    F = Λ⁻¹ Z,    λ_n ← ‖Z[n, :]‖

At a fixed point F satisfies the KKT conditions, and Z is the gradient of the rate. So ‖Z[n, :]‖ is
what antenna n is worth, and its pattern is chosen to raise that; the other antennas mend the nulls
in the next iteration. Antennas see much the same channel and would all overshoot together, so each
iteration gives a turn to only a few. The rate may fall on the way: the best iterate is kept.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled, nonnegative
from trihybrid_torch.precoding.antennas import Harmonics, combine
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import evaluate, filtered, mmse_receivers, side_by_side
from trihybrid_torch.precoding.tensors import (
    TINY,
    choose,
    energy,
    eye_like,
    norm,
    peak_amplitude,
    widened,
)

# An antenna with power to spare has the price 0. This share of the mean price stands in for that.
PRICE_FLOOR = 1e-4
# Iterations over which a run has to gain its tolerance in order to go on.
PATIENCE = 40


class DualState(NamedTuple):
    """What one iteration hands to the next. The leading axes are [B] or [B, P], for P candidates.

    Attributes:
        filters: Receive filters G, [..., D, M]. Their common scale does not matter.
        prices: λ, [..., N]. Nor does theirs.
        weights: Pattern weights, [..., N, S].
    """

    filters: Tensor
    prices: Tensor
    weights: Tensor


class Transmission(NamedTuple):
    """The base station's answer to a `DualState`.

    Attributes:
        f: The precoder [..., N, D], at unit power in the price-weighted mean over antennas.
        worth: ‖Z[n, :]‖, the next prices, [..., N].
        filters: G, at unit norm.
        beams: The matrix that makes Z from gᴴ, [..., C, D, D].
    """

    f: Tensor
    worth: Tensor
    filters: Tensor
    beams: Tensor


def transmit(problem: Problem, channel: Tensor, filters: Tensor, prices: Tensor) -> Transmission:
    """Solve the dual uplink on a `channel` [..., K, M, N]."""
    filters = filters / norm(filters.flatten(-2), -1).clamp_min(TINY)[..., None, None]
    prices = prices / prices.sum(-1, keepdim=True).clamp_min(TINY)
    prices = prices.clamp_min(PRICE_FLOOR / prices.shape[-1])
    gains = filtered(problem, filters, channel).unflatten(-2, (problem.subcarriers, -1))
    whitened = widened(gains / prices.sqrt()[..., None, None, :])
    gram = whitened @ whitened.mH
    mse = torch.linalg.inv(gram + eye_like(gram))

    own = problem.ownership.to(mse.real.dtype)
    root = torch.linalg.cholesky(mse * (own.T @ own))
    priority = (own.new_tensor(problem.user_weights) @ own).sqrt()
    beams = (torch.linalg.solve_triangular(root, mse, upper=False).mH * priority).to(gains.dtype)
    gradient = side_by_side(gains.mH @ beams)
    spent = (energy(gradient, -1) / prices).sum(-1, keepdim=True).clamp_min(TINY)
    f = gradient / (prices * spent.sqrt())[..., None]
    return Transmission(f, norm(gradient, -1), filters, beams)


def pattern_values(problem: Problem, sent: Transmission, turn: Tensor) -> Tensor:
    """conj(Z[n, :]) for each pattern of the antennas whose `turn` [n] it is, [..., n, D, S]."""
    h = problem.h[..., turn, :].flatten(-2)
    gains = filtered(problem, sent.filters, h[:, None] if sent.f.ndim == 4 else h)
    values = sent.beams.mH @ gains.unflatten(-2, (problem.subcarriers, -1))
    return values.flatten(-3, -2).unflatten(-1, (len(turn), problem.h.shape[-1])).transpose(-3, -2)


def feasible(f: Tensor) -> Tensor:
    """`f` scaled so that its strongest antenna is at the limit, which keeps the nulls."""
    return f / peak_amplitude(f).clamp_min(TINY)


def iterate(problem: Problem, state: DualState, turn: Tensor) -> tuple[DualState, Precoder]:
    """One iteration: the next state, and the feasible precoder for the present patterns."""
    channel = problem.channel(state.weights)
    sent = transmit(problem, channel, state.filters, state.prices)
    values = pattern_values(problem, sent, turn)
    chosen = problem.antenna.respond(values, state.weights[..., turn, :])
    f = feasible(sent.f)
    following = DualState(
        filters=mmse_receivers(problem, channel, f).filters,
        prices=sent.worth.index_copy(-1, turn, norm(combine(values, chosen)[..., 0], -1)),
        weights=state.weights.index_copy(-2, turn, chosen),
    )
    return following, Precoder(f, state.weights)


class Run(NamedTuple):
    """Where [B, P] candidates stand, their best precoders, and their best rates so far after each
    iteration, [B, P, I], which are NaN once a candidate has stopped."""

    state: DualState
    best: Precoder
    history: Tensor


def _no_precoder(state: DualState) -> Precoder:
    f = state.filters.new_zeros(*state.prices.shape, state.filters.shape[-2])
    return Precoder(f, compiled.scratch(state.weights))


def run_duality(
    problem: Problem,
    state: DualState,
    order: Tensor,
    turn_sizes: list[int],
    momentum: float,
    tolerance: float,
) -> Run:
    """Iterate once for each of `turn_sizes`, taking that many antennas from the cyclic `order`.

    At high SNR the filters drift one way for hundreds of iterations, and `momentum` hurries them.
    A candidate stops early when `PATIENCE` iterations gain less than `tolerance` of its rate.
    """
    if compiled.applies(problem.h, *state):
        return _run_compiled(problem, state, order, turn_sizes, momentum, tolerance)
    record = torch.full_like(state.prices[..., 0], -1)
    running = torch.ones_like(record, dtype=torch.bool)
    history: list[Tensor] = []
    best, previous = _no_precoder(state), None
    for size in turn_sizes:
        following, precoder = iterate(problem, state, order[:size])
        order, filters = order.roll(-size), following.filters
        push = 0 if previous is None else momentum * (filters - previous)
        following, previous = following._replace(filters=filters + push), filters
        state = DualState(*(choose(running, *pair) for pair in zip(following, state, strict=True)))
        rate = evaluate(problem, precoder).rate
        better = running & (rate > record)
        best = precoder.where(better, best)
        record = rate.where(better, record)
        history.append(record.where(running, torch.nan))
        if tolerance and len(history) > PATIENCE:
            running = running & (record - history[-1 - PATIENCE] > tolerance * record)
            if not running.any():
                break
    unused = [torch.full_like(record, torch.nan)] * (len(turn_sizes) - len(history))
    return Run(state, best, torch.stack(history + unused, -1))


def _run_compiled(
    problem: Problem,
    state: DualState,
    order: Tensor,
    turn_sizes: list[int],
    momentum: float,
    tolerance: float,
) -> Run:
    from trihybrid_torch.kernels import duality

    state = DualState(*map(compiled.scratch, state))
    best = _no_precoder(state)
    history = torch.full((*best.f.shape[:2], len(turn_sizes)), torch.nan, dtype=torch.float64)
    cone = None
    if isinstance(problem.antenna, nonnegative.Nonnegative):
        maps = (x.numpy() for x in nonnegative.cone(problem.h.shape[-1], problem.h))
        cone = (*maps, nonnegative.STEPS, nonnegative.STEP_SIZE, nonnegative.MOMENTUM)
    compiled.each(
        duality.run_duality,
        (problem.h, *state, *best, history),
        *compiled.users(problem),
        order.numpy(),
        torch.tensor(turn_sizes).numpy(),
        isinstance(problem.antenna, Harmonics),
        cone,
        float(momentum),
        PRICE_FLOOR,
        PATIENCE,
        float(tolerance),
    )
    return Run(state, best, history.to(state.prices.dtype))
