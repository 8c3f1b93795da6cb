"""The schedule of `digital.user_states`, the search for the states of the users' antennas."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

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
        starts: From how many sets of states it searches.
        alternations: How often, from each, the station and then the users have their turn.
        redrawn_users: The share of the users' antennas that take random states in a further start.
        station_effort, station_iterations: The effort and the limit of the station's turn.
        tried_states: How many states beside its present one a user's antenna tries in a turn.
    """

    starts: int = 6
    alternations: int = 2
    redrawn_users: float = 0.5
    station_effort: float = 0.25
    station_iterations: int = 40
    tried_states: int = 7


TUNING = Tuning()


@dataclass(frozen=True)
class UserStatesSchedule:
    """What the search does.

    Attributes:
        starts: One stage for each start. An iteration of it is one turn of the station, and one of
            all the users' antennas.
        first_design, later_design: The station's first turn from a start, and each later one.
        tried_states: How many states beside its present one a user's antenna tries in a turn.
    """

    starts: tuple[Stage, ...]
    first_design: MultistartSchedule
    later_design: MultistartSchedule
    tried_states: int


@lru_cache(256)
def user_states_schedule(shape: SearchShape, effort: float = 1.0) -> UserStatesSchedule:
    """The schedule for problems of this `shape`."""
    first = Stage((shape.users * shape.user_antennas,) * TUNING.alternations)
    later = replace(first, proposal=Proposal.REDRAW, redrawn_users=TUNING.redrawn_users)
    station = shape, TUNING.station_effort, TUNING.station_iterations
    return UserStatesSchedule(
        starts=(first, *[later] * (math.ceil(TUNING.starts * effort) - 1)),
        first_design=multistart_schedule(*station),
        later_design=multistart_schedule(*station, warm=True),
        tried_states=TUNING.tried_states,
    )
