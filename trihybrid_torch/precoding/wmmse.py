"""The paper's WMMSE iteration, for all three antennas, and the loop that repeats it."""

from collections.abc import Callable

import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.antennas import combine
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import Receivers, evaluate, filtered
from trihybrid_torch.precoding.tensors import energy

AntennaStep = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def sweep(
    problem: Problem, precoder: Precoder, receivers: Receivers, step: AntennaStep
) -> tuple[Precoder, Tensor]:
    """Update one antenna after another; return the precoder and its weighted MSE, [B].

    The antennas meet only in the D × D residual R = target − Σ_n (g_n w_n) f_n, so a sweep takes
    O(N S D²) time and O(N S D) memory, where the paper forms NS × NS matrices.
    """
    gains = filtered(problem, receivers.filters, problem.h.flatten(-2))
    gains = gains.unflatten(-1, problem.h.shape[-2:]).movedim(-2, 1)
    present = combine(gains, precoder.weights)
    residual = receivers.target - present[..., 0].mT @ precoder.f
    rows, patterns = [], []
    per_antenna = (x.unbind(1) for x in (gains, present, precoder.f, precoder.weights))
    for gain, old_gain, old_row, old_weights in zip(*per_antenna, strict=True):
        residual = residual + old_gain * old_row[:, None]
        row, weights = step(gain, residual, old_weights)
        residual = residual - combine(gain, weights) * row[:, None]
        rows.append(row)
        patterns.append(weights)
    mse = energy(residual, (-2, -1)) + energy(receivers.filters, (-2, -1))
    return Precoder(torch.stack(rows, 1), torch.stack(patterns, 1)), mse


def run_wmmse(problem: Problem, start: Precoder, max_iterations: int, tolerance: float) -> Outcome:
    """Alternate receivers and sweeps until each problem's cost moves by less than `tolerance`.

    The cost is Σ β_k (tr W_k E_k − log₂ det W_k). The paper's text has ln there, but its
    published curves stop by log₂.
    """
    if compiled.applies(problem.h, *start):
        return compiled.run_wmmse(problem, start, max_iterations, tolerance)
    precoder, receivers = start, evaluate(problem, start)
    history = [receivers.rate]
    cost = torch.full_like(receivers.rate, torch.inf)
    running = torch.ones_like(cost, dtype=torch.bool)
    iterations = torch.zeros_like(cost, dtype=torch.long)
    while len(history) <= max_iterations and running.any():
        swept, mse = sweep(problem, precoder, receivers, problem.antenna.step)
        precoder = swept.where(running, precoder)
        previous, cost = cost, (mse - receivers.rate).detach()
        receivers = evaluate(problem, precoder)
        history.append(receivers.rate.where(running, torch.nan))
        iterations = iterations + running
        running = running & ((cost - previous).abs() >= tolerance)
    return Outcome(precoder, torch.stack(history, -1), iterations, ~running)
