"""The schedule of `digital.fast`, the whole digital stage of `solver=fast`."""

from dataclasses import dataclass
from functools import lru_cache

from trihybrid_torch.precoding.search.schedules.feeds import generations
from trihybrid_torch.precoding.search.schedules.multistart import (
    MultistartSchedule,
    multistart_schedule,
)
from trihybrid_torch.precoding.search.shape import SearchShape
from trihybrid_torch.precoding.search.stage import Stage


@dataclass(frozen=True)
class FeedSchedule:
    """The search that gives antennas that steer their start.

    Attributes:
        first_design: It makes the parent of the first generation.
        generations: The stages of the population.
    """

    first_design: MultistartSchedule
    generations: tuple[Stage, ...]


@dataclass(frozen=True)
class Balancing:
    """The settings of `solve_balanced`, which adds its power control to a short multistart."""

    max_iterations: int | None
    tolerance: float | None
    effort: float


@dataclass(frozen=True)
class DigitalSchedule:
    """What the digital stage does, in order.

    Attributes:
        feeds: A search for the start, if the antennas steer and none is given.
        main: The search itself, or the convergence from a start.
    """

    feeds: FeedSchedule | None
    main: MultistartSchedule | Balancing


@lru_cache(256)
def digital_schedule(
    shape: SearchShape,
    effort: float = 1.0,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    *,
    warm: bool = False,
) -> DigitalSchedule:
    """The schedule for problems of this `shape`. The arguments are as in `multistart_schedule`."""
    feeds = None
    if shape.steers and not warm and max_iterations != 0:
        stages = generations(shape.antennas, shape.users, effort, max_iterations)
        feeds = FeedSchedule(multistart_schedule(shape, max_iterations=0), stages)
        warm = True
        if max_iterations is not None:
            max_iterations -= sum(stage.iterations for stage in stages)
    if shape.balanced:
        return DigitalSchedule(feeds, Balancing(max_iterations, tolerance, effort))
    main = multistart_schedule(shape, effort, max_iterations, tolerance, warm=warm)
    return DigitalSchedule(feeds, main)
