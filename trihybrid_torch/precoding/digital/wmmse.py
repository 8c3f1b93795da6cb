"""The paper's WMMSE iteration, for every antenna, and the loop that repeats it."""

from functools import partial

import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.antennas import combine
from trihybrid_torch.precoding.power import PowerLimit
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import Receivers, filtered, receive
from trihybrid_torch.precoding.tensors import energy, norm


def best_rows(
    power: PowerLimit, noise: Tensor, gains: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """The paper's Proposition 1: the row f that minimises ‖R − g f‖² within the power limit.

    Args:
        power: The kind of limit.
        noise: ‖G‖² / N, [B, 1].
        gains: X filtered channels g that an antenna could have, [B, D, X].
        residual: R, which the other antennas leave, [B, D, D].

    Returns:
        For each g the row, [B, X, D], and the change that it makes to the cost, [B, X].
    """
    correlation = gains.mH @ residual
    step, curvature = power.row_step(energy(gains, -2), norm(correlation, -1), noise)
    cost_change = energy(correlation, -1) * step * (step * curvature - 2)
    return step[..., None] * correlation, cost_change


def sweep(
    problem: Problem, precoder: Precoder, receivers: Receivers, pattern_step: Tensor | None = None
) -> tuple[Precoder, Tensor]:
    """Update one antenna after another; return the precoder and its weighted MSE, [B].

    The antennas meet only in the D × D residual R = target − Σ_n (g_n w_n) f_n, so a sweep takes
    O(N S D²) time and O(N S D) memory, where the paper forms NS × NS matrices. A learned
    `pattern_step` lets the weights overshoot.
    """
    gains = filtered(problem, receivers.filters, problem.h.flatten(-2))
    gains = gains.unflatten(-1, problem.h.shape[-2:]).movedim(-2, 1)
    present_gains = combine(gains, precoder.weights)
    residual = receivers.target - present_gains[..., 0].mT @ precoder.f
    noise = energy(receivers.filters, (-2, -1))
    antennas = gains.shape[1]
    row_rule = partial(best_rows, problem.power, noise[:, None] / antennas)

    rows, patterns = [], []
    per_antenna = (part.unbind(1) for part in (gains, present_gains, *precoder))
    for gain, old_gain, old_row, old_weights in zip(*per_antenna, strict=True):
        residual = residual + old_gain * old_row[:, None]
        row, weights = problem.antenna.step(gain, residual, old_weights, row_rule)
        if pattern_step is not None:
            weights = problem.antenna.overshoot(weights, old_weights, pattern_step)
        residual = residual - combine(gain, weights) * row[:, None]
        rows.append(row)
        patterns.append(weights)
    f = torch.stack(rows, 1)
    excess = problem.power.sweep_gain(f)
    mse = energy(residual, (-2, -1)) + noise * excess[:, 0, 0].square()
    return Precoder(f / excess, torch.stack(patterns, 1)), mse


def run_wmmse(problem: Problem, start: Precoder, max_iterations: int, tolerance: float) -> Outcome:
    """Alternate receivers and sweeps until each problem's cost moves by less than `tolerance`.

    The cost is Σ β_k (tr W_k E_k − log₂ det W_k). The paper's text has ln there, but its
    published curves stop by log₂.
    """
    parts = compiled.parts(problem, *start)
    if parts is not None and parts.cone is None:
        return _run_compiled(problem, parts, start, max_iterations, tolerance)
    precoder, receivers = start, receive(problem, start)
    history = [receivers.rate]
    cost = torch.full_like(receivers.rate, torch.inf)
    running = torch.ones_like(cost, dtype=torch.bool)
    iterations = torch.zeros_like(cost, dtype=torch.long)
    while len(history) <= max_iterations and running.any():
        swept, mse = sweep(problem, precoder, receivers)
        precoder = swept.where(running, precoder)
        previous_cost, cost = cost, (mse - receivers.rate).detach()
        receivers = receive(problem, precoder)
        history.append(receivers.rate.where(running, torch.nan))
        iterations = torch.where(running, iterations + 1, iterations)
        running = running & ((cost - previous_cost).abs() >= tolerance)
    return Outcome(precoder, torch.stack(history, -1), iterations, ~running)


def _run_compiled(
    problem: Problem, parts: compiled.Parts, start: Precoder, max_iterations: int, tolerance: float
) -> Outcome:
    """`run_wmmse` in its kernel."""
    from trihybrid_torch.kernels import wmmse

    precoder = Precoder(*map(compiled.scratch, start))
    history = start.weights.new_full((len(start.f), max_iterations + 1), torch.nan).double()
    stops = compiled.each(
        wmmse.run_wmmse,
        (problem.h, *precoder, history),
        parts.offsets,
        parts.user_weights,
        parts.pooled,
        parts.sphere_steps,
        float(tolerance),
    )
    iterations, converged = history.new_tensor(stops).unbind(-1)
    history = history[:, : int(iterations.max()) + 1].to(start.weights.dtype)
    return Outcome(precoder, history, iterations.long(), converged.bool())
