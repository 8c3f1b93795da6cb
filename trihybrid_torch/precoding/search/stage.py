"""One stage of a search, as plain data."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray


class Proposal(IntEnum):
    """Where a stage's candidates come from."""

    # The survivors of the stage before, or the first candidates.
    CONTINUE = 0
    # The best design so far, which may be older than the survivors.
    RESTART_AT_BEST = 1
    # The leader, and copies of it in which some users are switched off.
    MUTE_USERS = 2
    # Copies of the best candidates, in which some users and antennas are drawn anew.
    REDRAW = 3


@dataclass(frozen=True)
class Stage:
    """Propose candidates, iterate on each, and keep the best few.

    Attributes:
        turn_sizes: For each iteration, how many antennas have their turn to choose a pattern.
        proposal: Where the candidates come from.
        candidates: How many there are.
        survivors: How many of them go on to the next stage.
        momentum: The share of an iteration's change that is added to it again.
        tolerance: A candidate stops once it gains less than this share of its objective. At 0 it
            takes all iterations.
        redrawn_users, redrawn_antennas: For `Proposal.REDRAW`, the probability that a user, or an
            antenna, is drawn anew.
    """

    turn_sizes: tuple[int, ...]
    proposal: Proposal = Proposal.CONTINUE
    candidates: int = 1
    survivors: int = 1
    momentum: float = 0.0
    tolerance: float = 0.0
    redrawn_users: float = 0.0
    redrawn_antennas: float = 0.0

    @property
    def iterations(self) -> int:
        """The most iterations that a candidate takes."""
        return len(self.turn_sizes)

    @cached_property
    def turn_array(self) -> NDArray[np.int64]:
        """`turn_sizes` as the kernels read them. The array is shared: do not change it."""
        return np.array(self.turn_sizes, np.int64)


@dataclass(frozen=True)
class Pace:
    """How a stage iterates, whatever the size of the array.

    Large turns explore and small ones settle, so the share of the antennas that have a turn
    shrinks from one iteration to the next.

    Attributes:
        iterations: At effort 1.
        first_share: The share of the antennas that have a turn in the first iteration.
        least_share: The share never falls below this.
        decay: The factor on the share from one iteration to the next.
        momentum: As in `Stage`.
    """

    iterations: int
    first_share: float
    least_share: float
    decay: float
    momentum: float

    def turn_sizes(self, antennas: int, iterations: int) -> tuple[int, ...]:
        """How many `antennas` have a turn in each iteration. Fractions carry over to the next."""
        shares = (self.first_share * self.decay ** np.arange(iterations)).clip(self.least_share)
        turns_so_far = np.ceil(antennas * shares.cumsum())
        return tuple(np.diff(turns_so_far, prepend=0).astype(int).tolist())
