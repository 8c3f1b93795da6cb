"""F ≈ F_RF F_BB by distance alone: the paper's hybrid step, and one that keeps the nulls."""

import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid, phase_shifters
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import (
    filtered,
    mmse_receivers,
    per_subcarrier,
    side_by_side,
)
from trihybrid_torch.precoding.tensors import (
    CHECK_EVERY,
    TINY,
    choose,
    energy,
    eye_like,
    solved,
    widened,
)

SUBARRAY_ITERATIONS = 20
# The limit and the tolerance of the fit in the paper's hybrid step.
PAPER_ITERATIONS = 2000
PAPER_TOLERANCE = 1e-6


def _ridge(f: Tensor) -> float:
    """Just enough to keep F_BB finite when two RF chains have the same phases."""
    return 1e-10 if f.dtype == torch.complex128 else 1e-5


def least_squares_baseband(f: Tensor, f_rf: Tensor) -> Tensor:
    """The F_BB [..., N_RF, D] that brings F_RF F_BB closest to `f` [..., N, D]."""
    wide = widened(f_rf)
    gram = wide.mH @ wide
    return solved(gram + _ridge(f) * eye_like(gram), wide.mH @ widened(f)).to(f.dtype)


def fit_hybrid(f: Tensor, f_rf: Tensor, max_iterations: int, tolerance: float) -> Hybrid:
    """Reduce ‖F − F_RF F_BB‖² for `f` [B, N, D], from `f_rf` [B, N, N_RF], with no power limit.

    Alternates the least-squares F_BB with the exact best phases of one chain after another, until
    an iteration gains no more than `tolerance` × ‖F‖².
    """
    if compiled.applies(f, f_rf):
        from trihybrid_torch.kernels import decomposition

        fit = Hybrid(compiled.scratch(f_rf), f.new_empty(len(f), f_rf.shape[-1], f.shape[-1]))
        settings = _ridge(f), max_iterations, float(tolerance)
        compiled.each(decomposition.fit_hybrid, (f, *fit), *settings)
        return fit
    f_bb = least_squares_baseband(f, f_rf)
    error = energy(f - f_rf @ f_bb, (-2, -1))
    running = torch.ones_like(error, dtype=torch.bool)
    for iteration in range(1, max_iterations + 1):
        columns = list(f_rf.split(1, -1))
        residual = f - f_rf @ f_bb
        for chain, row in enumerate(f_bb.split(1, -2)):
            residual = residual + columns[chain] * row
            columns[chain] = phase_shifters(residual @ row.mH, columns[chain])
            residual = residual - columns[chain] * row
        f_rf = choose(running, torch.cat(columns, -1), f_rf)
        f_bb = least_squares_baseband(f, f_rf)
        previous_error, error = error, energy(f - f_rf @ f_bb, (-2, -1))
        running = running & (previous_error - error > tolerance * energy(f, (-2, -1)))
        if iteration % CHECK_EVERY == 0 and not running.any():
            break
    return Hybrid(f_rf, f_bb)


def fit_subarrays(f: Tensor, analog: AnalogNetwork) -> Hybrid:
    """Reduce ‖F − F_RF F_BB‖² for `f` [B, N, D] and subarrays, with no power limit.

    Each chain's row of F_BB begins as the strongest right singular vector of its rows of F.
    """
    is_connected = analog.connections(f.shape[1]).T[..., None].to(f.device)
    blocks = f.detach()[:, None].where(is_connected, 0)  # [B, N_RF, N, D]
    f_bb = torch.linalg.svd(blocks, full_matrices=False).Vh[:, :, 0]
    for _ in range(SUBARRAY_ITERATIONS):
        f_rf = analog.nearest(f @ f_bb.mH)
        f_bb = least_squares_baseband(f, f_rf)
    return Hybrid(f_rf, f_bb)


def at_power_of(f: Tensor, f_rf: Tensor, f_bb: Tensor | None = None) -> Hybrid:
    """`f_bb`, by default that of least squares, scaled to the total power of `f`."""
    f_bb = least_squares_baseband(f, f_rf) if f_bb is None else f_bb
    wanted_power = energy(f, (-2, -1)).clamp_min(TINY)
    power = energy(f_rf @ f_bb, (-2, -1)).clamp_min(TINY)
    return Hybrid(f_rf, f_bb * (wanted_power / power).sqrt()[:, None, None])


def paper_hybrid(f: Tensor, analog: AnalogNetwork, seed: int) -> Hybrid:
    """The paper's Section IV-C: the closest fit to `f` [B, N, D], at the same total power.

    The paper has continuous phases. Finite ones are rounded after the fit.
    """
    if not analog.fully_connected:
        return at_power_of(f, *fit_subarrays(f, analog))
    f_rf, f_bb = fit_hybrid(f, analog.first_phases(f, seed), PAPER_ITERATIONS, PAPER_TOLERANCE)
    if analog.phase_bits is not None:
        return at_power_of(f, analog.nearest(f_rf))
    return at_power_of(f, f_rf, f_bb)


def matched_baseband(problem: Problem, channel: Tensor, f: Tensor, f_rf: Tensor) -> Tensor:
    """The F_BB whose signals after the users' filters G are those of `f`, nulls and all.

    It minimises ‖G H E‖² + ‖G‖² ‖E‖² / ‖F‖² for the error E = F − F_RF F_BB.

    Args:
        problem: It gives the users and the objective.
        channel: H, in units that make the noise 1 under `f`, [B, K, M, N].
        f: The digital precoder, [B, N, D].
        f_rf: The phase shifters, [B, N, N_RF].
    """
    filters = mmse_receivers(problem, channel, f).filters
    price = energy(filters, (-2, -1)).clamp_min(TINY) / energy(f, (-2, -1)).clamp_min(TINY)
    gains = filtered(problem, filters, channel) / price.sqrt()[:, None, None]
    gains = widened(gains.unflatten(1, (problem.subcarriers, -1)))
    wide, goal = widened(f_rf)[:, None], widened(per_subcarrier(problem, f))
    weighted = wide.mH + (gains @ wide).mH @ gains
    gram = weighted @ wide
    f_bb = torch.linalg.solve(gram + _ridge(f) * eye_like(gram), weighted @ goal)
    return side_by_side(f_bb).to(f)
