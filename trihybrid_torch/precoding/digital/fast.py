"""The digital stage of `solver=fast`: the searches that a problem needs, one after the other."""

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.balancing import solve_balanced
from trihybrid_torch.precoding.digital.feeds import FeedSpace
from trihybrid_torch.precoding.digital.multistart import run_multistart
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.search.driver import resume
from trihybrid_torch.precoding.search.schedules.digital import (
    Balancing,
    DigitalSchedule,
    FeedSchedule,
    digital_schedule,
)
from trihybrid_torch.precoding.search.shape import SearchShape
from trihybrid_torch.precoding.tensors import plain_torch


def solve_digital(
    problem: Problem,
    seed: int,
    start: Precoder | None,
    max_iterations: int | None,
    tolerance: float | None,
    effort: float,
) -> Outcome:
    """`run_digital` with the schedule for this `problem` and these settings of `solve`."""
    shape, warm = SearchShape.of(problem), start is not None
    schedule = digital_schedule(shape, effort, max_iterations, tolerance, warm=warm)
    return run_digital(problem, schedule, seed, start)


def run_digital(
    problem: Problem, schedule: DigitalSchedule, seed: int, start: Precoder | None = None
) -> Outcome:
    """The best digital precoder and patterns that are found, for any antenna and objective.

    The arguments and the result are as in `run_multistart`.
    """
    if schedule.feeds is None:
        return _run_main(problem, schedule, seed, start)
    start, history = _search_feeds(problem, schedule.feeds, seed)
    outcome = _run_main(problem, schedule, seed, start)
    return outcome._replace(
        history=torch.cat([history, outcome.history[:, 1:]], -1),
        iterations=history.shape[-1] - 1 + outcome.iterations,
    )


def _run_main(
    problem: Problem, schedule: DigitalSchedule, seed: int, start: Precoder | None
) -> Outcome:
    main = schedule.main
    if isinstance(main, Balancing):
        return solve_balanced(
            problem, seed, start, main.max_iterations, main.tolerance, main.effort
        )
    return run_multistart(problem, main, seed, start)


@plain_torch()
def _search_feeds(problem: Problem, schedule: FeedSchedule, seed: int) -> tuple[Precoder, Tensor]:
    """The best design with each antenna as a feed of its own, and the history [B, 1 + I]."""
    space = FeedSpace(problem, torch.eye(problem.h.shape[-2]), seed)
    f, weights = run_multistart(problem, schedule.first_design, seed).precoder
    first = space.standing_at(torch.ones_like(f[..., 0]), weights, f)
    _, best, history = resume(space, schedule.generations, first)
    return Precoder(best.f * best.phases[..., None], best.weights), history
