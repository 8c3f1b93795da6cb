"""The most bits for a joule."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Wrapper
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import TwoStage
from trihybrid_torch.precoding.digital.efficiency import best_scale, efficiency, most_efficient
from trihybrid_torch.precoding.energy import PowerModel
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.power import PowerLimit, Total
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.tensors import TINY, choose, energy

LEAST_CIRCUITS_MW = 1e-9
# A precoder whose peak amplitude is above this is held back by the power limit.
AT_THE_LIMIT = 0.99


@dataclass(frozen=True, eq=False)
class EnergyEfficient(Wrapper):
    """Lowers the powers of the sum rate's design to where a joule carries most bits.

    The hybrid and the digital precoder get different powers, since their circuits differ.

    Attributes:
        model: What the hardware consumes.
        tuned: Whether the antennas are reconfigurable, which consumes power too.
    """

    inner: TwoStage
    model: PowerModel
    tuned: bool
    effort: float

    @torch.no_grad()
    def design(self, task: Task) -> Design:
        outcome = self.inner.digital.solve(task)
        phases = task.analog.first_phases(outcome.precoder.f, task.seed)
        hybrid_cost, digital_cost = self._cost(task, phases), self._cost(task, None)
        search = task.seed, self.effort
        f, weights = most_efficient(task.problem, outcome.precoder, hybrid_cost, *search)
        fixed = task.fixed(weights)
        for_hybrid = Precoder(f, fixed.common_weights())
        hybrid = self._hybrid(task.on(fixed), for_hybrid, hybrid_cost)
        digital = most_efficient(fixed, for_hybrid, digital_cost, *search)
        return Design.of(outcome._replace(precoder=Precoder(digital.f, weights)), hybrid, weights)

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        """Follows the sum rate at the present power, and then takes the best scale."""
        problem, sent = task.problem, task.normalised(previous.f_rf @ previous.f_bb)
        limit = problem.power if (problem.power.peak(sent) > AT_THE_LIMIT).any() else Total()
        level = limit.peak(sent).clamp_min(TINY)
        before = replace(previous, f=sent / level, f_bb=previous.f_bb / level)
        design = self.inner.follow(task.on(_limited(problem, limit, level)), before, changes)
        sent = task.normalised(design.f_rf @ design.f_bb)
        scale = best_scale(task.fixed(design.hybrid_weights), sent, self._cost(task, design.f_rf))
        return replace(
            design, f=problem.power.projected(design.f * scale), f_bb=design.f_bb * scale
        )

    def merit(self, task: Task, design: Design) -> Tensor:
        power = energy(task.normalised(design.f_rf @ design.f_bb), -1)
        consumption = 1 + power @ self._cost(task, design.f_rf)
        return design.hybrid_rates(task).sum(-1) / consumption

    def _cost(self, task: Task, f_rf: Tensor | None) -> Tensor:
        """What each antenna consumes at its limit, over what all the circuits do, [N]."""
        circuits_mw = self.model.circuits_mw(len(task.amplitude), self.tuned, f_rf)
        amplifiers_mw = task.amplitude.square() / self.model.amplifier_efficiency
        return amplifiers_mw / max(circuits_mw, LEAST_CIRCUITS_MW)

    def _hybrid(self, task: Task, digital: Precoder, cost: Tensor) -> Hybrid:
        """The most efficient hybrid precoder near the `digital` one, for fixed antennas.

        The hybrid stage spends all that it may. So it gets the digital precoder's power, once as a
        total and once as the true limit, of which one suits weak limits and one tight ones.
        """
        fixed, found = task.problem, []
        for limit in [Total()] if isinstance(fixed.power, Total) else [Total(), fixed.power]:
            level = limit.peak(digital.f).clamp_min(TINY)
            weaker = task.on(_limited(fixed, limit, level))
            (f_rf, f_bb), _ = self.inner.feasible_split(
                weaker, digital._replace(f=digital.f / level)
            )
            sent = task.normalised(f_rf @ f_bb)
            scale = best_scale(fixed, sent, cost)
            value = efficiency(fixed, (scale * sent)[:, None], cost)[:, 0]
            found.append((value, Hybrid(f_rf, scale * f_bb)))
        (first_value, first), (last_value, last) = found[0], found[-1]
        better = last_value > first_value
        return Hybrid(choose(better, last.f_rf, first.f_rf), choose(better, last.f_bb, first.f_bb))


def _limited(problem: Problem, limit: PowerLimit, level: Tensor) -> Problem:
    """The problem with this kind of `limit`, lowered to the amplitude `level` [B, 1, 1]."""
    return replace(problem, h=problem.h * level[..., None, None], power=limit)
