"""A method's whole answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from trihybrid_torch.methods.task import Task
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.problem import Outcome, Precoder
from trihybrid_torch.precoding.tensors import choose
from trihybrid_torch.precoding.tracking import Duals


@dataclass(frozen=True, eq=False)
class Design:
    """The digital and the hybrid precoder of B realisations. Every tensor starts with that axis.

    Attributes:
        f, weights: The digital precoder [N, D] in the units of a `Problem`, and its patterns.
        f_rf, f_bb, hybrid_weights: The hybrid precoder in √mW, and its patterns.
        history, iterations, converged: Of the digital solver, as in a `Solution`.
        user_states: The state of each user antenna, [K, M], if they have states.
        scheduled: Whether each stream is served, [D], if not all can be.
        filters, prices: Where the duality iteration stands, if that is kept for tracking.
        rates: `user_rates` on the task's channel, if a method has needed them.
        shannon: The design for the Shannon rate, if this one was made from it for throughput.
        figures: Further results, by their names in a `Solution`.
    """

    f: Tensor
    weights: Tensor
    f_rf: Tensor
    f_bb: Tensor
    hybrid_weights: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    user_states: Tensor | None = None
    scheduled: Tensor | None = None
    filters: Tensor | None = None
    prices: Tensor | None = None
    rates: Tensor | None = None
    shannon: Self | None = None
    figures: Mapping[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(
        cls, digital: Outcome, hybrid: Hybrid, hybrid_weights: Tensor, duals: Duals | None = None
    ) -> Self:
        """The answers of the two stages as one."""
        return cls(
            f=digital.precoder.f,
            weights=digital.precoder.weights,
            f_rf=hybrid.f_rf,
            f_bb=hybrid.f_bb,
            hybrid_weights=hybrid_weights,
            history=digital.history,
            iterations=digital.iterations,
            converged=digital.converged,
            filters=None if duals is None else duals.filters,
            prices=None if duals is None else duals.prices,
        )

    @property
    def digital(self) -> Precoder:
        """The digital precoder with its patterns."""
        return Precoder(self.f, self.weights)

    @property
    def hybrid(self) -> Hybrid:
        """The two factors of the hybrid precoder."""
        return Hybrid(self.f_rf, self.f_bb)

    def with_patterns(self, weights: Tensor) -> Self:
        """This design with these weights for both precoders."""
        shannon = self.shannon and self.shannon.with_patterns(weights)
        return replace(self, weights=weights, hybrid_weights=weights, shannon=shannon)

    def sent(self, task: Task) -> Precoder:
        """The hybrid precoder in the units of the task's problem, with its patterns."""
        return Precoder(task.normalised(self.f_rf @ self.f_bb), self.hybrid_weights)

    def user_rates(self, task: Task) -> Tensor:
        """The users' rates under the digital and under the hybrid precoder, [B, 2, K]."""
        task = self.settled(task)
        channel = task.fixed(self.hybrid_weights).h[:, None, ..., 0]
        if self.weights is not self.hybrid_weights:
            channel = torch.cat([task.problem.channel(self.weights)[:, None], channel], 1)
        both = torch.stack([self.f, task.normalised(self.f_rf @ self.f_bb)], 1)
        return task.receiver.rates(task.problem, channel, both).users

    def hybrid_rates(self, task: Task) -> Tensor:
        """The users' rates under the hybrid precoder alone, [B, K]."""
        for f_bb, user_rates in task.known_rates:
            if f_bb is self.f_bb:
                return user_rates
        task = self.settled(task)
        channel, f = task.fixed(self.hybrid_weights).h[..., 0], self.f_rf @ self.f_bb
        return task.receiver.rates(task.problem, channel, task.normalised(f)).users

    def realisation(self, index: int) -> Self:
        """The design of one realisation, as a batch of one."""
        return self.part(slice(index, index + 1))

    def part(self, part: slice) -> Self:
        """The design of some realisations."""
        return self._combined([self], lambda alone: alone[0][part])

    def where(self, keep: Tensor, other: Self) -> Self:
        """This design for the realisations where `keep` [B] is true, and `other` for the rest."""
        return self._combined([self, other], lambda pair: choose(keep, *pair))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """One design for the parts of a batch."""
        return parts[0] if len(parts) == 1 else cls._combined(parts, torch.cat)

    @classmethod
    def _combined(cls, designs: list[Self], combine: Callable[[list[Tensor]], Tensor]) -> Self:
        """`combine` applied to each tensor that all the designs have."""
        longest = max(design.history.shape[-1] for design in designs)
        histories = [
            pad(design.history, (0, longest - design.history.shape[-1]), value=torch.nan)
            for design in designs
        ]
        shared = [name for name in designs[0].figures if all(name in x.figures for x in designs)]
        values: dict[str, Any] = {
            "history": combine(histories),
            "figures": {name: combine([x.figures[name] for x in designs]) for name in shared},
        }
        shannon = [design.shannon for design in designs if design.shannon]
        values["shannon"] = cls._combined(shannon, combine) if shannon else None
        for name in (each.name for each in fields(cls) if each.name not in values):
            tensors = [getattr(design, name) for design in designs]
            values[name] = None if any(x is None for x in tensors) else combine(tensors)
        return cls(**values)

    def settled(self, task: Task) -> Task:
        """The `task` with the users' antennas in the states of this design."""
        if self.user_states is None or task.problem.user_choices == 1:
            return task
        return task.on(task.problem.with_user_states(self.user_states))
