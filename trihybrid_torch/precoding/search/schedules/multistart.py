"""The schedule of `digital.multistart`, the search of `solver=fast` on an ordinary array."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from trihybrid_torch.precoding.search.shape import SearchShape
from trihybrid_torch.precoding.search.stage import Pace, Proposal, Stage

# At effort 1, the last stage stops once it gains less than this share of the objective.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Tuning:
    """The constants of the schedule, at effort 1.

    Attributes:
        paths: The stage that tries users on their next strongest paths.
        muting: The stage that tries users switched off.
        perturbation: A stage that draws some filters and patterns of the leader anew.
        settling: For discrete antennas that only follow the gradient. They would switch back and
            forth for ever, so this is the last stage in which they may.
        convergence: The last stage.
        max_varied_users: Beyond this many users, one candidate varies several.
        large_array: Below this many antennas the search is wider, by the square of the ratio.
        max_widening: The limit of that factor.
        shortlisted_states: How many states the exploration sees, if there are twice as many.
        min_candidates: A stage with this many candidates or more screens them.
        screening_iterations: All of them take these first iterations.
        keep_fraction: This share of them takes the others.
        perturbed_candidates: The candidates of a perturbation, the leader included.
        redrawn_users: The mean number of users that each draws anew.
        redrawn_antennas: The share of the antennas that each draws anew.
        row_space_ratio: The row space is used if the array has this many times its dimensions.
    """

    paths: Pace
    muting: Pace
    perturbation: Pace
    settling: Pace
    convergence: Pace
    max_varied_users: int = 8
    large_array: int = 32
    max_widening: float = 12
    shortlisted_states: int = 16
    min_candidates: int = 6
    screening_iterations: int = 4
    keep_fraction: float = 1 / 3
    perturbed_candidates: int = 8
    redrawn_users: float = 1.5
    redrawn_antennas: float = 0.25
    row_space_ratio: int = 4


TUNING = Tuning(
    paths=Pace(10, first_share=1 / 4, least_share=1 / 5, decay=0.975, momentum=0.3),
    muting=Pace(10, first_share=1 / 4, least_share=1 / 5, decay=0.975, momentum=0.5),
    perturbation=Pace(15, first_share=0.45, least_share=0.3, decay=0.98, momentum=0.5),
    settling=Pace(100, first_share=1 / 33, least_share=1 / 100, decay=0.99, momentum=0.5),
    convergence=Pace(600, first_share=1 / 12, least_share=1 / 24, decay=0.98, momentum=0.8),
)


@dataclass(frozen=True)
class MultistartSchedule:
    """What the search does, in order.

    Attributes:
        exploration: The stages that decide the local optimum. There are none from a given start.
        convergence: The stages that take the leader to that optimum.
        varied_users: How many of the first candidates have users on their next strongest paths.
        random_starts: How many of them have random receive filters.
        shortlisted_states: How many states the exploration sees, or None for all patterns.
        in_row_space: Whether all stages work in the row space of the users' channels.
    """

    exploration: tuple[Stage, ...]
    convergence: tuple[Stage, ...]
    varied_users: int = 0
    random_starts: int = 0
    shortlisted_states: int | None = None
    in_row_space: bool = False


@lru_cache(256)
def multistart_schedule(
    shape: SearchShape,
    effort: float = 1.0,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    *,
    warm: bool = False,
) -> MultistartSchedule:
    """The schedule for problems of this `shape`.

    Args:
        shape: The problems' sizes and kind.
        effort: Scales the work.
        max_iterations: The limit on the iterations of all stages, or None for the effort's own.
        tolerance: That of the last stage, or None for the effort's own.
        warm: Whether the search goes on from a given precoder, and so explores nothing.
    """
    if tolerance is None:
        tolerance = TOLERANCE / max(effort, 1)
    if warm:
        stages = _Stages(shape.antennas, max_iterations)
        return MultistartSchedule((), _convergence(stages, shape, effort, tolerance))

    # The optima of a small array are many and far apart, so it gets more random candidates.
    widening = min(max(TUNING.large_array / shape.antennas, 1) ** 2, TUNING.max_widening)
    width = effort * widening
    varied_users = int(min(shape.users, TUNING.max_varied_users) * math.sqrt(min(effort, 1)))
    random_starts = max(round(width) - 1, 0)
    rows = shape.subcarriers * shape.users * shape.user_antennas
    in_row_space = (
        shape.total_power
        and not shape.has_choices
        and TUNING.row_space_ratio * rows <= shape.antennas
    )

    # The first iteration makes the start, so it does not count toward the limit.
    limit = None if max_iterations is None else max_iterations + 1
    stages = _Stages(rows if in_row_space else shape.antennas, limit)
    stages.add_screened(TUNING.paths, Proposal.CONTINUE, 1 + varied_users + random_starts)
    stages.add_screened(TUNING.muting, Proposal.MUTE_USERS, 1 + varied_users)
    for _ in range(round(2 * (math.sqrt(width) - 1))):
        stages.add(
            TUNING.perturbation,
            proposal=Proposal.REDRAW,
            candidates=TUNING.perturbed_candidates,
            redrawn_users=TUNING.redrawn_users / shape.users,
            redrawn_antennas=TUNING.redrawn_antennas,
        )
    exploration = stages.take()
    return MultistartSchedule(
        exploration=exploration,
        convergence=_convergence(stages, shape, effort, tolerance),
        varied_users=varied_users,
        random_starts=random_starts,
        shortlisted_states=_shortlisted_states(shape, width),
        in_row_space=in_row_space,
    )


@dataclass
class _Stages:
    """Collects stages, and cuts them short where the iterations run out."""

    antennas: int
    iterations_left: int | None
    collected: list[Stage] = field(default_factory=list)

    def add(self, pace: Pace, **fields: Any) -> None:
        """A stage at this `pace`, with these other `fields` of a `Stage`."""
        iterations = pace.iterations
        if self.iterations_left is not None:
            iterations = min(iterations, self.iterations_left)
            self.iterations_left -= iterations
        if iterations > 0:
            turn_sizes = pace.turn_sizes(self.antennas, iterations)
            self.collected.append(Stage(turn_sizes, momentum=pace.momentum, **fields))

    def add_screened(self, pace: Pace, proposal: Proposal, candidates: int) -> None:
        """The same, or two stages if the `candidates` are so many that only the better go on."""
        screening = TUNING.screening_iterations
        ends_early = self.iterations_left is not None and self.iterations_left <= screening
        if candidates < TUNING.min_candidates or ends_early:
            self.add(pace, proposal=proposal, candidates=candidates)
            return
        survivors = math.ceil(candidates * TUNING.keep_fraction)
        first_part = replace(pace, iterations=screening)
        self.add(first_part, proposal=proposal, candidates=candidates, survivors=survivors)
        self.add(replace(pace, iterations=pace.iterations - screening), candidates=survivors)

    def take(self) -> tuple[Stage, ...]:
        """The stages that were added since the last call."""
        stages = tuple(self.collected)
        self.collected.clear()
        return stages


def _convergence(
    stages: _Stages, shape: SearchShape, effort: float, tolerance: float
) -> tuple[Stage, ...]:
    """The last stages. Under an iteration limit they get all that is left of it."""
    pace, proposal = TUNING.convergence, Proposal.CONTINUE
    if shape.discrete and not shape.switched:
        stages.add(TUNING.settling)
        pace, proposal = replace(pace, first_share=0, least_share=0), Proposal.RESTART_AT_BEST
    iterations = stages.iterations_left
    if iterations is None:
        iterations = 1 + round(pace.iterations * math.sqrt(effort))
    stages.add(replace(pace, iterations=iterations), proposal=proposal, tolerance=tolerance)
    return stages.take()


def _shortlisted_states(shape: SearchShape, width: float) -> int | None:
    """A wider search and more users get a longer list. One of over half the states saves little."""
    lengthening = max(width, shape.users / TUNING.max_varied_users, 1)
    size = round(TUNING.shortlisted_states * lengthening)
    return size if shape.plain_states and 2 * size <= shape.patterns else None
