"""`stations.cooperation=coordinated` and `joint`: one design for all stations, on all channels."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from trihybrid_torch.methods.best_digital import BestDigital
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.fast import Fast
from trihybrid_torch.methods.method import TORCH, Method
from trihybrid_torch.methods.patterns import Coupled
from trihybrid_torch.methods.refining_stages import Brief
from trihybrid_torch.methods.scheduling import Scheduled
from trihybrid_torch.methods.solver import Solver
from trihybrid_torch.methods.stations.alone import EachAlone, OneStation
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import Followed, HybridStage, TwoStage
from trihybrid_torch.precoding.energy import PowerModel
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.objectives import EnergyEfficiency
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.scheduling import schedules
from trihybrid_torch.precoding.stations.hybrid import split_stations
from trihybrid_torch.precoding.stations.network import BlockDiagonal
from trihybrid_torch.precoding.stations.pruning import pruned_schedule
from trihybrid_torch.precoding.stations.search import solve_stations
from trihybrid_torch.precoding.tensors import TINY, choose, energy
from trihybrid_torch.precoding.uplink_selection import Schedule
from trihybrid_torch.system.system import System

# A tracker's update at effort 1: its iterations, and its share of the hybrid stage's effort.
UPDATE_ITERATIONS, UPDATE_SHARE = 12, 0.15


@dataclass(frozen=True)
class Cooperative(Solver):
    """`solver=fast` for several stations, with the options of the one for a `single` station.

    Under joint transmission they are one large array to the digital stage, which that one solves.
    """

    name = "fast"

    single: Fast

    def solve(self, task: Task, cost: Tensor | None = None) -> Outcome:
        """With a `cost` as in `solve_stations`, the answer is for energy efficiency."""
        if _is_joint(task.problem) and cost is None:
            return self.single.solve(task)
        options = self.single.max_iterations, self.single.tolerance, self.single.effort
        return solve_stations(task.problem, task.seed, task.start, *options, cost)

    def backend(self, problem: Problem) -> str:
        return self.single.backend(problem) if _is_joint(problem) else TORCH

    def follow(self, task: Task, previous: Design, changes: Changes) -> Followed:
        iterations = math.ceil(UPDATE_ITERATIONS * self.single.effort)
        brief = Cooperative(replace(self.single, max_iterations=iterations))
        if not changes.patterns:
            return Followed(brief.solve_holding(task, previous.weights, previous.f))
        seed = task.seed + changes.turn
        return Followed(brief.solve(replace(task, start=previous.digital, seed=seed)))

    def method(self, hybrid: HybridStage, system: System) -> Method:
        method = super().method(hybrid, system)
        if self.single.max_iterations is not None or isinstance(system.objective, EnergyEfficiency):
            return method
        return BestDigital(method)

    def two_stages(self, hybrid: HybridStage, system: System) -> Method:
        if not isinstance(system.objective, EnergyEfficiency):
            return TwoStage(self, hybrid)
        assert isinstance(hybrid, StationPhases)
        return _Efficient(self, hybrid, system.power_model, system.antenna.has_slices)

    def with_coupling(self, method: Method) -> Method:
        single = self.single
        coupled = single.with_coupling(TwoStage(single, Brief(single.effort)))
        return _CoupledStations(method, self, EachAlone(single.with_scheduling(coupled), reports=0))

    def with_scheduling(self, method: Method) -> Method:
        return _ScheduledStations(method, tries=2, searches_patterns=True)


@dataclass(frozen=True)
class StationPhases(HybridStage):
    """Each station's phase shifters and baseband precoder, chosen for all users' objective."""

    effort: float

    def split(
        self, task: Task, digital: Precoder, cost: Tensor | None = None
    ) -> tuple[Hybrid, Tensor]:
        arguments = *_hardware(task, digital), self.effort, task.seed
        return split_stations(*arguments, cost=cost), digital.weights

    def follow(
        self, task: Task, digital: Followed, previous: Design, changes: Changes
    ) -> tuple[Hybrid, Tensor]:
        precoder = digital.outcome.precoder
        arguments = *_hardware(task, precoder), UPDATE_SHARE * self.effort, task.seed
        hybrid = split_stations(*arguments, f_rf=previous.f_rf, moves_phases=changes.phases)
        return hybrid, precoder.weights


def _hardware(task: Task, digital: Precoder) -> tuple[Problem, Tensor, Tensor, BlockDiagonal]:
    assert isinstance(task.analog, BlockDiagonal)
    return task.fixed(digital.weights), digital.f, task.amplitude, task.analog


def _is_joint(problem: Problem) -> bool:
    return problem.cluster is not None and problem.cluster.joint


@dataclass(frozen=True, eq=False)
class _Efficient(TwoStage):
    """The most bits for a joule of all stations. The digital array has other circuits, and so
    gets other powers."""

    digital: Cooperative
    hybrid: StationPhases
    model: PowerModel
    tuned: bool

    def design(self, task: Task) -> Design:
        cost = self._cost(task, hybrid=True)
        outcome = self.digital.solve(task, cost)
        f, weights = outcome.precoder
        hybrid, _ = self.hybrid.split(task, outcome.precoder, cost)
        digital = self.digital.solve(task.with_patterns(weights, f), self._cost(task, hybrid=False))
        outcome = outcome._replace(precoder=Precoder(digital.precoder.f, weights))
        return Design.of(outcome, hybrid, weights)

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        if changes.patterns:
            return self.design(replace(task, start=previous.digital))
        fixed, cost = (
            task.with_patterns(previous.weights, previous.f),
            self._cost(task, hybrid=True),
        )
        precoder = Precoder(self.digital.solve(fixed, cost).precoder.f, previous.weights)
        arguments = *_hardware(task, precoder), self.hybrid.effort, task.seed
        f_rf, f_bb = split_stations(
            *arguments, f_rf=previous.f_rf, moves_phases=changes.phases, cost=cost
        )
        return replace(previous, f=precoder.f, f_rf=f_rf, f_bb=f_bb, rates=None)

    def merit(self, task: Task, design: Design) -> Tensor:
        power = energy(task.normalised(design.f_rf @ design.f_bb), -1)
        return design.hybrid_rates(task).sum(-1) / (1 + power @ self._cost(task, hybrid=True))

    def _cost(self, task: Task, hybrid: bool) -> Tensor:
        """What each antenna consumes at its limit, over what all the circuits do, [N]."""
        assert isinstance(task.analog, BlockDiagonal)
        antennas, stations = len(task.amplitude), len(task.analog.stations)
        phases = task.analog.connections(antennas) if hybrid else None
        circuits_mw = self.model.circuits_mw(antennas, self.tuned, phases, stations)
        amplifiers_mw = task.amplitude.square() / self.model.amplifier_efficiency
        return amplifiers_mw / max(circuits_mw, math.sqrt(TINY))


@dataclass(frozen=True, eq=False)
class _CoupledStations(Coupled):
    """Takes the better of two sets of patterns: those that count the interference and not the
    coupling, and those that each station `alone` finds for its coupling."""

    alone: Method

    @torch.no_grad()
    def choose(self, task: Task) -> tuple[Tensor, Tensor | None]:
        weights, f = super().choose(task)
        if task.start is not None or not task.problem.has_choices:
            return weights, f
        found = [
            self.digital.solve_holding(task, patterns).precoder
            for patterns in (weights, self.alone.design(replace(task, tracking=False)).weights)
        ]
        first, second = (receive(task.problem, precoder).rate for precoder in found)
        better = second > first
        return choose(better, found[1].weights, weights), choose(better, found[1].f, found[0].f)

    def update(self, task: Task, previous: Design) -> Tensor:
        return previous.hybrid_weights


@dataclass(frozen=True, eq=False)
class _ScheduledStations(Scheduled):
    """Tries the streams that each station would choose alone, and those that survive together."""

    def proposals(self, task: Task, problem: Problem) -> list[Schedule]:
        assert isinstance(task.analog, BlockDiagonal)
        capacities, uncoupled = task.analog.capacities, replace(problem, coupling=None)
        if _is_joint(problem):
            return schedules(replace(uncoupled, cluster=None), sum(capacities), self.tries)
        counts = [0] * len(problem.streams)
        for station, most in zip(OneStation.each(task.on(uncoupled)), capacities, strict=True):
            if station.served is None:
                continue
            own = station.task().problem
            chosen = own.streams if sum(own.streams) <= most else schedules(own, most, 1)[0]
            for user, count in zip(station.served.users, chosen, strict=True):
                counts[user] = count
        return list(dict.fromkeys([tuple(counts), pruned_schedule(uncoupled, capacities)]))
