"""`solver=zf`: block diagonalisation, so that no user hears another's streams."""

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.tensors import TINY, norm, widened

# Singular values below this many rounding errors of a user's own channel count as 0.
RANK_TOLERANCE = 16


def water_filling(gains: Tensor, priorities: Tensor, budget: float) -> Tensor:
    """The powers p that maximise Σ β log(1 + g p) with Σ p = `budget`, along the last axis.

    They are p = max(β ν − 1 / g, 0). Each number of strongest streams would give a water level ν,
    and the right one is the lowest.
    """
    floors = 1 / gains.clamp_min(TINY)
    order = (priorities * gains).argsort(-1, descending=True)
    widths = priorities.expand_as(gains).gather(-1, order).cumsum(-1).clamp_min(TINY)
    levels = (budget + floors.gather(-1, order).cumsum(-1)) / widths
    powers = (priorities * levels.amin(-1, keepdim=True) - floors).clamp_min(0)
    return powers.where(gains > TINY, 0)


def stream_amplitudes(problem: Problem, gains: Tensor, budget: float) -> Tensor:
    """The roots [B, 1, C D] of the powers that are water-filled with the users' weights.

    `gains` [B, C D] are the streams' power gains, and `budget` is the sum of the powers.
    """
    priorities = problem.users.priorities.to(gains)
    powers = water_filling(gains, priorities.repeat(problem.subcarriers), budget)
    # The clamp keeps the gradient of the root finite at 0.
    return powers.clamp_min(TINY).sqrt().where(powers > 0, 0)[:, None]


def check_room(problem: Problem, channel: Tensor, solver: str) -> None:
    """Refuse a `channel` [B, K, M, N] on which some user's streams cannot avoid the other users."""
    # A row of zeros pads a user who has fewer antennas, and needs no null.
    own_antennas = (channel != 0).any(-1).sum(-1).unflatten(1, (problem.subcarriers, -1))
    others_antennas = own_antennas.sum(-1, keepdim=True) - own_antennas
    needed = int((others_antennas + own_antennas.new_tensor(problem.streams)).max())
    if needed > channel.shape[-1]:
        raise InputError(
            f"solver={solver} needs {needed} antennas to null the other users, and h has "
            f"{channel.shape[-1]}. Serve fewer users, or use solver=fast."
        )


def solve_zero_forcing(problem: Problem, weights: Tensor) -> Outcome:
    """Water-fill the total power over interference-free beams, then scale into the limits.

    The patterns `weights` [B, N, S] are kept.

    Raises:
        InputError: If the array has too few antennas to null the other users.
    """
    channel = widened(problem.channel(weights))
    check_room(problem, channel, "zf")
    negligible = RANK_TOLERANCE * torch.finfo(problem.h.real.dtype).eps
    by_user = [
        _private_beams(channel, user, streams, negligible)
        for user, streams in enumerate(problem.streams)
    ]
    beams, gains = (torch.cat(parts, -1) for parts in zip(*by_user, strict=True))
    f = beams * stream_amplitudes(problem, gains, budget=channel.shape[-1])
    precoder = Precoder(problem.power.scaled(f).to(problem.h.dtype), weights)
    return Outcome.after(precoder, receive(problem, precoder).rate[:, None])


def _private_beams(
    channel: Tensor, user: int, streams: int, negligible: float
) -> tuple[Tensor, Tensor]:
    """The user's strongest beams [B, N, D_k] that reach no other user, and their power gains.

    Singular values that are `negligible`, relative to a user's own channel, count as 0.
    """
    strength = norm(channel.flatten(-2), -1)[..., None, None].clamp_min(TINY)
    normalized = channel / strength
    own = normalized[:, user]
    others = torch.cat([normalized[:, :user], normalized[:, user + 1 :]], 1).flatten(1, 2)
    _, others_values, others_basis = torch.linalg.svd(others, full_matrices=False)
    others_basis = others_basis.where((others_values > negligible)[..., None], 0)

    private = own - own @ others_basis.mH @ others_basis
    _, values, beams = torch.linalg.svd(private, full_matrices=False)
    values = values.where(values > negligible, 0)[:, :streams]
    return beams[:, :streams].mH, (values * strength[:, user, 0]).square()
