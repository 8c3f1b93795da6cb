"""What the solvers maximise: mostly a function of the users' rates R and weights β."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from trihybrid_torch.precoding.compiled_forms import CompiledPart, ObjectiveForm
from trihybrid_torch.tracers import is_traced

# Stands in for a rate of 0, whose logarithm has no value.
NO_RATE = 1e-20
# The minimum is a power mean of minus this order.
SHARPNESS = 30


class Objective(CompiledPart, ABC):
    """A function of the users' rates, to be maximised. A subclass needs only `value`.

    Each iteration takes a step on the weighted sum rate that is tangent to it.

    Attributes:
        serves_all: Whether a user without a stream would make it 0. If so, a crowded realisation
            serves as many users as it can.
        balanced: Whether the rates are to end in proportion to the weights.
        standard: Whether the shipped searches are known to maximise it, and it tells users apart
            only by their weights. Any other gets a general ascent, and always sees all users.
    """

    serves_all: ClassVar[bool] = False
    balanced: ClassVar[bool] = False
    standard: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        """What was true of a parent's `value` is not inherited with another one."""
        super().__init_subclass__(**options)
        if "value" in vars(cls):
            for name in {"slope", "standard"} - vars(cls).keys():
                setattr(cls, name, vars(Objective)[name])

    @abstractmethod
    def value(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        """The objective, [...], in Torch operations.

        Args:
            user_rates: R_k in bit/s/Hz, [..., K].
            user_weights: β_k, [K] or [..., K]. A user who cannot be served has the weight 0.
        """

    def slope(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        """The derivative of `value` in the `user_rates` at these `user_weights`, [..., K].

        By default it comes from autograd, and is 0 where that gives less.
        """
        if is_traced():  # A tracer cannot follow `torch.autograd.grad`.
            of_rates = torch.func.grad(lambda rates: self.value(rates, user_weights).sum())
            return of_rates(user_rates.clamp_min(NO_RATE)).nan_to_num(0).clamp_min(0)
        in_graph = user_rates.requires_grad and torch.is_grad_enabled()
        with torch.enable_grad():
            rates = (user_rates if in_graph else user_rates.detach()).clamp_min(NO_RATE)
            value = self.value(rates.requires_grad_(), user_weights).sum()
            (slope,) = torch.autograd.grad(value, rates, create_graph=in_graph)
        return slope.nan_to_num(0).clamp_min(0)

    def of_users(self, users: Sequence[int], count: int) -> "Objective":
        """This objective for a problem that has only these `users` of all `count`."""
        return self if self.standard else _OfSomeUsers(self, users, count)


class SumRate(Objective):
    """Σ β_k R_k."""

    standard = True

    def compiled_form(self) -> ObjectiveForm:
        return ObjectiveForm()

    def value(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        return (user_rates * user_weights).sum(-1)

    def slope(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        return user_weights


class ProportionalFair(Objective):
    """Σ β_k log R_k, as the weighted geometric mean of the rates."""

    serves_all = True
    standard = True

    def value(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        return (_shares(user_weights) * user_rates.clamp_min(NO_RATE).log()).sum(-1).exp()

    def slope(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        rates = user_rates.clamp_min(NO_RATE)
        return self.value(rates, user_weights)[..., None] * _shares(user_weights) / rates


class MaxMin(ProportionalFair):
    """The least of R_k / β_k, with the weights scaled to a mean of 1, and its corner rounded off.

    A corner has no slope, so proportional fairness leads toward it, and `digital.balancing` the
    rest of the way.
    """

    balanced = True
    standard = True
    slope = ProportionalFair.slope

    def value(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        counted = user_weights > 0
        users = counted.sum(-1, keepdim=True)
        scaled_weights = (_shares(user_weights) * users).where(counted, 1)
        log_levels = (user_rates.clamp_min(NO_RATE) / scaled_weights).log()
        exponents = (-SHARPNESS * log_levels).where(counted, -torch.inf)
        return (-(exponents - users.log()).logsumexp(-1) / SHARPNESS).exp()


class EnergyEfficiency(SumRate):
    """Bits for a joule: the sum rate, at the powers that `methods.efficiency` finds."""


@dataclass(frozen=True, eq=False)
class GivenSlope(SumRate):
    """Steers an iteration by these `weights` [..., K], in place of the users' own."""

    weights: Tensor

    def slope(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        return self.weights.to(user_rates)


class _OfSomeUsers(Objective):
    """A `whole` objective, in which all but some `users` have no weight and next to no rate."""

    def __init__(self, whole: Objective, users: Sequence[int], count: int) -> None:
        self.whole, self.users, self.count = whole, list(users), count
        vars(self).update(serves_all=whole.serves_all, balanced=whole.balanced)

    def value(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        return self.whole.value(*self._of_all(user_rates, user_weights))

    def slope(self, user_rates: Tensor, user_weights: Tensor) -> Tensor:
        return self.whole.slope(*self._of_all(user_rates, user_weights))[..., self.users]

    def _of_all(self, user_rates: Tensor, user_weights: Tensor) -> tuple[Tensor, Tensor]:
        places = torch.tensor(self.users).to(user_rates.device)
        rates, weights = (
            x.new_zeros(*x.shape[:-1], self.count).index_copy(-1, places, x)
            for x in (user_rates, user_weights)
        )
        return rates.clamp_min(NO_RATE), weights


class PrecoderObjective(ABC):
    """An objective that also depends on the precoder or the patterns. It needs only `value`.

    Attributes:
        guide: The objective of the design from which the ascent starts. It also chooses who is
            served in a crowded realisation, and the states of the users' antennas.
    """

    guide: Objective = SumRate()

    @abstractmethod
    def value(self, user_rates: Tensor, user_weights: Tensor, f: Tensor, weights: Tensor) -> Tensor:
        """The objective of P candidates for one realisation, [P], in Torch operations.

        All arguments are in double precision.

        Args:
            user_rates: R_k in bit/s/Hz, [P, K].
            user_weights: β_k, [K]. A user who cannot be served has the weight 0.
            f: The digital precoder or F_RF F_BB in √mW, [P, N, D]. In a wide band the subcarriers'
                columns stand side by side, [P, N, C D].
            weights: The pattern weights, [P, N, S]. Those of fixed antennas are [P, N, 1] ones.
        """


def _shares(user_weights: Tensor) -> Tensor:
    return user_weights / user_weights.sum(-1, keepdim=True)


OBJECTIVES = {
    "sum_rate": SumRate(),
    "max_min": MaxMin(),
    "proportional_fair": ProportionalFair(),
    "energy_efficiency": EnergyEfficiency(),
}
