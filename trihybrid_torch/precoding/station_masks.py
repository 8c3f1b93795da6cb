"""Several stations as masks, which let unfolded layers serve a batch whose users' stations vary."""

from typing import NamedTuple

import torch
from torch import Tensor


class StationMasks(NamedTuple):
    """T stations, whose antennas and RF chains follow each other.

    Attributes:
        antennas, chains: How many each has.
        streams: 1 where a stream leaves from a station, else 0, [1 or B, T, D]. None if all
            stations send all streams.
    """

    antennas: tuple[int, ...]
    chains: tuple[int, ...]
    streams: Tensor | None

    def of_antennas(self, like: Tensor) -> Tensor:
        """1 where an antenna belongs to a station, [T, N]."""
        return _members(self.antennas, like)

    def of_chains(self, like: Tensor) -> Tensor:
        """1 where an RF chain belongs to a station, [T, N_RF]."""
        return _members(self.chains, like)


def _members(sizes: tuple[int, ...], like: Tensor) -> Tensor:
    owner = [station for station, size in enumerate(sizes) for _ in range(size)]
    return torch.eye(len(sizes), dtype=like.real.dtype, device=like.device)[:, owner]
