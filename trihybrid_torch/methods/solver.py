"""A solver: a digital stage, what it cannot do, and the methods that it is wrapped in."""

from collections.abc import Callable
from typing import ClassVar, Self

import torch

from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Pilots
from trihybrid_torch.methods.fitting_stages import PaperFit
from trihybrid_torch.methods.method import Method
from trihybrid_torch.methods.patterns import Coupled
from trihybrid_torch.methods.scheduling import Scheduled
from trihybrid_torch.methods.separation import SeparatedStreams
from trihybrid_torch.methods.task import Task
from trihybrid_torch.methods.two_stage import DigitalStage, HybridStage, TwoStage
from trihybrid_torch.methods.user_states import UserStates
from trihybrid_torch.precoding.antennas import Nonnegative
from trihybrid_torch.precoding.compiled_forms import behaves_as
from trihybrid_torch.precoding.objectives import EnergyEfficiency, SumRate
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.system.system import System


class Solver(DigitalStage):
    """What `solver=` names.

    `method` wraps it for a system. Each wrapper comes from one of the small methods below, which a
    solver overrides where it has a better way.

    Attributes:
        default_hybrid: Its hybrid stage, unless the user names another.
    """

    name: ClassVar[str]
    default_hybrid: ClassVar[type[HybridStage]] = PaperFit

    def pilots(self, given: Pilots, problem: Problem) -> Pilots:
        """How problems like this one are sounded. A solver may bring its own way."""
        return given

    def obstacles(self, system: System) -> dict[str, bool]:
        """For each setting that this solver cannot serve, whether the `system` has it."""
        return {"robust": system.knowledge.robust, "objective": not is_sum_rate(system)}

    def prepare(self, system: System) -> Self:
        """This solver, ready for the `system`, or an `InputError` that names the obstacle."""
        for name, present in self.obstacles(system).items():
            if present:
                raise self.refusal(name)
        return self

    def refusal(self, setting: str) -> InputError:
        """The error for a setting that this solver cannot serve."""
        return InputError(f"{setting} is beyond solver={self.name}: drop it, or use solver=fast.")

    def method(self, hybrid: HybridStage, system: System) -> Method:
        """This solver and a hybrid stage, in the wrappers that the `system` needs."""
        method = self.for_linear_receivers(self.two_stages(hybrid, system), system)
        if system.coupled:
            method = self.with_coupling(method)
        if system.shape.user_states > 1:
            method = self.with_user_states(method)
        if system.crowded:
            method = self.with_scheduling(method)
        return method

    def two_stages(self, hybrid: HybridStage, system: System) -> Method:
        """The innermost method."""
        return TwoStage(self, hybrid)

    def for_linear_receivers(self, method: Method, system: System) -> Method:
        """`method`, with streams that need no cancellation."""
        return SeparatedStreams(method, digital=system.receiver.linear)

    def with_coupling(self, method: Method) -> Method:
        """`method` for a coupled array."""
        return Coupled(method, self)

    def with_user_states(self, method: Method) -> Method:
        """`method` for users whose antennas have states."""
        return UserStates(method)

    def with_scheduling(self, method: Method) -> Method:
        """`method` for more streams than can be served."""
        return Scheduled(method, tries=1, searches_patterns=False)

    def with_own_parts(self, method: Method, hybrid: HybridStage, system: System) -> Method:
        """The whole `method`, for a `system` that may have a user's objective or power limit."""
        return method

    def reports_bound(self, system: System) -> bool:
        """Whether its solutions come with an upper bound on the rate."""
        return False


def is_sum_rate(system: System) -> bool:
    """Whether the objective is the weighted sum rate."""
    objective = system.objective
    if system.precoder_objective is not None:
        return False
    return behaves_as(objective, SumRate) and not isinstance(objective, EnergyEfficiency)


def extensions(system: System) -> dict[str, bool]:
    """The `obstacles` of a solver that knows only the paper's narrow band and its Model II."""
    return {
        "wideband (subcarriers)": system.shape.wideband,
        "nonnegative": isinstance(system.antenna, Nonnegative),
    }


@torch.no_grad()
def in_working_precision(
    solve: Callable[[Problem, Precoder | None], Outcome], task: Task
) -> Outcome:
    """`solve(problem, start)` in single precision where that will do, and then made exact."""
    problem, working = task.problem, task.problem.in_working_precision()
    outcome = solve(working, task.start and task.start.to(working.h))
    f, weights = outcome.precoder.to(problem.h)
    precoder = Precoder(f / problem.power.peak(f).clamp_min(1), problem.antenna.exact(weights))
    return outcome._replace(precoder=precoder, history=outcome.history.to(f.real))
