"""`hybrid=altmin`: MO-AltMin, of Yu, Shen, Zhang and Letaief.

From random phases, it alternates the least-squares F_BB with conjugate gradients on the complex
circles of F_RF. The rows of F_RF do not meet in ‖F − F_RF F_BB‖², so each has its own steps.
"""

import math

import torch
from torch import Tensor

from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.hybrid.decomposition import at_power_of, least_squares_baseband
from trihybrid_torch.precoding.tensors import TINY, choose, complex_normal, energy, norm

MAX_ITERATIONS = 300
# The authors stop once the phases gain less than 1e-3, at ‖F‖² = D. Nulls need a closer fit.
TOLERANCE = 1e-4
# The conjugate gradients of one iteration stop after this many steps, or once a step promises less
# than this share of what they have gained.
MAX_STEPS = 30
STEP_TOLERANCE = 1e-2
# Armijo's rule: a step has to gain this share of what the slope promises.
SUFFICIENT_DECREASE = 1e-4


def manifold_altmin(f: Tensor, analog: AnalogNetwork, seed: int) -> Hybrid:
    """The fit to `f` [B, N, D], at its total power. Finite phases are rounded afterwards."""
    antennas, streams = f.shape[1:]
    goal = f.detach() / norm(f.detach().flatten(1), -1).clamp_min(TINY)[:, None, None]
    goal = goal * math.sqrt(streams)
    phases = complex_normal((antennas, analog.chains), seed, f).sgn()
    phases = phases.where(analog.connected(antennas).to(f.device), 0).expand(len(f), -1, -1)
    running = energy(goal, (-2, -1)) > 0
    for _ in range(MAX_ITERATIONS):
        moved, gain = _conjugate_gradients(goal, phases, least_squares_baseband(goal, phases))
        phases = choose(running, moved, phases)
        running = running & (gain > TOLERANCE)
        if not running.any():
            break
    return at_power_of(f, analog.built(phases))


def _conjugate_gradients(f: Tensor, phases: Tensor, f_bb: Tensor) -> tuple[Tensor, Tensor]:
    """Bring `phases` F_BB closer to `f`. The `phases` [B, N, N_RF] have the modulus 1, or are 0.

    Returns:
        The new phases, and by how much the squared distance has fallen, [B].
    """
    error = phases @ f_bb - f
    first_cost = cost = _inner(error, error)  # Of each row, [B, N, 1].
    gradient = _tangent(phases, error @ f_bb.mH)
    direction = -gradient
    step_share = torch.ones_like(cost)
    running = torch.ones_like(cost[:, :1], dtype=torch.bool)
    for _ in range(MAX_STEPS):
        # A share of the step that would be best if the circles were straight.
        slope, change = _inner(gradient, direction), direction @ f_bb
        step_size = -step_share * slope / _inner(change, change).clamp_min(TINY)
        trial = (phases + step_size * direction).sgn()
        trial_error = trial @ f_bb - f
        trial_cost = _inner(trial_error, trial_error)

        accepted = running & (trial_cost <= cost + 2 * SUFFICIENT_DECREASE * step_size * slope)
        phases = trial.where(accepted, phases)
        error = trial_error.where(accepted, error)
        cost = trial_cost.where(accepted, cost)
        step_share = torch.where(accepted, 1, step_share / 2)

        previous, gradient = gradient, _tangent(phases, error @ f_bb.mH)
        polak_ribiere = _inner(gradient, gradient - _tangent(phases, previous))
        polak_ribiere = polak_ribiere / _inner(previous, previous).clamp_min(TINY)
        direction = polak_ribiere.clamp_min(0) * _tangent(phases, direction) - gradient

        promised = -(step_size * slope).sum(1, keepdim=True)
        gained = (first_cost - cost).sum(1, keepdim=True)
        running = running & (promised > STEP_TOLERANCE * gained)
        if not running.any():
            break
    return phases, (first_cost - cost).sum((1, 2))


def _tangent(phases: Tensor, move: Tensor) -> Tensor:
    """The part of a `move` that runs along the circles at `phases`."""
    return 1j * phases * (move * phases.conj()).imag


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each row, [..., 1]."""
    return (a.conj() * b).real.sum(-1, keepdim=True)
