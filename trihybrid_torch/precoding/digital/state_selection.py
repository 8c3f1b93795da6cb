"""Baselines for choosing the antennas' states. They work with any precoder."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError

# From the states [P, N] of P candidates to how good the precoder is with each, [P].
Merits = Callable[[Tensor], Tensor]
# A selection may design this many precoders for one realisation, and this many at once.
MOST_CANDIDATES, CANDIDATES_AT_ONCE = 2**16, 256


class StateSelection(ABC):
    """A way to choose one of S states for each of N antennas."""

    @abstractmethod
    def candidates(self, antennas: int, states: int) -> int:
        """How many precoders it designs for one realisation."""

    @abstractmethod
    def select(self, antennas: int, states: int, merits: Merits, seed: int, index: int) -> Tensor:
        """The states [N] for the realisation of this `index` in its batch."""

    def check(self, antennas: int, states: int) -> None:
        """Refuse an array that would take too long."""
        if self.candidates(antennas, states) > MOST_CANDIDATES:
            raise InputError(
                f"state_selection={type(self).__name__.lower()} would design more than "
                f"{MOST_CANDIDATES:,} precoders for {antennas} antennas of {states} states: use "
                "fewer antennas or states, or a simpler selection."
            )


class Random(StateSelection):
    """Each antenna takes any state, with equal chances."""

    def candidates(self, antennas: int, states: int) -> int:
        return 0

    def select(self, antennas: int, states: int, merits: Merits, seed: int, index: int) -> Tensor:
        return torch.from_numpy(
            np.random.default_rng([seed, index]).integers(states, size=antennas)
        )


class Greedy(StateSelection):
    """From the best state for all antennas, one antenna after another takes its own best state."""

    def candidates(self, antennas: int, states: int) -> int:
        return (antennas + 1) * states

    def select(self, antennas: int, states: int, merits: Merits, seed: int, index: int) -> Tensor:
        every_state = torch.arange(states)
        chosen = _best(every_state[:, None].expand(-1, antennas), merits)
        for antenna in range(antennas):
            candidates = chosen.repeat(states, 1)
            candidates[:, antenna] = every_state
            chosen = _best(candidates, merits)
        return chosen


class Exhaustive(StateSelection):
    """The best of all S^N combinations."""

    def candidates(self, antennas: int, states: int) -> int:
        return int(states**antennas)

    def select(self, antennas: int, states: int, merits: Merits, seed: int, index: int) -> Tensor:
        combinations = torch.cartesian_prod(*[torch.arange(states)] * antennas)
        return _best(combinations.view(-1, antennas), merits)


def _best(candidates: Tensor, merits: Merits) -> Tensor:
    values = torch.cat([merits(some) for some in candidates.split(CANDIDATES_AT_ONCE)])
    return candidates[values.argmax()]


STATE_SELECTIONS = {"random": Random(), "greedy": Greedy(), "exhaustive": Exhaustive()}
