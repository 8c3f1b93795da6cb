"""What the search of `solver=fast` begins with: receive filters, and the states worth trying."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.tensors import TINY, energy, plain_torch, widened

# What is left of the filters of a user who is switched off, so that it can come back.
MUTED_GAIN = 0.01
# In a state's score for the shortlist, beside the 1 that it gets at most for its best direction:
# the weight of its strength for all users, and a bonus that keeps the state in use on the list.
ALL_USERS_WEIGHT = 0.5
IN_USE_BONUS = 2


def receive_directions(channel: Tensor) -> Tensor:
    """The left singular vectors of each user's `channel` [..., K, M, N].

    They are conjugated rows of unit norm, the strongest first, [..., K, M, M].
    """
    directions = torch.linalg.eigh(widened(channel @ channel.mH)).eigenvectors
    return directions.flip(-1).mH.to(channel.dtype)


def strongest_filters(problem: Problem, channel: Tensor) -> Tensor:
    """Each user's D_k strongest receive directions, as filters [..., D, M] of unit norm."""
    by_user = receive_directions(channel).unbind(-3)
    streams = problem.streams * problem.subcarriers
    filters = [own[..., :count, :] for own, count in zip(by_user, streams, strict=True)]
    return torch.cat(filters, -2)


class Variations(NamedTuple):
    """P candidates: the first as it is, and others that each vary some users.

    A varied user either has its last stream on its next receive direction, or is switched off.

    Attributes:
        direction_index: For each stream, which of all users' directions it takes, [P, C D].
        no_direction_left: Where a user has no next direction, [P, C D, 1]. None if nowhere.
        muting: The factor on each stream's filter that switches the varied users off, [P, C D, 1].
    """

    direction_index: Tensor
    no_direction_left: Tensor | None
    muting: Tensor


@lru_cache(256)
@plain_torch()
def variations_of(
    streams: tuple[int, ...], subcarriers: int, user_antennas: int, count: int, device: torch.device
) -> Variations:
    """1 + `count` candidates, among all but the first of which the users are dealt out."""
    # For each stream of each subcarrier: its user, and its place among that user's streams.
    stream_counts = np.array(streams * subcarriers)
    user = np.repeat(np.arange(len(stream_counts)), stream_counts)
    place = np.concatenate([np.arange(own) for own in stream_counts])

    varying_candidate = 1 + user % len(streams) % max(count, 1)
    varied = np.arange(1 + count)[:, None] == varying_candidate
    is_last = place == stream_counts[user] - 1
    direction = np.where(varied & is_last, place + 1, place)
    index = user * user_antennas + direction.clip(max=user_antennas - 1)
    none_left = (direction == user_antennas)[..., None]
    muting = np.where(varied, MUTED_GAIN, 1).astype(np.float32)[..., None]
    return Variations(
        direction_index=torch.from_numpy(index).to(device),
        no_direction_left=torch.from_numpy(none_left).to(device) if none_left.any() else None,
        muting=torch.from_numpy(muting).to(device),
    )


def shortlist(h: Tensor, weights: Tensor, directions: Tensor, size: int) -> Tensor:
    """The states that are in use, strong for all users, or nearly the best for one direction.

    Args:
        h: The channel of some antennas, [B, K, M, n, S].
        weights: One-hot, with the same state on all antennas, [B, N, S].
        directions: Each user's first receive directions, [B, K, X, M]. The later ones show its
            weaker paths.
        size: How many states to list.

    Returns:
        Their indices, [B, size].
    """
    gains = (directions @ h.flatten(-2)).unflatten(-1, (-1, h.shape[-1]))
    energies = energy(gains, -2)
    share_of_best = energies / energies.amax(-1, keepdim=True).clamp_min(TINY)
    for_one_direction = share_of_best.amax((1, 2))
    for_all_users = share_of_best[:, :, 0].mean(1)
    scores = for_one_direction + ALL_USERS_WEIGHT * for_all_users + IN_USE_BONUS * weights[:, 0]
    return scores.topk(size).indices
