"""The paper's solver, and the baselines."""

from dataclasses import dataclass

from torch import Tensor

from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import NUMBA, TORCH, Method
from trihybrid_torch.methods.separation import SeparatedStreams
from trihybrid_torch.methods.solver import Solver, extensions
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import Followed
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.classical_wmmse import solve_classical
from trihybrid_torch.precoding.digital.linear import solve_linear
from trihybrid_torch.precoding.digital.optimized_zero_forcing import solve_optimized
from trihybrid_torch.precoding.digital.paper import solve_paper
from trihybrid_torch.precoding.digital.zero_forcing import solve_zero_forcing
from trihybrid_torch.precoding.problem import Outcome, Problem
from trihybrid_torch.system.system import System


@dataclass(frozen=True)
class Paper(Solver):
    """The paper's WMMSE algorithms, as published."""

    name = "paper"

    max_iterations: int | None
    tolerance: float | None

    def solve(self, task: Task) -> Outcome:
        return solve_paper(task.problem, task.seed, task.start, self.max_iterations, self.tolerance)

    def backend(self, problem: Problem) -> str:
        return NUMBA if compiled.parts(problem) else TORCH

    def follow(self, task: Task, previous: Design, changes: Changes) -> Followed:
        """Goes on from the last precoder."""
        if changes.patterns:
            return Followed(self.solve(task.on(task.problem, previous.digital)))
        return Followed(self.solve_holding(task, previous.weights, previous.f))

    def obstacles(self, system: System) -> dict[str, bool]:
        own_limit = {"your power_limit": not system.power.has_sweep}
        return extensions(system) | own_limit | super().obstacles(system)

    def for_linear_receivers(self, method: Method, system: System) -> Method:
        """The digital precoder stays the published iterate."""
        return SeparatedStreams(method, digital=False)


@dataclass(frozen=True)
class ZeroForcing(Solver):
    """Block diagonalisation, which is the paper's baseline."""

    name = "zf"

    def solve(self, task: Task) -> Outcome:
        return solve_zero_forcing(task.problem, _first_patterns(task))

    def obstacles(self, system: System) -> dict[str, bool]:
        return extensions(system) | super().obstacles(system)


@dataclass(frozen=True)
class MaximumRatio(Solver):
    """Maximum-ratio transmission, with water-filled powers."""

    name = "mrt"

    def solve(self, task: Task) -> Outcome:
        return solve_linear(task.problem, _first_patterns(task), regularized=False)


@dataclass(frozen=True)
class RegularisedZeroForcing(Solver):
    """Regularised zero forcing, with water-filled powers."""

    name = "rzf"

    def solve(self, task: Task) -> Outcome:
        return solve_linear(task.problem, _first_patterns(task), regularized=True)


@dataclass(frozen=True)
class ClassicalWmmse(Solver):
    """WMMSE for a total power, scaled into any other limit."""

    name = "wmmse"

    max_iterations: int | None
    tolerance: float | None

    def solve(self, task: Task) -> Outcome:
        return solve_classical(task.problem, task.start, self.max_iterations, self.tolerance)


@dataclass(frozen=True)
class OptimisedZeroForcing(Solver):
    """Block diagonalisation with optimised powers, beams and patterns."""

    name = "zf_optimized"

    max_iterations: int | None
    tolerance: float | None

    def solve(self, task: Task) -> Outcome:
        stop = self.max_iterations, self.tolerance
        return solve_optimized(task.problem, task.seed, _first_patterns(task), *stop)


def _first_patterns(task: Task) -> Tensor:
    """The patterns of the start, or else one good pattern for all antennas."""
    return task.start.weights if task.start else task.problem.common_weights()
