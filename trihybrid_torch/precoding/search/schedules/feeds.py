"""The schedules of `digital.feeds`. Here a stage's "antennas" are feeds, which turn as a whole."""

import math
from dataclasses import dataclass
from functools import lru_cache

from trihybrid_torch.precoding.search.stage import Proposal, Stage


@dataclass(frozen=True)
class FeedPace:
    """How a stage iterates.

    Attributes:
        iterations: At effort 1.
        share: The share of the feeds that have a turn in each. It is small because feeds that
            change together overshoot, above all if there are no more of them than streams.
        momentum: As in `Stage`.
    """

    iterations: int
    share: float
    momentum: float

    def turn_sizes(self, feeds: int, iterations: int) -> tuple[int, ...]:
        """How many `feeds` have a turn in each iteration."""
        return (math.ceil(self.share * feeds),) * iterations


@dataclass(frozen=True)
class Tuning:
    """The constants of the schedules, at effort 1.

    Attributes:
        generation: A stage of the population.
        settling: The stage in which the last parents converge.
        following: The one stage of an update on a channel that has changed a little.
        generations: How often the population is refilled.
        population: Its candidates.
        parents: How many of them survive a generation.
        redrawn_feeds: The share of a child's feeds that are drawn anew.
        redrawn_users: The mean number of its users that are.
    """

    generation: FeedPace
    settling: FeedPace
    following: FeedPace
    generations: int = 4
    population: int = 32
    parents: int = 4
    redrawn_feeds: float = 0.3
    redrawn_users: float = 1.0


TUNING = Tuning(
    generation=FeedPace(28, share=1 / 4, momentum=0.3),
    settling=FeedPace(100, share=1 / 7, momentum=0.5),
    following=FeedPace(12, share=1 / 4, momentum=0.3),
)


@lru_cache(256)
def generations(
    feeds: int, users: int, effort: float, max_iterations: int | None = None, *, warm: bool = False
) -> tuple[Stage, ...]:
    """The stages of a population, within `max_iterations` in all.

    The first generation's children are entirely random, unless the search is `warm`: then its
    parents come from an earlier one.
    """
    breadth, pace = math.sqrt(effort), TUNING.generation
    iterations = math.ceil(TUNING.generations * breadth) * pace.iterations
    if max_iterations is not None:
        iterations = min(iterations, max_iterations)
    stages = []
    for done in range(0, iterations, pace.iterations):
        all_new = done == 0 and not warm
        stage = Stage(
            turn_sizes=pace.turn_sizes(feeds, min(pace.iterations, iterations - done)),
            proposal=Proposal.REDRAW,
            candidates=math.ceil(TUNING.population * breadth),
            survivors=math.ceil(TUNING.parents * breadth),
            momentum=pace.momentum,
            redrawn_users=1 if all_new else TUNING.redrawn_users / users,
            redrawn_antennas=1 if all_new else TUNING.redrawn_feeds,
        )
        stages.append(stage)
    return tuple(stages)


@lru_cache(256)
def settling(feeds: int, effort: float) -> Stage:
    """The stage in which the parents of the last generation converge, and one survives."""
    breadth, pace = math.sqrt(effort), TUNING.settling
    return Stage(
        turn_sizes=pace.turn_sizes(feeds, math.ceil(pace.iterations * breadth)),
        candidates=math.ceil(TUNING.parents * breadth),
        momentum=pace.momentum,
    )


@lru_cache(256)
def following(feeds: int, effort: float) -> Stage:
    """The stage that takes one design to a channel that has changed a little."""
    pace = TUNING.following
    turn_sizes = pace.turn_sizes(feeds, math.ceil(pace.iterations * effort))
    return Stage(turn_sizes, momentum=pace.momentum)
