"""The objective near a design, in variables that L-BFGS can climb.

At high SNR the objective is a narrow ridge, since any change of a pattern or a phase breaks the
nulls. So the precoder F is not a free variable. With the users' receive filters G held, it is the
one that the hardware can send and that comes closest to two goals:

    F = argmin ‖F − B‖² + ‖G H F − O‖²

The variables are the wanted precoder B, the wanted filter outputs O, the patterns and F_RF. When
the last two change, F follows them and keeps the nulls. The power limit is the penalty of an
augmented Lagrangian.

Everything here is for P candidates of one realisation, in double precision.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from trihybrid_torch.precoding.hybrid import lbfgs
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork
from trihybrid_torch.precoding.objectives import GivenSlope
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import (
    filtered,
    mmse_receivers,
    per_subcarrier,
    side_by_side,
)
from trihybrid_torch.precoding.reception import Receiver
from trihybrid_torch.precoding.tensors import (
    TINY,
    complex_normal,
    energy,
    eye_like,
    inverse,
    norm,
    solved,
)

# From the users' rates [P, K], a normalised precoder [P, N, D] and weights [P, N, S], to [P].
Goal = Callable[[Tensor, Tensor, Tensor], Tensor]

# Keeps F_BB finite when two RF chains are alike or one is idle, relative to the mean chain.
RIDGE = 1e-9
# A user whom the goal ignores at present still has its nulls held, with this share of the weight.
LEAST_ATTENTION = 0.1
# An idle chain is given the steps of one with this share of the mean chain's power.
IDLE_POWER = 0.02
# The unit of a step in an antenna's weights, relative to their norm.
PATTERN_STEP = 0.5
# The blur of the rates at a penalty of 1, which shrinks as that grows, and its pairs of samples.
BLUR, BLUR_PAIRS = 0.05, 32


class Designs(NamedTuple):
    """P candidates.

    Attributes:
        f: The precoder that is sent, normalised, [P, N, D].
        weights: The patterns, [P, N, S].
        f_rf: [P, N, N_RF]. A fully digital array has no chains.
    """

    f: Tensor
    weights: Tensor
    f_rf: Tensor

    def take(self, index: Tensor) -> "Designs":
        """The candidates at these places."""
        return Designs(*(x[index] for x in self))


@dataclass(frozen=True, eq=False)
class Landscape:
    """What is maximised, and what may change.

    Attributes:
        problem: One realisation.
        goal: What is maximised, if it is not the problem's objective.
        amplitude: √P_n, [N].
        analog: The network, or None for a fully digital array.
        free_patterns, free_phases: Whether the patterns and F_RF may change.
    """

    problem: Problem
    receiver: Receiver
    goal: Goal | None
    amplitude: Tensor
    analog: AnalogNetwork | None
    free_patterns: bool
    free_phases: bool

    def channel(self, weights: Tensor) -> Tensor:
        """H [P, K, M, N] for the `weights` [P, N, S]."""
        if not weights.requires_grad and (weights == weights[:1]).all():
            return self.problem.channel(weights[:1]).expand(len(weights), -1, -1, -1)
        return self.problem.channel(weights[None])[0]

    def rates(self, channel: Tensor, f: Tensor) -> Tensor:
        """The users' rates, [P, K]."""
        return self.receiver.rates(self.problem, channel[None], f[None]).users[0]

    def value(self, user_rates: Tensor, f: Tensor, weights: Tensor, blur: float = 0) -> Tensor:
        """The goal, [P].

        L-BFGS stalls at a corner such as that of a minimum. So a user's objective of the rates is
        averaged over rates that differ by about the share `blur`.
        """
        if self.goal is not None:
            return self.goal(user_rates, f, weights)
        if not blur or self.problem.objective.standard:
            return self.problem.value(user_rates)
        return self.problem.value(user_rates * (blur * self._blur_samples).exp()).mean(0)

    @cached_property
    def _blur_samples(self) -> Tensor:
        """[samples, 1, K], in pairs of opposite sign."""
        draws = complex_normal((BLUR_PAIRS, 1, len(self.problem.streams)), 0, self.problem.h).real
        return torch.cat([draws, -draws])

    def feasible(self, designs: Designs) -> tuple[Designs, Tensor]:
        """The `designs` scaled down into the power limit, and their goals [P]."""
        f = designs.f / self.problem.power.peak(designs.f).clamp_min(1)
        values = self.value(self.rates(self.channel(designs.weights), f), f, designs.weights)
        return designs._replace(f=f), values.nan_to_num(-math.inf)

    def basis(self, f_rf: Tensor) -> Tensor:
        """What each RF chain sends, in the units of a normalised precoder."""
        return f_rf / self.amplitude[:, None]

    def has_smooth_patterns(self, weights: Tensor) -> bool:
        """Whether the patterns are free, and a gradient passes through their projection."""
        antenna = self.problem.antenna
        return self.free_patterns and _has_gradient(lambda x: antenna.move(weights, x), weights)

    def has_smooth_phases(self, f_rf: Tensor) -> bool:
        """The same for F_RF."""
        analog = self.analog
        if analog is None or not self.free_phases:
            return False
        return _has_gradient(lambda step: analog.built(f_rf + step), f_rf)


