"""`solver=mrt` and `solver=rzf`: beams in closed form, on each user's strongest directions."""

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.starts import strongest_filters
from trihybrid_torch.precoding.digital.zero_forcing import stream_amplitudes
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import filtered, receive, side_by_side
from trihybrid_torch.precoding.tensors import TINY, eye_like, norm, widened


def linear_beams(problem: Problem, channel: Tensor, regularized: bool) -> tuple[Tensor, Tensor]:
    """Beams [B, N, D] of unit norm, and the power gain [B, D] of each to its own stream.

    With g for the `channel` [B, K, M, N] on each user's strongest receive directions, they are gᴴ,
    or gᴴ (g gᴴ + (D σ² / P) I)⁻¹ if `regularized`.
    """
    channel = widened(channel)
    gains = filtered(problem, strongest_filters(problem, channel.detach()), channel)
    rows = gains.unflatten(1, (problem.subcarriers, -1))
    if regularized:
        gram = rows @ rows.mH
        streams, total_power = gains.shape[1:]  # Each antenna has a power of 1, as has the noise.
        rows = torch.linalg.solve(gram + streams / total_power * eye_like(gram), rows)
    beams = side_by_side(rows.mH)
    beams = beams / norm(beams, -2).clamp_min(TINY)[:, None]
    return beams, (gains.mT * beams).sum(-2).abs().square()


def solve_linear(problem: Problem, weights: Tensor, regularized: bool) -> Outcome:
    """Water-fill the total power as if the beams did not interfere, then scale into the limits.

    The patterns `weights` [B, N, S] are kept.
    """
    beams, gains = linear_beams(problem, problem.channel(weights), regularized)
    f = beams * stream_amplitudes(problem, gains, budget=beams.shape[-2])
    precoder = Precoder(problem.power.scaled(f).to(problem.h.dtype), weights)
    return Outcome.after(precoder, receive(problem, precoder).rate[:, None])
