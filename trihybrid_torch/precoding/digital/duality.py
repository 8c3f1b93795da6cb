"""The iteration of `solver=fast`: WMMSE with a price on each antenna's power.

The paper's sweep moves one antenna while the others stand still. At high SNR almost any such move
breaks a null, so it crawls. Here all rows of F are solved for together, as the MMSE receivers of
the dual uplink, in which the users send with their receive filters G and antenna n has the noise
λ_n, its price: the dual variable of its power limit. With g = G H:

    Y = (I + g Λ⁻¹ gᴴ)⁻¹        the uplink's MSE matrix, D × D
    Z = gᴴ Y blkdiag(√β_k Y_kk^(-1/2))
    F = Λ⁻¹ Z,    λ_n ← ‖Z[n, :]‖

At a fixed point F satisfies the KKT conditions, and Z is the gradient of the rate. So ‖Z[n, :]‖ is
the rate's sensitivity to antenna n, and its pattern is chosen to raise that; the other antennas
restore the nulls in the next iteration. Antennas see much the same channel and would all overshoot
together, so only a few are active in each iteration. The rate may fall on the way: the best
iterate is kept. `solver=unfolded` is the same iteration with learned `Steps`.

A switch of state is too large a step for a gradient: the present state has shaped Y, and looks
better or worse for it. So every state is valued against the uplink without its antenna.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.antennas import combine
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import Receivers, filtered, mmse_receivers, side_by_side
from trihybrid_torch.precoding.search.driver import Run, select
from trihybrid_torch.precoding.tensors import (
    CHECK_EVERY,
    TINY,
    cholesky,
    energy,
    eye_like,
    inverse,
    norm,
    short_repr,
    widened,
)

# An antenna with power to spare has the price 0. This share of the mean price stands in for that.
PRICE_FLOOR = 1e-4
# Iterations over which a run has to gain its tolerance in order to go on.
PATIENCE = 15
# The largest of the numbers that a standard layer gives a stream.
STEP_BOUND = 2.0
# The momentum of a short run in which no pattern changes.
FIXED_MOMENTUM = 0.5

TurnSizes = Sequence[int] | NDArray[np.int64]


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

    def __repr__(self) -> str:
        return short_repr("DualState", self._asdict())

    @classmethod
    def at(cls, filters: Tensor, weights: Tensor) -> "DualState":
        """The state of these `filters` [..., D, M] and `weights` [..., N, S], with equal prices."""
        return cls(filters, torch.ones_like(weights.real[..., 0]), weights)


class Transmission(NamedTuple):
    """The base station's answer to a `DualState`.

    Attributes:
        f: The precoder [..., N, D], at unit power in the price-weighted mean over antennas.
        prices: ‖Z[n, :]‖, the next ones, [..., N].
        filters: G, at unit norm.
        beams: The matrix that makes Z from gᴴ, [..., C, D, D].
        mse: Y, [..., C, D, D].
        noise: The prices λ that Y is for, with a sum of 1, [..., N].
    """

    f: Tensor
    prices: Tensor
    filters: Tensor
    beams: Tensor
    mse: Tensor
    noise: Tensor


class Steps(NamedTuple):
    """What a layer learns. With all at 0, patterns follow the gradient, even if they are states.

    Attributes:
        streams: From what was sent and the new filters, three numbers for each stream, [..., D, 3]:
            the log of a gain on its filter, the filter's overshoot, and the log of its emphasis
            when antennas choose their patterns.
        price, pattern: The overshoot of the prices, and of the weights.
    """

    streams: Callable[[Transmission, Tensor], Tensor]
    price: Tensor
    pattern: Tensor


def _unit_norm(filters: Tensor) -> Tensor:
    return filters / norm(filters.flatten(-2), -1).clamp_min(TINY)[..., None, None]


def normalized_prices(problem: Problem, prices: Tensor) -> Tensor:
    """`prices` [..., N] with a sum of 1, equal where antennas share their power, and none at 0."""
    prices = problem.power.pooled(prices)
    prices = prices / prices.sum(-1, keepdim=True).clamp_min(TINY)
    return prices.clamp_min(PRICE_FLOOR / prices.shape[-1])


def _own_uplinks(problem: Problem) -> Any:
    """The masks of coordinated stations, or None where all antennas send all streams.

    Each such station hears all users in an uplink of its own, and sends to its own users only. The
    stations then take the axis C of a `Transmission`.
    """
    masks = problem.station_masks
    return None if masks is None or masks.streams is None else masks


def transmit(problem: Problem, channel: Tensor, filters: Tensor, prices: Tensor) -> Transmission:
    """Solve the dual uplink: Y, Z and F of this module's equations.

    Args:
        problem: It gives the users, the objective and the kind of power limit.
        channel: H for the present patterns, [..., K, M, N].
        filters: G, of any scale, [..., D, M].
        prices: λ, of any scale, [..., N].
    """
    filters, prices = _unit_norm(filters), normalized_prices(problem, prices)
    gains = filtered(problem, filters, channel).unflatten(-2, (problem.subcarriers, -1))
    stations = _own_uplinks(problem)
    if stations is not None:
        gains = gains * stations.of_antennas(gains)[:, None]
    whitened = widened(gains / prices.sqrt()[..., None, None, :])
    gram = whitened @ whitened.mH
    mse = inverse(gram + eye_like(gram))

    users = problem.users
    own_mse_root = cholesky(mse * users.same_user_mask)
    # At a fixed point the uplink's rates are the downlink's.
    rates = -2 * own_mse_root.diagonal(dim1=-2, dim2=-1).real.log2()
    stream_rates = rates.mean(-2) if stations is None else (rates * stations.streams).sum(-2)
    priorities = problem.objective.slope(stream_rates @ users.own.T, users.weights) @ users.own
    beams = torch.linalg.solve_triangular(own_mse_root, mse, upper=False).mH
    beams = (beams * priorities.sqrt()[..., None, None, :]).to(gains.dtype)

    if stations is None:
        gradient = side_by_side(gains.mH @ beams)
    else:
        beams = beams * stations.streams[..., None, :]
        gradient = (gains.mH @ beams).sum(-3)
    priced_power = (energy(gradient, -1) / prices).sum(-1, keepdim=True).clamp_min(TINY)
    f = gradient / (prices * priced_power.sqrt())[..., None]
    return Transmission(f, norm(gradient, -1), filters, beams, mse, prices)


def _pattern_gains(problem: Problem, sent: Transmission, active_antennas: Tensor) -> Tensor:
    """g for each pattern of the `active_antennas` [n], as [..., C, D, n S]."""
    h = problem.h[..., active_antennas, :].flatten(-2)
    has_candidate_axis = sent.f.ndim == 4
    gains = filtered(problem, sent.filters, h[:, None] if has_candidate_axis else h)
    return gains.unflatten(-2, (problem.subcarriers, -1))


def pattern_values(problem: Problem, sent: Transmission, active_antennas: Tensor) -> Tensor:
    """conj(Z[n, :]) for each pattern of the `active_antennas` [n], as [..., n, D, S]."""
    values = sent.beams.mH @ _pattern_gains(problem, sent, active_antennas)
    if (stations := _own_uplinks(problem)) is not None:
        is_own = stations.of_antennas(values)[:, None, active_antennas]
        values = (values * is_own.repeat_interleave(problem.h.shape[-1], -1)).sum(-3, keepdim=True)
    by_antenna = values.flatten(-3, -2).unflatten(-1, (len(active_antennas), problem.h.shape[-1]))
    return by_antenna.transpose(-3, -2)


def _best_states(
    problem: Problem, sent: Transmission, active_antennas: Tensor, present: Tensor
) -> tuple[Tensor, Tensor]:
    """The best states [..., n, S] of the `active_antennas`, and their next prices [..., n].

    Taking an antenna with the price λ and the `present` state p out of the uplink is a rank-one
    update. For a state s with the gains g_s and the row z_s of Z, it leaves

        Y′ = Y + Y g_p g_pᴴ Y / (λ − g_pᴴ Y g_p)
        z′_s = z_s + z_p g_pᴴ Y g_s / (λ − g_pᴴ Y g_p)

    The selection metric of the state is then ‖z′_s‖² / (λ + g_sᴴ Y′ g_s).
    """
    by_antenna = len(active_antennas), -1
    flat_gains = _pattern_gains(problem, sent, active_antennas)
    gains = flat_gains.unflatten(-1, by_antenna)  # [..., C, D, n, S], as are the next two.
    mse_gains = (sent.mse.to(gains) @ flat_gains).unflatten(-1, by_antenna)
    rows = (sent.beams.mH @ flat_gains).unflatten(-1, by_antenna)
    price = sent.noise[..., None, active_antennas, None]
    is_present = present[..., None, :, :]
    present_gain = (gains * is_present.unsqueeze(-3)).sum(-1, keepdim=True)
    present_row = (rows * is_present.unsqueeze(-3)).sum(-1, keepdim=True)

    overlap = (present_gain.conj() * mse_gains).sum(-3)  # g_pᴴ Y g_s, [..., C, n, S]
    denominator = price - (overlap.real * is_present).sum(-1, keepdim=True)
    update = overlap / denominator.maximum(PRICE_FLOOR * price)
    cost = price + (gains.conj() * mse_gains).real.sum(-3) + (update.conj() * overlap).real
    selection_metric = energy(rows + present_row * update[..., None, :, :], -3) / cost

    chosen = problem.antenna.nearest(selection_metric.sum(-3))
    # With the antenna back in the uplink, its row of Z is z′_s λ / cost.
    row_energy = (selection_metric * (price.square() / cost)).sum(-3)
    return chosen, (row_energy * chosen).sum(-1).sqrt()


def _gradient_step(
    problem: Problem,
    sent: Transmission,
    active_antennas: Tensor,
    present: Tensor,
    log_emphasis: Tensor | None,
    steps: Steps | None,
) -> tuple[Tensor, Tensor]:
    """Projected-gradient update of the `active_antennas`, from their `present` weights.

    A learned layer weights the streams by `log_emphasis` [..., D, 1], and overshoots by `steps`.

    Returns:
        Their weights [..., n, S], and their next prices [..., n].
    """
    values = emphasised = pattern_values(problem, sent, active_antennas)
    if log_emphasis is not None:
        emphasised = values * log_emphasis.exp().unsqueeze(-3)
    chosen = problem.antenna.respond(emphasised, present)
    if steps is not None:
        chosen = problem.antenna.overshoot(chosen, present, steps.pattern)
    return chosen, norm(combine(values, chosen)[..., 0], -1)


def iterate(
    problem: Problem,
    state: DualState,
    channel: Tensor,
    active_antennas: Tensor,
    steps: Steps | None = None,
) -> tuple[DualState, Tensor, Precoder, Receivers]:
    """One iteration: the precoder, the receive filters, the prices and some antennas' patterns.

    Args:
        problem: A batch without coupling.
        state: Where the iteration stands.
        channel: That of `state.weights`, [..., K, M, N].
        active_antennas: The indices [n] of those that choose their patterns anew.
        steps: What a layer has learned, if this is one.

    Returns:
        The next state and its channel; then the feasible precoder for the patterns of `state`,
        and its receivers.
    """
    sent = transmit(problem, channel, state.filters, state.prices)
    precoder = Precoder(problem.power.scaled(sent.f), state.weights)
    receivers = mmse_receivers(problem, channel, precoder.f)
    filters, prices, weights = receivers.filters, sent.prices, state.weights

    log_emphasis = None
    if steps is not None:
        filters = _unit_norm(filters)
        log_gain, overshoot, log_emphasis = steps.streams(sent, filters).split(1, -1)
        filters = log_gain.exp() * (filters + overshoot * (filters - sent.filters))
    if len(active_antennas) and problem.has_choices:
        present = weights[..., active_antennas, :]
        if problem.antenna.switched and steps is None:
            chosen, new_prices = _best_states(problem, sent, active_antennas, present)
        else:
            chosen, new_prices = _gradient_step(
                problem, sent, active_antennas, present, log_emphasis, steps
            )
        prices = prices.index_copy(-1, active_antennas, new_prices)
        weights = weights.index_copy(-2, active_antennas, chosen)
        columns = replace(problem, h=problem.h[..., active_antennas, :]).channel(chosen)
        channel = channel.index_copy(-1, active_antennas, columns)
    if steps is not None:
        # An antenna above the mean power gets dearer. The fraction is between −1 and 1.
        power = energy(sent.f, -1)
        prices = prices * (steps.price * (power - 1) / (power + 1)).exp()
    return DualState(filters, prices, weights), channel, precoder, receivers


def run_duality(
    problem: Problem,
    state: DualState,
    order: Tensor,
    turn_sizes: TurnSizes,
    momentum: float,
    tolerance: float,
) -> Run[DualState, Precoder]:
    """Iterate on [B, P] candidates, in a kernel where one applies.

    Args:
        problem: A batch without coupling.
        state: Where the candidates stand.
        order: The cycle of the antennas' turns, [N].
        turn_sizes: For each iteration, how many antennas of that cycle are active.
        momentum: On the filters, which at high SNR drift one way for hundreds of iterations.
        tolerance: A candidate stops when `PATIENCE` iterations gain less than this share of its
            objective. At 0 it never does.
    """
    if parts := compiled.parts(problem, *state):
        return run_compiled(problem, parts, state, order, turn_sizes, momentum, tolerance)
    best, best_rate = _zero_precoder(state), torch.full_like(state.prices[..., 0], -torch.inf)
    running = torch.ones_like(best_rate, dtype=torch.bool)
    history: list[Tensor] = []
    channel, previous_filters = problem.channel(state.weights), None
    two_cycles, cursor = order.repeat(2), 0
    for turn_size in turn_sizes:
        active_antennas = two_cycles[cursor : cursor + turn_size]
        cursor = (cursor + turn_size) % max(len(order), 1)
        following, channel, precoder, receivers = iterate(problem, state, channel, active_antennas)
        filters = following.filters
        if previous_filters is not None:
            drift = filters - previous_filters
            following = following._replace(filters=filters + momentum * drift)
        previous_filters = filters
        state = select(running, following, state)

        improved = running & (receivers.rate > best_rate)
        best = precoder.where(improved, best)
        best_rate = receivers.rate.where(improved, best_rate)
        history.append(best_rate.where(running, torch.nan))
        if tolerance and len(history) > PATIENCE:
            gain = best_rate - history[-1 - PATIENCE]
            running = running & (gain > tolerance * best_rate.abs())
            if len(history) % CHECK_EVERY == 0 and not running.any():
                break
    not_taken = [torch.full_like(best_rate, torch.nan)] * (len(turn_sizes) - len(history))
    return Run(state, best, torch.stack(history + not_taken, -1))


def run_fixed(
    problem: Problem, state: DualState, iterations: int, momentum: float = FIXED_MOMENTUM
) -> Run[DualState, Precoder]:
    """`run_duality` for exactly these many `iterations`, in which no pattern changes."""
    no_antennas = state.prices.new_zeros(0, dtype=torch.long)
    return run_duality(problem, state, no_antennas, [0] * iterations, momentum, tolerance=0)


def dual_variables(problem: Problem, filters: Tensor, iterations: int) -> Tensor:
    """The prices [B, N] of fixed antennas, after some `iterations` from `filters` [B, D, M]."""
    unit_weights = problem.h.real.new_ones(len(filters), 1, problem.h.shape[-2], 1)
    state = DualState.at(filters[:, None], unit_weights)
    return run_fixed(problem, state, iterations, momentum=0).state.prices[:, 0]


def run_compiled(
    problem: Problem,
    parts: compiled.Parts,
    state: DualState,
    order: Tensor,
    turn_sizes: TurnSizes,
    momentum: float = 0,
    tolerance: float = 0,
    layers: Tensor | None = None,
) -> Run[DualState, Precoder]:
    """`run_duality` in its kernel.

    A row of `layers` has the parameters of one iteration's `Steps`: the price, the pattern, and the
    MLP of the streams.
    """
    from trihybrid_torch.kernels import duality

    # Candidates that are views of one set of weights share the channel that they start with.
    same_weights = state.weights.stride(1) == 0
    state = DualState(*map(compiled.scratch, state))
    best = _zero_precoder(state)
    history = state.prices.new_full((*best.f.shape[:2], len(turn_sizes)), torch.nan)
    compiled.each_candidate(
        duality.run_duality,
        problem.h,
        (*state, *best, history),
        *parts,
        order.numpy(),
        np.asarray(turn_sizes, np.int64),
        same_weights,
        None if layers is None else layers.double().numpy(),
        (float(momentum), PRICE_FLOOR, STEP_BOUND, PATIENCE, float(tolerance)),
    )
    return Run(state, best, history)


def _zero_precoder(state: DualState) -> Precoder:
    """F = 0 with a copy of the weights of `state`: the best so far before the first iteration."""
    f = state.filters.new_zeros(*state.prices.shape, state.filters.shape[-2])
    return Precoder(f, compiled.scratch(state.weights))
