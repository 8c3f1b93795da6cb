"""Streams that a linear receiver can separate."""

from dataclasses import dataclass, replace

from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Wrapper
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.precoding.reception import separated


@dataclass(frozen=True, eq=False)
class SeparatedStreams(Wrapper):
    """Mixes each user's columns of F_BB so that a linear MMSE receiver gets the log-det rate.

    Attributes:
        digital: Whether the digital precoder is mixed too.
    """

    digital: bool

    def design(self, task: Task) -> Design:
        return self._separated(task, self.inner.design(task))

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        return self._separated(task, self.inner.follow(task, previous, changes))

    def _separated(self, task: Task, design: Design) -> Design:
        if max(task.problem.streams) == 1:
            return design
        fixed = task.fixed(design.hybrid_weights)
        from_chains = fixed.h[..., 0] @ task.normalised(design.f_rf)[:, None]
        f_bb, user_rates = separated(fixed, from_chains, design.f_bb)
        if not f_bb.requires_grad and not from_chains.requires_grad:
            task.known_rates[:] = [(f_bb, user_rates)]
        if not self.digital:
            return replace(design, f_bb=f_bb)
        f, _ = separated(fixed, task.fixed(design.weights).h[..., 0], design.f)
        return replace(design, f=f, f_bb=f_bb)
