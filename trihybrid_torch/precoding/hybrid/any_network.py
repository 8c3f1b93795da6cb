"""F ≈ F_RF F_BB for an analog network of which only the projection is known."""

import torch
from torch import Tensor

from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.hybrid.decomposition import at_power_of, least_squares_baseband
from trihybrid_torch.precoding.tensors import TINY, choose, complex_normal, energy

STARTS, SWEEPS = 16, 8
# A direction of this size lies beyond every allowed F_RF, so that its projection is at their edge.
FAR = 10.0


def random_networks(f: Tensor, analog: AnalogNetwork, count: int, seed: int) -> Tensor:
    """Allowed F_RF [count, N, N_RF] for a precoder like `f` [B, N, D]."""
    return analog.built(FAR * complex_normal((count, f.shape[1], analog.chains), seed, f))


@torch.no_grad()
def closest_networks(f: Tensor, analog: AnalogNetwork, count: int, seed: int) -> Tensor:
    """For each precoder `f` [B, N, D], the `count` best F_RF found, [B, count, N, N_RF].

    From random starts, one chain after another takes the projection of its least-squares column,
    if that brings the product closer to `f`.
    """
    batch, starts = len(f), max(STARTS, count)
    f_rf = random_networks(f, analog, starts, seed).repeat(batch, 1, 1, 1)
    phases_of_f = AnalogNetwork(analog.chains).first_phases(f, seed).sgn()
    f_rf[:, 0] = analog.built(FAR * phases_of_f)
    f_rf = f_rf.flatten(0, 1)
    goals = f.repeat_interleave(starts, 0)
    f_bb, error = _fit(goals, f_rf)
    for _ in range(SWEEPS):
        for chain in range(analog.chains):
            row = f_bb[:, chain, None]
            step = (goals - f_rf @ f_bb) @ row.mH / energy(row, -1).clamp_min(TINY)[..., None]
            direction = f_rf.clone()
            direction[..., chain] += step[..., 0]
            trial = analog.built(direction)
            trial_bb, trial_error = _fit(goals, trial)
            better = trial_error < error
            f_rf, f_bb = choose(better, trial, f_rf), choose(better, trial_bb, f_bb)
            error = error.minimum(trial_error)
    best = error.view(batch, starts).argsort(stable=True)[:, :count]
    return f_rf.unflatten(0, (batch, starts)).take_along_dim(best[..., None, None], 1)


def fit_any_network(f: Tensor, analog: AnalogNetwork, seed: int) -> Hybrid:
    """The closest fit to `f` [B, N, D] that is found, at the same total power."""
    return at_power_of(f, closest_networks(f, analog, 1, seed)[:, 0])


def _fit(f: Tensor, f_rf: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares F_BB, and the squared error [B] that it leaves."""
    f_bb = least_squares_baseband(f, f_rf)
    return f_bb, energy(f - f_rf @ f_bb, (-2, -1))
