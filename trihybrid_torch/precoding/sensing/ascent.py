"""The ascent of `precoding.gradient`, with the floors as further terms of its Lagrangian.

A floor's constraint is on the amplitude, whose slope does not vanish when a target gets nothing.
The last rounds aim a little above the floors, by as much as the constraints are still missed. So
the design that they end at meets all of them after it is scaled into the power limit.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from trihybrid_torch.precoding.gradient.climb import Climber, Course, Summit, search
from trihybrid_torch.precoding.gradient.landscape import Designs, Landscape, Neighbourhood
from trihybrid_torch.precoding.sensing.floors import SAFETY, Floors
from trihybrid_torch.precoding.tensors import TINY, energy, norm

# The race starts stiff. Otherwise all starts would slide back to the design without floors.
COURSE = Course(
    racing_penalties=(128, 32, 16, 16, 16),
    keep_fraction=0.6,
    evaluations=25,
    move_penalty=4,
    final_penalties=(8, 16, 32, 32, 64, 64, 128, 128, 256, 512, 1024, 2048),
)
# The last rounds have at least this many evaluations, whatever the effort.
LEAST_EVALUATIONS = 10
# They aim this many times their last miss above the floors' amplitudes, up to this share.
MARGIN_FACTOR, MOST_MARGIN = 1.5, 0.01
# That margin may cost half of the tolerance, and twice as much in each round after this many.
PATIENT_ROUNDS = 6
# At effort 1, a design that meets the floors is final if it leaves about this share of the goal.
TOLERANCE = 3e-4


@dataclass(frozen=True, eq=False)
class _FlooredNeighbourhood(Neighbourhood):
    """A neighbourhood in which a target's shortfall costs as an antenna's excess power does.

    Attributes:
        aim: The amplitude that each target is to get, over that of its floor.
        units: What turns a shortfall from that into a constraint as steep as an antenna's, [P, T].
        floor_multipliers: The price of each such constraint, [P, T].
    """

    floors: Floors
    aim: float
    units: Tensor
    floor_multipliers: Tensor

    def loss(self, designs: Designs, channel: Tensor) -> Tensor:
        cost = energy(self._floor_slopes(designs), -1) - energy(self.floor_multipliers, -1)
        return super().loss(designs, channel) + cost / (2 * self.penalty)

    def moved_to(self, designs: Designs) -> Self:
        return replace(super().moved_to(designs), floor_multipliers=self._floor_slopes(designs))

    def next_multipliers(self, designs: Designs) -> Tensor:
        """Those of the antennas, and then those of the targets' amplitudes: [P, N + T]."""
        of_targets = self._floor_slopes(designs) * self.units * self.price[:, None]
        return torch.cat([super().next_multipliers(designs), of_targets], -1)

    def _floor_slopes(self, designs: Designs) -> Tensor:
        shortfall = (self.aim - _amplitudes(self.floors, designs)) * self.units
        return (self.floor_multipliers + self.penalty * shortfall).clamp_min(0)


class _FlooredClimber(Climber):
    """Ranks its candidates by their Lagrangian, and keeps the best one that meets the floors.

    Attributes:
        record: The goal of the `best` design, or −∞ if there is none yet.
        miss: By what share of an amplitude the leader misses its aim and the power limit.
    """

    def __init__(self, landscape: Landscape, floors: Floors, starts: Designs) -> None:
        self.floors, self.aim, self.record = floors, 1 + SAFETY, -math.inf
        super().__init__(landscape, starts, math.inf)

    def _neighbourhood(self, penalty: float) -> Neighbourhood:
        antennas, known = self.designs.f.shape[1], self.multipliers
        of_antennas = None if known is None else known[:, :antennas]
        plain = Neighbourhood.around(self.landscape, self.designs, of_antennas, penalty)
        plain = _repriced(plain)
        # With weaker rows than this, even the whole array's power would not reach a floor.
        gains = energy(self.floors.rows(self.designs.weights), (-2, -1)).clamp_min(1 / antennas)
        units = 2 * gains.rsqrt()
        of_targets = torch.zeros_like(units) if known is None else known[:, antennas:]
        return _FlooredNeighbourhood(
            **vars(plain),
            floors=self.floors,
            aim=self.aim,
            units=units,
            floor_multipliers=of_targets / (units * plain.price[:, None]),
        )

    def _arrive(self, designs: Designs) -> None:
        self.designs, landscape = designs, self.landscape
        scaled, goals = landscape.feasible(designs)
        met = goals.where(self.floors.are_met(scaled.f, scaled.weights), -math.inf)
        if (record := float(met.max())) > self.record:
            self.best, self.record = scaled.take(met.argmax()[None]), record

        # The Lagrangian tells to first order what a candidate will be worth within the constraints.
        excess = landscape.problem.power.pooled(norm(designs.f, -1)).square() - 1
        shortfall = self.aim - _amplitudes(self.floors, designs)
        rates = landscape.rates(landscape.channel(designs.weights), designs.f)
        values = landscape.value(rates, designs.f, designs.weights)
        if self.multipliers is not None:
            values = values - (self.multipliers * torch.cat([excess, shortfall], -1)).sum(-1)
        self.values = values.nan_to_num(-math.inf)
        leader = self.values.argmax()
        self.miss = float(
            excess[leader].max().clamp_min(0) / 2 + shortfall[leader].max().clamp_min(0)
        )
        self.history.append(goals[leader])

    @property
    def floor_price(self) -> float:
        """The slope of the one candidate's goal, as the amplitudes of all floors fall together."""
        assert self.multipliers is not None
        return float(self.multipliers[0, self.designs.f.shape[1] :].sum())

    def slack(self) -> float:
        """About how much more than the `record` the one candidate could reach without a margin."""
        return float(self.values) + self.floor_price * (self.aim - 1 - SAFETY) - self.record


def _repriced(around: Neighbourhood) -> Neighbourhood:
    """In units of the present price of power, which floors raise above what the users would pay."""
    factor = around.multipliers.mean(-1).clamp_min(1)
    return replace(
        around,
        price=around.price * factor,
        filters=around.filters * factor.rsqrt()[:, None, None],
        outputs=around.outputs * factor.rsqrt()[:, None, None, None],
        multipliers=around.multipliers / factor[:, None],
    )


def _amplitudes(floors: Floors, designs: Designs) -> Tensor:
    return floors.shares(designs.f, designs.weights).clamp_min(TINY).sqrt()


@torch.no_grad()
def climb_above(
    landscape: Landscape, floors: Floors, starts: Designs, seed: int, effort: float
) -> Summit | None:
    """`climb`, among the designs that meet the `floors`. None if it finds no such design."""
    climber = _FlooredClimber(landscape, floors, starts)
    evaluations = max(search(climber, seed, effort, COURSE), LEAST_EVALUATIONS)
    converged = False
    for index, penalty in enumerate(COURSE.final_penalties):
        tolerance = TOLERANCE / effort * abs(float(climber.values))
        allowance = tolerance * 2 ** max(index - PATIENT_ROUNDS, 0) / 2
        affordable = allowance / max(climber.floor_price, TINY)
        climber.aim = 1 + SAFETY + min(MARGIN_FACTOR * climber.miss, affordable, MOST_MARGIN)
        climber.descend(penalty, evaluations)
        if converged := climber.slack() <= tolerance:
            break
    if climber.record == -math.inf:
        return None
    history = torch.stack([*climber.history, climber.values.new_tensor(climber.record)])
    return Summit(climber.best, history, converged)
