"""Phase shifters of finite resolution: rounding, and a local search on the grid."""

import math

import torch
from torch import Tensor

from trihybrid_torch.precoding.tensors import energy


def quantized(f_rf: Tensor, phase_bits: int) -> Tensor:
    """`f_rf` with each phase rounded to the nearest multiple of 2π / 2^`phase_bits`."""
    phase_step = math.tau / 2**phase_bits
    return torch.polar(f_rf.abs(), (f_rf.angle() / phase_step).round() * phase_step)


def partly_quantized(f_rf: Tensor, phase_bits: int, share: float) -> tuple[Tensor, Tensor]:
    """Round that `share` of the phases of `f_rf` [B, N, N_RF] which is nearest to the grid.

    Returns:
        The new F_RF, and a real mask of its shape with 1 for each phase that is still free.
    """
    rounded = quantized(f_rf, phase_bits)
    distances = (rounded - f_rf).abs().flatten(1)
    rank = distances.argsort(stable=True).argsort().reshape(f_rf.shape)
    is_free = rank >= share * distances.shape[1]
    return f_rf.where(is_free, rounded), is_free.to(f_rf.real.dtype)


def step_on_grid(
    f_rf: Tensor, f_bb: Tensor, goal: Tensor, limits: Tensor, penalty: float, phase_bits: int
) -> Tensor:
    """For each antenna, the best move of up to two of its phases by one grid step each.

    For its row f of F_RF F_BB, best means the least

        ‖f − goal‖² / limit + penalty × max(‖f‖² / limit − 1, 0)²

    Args:
        f_rf: On the grid, [B, N, N_RF].
        f_bb: It stays as it is, [B, N_RF, D].
        goal: The digital precoder, [B, N, D].
        limits: Each antenna's power limit, [B, N].
        penalty: The weight on excess power.
        phase_bits: The resolution of the grid.

    Returns:
        The new F_RF.
    """
    chains, phase_step = f_rf.shape[-1], math.tau / 2**phase_bits
    # The single moves are each chain's phase up, each chain's down, and none.
    move_count = 2 * chains + 1
    moved_chain = torch.arange(move_count, device=f_rf.device) % chains
    rotation = torch.exp(1j * f_rf.real.new_tensor([phase_step, -phase_step, 0]))
    rotation = rotation.repeat_interleave(chains)[:move_count]
    # A move adds `change` [B, N, moves] times its one of `rows` [B, moves, D] to the antenna's f.
    change, rows = f_rf[..., moved_chain] * (rotation - 1), f_bb[:, moved_chain]
    change_products = change[..., None] * change[..., None, :].conj()
    cross_term = 2 * (change_products * (rows @ rows.mH)[:, None]).real

    def relative_energy(before: Tensor) -> Tensor:
        """‖`before` + two moves‖² / limit for each pair of moves, [B, N, moves, moves]."""
        by_one = 2 * (change * (before @ rows.mH).conj()).real
        by_one = by_one + change.abs().square() * energy(rows, -1)[:, None]
        after = energy(before, -1)[..., None, None] + by_one[..., None] + by_one[..., None, :]
        return (after + cross_term) / limits[..., None, None]

    f = f_rf @ f_bb
    cost = relative_energy(f - goal) + penalty * (relative_energy(f) - 1).clamp_min(0).square()
    is_move = rotation != 1
    moves_a_phase_twice = (moved_chain[:, None] == moved_chain) & is_move[:, None] & is_move
    cost = cost.masked_fill(moves_a_phase_twice, torch.inf)
    best_pair = cost.flatten(-2).argmin(-1, keepdim=True)
    for move in (best_pair // move_count, best_pair % move_count):
        f_rf = f_rf.scatter_add(-1, moved_chain[move], change.gather(-1, move))
    return f_rf
