"""The schedule of `digital.network`, the search for the switches of a whole array's network."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import cycle, islice

from trihybrid_torch.precoding.search.schedules.multistart import (
    MultistartSchedule,
    multistart_schedule,
)
from trihybrid_torch.precoding.search.shape import SearchShape
from trihybrid_torch.precoding.search.stage import Proposal, Stage


@dataclass(frozen=True)
class Tuning:
    """The constants of the schedule, at effort 1.

    Attributes:
        sweeps: The most turns that a feed has from each start.
        feeds_per_turn: How many feeds try their states at once.
        large_array: A smaller array has more local optima and cheaper steps. So it gets as many
            starts as its feeds go into this number.
        max_starts: The limit of those starts.
        redrawn_feeds: The share of the feeds that take random states in a further start.
        tried_states: The most states that a feed's turn tries.
        precoder_iterations: The limit of the search for a start's precoder.
        listed_settings: An array with at most this many settings of all its switches starts from
            the best of them all, and any other from the best single state.
        screening_effort, screening_iterations: Of the search that ranks those.
    """

    sweeps: int = 4
    feeds_per_turn: int = 4
    large_array: int = 64
    max_starts: int = 16
    redrawn_feeds: float = 0.5
    tried_states: int = 32
    precoder_iterations: int = 40
    listed_settings: int = 1024
    screening_effort: float = 0.25
    screening_iterations: int = 30


TUNING = Tuning()


@dataclass(frozen=True)
class NetworkSchedule:
    """What the search does.

    Attributes:
        starts: One stage for each start. An iteration of it is the turn of some feeds.
        screens_all: Whether the first start is chosen among all settings, or the single states.
        screening: The search for the precoder of each of those.
        precoder: The search for a precoder at the states of a start.
        tried_states: The most states that a feed's turn tries.
    """

    starts: tuple[Stage, ...]
    screens_all: bool
    screening: MultistartSchedule
    precoder: MultistartSchedule
    tried_states: int


@lru_cache(256)
def network_schedule(
    shape: SearchShape,
    effort: float = 1.0,
    max_iterations: int | None = None,
    *,
    warm: bool = False,
) -> NetworkSchedule:
    """The schedule for problems of this `shape`, with at most `max_iterations` turns a start.

    A `warm` search goes on from a given design, and has no further starts.
    """
    turn_size = min(TUNING.feeds_per_turn, shape.antennas)
    turns = math.ceil(TUNING.sweeps * math.sqrt(effort)) * math.ceil(shape.antennas / turn_size)
    if max_iterations is not None:
        turns = min(turns, max_iterations)
    starts = math.ceil(min(TUNING.large_array / shape.antennas, TUNING.max_starts) * effort)

    first, fixed = Stage((turn_size,) * turns), shape.frozen()
    later = replace(first, proposal=Proposal.REDRAW, redrawn_antennas=TUNING.redrawn_feeds)
    muting = replace(later, proposal=Proposal.MUTE_USERS)
    further = islice(cycle([later, muting]), 0 if warm or not turns else starts - 1)
    return NetworkSchedule(
        starts=(first, *further),
        screens_all=shape.patterns**shape.antennas <= int(TUNING.listed_settings * effort),
        screening=multistart_schedule(fixed, TUNING.screening_effort, TUNING.screening_iterations),
        precoder=multistart_schedule(fixed, min(effort, 1.0), TUNING.precoder_iterations),
        tried_states=TUNING.tried_states,
    )
