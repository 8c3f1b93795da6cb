"""A design for a whole array's network that is never worse than leaving its switches alone."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Wrapper
from trihybrid_torch.methods.patterns import HeldPatterns
from trihybrid_torch.methods.task import Task
from trihybrid_torch.precoding.digital.network import ranked_single_states, weights_of
from trihybrid_torch.precoding.digital.user_states import strongest_states
from trihybrid_torch.precoding.objectives import EnergyEfficiency


@dataclass(frozen=True, eq=False)
class AboveSingleStates(Wrapper):
    """Also designs with all feeds in one state, and keeps the best digital and hybrid precoder.

    The switches are searched for the digital precoder, with short runs. So a single state may
    still win, above all behind a coarse analog network.

    Attributes:
        finalists: The most states that get a whole design. Of more, a short one picks these.
    """

    finalists: int

    def design(self, task: Task) -> Design:
        best = self.inner.design(task)
        if not task.problem.has_choices or task.start is not None:
            return best
        merit, digital = self.merit(task, best), best
        digital_value = _digital_value(task, best)
        for states in self._states(task).T:
            weights = weights_of(task.problem, states[:, None].expand(-1, len(task.amplitude)))
            single = HeldPatterns(self.inner, weights).design(task)
            own_merit, own_value = self.merit(task, single), _digital_value(task, single)
            best, merit = single.where(own_merit > merit, best), merit.maximum(own_merit)
            digital = single.where(own_value > digital_value, digital)
            digital_value = digital_value.maximum(own_value)
        if not _stages_are_separate(task, best):
            return replace(best, rates=None)
        return replace(
            digital, f_rf=best.f_rf, f_bb=best.f_bb, hybrid_weights=best.hybrid_weights, rates=None
        )

    @torch.no_grad()
    def _states(self, task: Task) -> Tensor:
        """Those that get a whole design, [B, finalists]."""
        problem = task.problem
        if problem.weight_count <= self.finalists:
            states = torch.arange(problem.weight_count, device=problem.h.device)
            return states.expand(len(problem.h), -1)
        if problem.user_choices > 1:
            problem = problem.with_user_states(strongest_states(problem.uncoupled()))
        return ranked_single_states(problem.in_working_precision(), task.seed)[:, : self.finalists]


def _digital_value(task: Task, design: Design) -> Tensor:
    rates = design.user_rates(task) if design.rates is None else design.rates
    return task.problem.value(rates[:, 0].detach())


def _stages_are_separate(task: Task, design: Design) -> bool:
    """Whether the digital precoder of one design may stand beside the hybrid one of another."""
    shares_choices = design.user_states is not None or design.scheduled is not None
    weighs_power = isinstance(task.problem.objective, EnergyEfficiency)
    return not (shares_choices or weighs_power or task.tracking)
