"""`solver=unfolded` and `hybrid=learned`: the stages that run a trained network."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Pilots
from trihybrid_torch.methods.best_digital import BestDigital
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import NUMBA, TORCH, Method
from trihybrid_torch.methods.refining_stages import Brief
from trihybrid_torch.methods.solver import Solver, extensions, in_working_precision, is_sum_rate
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import Followed, HybridStage
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.objectives import EnergyEfficiency
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.system.system import System


@dataclass(frozen=True)
class Trained:
    """The settings that name a network. `learning` is imported only once one is run."""

    checkpoint: str | Path | None
    iteration: str | None
    model: nn.Module | Mapping[str, nn.Module] | None

    @property
    def is_shipped(self) -> bool:
        """Whether the network is one of the package's."""
        return self.checkpoint is None and self.model is None


@dataclass(frozen=True)
class Learned(Trained, HybridStage):
    """A model's own hybrid stage."""

    @torch.no_grad()
    def split(self, task: Task, digital: Precoder) -> tuple[Hybrid, Tensor]:
        stage = self._stage(task)
        if isinstance(stage, str):
            return self.split_otherwise(task, digital, obstacle=stage)
        f, analog = digital.f, task.analog
        if exact := analog.exact_split(task.physical(f)):
            return exact, digital.weights
        working = task.fixed(digital.weights).in_working_precision(like=task.problem)
        f_rf, f_bb = stage(working, f.to(working.h), analog.chains)
        f_rf = f_rf if f_rf.dtype == f.dtype else analog.nearest(f_rf.to(f))
        return Hybrid(f_rf, f_bb.to(f) * task.amplitude[0]), digital.weights

    def split_otherwise(
        self, task: Task, digital: Precoder, obstacle: str
    ) -> tuple[Hybrid, Tensor]:
        """What happens where the model's stage does not apply."""
        raise InputError(f"hybrid=learned does not go with {obstacle}: use hybrid=brief.")

    def _stage(self, task: Task) -> nn.Module | str:
        """The model's hybrid stage, or else what stands in its way."""
        from trihybrid_torch.learning.models import chosen_network
        from trihybrid_torch.learning.network import Unfolded as UnfoldedNetwork

        obstacles = {
            "analog=subarrays": task.analog.is_subarrays,
            "an analog network of your own": task.analog.is_users_own,
            "phase_bits": task.analog.phase_bits is not None,
            "wideband (subcarriers)": task.problem.subcarriers > 1,
            "unequal power_dbm": bool((task.amplitude != task.amplitude[0]).any()),
        }
        if any(obstacles.values()):
            return " or ".join(name for name, present in obstacles.items() if present)
        network = chosen_network(task.problem, self.checkpoint, self.iteration, self.model)
        stage = network.hybrid if isinstance(network, UnfoldedNetwork) else None
        return "a model that has no hybrid stage" if stage is None else stage


@dataclass(frozen=True)
class LearnedOrBrief(Learned):
    """A model's own hybrid stage where it applies, and else a brief refinement."""

    effort: float

    def split_otherwise(
        self, task: Task, digital: Precoder, obstacle: str
    ) -> tuple[Hybrid, Tensor]:
        return Brief(self.effort).split(task, digital)

    def follow(
        self, task: Task, digital: Followed, previous: Design, changes: Changes
    ) -> tuple[Hybrid, Tensor]:
        return Brief(self.effort).follow(task, digital, previous, changes)


@dataclass(frozen=True)
class Unfolded(Trained, Solver):
    """A few trained iterations."""

    name = "unfolded"
    default_hybrid = LearnedOrBrief

    def solve(self, task: Task) -> Outcome:
        from trihybrid_torch.learning.models import solve_unfolded

        def run(problem: Problem, start: Precoder | None) -> Outcome:
            level = task.error_level
            return solve_unfolded(
                problem, self.checkpoint, start, level, self.iteration, self.model
            )

        return in_working_precision(run, task)

    def pilots(self, given: Pilots, problem: Problem) -> Pilots:
        from trihybrid_torch.learning.models import pilots_for

        return given if self.is_shipped else pilots_for(given, problem, self.checkpoint, self.model)

    def backend(self, problem: Problem) -> str:
        from trihybrid_torch.learning.models import runs_compiled

        return NUMBA if runs_compiled(problem, self.model) else TORCH

    def solve_holding(self, task: Task, weights: Tensor, f: Tensor | None = None) -> Outcome:
        if task.problem.has_choices and not self.is_shipped:
            raise InputError(
                "A checkpoint or model of your own chooses the patterns in every update: leave out "
                "phase_every and pattern_every."
            )
        return super().solve_holding(task, weights, f)

    def obstacles(self, system: System) -> dict[str, bool]:
        # The shipped models know only the sum rate. A user's may have been trained for another.
        untrained = self.is_shipped or isinstance(system.objective, EnergyEfficiency)
        return extensions(system) | {
            "coupling": system.coupled,
            "objective": (untrained and not is_sum_rate(system)) or bool(system.precoder_objective),
            "your power_limit": self.iteration == "paper" and not system.power.has_sweep,
        }

    def method(self, hybrid: HybridStage, system: System) -> Method:
        return BestDigital(super().method(hybrid, system))
