"""The order in which antennas have their turn to choose a pattern."""

import torch
from torch import Tensor


class TurnOrder:
    """A random cycle of `count` antennas.

    Attributes:
        upcoming: All their indices, [count], from the one whose turn is next.
    """

    def __init__(self, count: int, generator: torch.Generator, device: torch.device | str) -> None:
        self.upcoming = torch.randperm(count, generator=generator).to(device)

    def take(self, size: int) -> Tensor:
        """The indices [size] of the next antennas, which then go to the end of the cycle."""
        active_antennas = self.upcoming[:size]
        self.skip(size)
        return active_antennas

    def skip(self, turns: int) -> None:
        """Move on by this many turns, which may be more than a whole cycle."""
        self.upcoming = self.upcoming.roll(-turns)
