"""What the solvers maximise: a function of the users' rates R and weights β, both [..., K]."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from trihybrid_torch.precoding.compiled_forms import CompiledPart, ObjectiveForm

NO_RATE = 1e-20
# The minimum is a power mean of minus this order.
_SHARPNESS = 30


@dataclass(frozen=True)
class Objective(CompiledPart, ABC):
    """Each iteration takes a step on the weighted sum rate that is tangent to it.

    Attributes:
        serves_all: Whether a user without a stream would make it 0.
        balanced: Whether the rates are to end in proportion to the weights.
    """

    serves_all: ClassVar[bool] = False
    balanced: ClassVar[bool] = False

    @abstractmethod
    def value(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        """The objective, [...].

        Args:
            user_rates: Each user's rate in bit/s/Hz, [..., K].
            user_weights: β_k, [K].
        """

    @abstractmethod
    def slope(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        """The derivative of `value` in the `user_rates`, [..., K], at these `user_weights`."""


class SumRate(Objective):
    """Σ β_k R_k."""

    def compiled_form(self) -> ObjectiveForm:
        return ObjectiveForm()

    def value(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        return (user_rates * user_weights).sum(-1)

    def slope(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        return user_weights


@dataclass(frozen=True)
class ProportionalFair(Objective):
    """Σ β_k log R_k, as the weighted geometric mean of the rates."""

    serves_all = True

    def value(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        shares = user_weights / user_weights.sum(-1, keepdim=True)
        return (shares * user_rates.clamp_min(NO_RATE).log()).sum(-1).exp()

    def slope(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        rates = user_rates.clamp_min(NO_RATE)
        shares = user_weights / user_weights.sum(-1, keepdim=True)
        return self.value(rates, user_weights)[..., None] * shares / rates


@dataclass(frozen=True)
class MaxMin(ProportionalFair):
    """The least of R_k / β_k, with the weights scaled to a mean of 1, and its corner rounded off.

    A corner has no slope, so proportional fairness leads toward it, and `digital.balancing` the
    rest of the way.
    """

    balanced = True

    def value(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        counted = user_weights > 0
        users = counted.sum(-1, keepdim=True)
        shares = user_weights.where(counted, 1) * users / user_weights.sum(-1, keepdim=True)
        exponents = (-_SHARPNESS * (user_rates.clamp_min(NO_RATE) / shares).log()).where(
            counted, -torch.inf
        )
        return (-(exponents - users.log()).logsumexp(-1) / _SHARPNESS).exp()


class EnergyEfficiency(SumRate):
    """Bits for a joule: the sum rate, at the powers that `methods.efficiency` finds."""


OBJECTIVES = {
    "sum_rate": SumRate(),
    "max_min": MaxMin(),
    "proportional_fair": ProportionalFair(),
    "energy_efficiency": EnergyEfficiency(),
}
