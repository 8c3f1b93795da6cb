"""`solver=fast`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch

from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.best_digital import BestDigital
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.efficiency import EnergyEfficient
from trihybrid_torch.methods.method import NUMBA, TORCH, Method
from trihybrid_torch.methods.own_objective import Ascended
from trihybrid_torch.methods.patterns import SearchedCoupled
from trihybrid_torch.methods.refining_stages import Refined
from trihybrid_torch.methods.scheduling import Scheduled
from trihybrid_torch.methods.single_states import AboveSingleStates
from trihybrid_torch.methods.solver import Solver, in_working_precision
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import Followed, HybridStage, TwoStage
from trihybrid_torch.methods.user_states import SearchedUserStates
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.coupled import run_coupled
from trihybrid_torch.precoding.digital.fast import run_digital
from trihybrid_torch.precoding.digital.network import run_network
from trihybrid_torch.precoding.objectives import EnergyEfficiency
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.search.schedules.fast import FastSchedules
from trihybrid_torch.precoding.search.shape import SearchShape
from trihybrid_torch.precoding.tracking import Duals, duals_at, follow_digital
from trihybrid_torch.system.system import System

# At effort 1, a crowded realisation is designed for this many sets of streams.
STREAM_SETS = 4
# At effort 1, a whole array is also designed with all its feeds in each of this many states.
SINGLE_STATES = 16
# In a tracker's update: the steps on a coupled array's patterns, and the iterations that balance.
COUPLED_UPDATE_STEPS, BALANCED_UPDATE_ITERATIONS = 2, 16


@dataclass(frozen=True)
class Fast(Solver):
    """A few starts of the duality iteration, pruned early. It serves every system."""

    name = "fast"
    default_hybrid = Refined

    max_iterations: int | None
    tolerance: float | None
    effort: float

    @cached_property
    def schedules(self) -> FastSchedules:
        """What its searches do, as data."""
        return FastSchedules(self.effort, self.max_iterations, self.tolerance)

    def prepare(self, system: System) -> Self:
        no_channel = torch.empty(0, *system.shape.flat[1:], dtype=system.dtype)
        shape = SearchShape.of(system.normalised_problem(no_channel))
        has_user_states = system.shape.user_states > 1
        self.schedules.prepare(shape, coupled=system.coupled, user_states=has_user_states)
        return super().prepare(system)

    def solve(self, task: Task) -> Outcome:
        def search(problem: Problem, start: Precoder | None) -> Outcome:
            schedule = self.schedules.digital(SearchShape.of(problem), warm=start is not None)
            return run_digital(problem, schedule, task.seed, start)

        return in_working_precision(search, task)

    def backend(self, problem: Problem) -> str:
        return NUMBA if compiled.parts(replace(problem, h=problem.h.detach())) else TORCH

    def duals(self, task: Task, digital: Precoder) -> Duals:
        return duals_at(task.fixed(digital.weights), digital.f)

    def follow(self, task: Task, previous: Design, changes: Changes) -> Followed:
        if previous.filters is None or previous.prices is None:
            outcome = self.solve_holding(task, previous.weights)
            return Followed(outcome, self.duals(task, outcome.precoder))
        duals = Duals(previous.filters, previous.prices)
        if task.problem.objective.balanced:
            return Followed(self._rebalanced(task, previous, changes), duals)
        turn = changes.turn if changes.patterns else None
        return Followed(
            *follow_digital(task.problem, duals, previous.weights, turn, self.effort, task.seed)
        )

    def obstacles(self, system: System) -> dict[str, bool]:
        return {}

    def method(self, hybrid: HybridStage, system: System) -> Method:
        method = super().method(hybrid, system)
        # With a limit on the iterations, the user wants to see where they end.
        if self.max_iterations is not None:
            return method
        if not isinstance(system.objective, EnergyEfficiency):
            method = BestDigital(method)
        if system.network is None:
            return method
        return AboveSingleStates(method, finalists=math.ceil(SINGLE_STATES * self.effort))

    def two_stages(self, hybrid: HybridStage, system: System) -> Method:
        stages = TwoStage(self, hybrid)
        if not isinstance(system.objective, EnergyEfficiency):
            return stages
        return EnergyEfficient(stages, system.power_model, system.antenna.has_slices, self.effort)

    def with_coupling(self, method: Method) -> Method:
        brief = replace(self, max_iterations=COUPLED_UPDATE_STEPS)
        return SearchedCoupled(method, self, self._coupled_search, brief._coupled_search)

    def with_user_states(self, method: Method) -> Method:
        return SearchedUserStates(method, self.schedules)

    def with_scheduling(self, method: Method) -> Method:
        return Scheduled(method, tries=math.ceil(STREAM_SETS * self.effort), searches_patterns=True)

    def with_own_parts(self, method: Method, hybrid: HybridStage, system: System) -> Method:
        is_known = system.objective.standard and system.power.is_by_groups(system.shape.antennas)
        if is_known and system.precoder_objective is None:
            return method
        if isinstance(system.objective, EnergyEfficiency):
            raise InputError(
                "objective=energy_efficiency needs a power_limit that its groups describe. Give "
                "bits for a joule as a PrecoderObjective."
            )
        stages, objective = TwoStage(self, hybrid), system.precoder_objective
        return Ascended(method, stages, objective, self.effort, self.max_iterations)

    def reports_bound(self, system: System) -> bool:
        if not system.power.is_by_groups(system.shape.antennas):
            return False
        return not (system.antenna.has_slices or system.shape.user_states > 1 or system.crowded)

    def _coupled_search(self, task: Task) -> Precoder:
        def search(problem: Problem, start: Precoder | None) -> Outcome:
            shape, warm = SearchShape.of(problem), start is not None
            if shape.on_network:
                return run_network(problem, self.schedules.network(shape, warm), task.seed, start)
            return run_coupled(problem, self.schedules.coupled(shape, warm), task.seed, start)

        return in_working_precision(search, task).precoder

    def _rebalanced(self, task: Task, previous: Design, changes: Changes) -> Outcome:
        """A few iterations from the last precoder: balanced rates need their own power control."""
        brief = replace(self, max_iterations=math.ceil(BALANCED_UPDATE_ITERATIONS * self.effort))
        if not changes.patterns:
            return brief.solve_holding(task, previous.weights, previous.f)
        return brief.solve(replace(task, start=previous.digital, seed=task.seed + changes.turn))
