"""The method at the heart of all others: a digital precoder, and then its hybrid form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import TORCH, Method
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.precoding.digital.balancing import balancing_gains
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.hybrid.decomposition import matched_baseband
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.tracking import Duals
from trihybrid_torch.system.system import System


class Followed(NamedTuple):
    """A digital stage's update, and the dual variables behind it, if it has any."""

    outcome: Outcome
    duals: Duals | None = None


class Stage:
    """One of the two stages. It is a dataclass, whose fields are the settings that it reads.

    Attributes:
        is_users_own: Whether it runs a user's function.
    """

    is_users_own: ClassVar[bool] = False

    def reads(self, setting: str) -> bool:
        """Whether this setting of `solve` has an effect on it."""
        return setting in vars(self)


class DigitalStage(Stage, ABC):
    """From a channel to a digital precoder and its patterns."""

    @abstractmethod
    def solve(self, task: Task) -> Outcome:
        """The precoder in the units and precision of the task's problem."""

    def backend(self, problem: Problem) -> str:
        """As in a `Method`."""
        return TORCH

    def duals(self, task: Task, digital: Precoder) -> Duals | None:
        """What `follow` needs beside the precoder."""
        return None

    def follow(self, task: Task, previous: Design, changes: Changes) -> Followed:
        """An update for a channel that has changed a little. By default it is solved anew."""
        if changes.patterns:
            return Followed(self.solve(task))
        return Followed(self.solve_holding(task, previous.weights))

    def solve_holding(self, task: Task, weights: Tensor, f: Tensor | None = None) -> Outcome:
        """`solve` with these patterns held, from the precoder `f` if any."""
        outcome = self.solve(task.with_patterns(weights, f))
        return outcome._replace(precoder=Precoder(outcome.precoder.f, weights))


class HybridStage(Stage, ABC):
    """From a digital precoder to phase shifters and a baseband precoder.

    Its answers are in √mW. That of `split` may still exceed the power limit.
    """

    def check(self, system: System) -> None:
        """Raise `InputError` for a system that this stage cannot serve."""

    @abstractmethod
    def split(self, task: Task, digital: Precoder) -> tuple[Hybrid, Tensor]:
        """The hybrid precoder, and the patterns that go with it."""

    def follow(
        self, task: Task, digital: Followed, previous: Design, changes: Changes
    ) -> tuple[Hybrid, Tensor]:
        """An update within the power limit.

        By default it is split anew, or gets a new F_BB behind the old phases.
        """
        f, weights = digital.outcome.precoder
        if changes.phases:
            hybrid, weights = self.split(task, digital.outcome.precoder)
            return scaled_to_limit(task, hybrid), weights
        fixed = task.fixed(weights)
        channel = fixed.h[..., 0] / task.amplitude
        f_bb = matched_baseband(fixed, channel, task.physical(f), previous.f_rf)
        return scaled_to_limit(task, Hybrid(previous.f_rf, f_bb)), weights


def scaled_to_limit(task: Task, hybrid: Hybrid) -> Hybrid:
    """`hybrid`, made weaker as a whole if it exceeds the power limit."""
    peak = task.problem.power.peak(task.normalised(hybrid.f_rf @ hybrid.f_bb))
    return Hybrid(hybrid.f_rf, hybrid.f_bb / peak.clamp_min(1))


@dataclass(frozen=True, eq=False)
class TwoStage(Method):
    """A `digital` stage, and a `hybrid` one whose answer is brought within the power limit."""

    digital: DigitalStage
    hybrid: HybridStage

    def design(self, task: Task) -> Design:
        return self.completed(task, self.digital.solve(task))

    def completed(self, task: Task, outcome: Outcome) -> Design:
        """The design for this answer of the digital stage."""
        hybrid, weights = self.feasible_split(task, outcome.precoder)
        duals = self.digital.duals(task, outcome.precoder) if task.tracking else None
        return Design.of(outcome, hybrid, weights, duals)

    def feasible_split(self, task: Task, digital: Precoder) -> tuple[Hybrid, Tensor]:
        """The hybrid stage's answer within the power limit, and its patterns."""
        hybrid, weights = self.hybrid.split(task, digital)
        return self._within_limit(task, hybrid, weights), weights

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        digital = self.digital.follow(task, previous, changes)
        hybrid, weights = self.hybrid.follow(task, digital, previous, changes)
        if task.problem.objective.balanced:
            hybrid = self._within_limit(task, hybrid, weights)
        return Design.of(digital.outcome, hybrid, weights, digital.duals)

    def backend(self, problem: Problem) -> str:
        return self.digital.backend(problem)

    @property
    def runs_user_code(self) -> bool:
        return self.digital.is_users_own or self.hybrid.is_users_own

    def _within_limit(self, task: Task, hybrid: Hybrid, weights: Tensor) -> Hybrid:
        if not task.problem.objective.balanced or self.digital.is_users_own:
            return scaled_to_limit(task, hybrid)
        sent = task.normalised(hybrid.f_rf @ hybrid.f_bb).detach()
        return Hybrid(hybrid.f_rf, hybrid.f_bb * balancing_gains(task.fixed(weights), sent))
