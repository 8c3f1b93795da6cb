"""The hybrid stages that are after the objective itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.methods.climbing import Climbing
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import Followed, HybridStage
from trihybrid_torch.precoding.compiled_forms import form_of
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.hybrid.refinement import refine_hybrid
from trihybrid_torch.precoding.hybrid.subarrays import follow_subarrays, search_subarrays
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import user_rates
from trihybrid_torch.precoding.search.driver import select
from trihybrid_torch.precoding.tracking import duals_at, follow_hybrid

# A brief stage has this share of the effort.
BRIEF_SHARE = 0.1
# Power limits count as alike if their amplitudes are within this factor.
ALIKE_AMPLITUDES = 2


def _has_own_hardware(task: Task) -> bool:
    """Whether the shipped searches do not know the network, or its subarrays' power limit."""
    own_limit = form_of(task.problem.power) is None
    return task.analog.is_users_own or (task.analog.is_subarrays and own_limit)


@dataclass(frozen=True)
class Refined(HybridStage):
    """An ascent on the objective. Unless the network is the full one, it chooses patterns anew."""

    effort: float

    @torch.no_grad()
    def split(self, task: Task, digital: Precoder) -> tuple[Hybrid, Tensor]:
        if _has_own_hardware(task):
            return self._climbed(task, digital, None, None)
        if task.analog.fully_connected:
            return self._refined(task, digital), digital.weights
        if task.problem.coupling is None:
            return self._searched(task, task.problem, digital)
        fixed = task.fixed(digital.weights)
        hybrid, _ = self._searched(task, fixed, Precoder(digital.f, fixed.common_weights()))
        return hybrid, digital.weights

    def follow(
        self, task: Task, digital: Followed, previous: Design, changes: Changes
    ) -> tuple[Hybrid, Tensor]:
        amplitude, analog = task.amplitude, task.analog
        if _has_own_hardware(task):
            return self._climbed(task, digital.outcome.precoder, previous, changes)
        if not analog.fully_connected:
            return follow_subarrays(
                task.problem,
                previous.hybrid,
                previous.hybrid_weights,
                amplitude,
                analog,
                self.effort,
                task.seed + changes.turn,
                patterns=changes.patterns,
                phases=changes.phases,
            )
        f, weights = digital.outcome.precoder
        fixed = task.fixed(weights)
        duals = digital.duals or duals_at(fixed, f)
        hybrid = follow_hybrid(
            fixed, f, duals, previous.f_rf, amplitude, analog, self.effort, changes.phases
        )
        return hybrid, weights

    def effort_for(self, task: Task) -> float:
        """The effort that this task gets."""
        return self.effort

    @torch.no_grad()
    def _climbed(
        self, task: Task, digital: Precoder, previous: Design | None, changes: Changes | None
    ) -> tuple[Hybrid, Tensor]:
        """The general ascent: a whole search, or with `changes` an update of the `previous`."""
        found = []
        for index, each in enumerate(task.one_by_one()):
            one = slice(index, index + 1)
            known = []
            if previous is not None:
                before = previous.part(one)
                known.append((before.hybrid, before.hybrid_weights))
            climbing = Climbing(each, self.effort_for(task), changes=changes)
            hybrid, weights = climbing.hybrid(Precoder(digital.f[one], digital.weights[one]), known)
            found.append((*hybrid, weights))
        f_rf, f_bb, weights = map(torch.cat, zip(*found, strict=True))
        return Hybrid(f_rf, f_bb), weights

    def _refined(self, task: Task, digital: Precoder) -> Hybrid:
        exact = task.analog.exact_split(task.physical(digital.f))
        if exact and task.analog.chains >= 2 * digital.f.shape[-1]:
            return exact
        ascended = self._ascended(task, digital)
        if exact is None:
            return ascended
        # With a chain for each antenna F is met exactly, but the ascent may improve on a poor F.
        fixed = task.fixed(digital.weights)
        both = torch.stack([digital.f, task.normalised(ascended.f_rf @ ascended.f_bb)], 1)
        values = fixed.value(user_rates(fixed, fixed.h[:, None, ..., 0], both))
        return select(values[:, 1] > values[:, 0], ascended, exact)

    def _ascended(self, task: Task, digital: Precoder) -> Hybrid:
        working = task.fixed(digital.weights).in_working_precision(like=task.problem)
        f, amplitude = digital.f.to(working.h), task.amplitude.to(working.h.real)
        f_rf, f_bb = refine_hybrid(
            working, f, amplitude, task.analog, self.effort_for(task), task.seed
        )
        return Hybrid(task.analog.nearest(f_rf.to(digital.f)), f_bb.to(digital.f))

    def _searched(self, task: Task, problem: Problem, digital: Precoder) -> tuple[Hybrid, Tensor]:
        working = problem.in_working_precision()
        start, amplitude = digital.to(working.h), task.amplitude.to(working.h.real)
        (f_rf, f_bb), weights = search_subarrays(
            working, start, amplitude, task.analog, self.effort_for(task), task.seed
        )
        f_bb, weights = Precoder(f_bb, weights).to(problem.h)
        return Hybrid(task.analog.nearest(f_rf.to(f_bb)), f_bb), problem.antenna.exact(weights)


@dataclass(frozen=True)
class Brief(Refined):
    """The same with a tenth of the effort, where that is enough."""

    def effort_for(self, task: Task) -> float:
        # The first fit takes no notice of the limits, so it is a good start only if they are alike.
        alike = task.amplitude.max() < ALIKE_AMPLITUDES * task.amplitude.min()
        if alike or not task.analog.fully_connected:
            return BRIEF_SHARE * self.effort
        return self.effort
