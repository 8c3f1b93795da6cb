"""A design for the throughput of 5G NR, out of one for the Shannon rate."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from trihybrid_torch.link.design import Redesign, balanced, design_for_throughput, objective_of
from trihybrid_torch.link.modem import Modem
from trihybrid_torch.link.streams import mixed, stream_sinrs
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Method, Wrapper
from trihybrid_torch.methods.patterns import HeldPatterns
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.precoding.problem import Precoder, Problem


@dataclass(frozen=True, eq=False)
class ForThroughput(Wrapper):
    """Chooses each user's streams among those of the inner design, and balances them.

    A tracker has time only for a new F_BB, and goes on from the inner design.

    Attributes:
        stages: The solver and its hybrid stage alone, which design again for the chosen streams.
    """

    modem: Modem
    stages: Method

    def design(self, task: Task) -> Design:
        return self._improved(task, self.inner.design(task))

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        shannon = previous.shannon or previous
        shannon = replace(shannon, filters=previous.filters, prices=previous.prices)
        return self._improved(task, self.inner.follow(task, shannon, changes))

    def merit(self, task: Task, design: Design) -> Tensor:
        if task.for_sounding:
            return self.inner.merit(task, design)
        sinrs = stream_sinrs(design.settled(task).problem, design.sent(task))
        return task.problem.value(self.modem.deliver(sinrs).throughput)

    @torch.no_grad()
    def _improved(self, task: Task, shannon: Design) -> Design:
        if task.for_sounding:
            return shannon
        designs = []
        for index, each in enumerate(task.one_by_one()):
            own = shannon.realisation(index)
            designs.append(self._improved_alone(own.settled(each), own))
        return replace(Design.joined(designs), rates=None, shannon=shannon)

    def _improved_alone(self, task: Task, shannon: Design) -> Design:
        def design_again(problem: Problem, start: Precoder) -> tuple[Design, Precoder]:
            # A search of a coupled array's patterns would cost far more than it gives here.
            coupled = problem.coupling is not None
            method = HeldPatterns(self.stages, start.weights) if coupled else self.stages
            design = method.design(task.on(problem, start))
            return design, design.sent(task)

        again = None if task.tracking else design_again
        best = design_for_throughput(self.modem, task.problem, shannon.sent(task), again)
        made = best.made or shannon
        f_bb = mixed(task.problem, made.f_bb, best.mixing)
        design = replace(shannon, f_rf=made.f_rf, f_bb=f_bb, hybrid_weights=made.hybrid_weights)
        if task.tracking:  # The digital precoder has to stay with its dual variables.
            return design
        f, weights = self._best_digital(task, design, best)
        return replace(design, f=f, weights=weights)

    def _best_digital(self, task: Task, design: Design, best: Redesign[Design]) -> Precoder:
        """The better of the hybrid precoder and the digital one that it was made from."""
        digital = design.digital
        if best.made is not None:
            f = mixed(task.problem, best.made.f, best.mixing)
            digital = Precoder(f, best.made.weights)
        candidates = design.sent(task), balanced(self.modem, task.problem, digital)
        return max(candidates, key=lambda x: objective_of(self.modem, task.problem, x).promised)