def _has_gradient(moved: Callable[[Tensor], Tensor], like: Tensor) -> bool:
    with torch.enable_grad():
        step = torch.zeros_like(like, requires_grad=True)
        result = moved(step)
        if not result.requires_grad:
            return False
        probe = torch.arange(result.numel(), device=like.device).cos().view(result.shape)
        (gradient,) = torch.autograd.grad(result, step, probe.to(result))
    return bool(gradient.abs().nan_to_num().max() > 1e-6)


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The landscape around some designs, with the receive filters and the multipliers held.

    Its tensors have a first axis of P, or of 1 if all candidates come from one design.

    Attributes:
        price: What one antenna's power is worth to the goal, [P]. Losses are in this unit.
        filters: G, in the same unit, [P, D, M].
        outputs: G H F at the centre, [P, C, D, D].
        multipliers: The price of each antenna's power, [P, N].
        penalty: The weight on squared excess power.
    """

    landscape: Landscape
    price: Tensor
    filters: Tensor
    outputs: Tensor
    multipliers: Tensor
    penalty: float

    @classmethod
    def around(
        cls, landscape: Landscape, centre: Designs, multipliers: Tensor | None, penalty: float
    ) -> Self:
        """`multipliers` [P, N] are in the unit of the goal. Without them all antennas are alike."""
        problem, channel = landscape.problem, landscape.channel(centre.weights)
        rates = landscape.rates(channel, centre.f)
        by_rates, by_precoder = _slopes(landscape.value, rates, centre)

        level = rates.mean(-1, keepdim=True).maximum(rates).clamp_min(TINY)
        floor = LEAST_ATTENTION * (by_rates.abs() * rates).mean(-1, keepdim=True) / level
        per_nat = by_rates.abs().maximum(floor) / (problem.subcarriers * math.log(2))
        tangent = replace(problem, objective=GivenSlope(per_nat))
        filters = mmse_receivers(tangent, channel, centre.f).filters

        price = energy(filters, (-2, -1)) / channel.shape[-1] + norm(by_precoder, -1).mean(-1) / 2
        price = price.clamp_min(TINY)
        filters = filters / price.sqrt()[:, None, None]
        outputs = _gains(problem, filters, channel) @ per_subcarrier(problem, centre.f)
        if multipliers is None:
            multipliers = price[:, None].expand(-1, channel.shape[-1])
        return cls(landscape, price, filters, outputs, multipliers / price[:, None], penalty)

    def sent(self, wanted: Designs, channel: Tensor, outputs: Tensor | None = None) -> Designs:
        """The designs whose F comes closest to the `wanted` one and to the filter `outputs`."""
        problem, outputs = self.landscape.problem, self.outputs if outputs is None else outputs
        gains, goal = _gains(problem, self.filters, channel), per_subcarrier(problem, wanted.f)
        if self.landscape.analog is None:
            gram = gains @ gains.mH
            f = goal + gains.mH @ solved(gram + eye_like(gram), outputs - gains @ goal)
            return wanted._replace(f=side_by_side(f))
        basis = self.landscape.basis(wanted.f_rf)[:, None]
        chain_gains = gains @ basis
        ridge = RIDGE * energy(basis.detach(), -2).mean(-1).clamp_min(TINY)[..., None, None]
        gram = basis.mH @ basis + chain_gains.mH @ chain_gains
        f_bb = solved(gram + ridge * eye_like(gram), basis.mH @ goal + chain_gains.mH @ outputs)
        return wanted._replace(f=side_by_side(basis @ f_bb))

    def loss(self, designs: Designs, channel: Tensor) -> Tensor:
        """The penalty less the goal, [P]."""
        rates = self.landscape.rates(channel, designs.f)
        value = self.landscape.value(rates, designs.f, designs.weights, BLUR / self.penalty)
        cost = energy(self._penalty_slopes(designs.f), -1) - energy(self.multipliers, -1)
        return cost / (2 * self.penalty) - value / self.price

    def moved_to(self, designs: Designs) -> Self:
        """This neighbourhood with the outputs and the next multipliers of each of the `designs`."""
        problem = self.landscape.problem
        gains = _gains(problem, self.filters, self.landscape.channel(designs.weights))
        outputs = gains @ per_subcarrier(problem, designs.f)
        return replace(self, outputs=outputs, multipliers=self._penalty_slopes(designs.f))

    def next_multipliers(self, designs: Designs) -> Tensor:
        """The multipliers for the next neighbourhood, in the unit of the goal, [P, N]."""
        return self._penalty_slopes(designs.f) * self.price[:, None]

    def descend(self, start: Designs, evaluations: int) -> tuple[Designs, Tensor]:
        """L-BFGS on all that has a gradient. Returns the designs and their losses [P]."""
        variables = _Variables(self, start)

        def loss(x: Tensor) -> Tensor:
            if x.requires_grad:
                x.register_hook(torch.nan_to_num)
            return self.loss(*variables.designs(x))

        designs, channel = variables.designs(lbfgs.minimize(loss, variables.zero, evaluations))
        return designs, self.loss(designs, channel).nan_to_num(math.inf)

    def _penalty_slopes(self, f: Tensor) -> Tensor:
        excess = self.landscape.problem.power.pooled(norm(f, -1)).square() - 1
        return (self.multipliers + self.penalty * excess).clamp_min(0)


class _Variables:
    """Steps from a `start`, as one real vector a candidate, in units of about equal curvature."""

    def __init__(self, around: Neighbourhood, start: Designs) -> None:
        self.around, self.landscape, self.start = around, around.landscape, start
        self.channel = self.landscape.channel(start.weights)
        outputs = around.outputs.expand(len(start.f), -1, -1, -1)
        self.units = {"f": torch.ones_like(start.f.real), "outputs": self._output_unit(outputs)}
        if self.landscape.has_smooth_patterns(start.weights):
            size = norm(start.weights, -1)[..., None]
            self.units["weights"] = (PATTERN_STEP * size).expand_as(start.weights)
        if self.landscape.has_smooth_phases(start.f_rf):
            self.units["f_rf"] = self._phase_unit()
        self.sizes = [unit[0].numel() for unit in self.units.values()]
        self.zero = start.f.real.new_zeros(len(start.f), 2 * sum(self.sizes))

    def designs(self, x: Tensor) -> tuple[Designs, Tensor]:
        """The designs at `x`, and their channels."""
        landscape, start, channel = self.landscape, self.start, self.channel
        parts = torch.view_as_complex(x.unflatten(1, (-1, 2))).split(self.sizes, 1)
        steps = {
            name: part.view(unit.shape) * unit
            for (name, unit), part in zip(self.units.items(), parts, strict=True)
        }
        wanted = start._replace(f=start.f + steps["f"])
        if "weights" in steps:
            antenna = landscape.problem.antenna
            weights = antenna.move(start.weights, antenna.cast(steps["weights"]))
            wanted, channel = wanted._replace(weights=weights), landscape.channel(weights)
        if "f_rf" in steps and landscape.analog is not None:
            wanted = wanted._replace(f_rf=landscape.analog.built(start.f_rf + steps["f_rf"]))
        return self.around.sent(wanted, channel, self.around.outputs + steps["outputs"]), channel

    def _output_unit(self, outputs: Tensor) -> Tensor:
        """Interference is stiff. A user's own signal costs only the power that it takes."""
        problem = self.landscape.problem
        gains = _gains(problem, self.around.filters, self.channel)
        gram = gains @ gains.mH
        mse = inverse(gram + eye_like(gram)).diagonal(dim1=-2, dim2=-1).real
        same_user = problem.ownership.T @ problem.ownership
        return (1 - same_user + mse[..., None]).clamp_min(TINY).rsqrt().expand_as(outputs)

    def _phase_unit(self) -> Tensor:
        """An entry of F_RF moves F in proportion to its chain's signal."""
        power = energy(baseband(self.landscape, self.start), -1)
        power = power + IDLE_POWER * power.mean(-1, keepdim=True)
        return self.landscape.amplitude[:, None] * power.clamp_min(TINY).rsqrt()[:, None]


def baseband(landscape: Landscape, designs: Designs) -> Tensor:
    """F_BB in √mW, [P, N_RF, D]."""
    return torch.linalg.pinv(landscape.basis(designs.f_rf), rtol=1e-7) @ designs.f


def _gains(problem: Problem, filters: Tensor, channel: Tensor) -> Tensor:
    """G H, [P, C, D, N]."""
    return filtered(problem, filters, channel).unflatten(-2, (problem.subcarriers, -1))


def _slopes(goal: Goal, rates: Tensor, designs: Designs) -> list[Tensor]:
    """The goal's derivatives in the rates, and in the precoder at fixed rates."""
    with torch.enable_grad():
        inputs = [x.detach().requires_grad_() for x in (rates, designs.f)]
        value = goal(inputs[0], inputs[1], designs.weights).sum()
        if not value.requires_grad:
            return [torch.zeros_like(x) for x in inputs]
        return [x.nan_to_num() for x in torch.autograd.grad(value, inputs, materialize_grads=True)]
