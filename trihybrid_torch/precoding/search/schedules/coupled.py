"""The schedule of `digital.coupled`, the search for the patterns of a coupled array."""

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
        gradient_steps: The steps from each start, for continuous weights.
        gradient_momentum: Their momentum.
        switching_turns: The turns from each start, for states.
        turn_share: The share of the antennas in each of those.
        large_array: A smaller array has more local optima and cheaper steps. So it gets as many
            starts as its antennas go into this number, and ranks more states.
        max_starts_for_states, max_starts_for_gradients: The limit of those starts.
        redrawn_antennas: The share of the antennas that take random patterns in a further start.
        small_array: Up to this many antennas, each start with states ends in a local search.
        ranked_states, ranked_states_if_large: The most states that an antenna's turn tries.
        precoder_iterations: The limit of the search for a start's first precoder.
        brief_effort: The effort of that search in the further starts, and the share of the effort
            that goes into the patterns of the uncoupled array.
    """

    gradient_steps: int = 48
    gradient_momentum: float = 0.8
    switching_turns: int = 16
    turn_share: float = 1 / 4
    large_array: int = 64
    max_starts_for_states: int = 4
    max_starts_for_gradients: int = 2
    redrawn_antennas: float = 0.5
    small_array: int = 16
    ranked_states: int = 64
    ranked_states_if_large: int = 16
    precoder_iterations: int = 40
    brief_effort: float = 0.25


TUNING = Tuning()


@dataclass(frozen=True)
class CoupledSchedule:
    """What the search does.

    Attributes:
        starts: One stage for each start. An iteration of it is one step of the patterns.
        uncoupled: The search for the first patterns, on the array without its coupling.
        first_precoder, later_precoder: The search for a precoder at the patterns of the first
            start, and of each other one.
        ranked_states: The most states that an antenna's turn tries.
        local_search: Whether a start with states ends in a local search.
    """

    starts: tuple[Stage, ...]
    uncoupled: MultistartSchedule
    first_precoder: MultistartSchedule
    later_precoder: MultistartSchedule
    ranked_states: int
    local_search: bool


@lru_cache(256)
def coupled_schedule(
    shape: SearchShape,
    effort: float = 1.0,
    max_iterations: int | None = None,
    *,
    warm: bool = False,
) -> CoupledSchedule:
    """The schedule for problems of this `shape`, with at most `max_iterations` from each start.

    A `warm` search goes on from a given design, and has no further starts.
    """
    if shape.discrete:
        steps, max_starts = TUNING.switching_turns, TUNING.max_starts_for_states
        turn_size, momentum = math.ceil(shape.antennas * TUNING.turn_share), 0.0
    else:
        steps, max_starts = TUNING.gradient_steps, TUNING.max_starts_for_gradients
        turn_size, momentum = shape.antennas, TUNING.gradient_momentum
    steps = math.ceil(steps * math.sqrt(effort))
    if max_iterations is not None:
        steps = min(steps, max_iterations)
    starts = 1 if warm else math.ceil(min(TUNING.large_array / shape.antennas, max_starts) * effort)

    first = Stage((turn_size,) * steps, momentum=momentum)
    later = replace(first, proposal=Proposal.REDRAW, redrawn_antennas=TUNING.redrawn_antennas)
    is_large, fixed = shape.antennas >= TUNING.large_array, shape.frozen()
    return CoupledSchedule(
        starts=(first, *[later] * (starts - 1)),
        uncoupled=multistart_schedule(shape, effort * TUNING.brief_effort, max_iterations),
        first_precoder=multistart_schedule(fixed, 1.0, TUNING.precoder_iterations),
        later_precoder=multistart_schedule(fixed, TUNING.brief_effort, TUNING.precoder_iterations),
        ranked_states=TUNING.ranked_states_if_large if is_large else TUNING.ranked_states,
        local_search=shape.antennas <= TUNING.small_array and steps > 0,
    )
