"""The course of the ascent: race the starts, try moves, and then tighten the power limit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.gradient.landscape import Designs, Landscape, Neighbourhood
from trihybrid_torch.precoding.gradient.moves import proposals


@dataclass(frozen=True)
class Course:
    """The rounds of an ascent at effort 1.

    Attributes:
        racing_penalties: The weight on excess power in each round of the starts' race.
        keep_fraction: The share of the starts that go on after each.
        move_penalty, most_move_rounds: Of the rounds that try other states and switch positions.
        patience: These end after this many in a row have found nothing.
        final_penalties: Of the last rounds, which level the powers.
        evaluations, move_evaluations: Of the loss in one run of L-BFGS.
        move_repricings: Each move gets this many more runs, with multipliers of its own.
        least_gain: A round that gains less than this share of the goal has found nothing.
        least_excess: An amplitude this far above the limit costs next to nothing to scale away.
    """

    racing_penalties: tuple[float, ...] = (1, 2, 4)
    keep_fraction: float = 0.4
    move_penalty: float = 2
    most_move_rounds: int = 40
    patience: int = 3
    final_penalties: tuple[float, ...] = (2, 4, 8, 8, 16, 16, 32, 32, 64, 128)
    evaluations: int = 30
    move_evaluations: int = 5
    move_repricings: int = 2
    least_gain: float = 1e-4
    least_excess: float = 5e-4


SEARCH = Course()
# For a design that was good on a channel which has changed a little.
UPDATE = Course(racing_penalties=(2,), most_move_rounds=2, final_penalties=(8, 32), evaluations=15)


class Summit(NamedTuple):
    """The best feasible `design`, and its goal at the start and after each round, [1 + rounds].

    It has `converged` if the last round changed next to nothing.
    """

    design: Designs
    history: Tensor
    converged: bool


class Climber:
    """The present candidates with their multipliers, and the best feasible design so far."""

    def __init__(self, landscape: Landscape, starts: Designs, most_rounds: float) -> None:
        self.landscape, self.designs, self.most_rounds = landscape, starts, most_rounds
        self.multipliers: Tensor | None = None
        self.history: list[Tensor] = []
        self.values = torch.zeros_like(starts.f.real[:, 0, 0])

        # A start may want a precoder that its F_RF cannot send.
        around = self._neighbourhood(penalty=1)
        self._arrive(around.sent(starts, landscape.channel(starts.weights)))

    @property
    def has_rounds_left(self) -> bool:
        return len(self.history) <= self.most_rounds

    def descend(self, penalty: float, evaluations: int) -> None:
        """One round for each candidate."""
        if self.has_rounds_left:
            around = self._neighbourhood(penalty)
            designs, _ = around.descend(self.designs, evaluations)
            self.multipliers = around.next_multipliers(designs)
            self._arrive(designs)

    def keep_leaders(self, count: int) -> None:
        """Go on with this many of the best candidates."""
        leaders = self.values.topk(count).indices
        self.designs, self.values = self.designs.take(leaders), self.values[leaders]
        if self.multipliers is not None:
            self.multipliers = self.multipliers[leaders]

    def try_moves(self, course: Course, generator: torch.Generator) -> bool:
        """One round, in which the leader competes with its neighbours. True if one of them won."""
        around = self._neighbourhood(course.move_penalty)
        designs = proposals(around, self.designs, generator)
        if len(designs.f) == 1:
            return False
        designs, losses = around.descend(designs, course.move_evaluations)
        # Under the leader's multipliers, an antenna that it leaves idle would send for free.
        for _ in range(course.move_repricings):
            around = around.moved_to(designs)
            designs, losses = around.descend(designs, course.move_evaluations)
        gain, winner = (losses[0] - losses.min()) * around.price, losses.argmin()[None]
        self.multipliers = around.next_multipliers(designs)[winner]
        self._arrive(designs.take(winner))
        return bool(gain > course.least_gain * self.values.abs())

    def _neighbourhood(self, penalty: float) -> Neighbourhood:
        return Neighbourhood.around(self.landscape, self.designs, self.multipliers, penalty)

    def _arrive(self, designs: Designs) -> None:
        self.designs = designs
        feasible, self.values = self.landscape.feasible(designs)
        record = self.values.max()
        if self.history and self.history[-1] >= record:
            record = self.history[-1]
        else:
            self.best = feasible.take(self.values.argmax()[None])
        self.history.append(record)


def search(climber: Climber, seed: int, effort: float, course: Course) -> int:
    """Race the starts, and try moves on the winner. Returns the evaluations that a round took."""
    breadth = math.sqrt(effort)
    evaluations = math.ceil(course.evaluations * breadth)
    for penalty in course.racing_penalties:
        climber.descend(penalty, evaluations)
        climber.keep_leaders(math.ceil(len(climber.values) * course.keep_fraction))
    climber.keep_leaders(1)

    generator, failures = torch.Generator().manual_seed(seed), 0
    for _ in range(math.ceil(course.most_move_rounds * breadth)):
        if failures == course.patience or not climber.has_rounds_left:
            break
        failures = 0 if climber.try_moves(course, generator) else failures + 1
    return evaluations


@torch.no_grad()
def climb(
    landscape: Landscape,
    starts: Designs,
    seed: int,
    effort: float,
    course: Course = SEARCH,
    most_rounds: int | None = None,
) -> Summit:
    """The best design that is found from these `starts`. It is never worse than any of them.

    Args:
        effort: The lengths of the rounds and the number of moves each grow with its root.
        most_rounds: Ends the course early.
    """
    climber = Climber(landscape, starts, math.inf if most_rounds is None else most_rounds)
    evaluations = search(climber, seed, effort, course)
    converged = False
    for penalty in course.final_penalties:
        if converged or not climber.has_rounds_left:
            break
        before = climber.values
        climber.descend(penalty, evaluations)
        is_still = (climber.values - before).abs() <= course.least_gain * before.abs()
        excess = landscape.problem.power.peak(climber.designs.f) - 1
        converged = bool(is_still and excess < course.least_excess)
    return Summit(climber.best, torch.stack(climber.history), converged)
