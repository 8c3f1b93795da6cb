"""Several base stations on one axis N: whose antennas and users they are, and a budget for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from trihybrid_torch.precoding.power import PowerLimit


@dataclass(frozen=True)
class Cluster:
    """T stations, whose antennas follow each other on the axis N.

    Attributes:
        antennas: How many each station has.
        serving: Each user's station, from 0.
        joint: Whether a user's streams may leave from all stations, and not only from that one.
    """

    antennas: tuple[int, ...]
    serving: tuple[int, ...]
    joint: bool = False

    def users_of(self, station: int) -> list[int]:
        """The indices of the users whom this `station` serves."""
        return [user for user, own in enumerate(self.serving) if own == station]

    def of_users(self, users: Sequence[int]) -> Self:
        """The same stations for a problem whose users are these of the present ones."""
        return replace(self, serving=tuple(self.serving[user] for user in users))

    def loads(self, streams: Sequence[int]) -> list[int]:
        """How many of the users' `streams` leave from each station."""
        if self.joint:
            return [sum(streams)] * len(self.antennas)
        stations = range(len(self.antennas))
        return [sum(streams[user] for user in self.users_of(station)) for station in stations]

    def allowed(self, streams: Sequence[int]) -> Tensor:
        """Where a precoder [N, D] for these `streams` of each user need not be zero."""
        of_stream = torch.tensor(self.serving).repeat_interleave(torch.tensor(streams))
        return (owners(self.antennas)[:, None] == of_stream) | self.joint


def spans(sizes: Sequence[int]) -> list[slice]:
    """The places of consecutive blocks of these `sizes`."""
    ends = list(accumulate(sizes))
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def owners(sizes: Sequence[int]) -> Tensor:
    """For consecutive blocks of these `sizes`, the block of each entry."""
    return torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))


@dataclass(frozen=True)
class PerStation(PowerLimit):
    """‖F_t‖² ≤ N_t for the rows of each station t, which has this many `antennas`."""

    antennas: tuple[int, ...]

    def groups(self, antennas: int) -> Tensor:
        """The station of each antenna."""
        return owners(self.antennas)
