"""One realisation's task, as the general ascent of `precoding.gradient` takes it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.precoding.gradient.climb import SEARCH, UPDATE, Summit, climb
from trihybrid_torch.precoding.gradient.landscape import Designs, Goal, Landscape, baseband
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.hybrid.any_network import closest_networks, random_networks
from trihybrid_torch.precoding.problem import Outcome, Precoder
from trihybrid_torch.precoding.tensors import complex_normal, widened

# At effort 1, the F_RF that race for the hybrid precoder: fits to the digital one, and random ones.
FITTED_STARTS, RANDOM_STARTS = 8, 24
# A column of zeros has no gradient. So one digital start has noise of this amplitude on each row.
START_NOISE = 0.3

HybridDesign = tuple[Hybrid, Tensor]


@dataclass(frozen=True, eq=False)
class Climbing:
    """Ascents for a `task` of one realisation. Answers are in that task's precision.

    Attributes:
        goal: What is maximised. By default the problem's objective.
        changes: What may change in a tracker's brief update. None is a whole search.
    """

    task: Task
    effort: float
    goal: Goal | None = None
    changes: Changes | None = None

    def digital(self, starts: Sequence[Precoder], most_rounds: int | None = None) -> Outcome:
        """The best digital precoder and patterns that are found from these `starts`."""
        if self.changes is None:
            first = starts[0]
            noise = complex_normal(first.f.shape, self.task.seed, first.f)
            noisy = first.f + noise * (START_NOISE / math.sqrt(first.f.shape[-1]))
            starts = [*starts, first._replace(f=noisy)]
        designs = [self._designs(f, weights, f[..., :0]) for f, weights in starts]
        summit = self._climb(self._landscape(None), designs, most_rounds)
        h = self.task.problem.h
        f, weights = Precoder(summit.design.f, summit.design.weights).to(h)
        outcome = Outcome.after(Precoder(f, self._exact(weights)), summit.history[None].to(h.real))
        return outcome._replace(converged=outcome.converged & summit.converged)

    def hybrid(self, digital: Precoder, known: Sequence[HybridDesign] = ()) -> HybridDesign:
        """The best hybrid precoder in √mW and its patterns.

        The starts are the `known` designs, and their F_RF with the `digital` precoder's signals. A
        whole search adds the F_RF that fit that precoder best, and random ones.
        """
        task, analog = self.task, self.task.analog
        starts = []
        for (f_rf, f_bb), weights in known:
            starts.append(self._designs(task.normalised(f_rf @ f_bb), weights, f_rf))
            if self.changes is None or torch.equal(weights, digital.weights):
                starts.append(self._designs(digital.f, digital.weights, f_rf))
        if self.changes is None:
            starts += [self._designs(*digital, f_rf[None]) for f_rf in self._networks(digital)]
        landscape = self._landscape(analog)
        best = self._climb(landscape, starts).design
        f_bb, weights = Precoder(baseband(landscape, best), best.weights).to(task.problem.h)
        return Hybrid(analog.built(best.f_rf.to(f_bb)), f_bb), self._exact(weights)

    def value(self, precoder: Precoder) -> Tensor:
        """The goal of a normalised `precoder`, [1]."""
        designs = self._designs(*precoder, precoder.f[..., :0])
        return self._landscape(None).feasible(designs)[1]

    @cached_property
    def _h(self) -> Tensor:
        return widened(self.task.problem.h.detach())

    def _networks(self, digital: Precoder) -> Tensor:
        """The F_RF that a whole search starts from, [P, N, N_RF]."""
        task, breadth = self.task, math.sqrt(self.effort)
        f = task.physical(digital.f)
        fitted = closest_networks(f, task.analog, math.ceil(FITTED_STARTS * breadth), task.seed)
        drawn = random_networks(f, task.analog, math.ceil(RANDOM_STARTS * breadth), task.seed + 1)
        return torch.cat([fitted[0], drawn])

    def _designs(self, f: Tensor, weights: Tensor, f_rf: Tensor) -> Designs:
        return Designs(*Precoder(f.detach(), weights.detach()).to(self._h), widened(f_rf.detach()))

    def _exact(self, weights: Tensor) -> Tensor:
        if self.changes is None or self.changes.patterns:
            return self.task.problem.antenna.exact(weights)
        return weights

    def _landscape(self, analog: AnalogNetwork | None) -> Landscape:
        problem = replace(self.task.problem, h=self._h)
        changes = self.changes or Changes(patterns=True, phases=True)
        return Landscape(
            problem=problem,
            receiver=self.task.receiver,
            goal=self.goal,
            amplitude=self.task.amplitude.double(),
            analog=analog,
            free_patterns=changes.patterns and problem.has_choices,
            free_phases=changes.phases and analog is not None,
        )

    def _climb(
        self, landscape: Landscape, starts: list[Designs], most_rounds: int | None = None
    ) -> Summit:
        joined = Designs(*map(torch.cat, zip(*starts, strict=True)))
        course, turn = (SEARCH, 0) if self.changes is None else (UPDATE, self.changes.turn)
        return climb(landscape, joined, self.task.seed + turn, self.effort, course, most_rounds)
