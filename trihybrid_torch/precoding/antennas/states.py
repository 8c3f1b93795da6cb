"""Model I: each antenna selects one of S patterns."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas.base import (
    Antenna,
    BestRows,
    Preferences,
    combine,
    no_preferences,
)
from trihybrid_torch.precoding.compiled_forms import AntennaForm
from trihybrid_torch.precoding.tensors import TINY, energy

# In nepers of energy. The straight-through gradient is right only between nearly equal beams, and
# a softmax that reaches further teaches the scores to be decisive instead of good.
TEMPERATURE = 0.03


@dataclass(frozen=True)
class States(Antenna):
    """One-hot weights, found by exhaustive search (Algorithm 1).

    Attributes:
        straight_through: Whether a choice has the gradient of a softmax.
        score: From `values` [..., D, S] to scores [..., S]. None takes the log of the energy.
    """

    name = "states"
    legend_name = "Model I"
    discrete = True
    straight_through: bool = False
    score: Callable[[Tensor], Tensor] | None = None

    def compiled_form(self) -> AntennaForm | None:
        return AntennaForm() if self.score is None else None

    @property
    def switched(self) -> bool:
        return self.score is None and type(self).respond is States.respond

    def nearest(self, direction: Tensor) -> Tensor:
        hard = torch.zeros_like(direction).scatter(-1, direction.argmax(-1, keepdim=True), 1.0)
        if not (self.straight_through and direction.requires_grad):
            return hard
        soft = (direction / TEMPERATURE).softmax(-1)
        return hard + (soft - soft.detach())

    def first_weights(self, h: Tensor, preferences: Preferences = no_preferences) -> Tensor:
        energies = torch.view_as_real(h).square().sum(-3).sum(-1).clamp_min(TINY)
        best = energies.amax(-1, keepdim=True)
        relative = energies / best
        shared, own = preferences(relative.sqrt(), best).unbind(-1)
        common = (relative.clamp_min(TINY).log() + 4 * shared).mean(1, keepdim=True)
        return self.nearest(common + own)

    def stand_in(self, weights: Tensor) -> Tensor:
        return torch.full_like(weights, 1 / weights.shape[-1])

    def respond(self, values: Tensor, weights: Tensor) -> Tensor:
        if self.score is not None:
            return self.nearest(self.score(values))
        return self.nearest((energy(values, -2) + TINY).log())

    def step(
        self, gains: Tensor, residual: Tensor, weights: Tensor, best_rows: BestRows
    ) -> tuple[Tensor, Tensor]:
        rows, cost = best_rows(gains, residual)
        chosen = self.nearest((TINY - cost.detach()).log())
        if not self.straight_through:
            return (chosen[..., None] * rows).sum(-2), chosen
        # A softmax at every antenna of a sweep makes the gradient explode. So a switch has none,
        # and a state that stays keeps the one that it came with.
        stays = (chosen * weights.detach()).sum(-1, keepdim=True)
        chosen = chosen + stays * (weights - weights.detach())
        return best_rows(combine(gains, chosen), residual)[0][:, 0], chosen

    def overshoot(self, new: Tensor, old: Tensor, step: Tensor) -> Tensor:
        return new

    def trainable(self, score: Callable[[Tensor], Tensor] | None = None) -> Antenna:
        return type(self)(straight_through=True, score=score)
