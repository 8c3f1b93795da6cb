"""The settings that choose a method, and the way from their names to one object."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torch import nn

from trihybrid_torch.declarations import (
    Check,
    Declared,
    as_given,
    number_from,
    one_of,
    optional,
    setting,
    whole_number_from,
)
from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.methods import classical, fitting_stages
from trihybrid_torch.methods.dead_users import WithoutDeadUsers
from trihybrid_torch.methods.fast import Fast
from trihybrid_torch.methods.method import Method
from trihybrid_torch.methods.own import OwnFunction, OwnHybridStage, OwnSolver
from trihybrid_torch.methods.patterns import SelectedStates
from trihybrid_torch.methods.refining_stages import Brief, Refined
from trihybrid_torch.methods.sensing import above_floors
from trihybrid_torch.methods.solver import Solver, is_sum_rate
from trihybrid_torch.methods.stations import for_stations
from trihybrid_torch.methods.throughput import ForThroughput
from trihybrid_torch.methods.two_stage import HybridStage
from trihybrid_torch.methods.unfolded import Learned, Unfolded
from trihybrid_torch.precoding.digital.state_selection import STATE_SELECTIONS, StateSelection
from trihybrid_torch.precoding.objectives import EnergyEfficiency
from trihybrid_torch.system.station_system import StationSystem
from trihybrid_torch.system.system import System

SOLVERS: dict[str, type[Solver]] = {
    solver.name: solver
    for solver in (
        Fast,
        classical.Paper,
        classical.ZeroForcing,
        classical.MaximumRatio,
        classical.RegularisedZeroForcing,
        classical.ClassicalWmmse,
        classical.OptimisedZeroForcing,
        Unfolded,
    )
}
HYBRID_STAGES: dict[str, type[HybridStage]] = {
    "refined": Refined,
    "brief": Brief,
    "matched": fitting_stages.Matched,
    "paper": fitting_stages.PaperFit,
    "omp": fitting_stages.MatchingPursuit,
    "altmin": fitting_stages.AlternatingMinimisation,
    "learned": Learned,
}


def _named_or_own(stages: Mapping[str, type]) -> Check:
    by_name = one_of(stages)
    return lambda name, value: (
        OwnFunction.of(name, value) if callable(value) else by_name(name, value)
    )


@dataclass(frozen=True)
class MethodSettings(Declared):
    """Which method designs the precoders, and its options."""

    solver: type[Solver] | OwnFunction = setting(
        "fast",
        _named_or_own(SOLVERS),
        '"fast", "paper", "zf", "unfolded", or the baselines "mrt", "rzf", "wmmse" and '
        '"zf_optimized". Or your own function from a `Problem` to a `Precoder` or a '
        "`HybridPrecoder`, whose answer is scored as it is.",
        plain=False,
    )
    hybrid: type[HybridStage] | OwnFunction | None = setting(
        None,
        optional(_named_or_own(HYBRID_STAGES)),
        'The hybrid stage, by default the solver\'s own: "refined" for the objective, a "brief" '
        'refinement, a model\'s "learned" one, "matched" to the digital precoder\'s signals, the '
        '"paper"\'s, or the baselines "omp" and "altmin". Or your own function.',
    )
    state_selection: StateSelection | None = setting(
        None,
        optional(one_of(STATE_SELECTIONS)),
        'A baseline that chooses the antennas\' states in place of the solver: "random", "greedy" '
        'or "exhaustive".',
    )
    max_iterations: int | None = setting(
        None,
        optional(whole_number_from(0, 10**6)),
        "The iteration limit. By default the solver's own.",
        group="solver",
    )
    tolerance: float | None = setting(
        None,
        optional(number_from(0, 1e6)),
        "The stop rule's threshold. By default the solver's own, and 0 never stops early.",
        group="solver",
    )
    effort: float = setting(
        1.0,
        number_from(0.01, 100),
        'Scales the work of the "fast" solver, from 0.01 (one start) to 100.',
        group="solver",
    )
    checkpoint: str | Path | None = setting(
        None,
        as_given,
        'The model of the "unfolded" solver. By default a shipped one.',
        group="solver",
    )
    iteration: str | None = setting(
        None,
        as_given,
        'Which shipped model: the one that unfolds "fast", the default, or the "paper".',
        group="solver",
    )
    model: nn.Module | Mapping[str, nn.Module] | None = setting(
        None,
        as_given,
        'A network of your own for the "unfolded" solver, or your "start" and "layer" by name. The '
        "numbers of a `checkpoint` are loaded into a copy.",
        group="solver",
    )
    seed: int = setting(0, whole_number_from(0, 2**32 - 1), "Fixes the starts and the CSI error.")

    def stages(self) -> tuple[Solver, HybridStage]:
        """The solver and the hybrid stage, each with the options that it reads."""
        solver: Solver = self._built(self.solver, OwnSolver)
        return solver, self._built(self.hybrid or solver.default_hybrid, OwnHybridStage)

    def _built(self, chosen: type | OwnFunction, own: type) -> Any:
        kind, values = chosen, vars(self)
        if isinstance(chosen, OwnFunction):
            kind, values = own, values | {"function": chosen}
        assert isinstance(kind, type)
        return kind(**{name: values[name] for name in _options(kind)})


def prepare_method(settings: MethodSettings, system: System) -> tuple[Solver, Method]:
    """The solver, and the whole method around it. What they cannot do is refused here."""
    solver, hybrid = settings.stages()
    solver = solver.prepare(system)
    _warn_of_unread(settings, solver, hybrid)
    if isinstance(system, StationSystem):
        if settings.state_selection is not None:
            raise InputError("state_selection does not go with several stations: drop one of them.")
        solver, hybrid = for_stations(solver, hybrid, system)
    else:
        hybrid.check(system)
    method = solver.with_own_parts(solver.method(hybrid, system), hybrid, system)
    method = above_floors(method, solver, hybrid, system)
    method = _for_link(method, solver, hybrid, system)
    if settings.state_selection is None:
        return solver, _with_dead_users(method, system)
    if not system.antenna.discrete:
        raise InputError(
            f"state_selection is for antenna=states, not antenna={system.antenna.name}: drop it."
        )
    settings.state_selection.check(system.shape.antennas, system.shape.slices)
    judge = solver.method(fitting_stages.FullyDigital(), system)
    return solver, _with_dead_users(SelectedStates(method, settings.state_selection, judge), system)


def _with_dead_users(method: Method, system: System) -> Method:
    """The sum rate needs no help: a user without a channel adds nothing to it."""
    return method if is_sum_rate(system) else WithoutDeadUsers(method)


def _for_link(method: Method, solver: Solver, hybrid: HybridStage, system: System) -> Method:
    """`method`, for throughput if the link asks for that. A user's answer stays as it is."""
    if system.modem is None or not system.modem.link.design or solver.is_users_own:
        return method
    if isinstance(system.objective, EnergyEfficiency):
        raise InputError(
            "link=nr designs at full power, and objective=energy_efficiency at less: drop one of "
            "them, or only score the throughput with link.design=false."
        )
    if system.precoder_objective is not None:
        raise InputError(
            "link=nr designs for the throughputs alone, and would undo your PrecoderObjective: "
            "only score the throughput, with link.design=false."
        )
    return ForThroughput(method, system.modem, solver.two_stages(hybrid, system))


def _warn_of_unread(settings: MethodSettings, solver: Solver, hybrid: HybridStage) -> None:
    for name in settings.changed():
        is_option = settings.declared()[name].group == "solver"
        if is_option and not (solver.reads(name) or hybrid.reads(name)):
            readers = [
                key
                for key, kind in SOLVERS.items()
                if name in _options(kind) + _options(kind.default_hybrid)
            ]
            warn(
                f"solver.{name} has no effect with solver={solver.name}: "
                f"it is for solver={' or '.join(readers)}."
            )


def _options(stage: type) -> list[str]:
    """The settings that a kind of stage reads."""
    return [each.name for each in fields(stage)]
