"""Users whose antennas have states."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Wrapper
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.precoding.digital.user_states import run_user_states, strongest_states
from trihybrid_torch.precoding.problem import Precoder
from trihybrid_torch.precoding.search.schedules.fast import FastSchedules
from trihybrid_torch.precoding.search.shape import SearchShape


@dataclass(frozen=True, eq=False)
class UserStates(Wrapper):
    """Puts each user antenna in the state that gets most of the channel, and designs for those."""

    def choose(self, task: Task) -> tuple[Tensor, Precoder | None]:
        """The users' states [B, K, M], and any start that goes with them."""
        return strongest_states(task.problem.uncoupled()), None

    def design(self, task: Task) -> Design:
        if task.start is not None:
            raise InputError(
                "start does not go with user_antenna=states, where a search comes first: drop it."
            )
        states, start = self.choose(task)
        design = self.inner.design(task.on(task.problem.with_user_states(states), start))
        return replace(design, user_states=states)

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        assert previous.user_states is not None
        settled = task.on(task.problem.with_user_states(previous.user_states))
        design = self.inner.follow(settled, previous, changes)
        return replace(design, user_states=previous.user_states)


@dataclass(frozen=True, eq=False)
class SearchedUserStates(UserStates):
    """Searches the states in turns with the base station's design. That search ignores coupling."""

    schedules: FastSchedules

    @torch.no_grad()
    def choose(self, task: Task) -> tuple[Tensor, Precoder | None]:
        working = task.problem.in_working_precision().uncoupled()
        schedule = self.schedules.user_states(SearchShape.of(working))
        states, start = run_user_states(working, schedule, task.seed)
        return states, None if task.problem.coupling else start.to(task.problem.h)
