"""Methods that settle the patterns first, and leave the rest to one for fixed antennas."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Method, Wrapper
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import DigitalStage
from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.precoding.digital.state_selection import StateSelection
from trihybrid_torch.precoding.problem import Precoder, Problem


@dataclass(frozen=True, eq=False)
class PatternsFirst(Wrapper):
    """Holds the patterns that `choose` gives. They, and any coupling, become part of h."""

    @abstractmethod
    def choose(self, task: Task) -> tuple[Tensor, Tensor | None]:
        """The weights [B, N, S], and a digital precoder to start from, if there is one."""

    def update(self, task: Task, previous: Design) -> Tensor:
        """The weights for a changed channel. By default they stay until the next whole design."""
        return previous.hybrid_weights

    def design(self, task: Task) -> Design:
        if not task.problem.has_choices and task.problem.coupling is None:
            return self.inner.design(task)  # An outer method has settled the patterns already.
        weights, f = self.choose(task)
        return self.inner.design(task.with_patterns(weights, f)).with_patterns(weights)

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        weights = self.update(task, previous) if changes.patterns else previous.hybrid_weights
        fixed = task.with_patterns(weights)
        previous = previous.with_patterns(fixed.problem.common_weights())
        return self.inner.follow(fixed, previous, changes).with_patterns(weights)

    def backend(self, problem: Problem) -> str:
        return self.inner.backend(replace(problem, antenna=Fixed(), coupling=None))


@dataclass(frozen=True, eq=False)
class HeldPatterns(PatternsFirst):
    """The user's own `weights`, [B, N, S]."""

    weights: Tensor

    def choose(self, task: Task) -> tuple[Tensor, Tensor | None]:
        return self.weights, None if task.start is None else task.start.f


@dataclass(frozen=True, eq=False)
class SelectedStates(PatternsFirst):
    """The states that a baseline `selection` picks, by the merit of the designs of a `judge`."""

    selection: StateSelection
    judge: Method

    @torch.no_grad()
    def choose(self, task: Task) -> tuple[Tensor, None]:
        if task.start is not None:
            raise InputError("start does not go with state_selection, which comes first: drop it.")
        antennas, count = task.problem.h.shape[-2], task.problem.weight_count
        states = [
            self.selection.select(
                antennas, count, partial(self._merits, each), task.seed, each.first
            )
            for each in task.one_by_one()
        ]
        return _weights(task.problem, torch.stack(states)), None

    def _merits(self, task: Task, states: Tensor) -> Tensor:
        """For one realisation, the merit of each of P candidates' `states` [P, N], on the CPU."""
        channels = task.problem.channel(_weights(task.problem, states)[None])[0]
        fixed = replace(task.problem, h=channels[..., None], antenna=Fixed(), coupling=None)
        candidates = replace(task, problem=fixed, tracking=False)
        return self.judge.merit(candidates, self.judge.design(candidates)).cpu()


def _weights(problem: Problem, states: Tensor) -> Tensor:
    one_hot = torch.nn.functional.one_hot(states, problem.weight_count).to(problem.h)
    return problem.antenna.nearest(problem.antenna.cast(one_hot))


@dataclass(frozen=True, eq=False)
class Coupled(PatternsFirst):
    """A coupled array, with the patterns that the `digital` stage chooses for the paper's array.

    With its patterns held, a coupled array is a channel like any other.
    """

    digital: DigitalStage

    def choose(self, task: Task) -> tuple[Tensor, Tensor | None]:
        if task.start is not None:
            return task.start.weights, task.start.f
        if not task.problem.has_choices:
            return task.problem.common_weights(), None
        uncoupled = task.on(task.problem.uncoupled())
        return self.digital.solve(uncoupled).precoder.weights, None

    def update(self, task: Task, previous: Design) -> Tensor:
        return self.choose(task)[0]


@dataclass(frozen=True, eq=False)
class SearchedCoupled(Coupled):
    """A coupled array, with patterns that a `search` chooses for the coupling itself.

    Attributes:
        search: From a task to the best patterns and precoder.
        brief_search: The same in a few steps from the task's start.
    """

    search: Callable[[Task], Precoder]
    brief_search: Callable[[Task], Precoder]

    def choose(self, task: Task) -> tuple[Tensor, Tensor | None]:
        if not task.problem.has_choices:
            return super().choose(task)
        found = self.search(task)
        return found.weights, found.f

    def update(self, task: Task, previous: Design) -> Tensor:
        if not task.problem.has_choices:
            return previous.weights
        return self.brief_search(task.on(task.problem, previous.digital)).weights
