"""A user's own functions as a solver and as a hybrid stage."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.fitting_stages import Matched
from trihybrid_torch.methods.method import Method
from trihybrid_torch.methods.solver import Solver
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import HybridStage, TwoStage
from trihybrid_torch.precoding.hybrid.analog import Hybrid, HybridPrecoder
from trihybrid_torch.precoding.objectives import EnergyEfficiency
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.system import arrays
from trihybrid_torch.system.system import System


@dataclass(frozen=True)
class OwnFunction:
    """A user's function, which gets those of the offered keywords that it has parameters for."""

    function: Callable[..., Any]
    name: str
    parameters: frozenset[str]

    @classmethod
    def of(cls, setting: str, function: Callable[..., Any]) -> "OwnFunction":
        """Look at the `function` that is the value of this `setting`."""
        inner = getattr(function, "func", function)  # Of a partial.
        name = getattr(inner, "__name__", type(inner).__name__)
        if isinstance(function, type):
            raise InputError(f"{setting} is the class {name}: give an instance, {name}().")
        parameters = inspect.signature(getattr(function, "forward", function)).parameters
        return cls(function, name, frozenset(parameters) - set(getattr(function, "keywords", ())))

    def __call__(self, problem: Problem, *arguments: Any, offered: Mapping[str, Any]) -> Any:
        wanted = {
            name: x for name, x in offered.items() if name in self.parameters and x is not None
        }
        # It gets a copy, so that nothing that it does to h can change its score.
        return self.function(replace(problem, h=problem.h.clone()), *arguments, **wanted)


@dataclass(frozen=True)
class OwnSolver(Solver):
    """A function from a `Problem` to a digital or a hybrid precoder, which is scored as it is."""

    default_hybrid = Matched
    is_users_own = True

    function: OwnFunction
    max_iterations: int | None
    tolerance: float | None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.function.name

    def reads(self, setting: str) -> bool:
        return super().reads(setting) and setting in self.function.parameters

    def solve(self, task: Task) -> Outcome:
        return self.answer(task)[0]

    def answer(self, task: Task) -> tuple[Outcome, Hybrid | None]:
        """The digital precoder, and its two factors in √mW if the function gave those."""
        if task.start is not None and "start" not in self.function.parameters:
            raise self.refusal("start")
        offered = {
            "start": task.start,
            "seed": task.seed,
            "max_iterations": self.max_iterations,
            "tolerance": self.tolerance,
            "analog_network": task.analog,
            "relative_amplitude": task.amplitude / _unit(task),
        }
        problem, source = task.problem, f"solver={self.name}"
        answer, hybrid = self.function(problem, offered=offered), None
        answer = answer.precoder if isinstance(answer, Outcome) else answer
        if isinstance(answer, tuple) and len(answer) == len(HybridPrecoder._fields):
            hybrid = _checked_factors(source, task, *answer[:2])
            answer = task.normalised(hybrid.f_rf @ hybrid.f_bb), answer[2]
        precoder = _checked_precoder(source, problem, answer)
        return Outcome.after(precoder, receive(problem, precoder).rate[:, None]), hybrid

    def obstacles(self, system: System) -> dict[str, bool]:
        return {
            "objective=energy_efficiency": isinstance(system.objective, EnergyEfficiency),
            "a PrecoderObjective": system.precoder_objective is not None,
        }

    def two_stages(self, hybrid: HybridStage, system: System) -> Method:
        return _OwnStages(self, hybrid)

    def for_linear_receivers(self, method: Method, system: System) -> Method:
        return method

    def with_coupling(self, method: Method) -> Method:
        """It gets the coupled problem as it is."""
        return method


@dataclass(frozen=True, eq=False)
class _OwnStages(TwoStage):
    """Leaves the hybrid stage out if the user's solver has done its work."""

    digital: OwnSolver

    def design(self, task: Task) -> Design:
        outcome, hybrid = self.digital.answer(task)
        if hybrid is None:
            return self.completed(task, outcome)
        if not isinstance(self.hybrid, self.digital.default_hybrid):
            raise InputError(f"solver={self.digital.name} gives F_RF and F_BB itself: drop hybrid.")
        return Design.of(outcome, hybrid, outcome.precoder.weights)

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        if changes.patterns:
            return self.design(task)
        if changes.phases:
            return self.design(task.with_patterns(previous.weights)).with_patterns(previous.weights)
        return super().follow(task, previous, changes)


@dataclass(frozen=True)
class OwnHybridStage(HybridStage):
    """A function from a problem of fixed antennas, F and the analog network to F_RF and F_BB."""

    is_users_own = True

    function: OwnFunction

    def split(self, task: Task, digital: Precoder) -> tuple[Hybrid, Tensor]:
        unit, source = _unit(task), f"hybrid={self.function.name}"
        offered = {"seed": task.seed, "relative_amplitude": task.amplitude / unit}
        f = task.physical(digital.f) / unit
        answer = self.function(task.fixed(digital.weights), f, task.analog, offered=offered)
        if not isinstance(answer, tuple) or len(answer) != len(Hybrid._fields):
            raise InputError(f"{source} returned {answer!r:.60}: return the pair (f_rf, f_bb).")
        return _checked_factors(source, task, *answer), digital.weights


def _unit(task: Task) -> Tensor:
    """The root of the mean power limit. A user's F_RF F_BB is in this unit."""
    return task.amplitude.square().mean().sqrt()


def _checked_precoder(source: str, problem: Problem, answer: Any) -> Precoder:
    """A user's precoder in the shapes and precision of `problem`, and otherwise as it is."""
    f, weights = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
    batch, antennas, slices = (len(problem.h),), problem.h.shape[-2], problem.weight_count
    columns = problem.subcarriers * sum(problem.streams)
    f = arrays.per_realisation(f"f of {source}", f, batch, (antennas, columns))
    weights = problem.common_weights() if weights is None else weights
    weights = arrays.per_realisation(f"weights of {source}", weights, batch, (antennas, slices))
    return Precoder(f, weights).to(problem.h)


def _checked_factors(source: str, task: Task, f_rf: Any, f_bb: Any) -> Hybrid:
    """A user's F_RF and F_BB in the shapes and precision of the task, and in √mW."""
    problem, chains = task.problem, task.analog.chains
    batch, columns = (len(problem.h),), problem.subcarriers * sum(problem.streams)
    f_rf = arrays.per_realisation(f"f_rf of {source}", f_rf, batch, (len(task.amplitude), chains))
    f_bb = arrays.per_realisation(f"f_bb of {source}", f_bb, batch, (chains, columns))
    return Hybrid(f_rf.to(problem.h), f_bb.to(problem.h) * _unit(task))
