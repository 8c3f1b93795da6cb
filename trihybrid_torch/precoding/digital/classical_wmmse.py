"""`solver=wmmse`: the algorithm of Shi, Razaviyayn, Luo and He, for a limit on the total power.

With g = G H and the target T of `Receivers`, their transmit step (gᴴ g + μ I)⁻¹ gᴴ T is
gᴴ (g gᴴ + μ I)⁻¹ T, which needs D × D matrices only.
"""

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.linear import linear_beams
from trihybrid_torch.precoding.power import Total
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import Receivers, filtered, mmse_receivers, side_by_side
from trihybrid_torch.precoding.tensors import TINY, choose, energy, widened

MAX_ITERATIONS = 1000
TOLERANCE = 1e-4
# The search for μ spans this many octaves. Each of its rounds tries a grid of so many points, and
# the next round spans one step of that grid.
OCTAVES = 100
GRID_ROUNDS = 6
GRID_POINTS = 64


def _multiplier(eigenvalues: Tensor, loads: Tensor, budget: int) -> Tensor:
    """The least μ [B, 1] with Σ `loads` / (`eigenvalues` + μ)² ≤ `budget`, for both [B, X]."""
    upper = (loads.sum(-1, keepdim=True) / budget).sqrt().clamp_min(TINY)
    grid = torch.arange(GRID_POINTS).to(eigenvalues)
    for depth in range(1, GRID_ROUNDS + 1):
        trials = upper * 2 ** (-OCTAVES * grid / GRID_POINTS**depth)
        power = (loads[:, None] / (eigenvalues[:, None] + trials[..., None]).square()).sum(-1)
        upper = trials.where(power <= budget, upper).amin(-1, keepdim=True)
    return upper


def transmit_step(problem: Problem, channel: Tensor, receivers: Receivers) -> Tensor:
    """The precoder [B, N, D] of least weighted MSE among those of a total power up to N.

    With g = U Σ Vᴴ it is V Σ (Σ² + μ I)⁻¹ Uᴴ T, on the `channel` [B, K, M, N].
    """
    by_subcarrier, antennas = (problem.subcarriers, -1), channel.shape[-1]
    gains = filtered(problem, receivers.filters, channel).unflatten(1, by_subcarrier)
    left, singular_values, right = torch.linalg.svd(gains, full_matrices=False)
    target = left.mH @ receivers.target.unflatten(1, by_subcarrier)
    eigenvalues = singular_values.square()
    loads = eigenvalues * energy(target, -1)
    mu = _multiplier(eigenvalues.flatten(1), loads.flatten(1), budget=antennas)
    mode_gains = singular_values / (eigenvalues + mu[..., None])
    return side_by_side(right.mH @ (target * mode_gains[..., None]))


@torch.no_grad()
def solve_classical(
    problem: Problem, start: Precoder | None, max_iterations: int | None, tolerance: float | None
) -> Outcome:
    """Iterate from `start`, or from regularised zero forcing, and keep the patterns.

    It stops once an iteration gains less than `tolerance` bit/s/Hz. It spends the sum of the
    antennas' limits, and only its result is scaled into each of them.
    """
    max_iterations = MAX_ITERATIONS if max_iterations is None else max_iterations
    tolerance = TOLERANCE if tolerance is None else tolerance
    weights = problem.common_weights() if start is None else start.weights
    channel = widened(problem.channel(weights))
    if start is None:
        beams, _ = linear_beams(problem, channel, regularized=True)
        f = Total().scaled(beams)
    else:
        f = widened(start.f)

    receivers = mmse_receivers(problem, channel, f)
    history = [receivers.rate]
    running = torch.ones_like(receivers.rate, dtype=torch.bool)
    iterations = torch.zeros_like(running, dtype=torch.long)
    for _ in range(max_iterations):
        previous_rate = receivers.rate
        f = choose(running, transmit_step(problem, channel, receivers), f)
        receivers = mmse_receivers(problem, channel, f)
        history.append(receivers.rate.where(running, torch.nan))
        iterations = torch.where(running, iterations + 1, iterations)
        running = running & ((receivers.rate - previous_rate).abs() >= tolerance)
        if not running.any():
            break
    precoder = Precoder(problem.power.scaled(f).to(problem.h.dtype), weights)
    return Outcome(precoder, torch.stack(history, -1).to(problem.h.real), iterations, ~running)
