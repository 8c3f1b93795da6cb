"""A digital precoder that is never worse than the hybrid one."""

from dataclasses import dataclass, replace

from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Wrapper
from trihybrid_torch.methods.task import Task
from trihybrid_torch.precoding.problem import Precoder


@dataclass(frozen=True, eq=False)
class BestDigital(Wrapper):
    """Takes F_RF F_BB for the digital precoder too, where the hybrid stage has found more."""

    def design(self, task: Task) -> Design:
        design = self.inner.design(task)
        if task.tracking:  # The digital precoder has to stay with its dual variables.
            return design
        rates = design.user_rates(task)
        of_digital, of_hybrid = task.problem.value(rates.detach()).unbind(1)
        better = of_hybrid > of_digital
        if not better.any():
            return replace(design, rates=rates)
        product = task.normalised(design.f_rf @ design.f_bb).detach()
        f, weights = Precoder(product, design.hybrid_weights).where(better, design.digital)
        return replace(design, f=f, weights=weights)
