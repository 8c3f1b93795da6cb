"""`solver=zf_optimized`: block diagonalisation with the best powers, beams and patterns.

For prices Λ on the antennas' powers, the best precoder without interference is the water-filled
block diagonalisation of H Λ^(-1/2). It has the form F = Λ⁻¹ Hᴴ A, so prices and patterns move as
in `duality`, with Z = Hᴴ A. For fixed antennas its fixed point meets the KKT conditions.
"""

from dataclasses import replace

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas import combine
from trihybrid_torch.precoding.digital.duality import normalized_prices
from trihybrid_torch.precoding.digital.zero_forcing import check_room, stream_amplitudes
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import mmse_receivers, side_by_side
from trihybrid_torch.precoding.search.stage import Pace
from trihybrid_torch.precoding.search.turns import TurnOrder
from trihybrid_torch.precoding.tensors import TINY, energy, eye_like, norm, widened

MAX_ITERATIONS = 400
# It stops once `PATIENCE` iterations gain less than the share `TOLERANCE` of the rate.
TOLERANCE = 1e-4
PATIENCE = 40
# The first iterations, in which the patterns move too.
PATTERN_PACE = Pace(120, first_share=1 / 5, least_share=1 / 50, decay=0.98, momentum=0)
# A user's channel may lack rank. Directions this much weaker than all of it are not nulled.
RIDGE = 1e-11


@torch.no_grad()
def solve_optimized(
    problem: Problem,
    seed: int,
    weights: Tensor,
    max_iterations: int | None,
    tolerance: float | None,
) -> Outcome:
    """The best iterate, from the patterns `weights` [B, N, S]. The last ones move only the prices.

    Raises:
        InputError: If the array has too few antennas to null the other users.
    """
    limit = MAX_ITERATIONS if max_iterations is None else max_iterations
    tolerance = TOLERANCE if tolerance is None else tolerance
    channel, antennas = widened(problem.channel(weights)), weights.shape[1]
    check_room(problem, channel, "zf_optimized")
    turns = TurnOrder(antennas, torch.Generator().manual_seed(seed), channel.device)
    pattern_iterations = min(PATTERN_PACE.iterations, limit) if problem.has_choices else 0
    turn_sizes = PATTERN_PACE.turn_sizes(antennas, pattern_iterations)

    prices = torch.ones_like(channel.real[:, 0, 0])
    best, best_rate = None, torch.full_like(prices[:, 0], -torch.inf)
    running = torch.ones_like(best_rate, dtype=torch.bool)
    history = []
    for iteration in range(limit + 1):
        prices = normalized_prices(problem, prices)
        f, mixing = _transmit(problem, channel, prices)
        prices = prices * norm(f, -1)
        precoder = Precoder(problem.power.scaled(f), weights)
        rate = mmse_receivers(problem, channel, precoder.f).rate
        improved = running & (rate > best_rate)
        best = precoder if best is None else precoder.where(improved, best)
        best_rate = rate.where(improved, best_rate)
        history.append(best_rate.where(running, torch.nan))

        if iteration < pattern_iterations and turn_sizes[iteration]:
            active_antennas = turns.take(turn_sizes[iteration])
            active = replace(problem, h=problem.h[..., active_antennas, :])
            values = _pattern_values(active, mixing)
            chosen = problem.antenna.respond(values, weights[:, active_antennas])
            weights = weights.index_copy(1, active_antennas, chosen)
            prices[:, active_antennas] = norm(combine(values, chosen)[..., 0], -1).to(prices)
            channel[..., active_antennas] = widened(active.channel(chosen))
        elif tolerance and iteration >= pattern_iterations + PATIENCE:
            running = running & (best_rate - history[-1 - PATIENCE] > tolerance * best_rate)
            if not running.any():
                break
    assert best is not None
    rates = torch.stack(history, -1).to(problem.h.real)
    return Outcome(best.to(problem.h), rates, rates.isfinite().sum(-1) - 1, ~running)


def _transmit(problem: Problem, channel: Tensor, prices: Tensor) -> tuple[Tensor, Tensor]:
    """F [B, N, C D] at a priced power of Σ `prices` = 1, and its A [B, C, K M, D]."""
    price_roots = prices.sqrt()
    whitened = (channel / price_roots[:, None, None]).unflatten(1, (problem.subcarriers, -1))
    mixing = _nulling_mixing(problem, whitened)
    beams = whitened.flatten(2, 3).mH @ mixing
    lengths = norm(beams, -2).clamp_min(TINY)[..., None, :]
    gains_by_user = energy(whitened @ (beams / lengths)[:, :, None], -2)
    own_gains = (gains_by_user * problem.ownership).sum(-2).flatten(1)
    scale = stream_amplitudes(problem, own_gains, budget=1).view_as(lengths) / lengths
    return side_by_side(beams * scale) / price_roots[..., None], mixing * scale


def _nulling_mixing(problem: Problem, whitened: Tensor) -> Tensor:
    """A [B, C, K M, D] for the `whitened` channel W [B, C, K, M, N], up to each column's norm.

    The beams Wᴴ A are each user's strongest among those that reach no other user. The user's
    columns of (W Wᴴ)⁻¹ null the others, and the least eigenvalues of its block need least power.
    """
    user_antennas = whitened.shape[-2]
    strength = norm(whitened.flatten(-2), -1).clamp_min(TINY)[..., None, None]
    rows = (whitened / strength).flatten(2, 3)
    gram = rows @ rows.mH
    inverse = torch.linalg.inv(gram + RIDGE * eye_like(gram))
    columns = []
    for user, streams in enumerate(problem.streams):
        own = slice(user * user_antennas, (user + 1) * user_antennas)
        directions = torch.linalg.eigh(inverse[..., own, own]).eigenvectors[..., :streams]
        columns.append(inverse[..., own] @ directions)
    return torch.cat(columns, -1) / strength[..., 0].repeat_interleave(user_antennas, 2)


def _pattern_values(active: Problem, mixing: Tensor) -> Tensor:
    """conj(Z[n, :]) = Aᴴ h for each pattern of the n `active` antennas, [B, n, C D, S]."""
    h = widened(active.h).flatten(1, 2).unflatten(1, mixing.shape[1:3])
    return torch.einsum("bcxd,bcxns->bncds", mixing.conj(), h).flatten(2, 3).to(active.h)
