"""The best design that gives each target its floor on the EIRP."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NoReturn

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.climbing import Climbing, HybridDesign
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.fast import Fast
from trihybrid_torch.methods.method import Method
from trihybrid_torch.methods.own_objective import Ascended
from trihybrid_torch.methods.refining_stages import Refined
from trihybrid_torch.methods.solver import Solver
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import HybridStage, TwoStage
from trihybrid_torch.precoding.gradient.climb import Summit
from trihybrid_torch.precoding.gradient.landscape import Designs, Goal, Landscape
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork
from trihybrid_torch.precoding.objectives import EnergyEfficiency
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.reception import Cancelling
from trihybrid_torch.precoding.sensing.ascent import climb_above
from trihybrid_torch.precoding.sensing.floors import SAFETY, Floors
from trihybrid_torch.precoding.served import ServedStreams
from trihybrid_torch.precoding.tensors import TINY, complex_normal, norm
from trihybrid_torch.system.system import System

# At effort 1, the digital starts that mix the users' design with one for the targets alone.
MIXED_STARTS = 48
# Large designs have fewer local optima that matter. At effort 1, all starts of an ascent together
# have at most this many entries in F or F_RF, but there are at least this many starts.
START_ENTRIES, LEAST_STARTS = 2048, 3
# The amplitude of the noise on each row of such a start, in turn.
START_NOISES = (0.0, 0.3, 1.0)
# Balanced rates climb a minimum that is this many times as sharp as the objective's own.
BALANCING_POWER = 5
# A start with this share of every floor still meets them after it has been rounded.
SURELY_MET = 1 + 2 * SAFETY


class FloorError(InputError):
    """The hardware cannot give the targets their floors."""


def above_floors(method: Method, solver: Solver, hybrid: HybridStage, system: System) -> Method:
    """`method`, with the floors of the `system`'s targets if it has any."""
    if system.targets is None or system.targets.floors_dbm is None:
        return method
    if not isinstance(solver, Fast):
        raise solver.refusal("sensing.eirp_dbm")
    obstacles = {
        "a hybrid stage other than hybrid=refined or brief": not isinstance(hybrid, Refined),
        "objective=energy_efficiency": isinstance(system.objective, EnergyEfficiency),
        "a design for link=nr": system.modem is not None and system.modem.link.design,
    }
    for name, present in obstacles.items():
        if present:
            raise InputError(
                f"sensing.eirp_dbm does not go with {name}, which would not keep the floors: drop "
                "one of them. Without a floor, the targets' EIRP is still reported."
            )
    stages = TwoStage(solver, hybrid)
    return AboveFloors(method, stages, system.precoder_objective, solver.effort, None, system)


@dataclass(frozen=True, eq=False)
class AboveFloors(Ascended):
    """Keeps the inner design if it meets the floors, and otherwise climbs on from it above them."""

    system: System

    def _ascended(self, task: Task, design: Design, changes: Changes | None) -> Design:
        floors = self._floors(task)
        hybrid = task.normalised(design.f_rf @ design.f_bb), design.hybrid_weights
        if floors.are_met(*design.digital) and floors.are_met(*hybrid):
            return design
        return super()._ascended(task, design, changes)

    def _climbing(
        self, task: Task, design: Design, changes: Changes | None
    ) -> tuple[Climbing, ServedStreams]:
        plain, served = super()._climbing(task, design, changes)
        goal = plain.goal
        if goal is None and task.problem.objective.balanced:
            goal = _sharper_minimum(plain.task.problem)
        floors, levels, task = self._floors(task), self._floors_dbm, plain.task
        if self.objective is None:  # Separating the streams afterwards changes no EIRP.
            task = replace(task, receiver=Cancelling())
        floored = _FlooredClimbing(task, self.effort, goal, floors=floors, floors_dbm=levels)
        return floored, served

    @property
    def _floors_dbm(self) -> Tensor:
        targets = self.system.targets
        assert targets is not None and targets.floors_dbm is not None
        return targets.floors_dbm

    def _floors(self, task: Task) -> Floors:
        """The floors in the units of this task, with any patterns that it holds."""
        system = self.system
        assert system.targets is not None
        scale = task.amplitude.double()[:, None] / 10 ** (self._floors_dbm.view(-1, 1, 1, 1) / 20)
        h, coupling = system.targets.rows[:1] * scale, system.coupling
        ones = (1,) * h.shape[1]
        coupling = coupling and coupling.with_amplitude(task.amplitude)
        targets = Problem(h, system.antenna, ones, ones, system.power, coupling=coupling)
        if task.held_weights is not None:
            targets = targets.frozen(Precoder(h, task.held_weights).to(h).weights)
        return Floors(targets)


def _sharper_minimum(problem: Problem) -> Goal:
    """Balancing the rates afterwards would break the floors, so the ascent has to end at it."""
    user_weights = problem.users.weights**BALANCING_POWER

    def goal(user_rates: Tensor, f: Tensor, weights: Tensor) -> Tensor:
        unit = user_rates.detach().mean(-1).clamp_min(TINY)
        powers = (user_rates / unit[..., None]) ** BALANCING_POWER
        return unit * problem.objective.value(powers, user_weights) ** (1 / BALANCING_POWER)

    return goal


class _Unreached(Exception):
    """An ascent has found no design that meets the floors."""


@dataclass(frozen=True, eq=False)
class _FlooredClimbing(Climbing):
    """Ascents among the designs that meet the `floors`. If there are none, they are refused."""

    floors: Floors = field(kw_only=True)
    floors_dbm: Tensor = field(kw_only=True)

    def digital(self, starts: Sequence[Precoder], most_rounds: int | None = None) -> Outcome:
        for_users = starts[0].to(self._h)
        count = min(
            math.ceil(MIXED_STARTS * math.sqrt(self.effort)), self._most_starts(for_users.f)
        )
        noise = complex_normal((count, *for_users.f.shape[1:]), self.task.seed, for_users.f)
        weights = for_users.weights.expand(count, -1, -1)
        for_targets = self.floors.illuminating(Precoder(noise, weights))
        best = self.floors.shares(*for_targets).amin(-1).argmax()[None]
        strongest = Precoder(for_targets.f[best], for_targets.weights[best])
        if self.floors.shares(*strongest).min() < SURELY_MET:
            strongest = self._for_targets.digital([strongest]).precoder.to(self._h)
        if self.floors.shares(*strongest).min() < SURELY_MET:
            self._refuse(self._strongest_hybrid(strongest, []))
        return super().digital([*starts, strongest, *self._mixed(for_users, for_targets, noise)])

    def hybrid(self, digital: Precoder, known: Sequence[HybridDesign] = ()) -> HybridDesign:
        try:
            return super().hybrid(digital, known)
        except _Unreached:
            for_targets = self.floors.illuminating(digital.to(self._h))
            strongest = self._strongest_hybrid(for_targets, known)
        if self._least_share(strongest) < SURELY_MET:
            self._refuse(strongest)
        try:
            return super().hybrid(digital, [strongest])
        except _Unreached:
            return strongest

    @cached_property
    def _for_targets(self) -> Climbing:
        """The ascent that forgets the users, and raises the least of the targets' shares."""
        return Climbing(self.task, self.effort, self.floors.least_amplitude)

    def _networks(self, digital: Precoder) -> Tensor:
        networks = super()._networks(digital)
        return networks[: self._most_starts(networks)]

    def _landscape(self, analog: AnalogNetwork | None) -> Landscape:
        landscape = super()._landscape(analog)
        if analog is None or not analog.fully_connected:
            return landscape
        return replace(landscape, free_patterns=False)  # As the hybrid stage does without floors.

    def _most_starts(self, like: Tensor) -> int:
        return max(math.ceil(START_ENTRIES * self.effort / like[0].numel()), LEAST_STARTS)

    def _strongest_hybrid(self, digital: Precoder, known: Sequence[HybridDesign]) -> HybridDesign:
        f, weights = digital.to(self.task.problem.h)
        if exact := self.task.analog.exact_split(self.task.physical(f)):
            return exact, weights
        return self._for_targets.hybrid(digital, known)

    def _least_share(self, design: HybridDesign) -> float:
        (f_rf, f_bb), weights = design
        sent = Precoder(self.task.normalised(f_rf @ f_bb), weights).to(self._h)
        return float(self.floors.shares(*sent).min())

    def _refuse(self, strongest: HybridDesign) -> NoReturn:
        share = max(self._least_share(strongest), TINY) / SURELY_MET
        most = ((self.floors_dbm + 10 * math.log10(share)) * 100).floor() / 100
        raise FloorError(
            f"sensing.eirp_dbm={_levels(self.floors_dbm)} cannot be met. The most that was found "
            f"for this hardware is {_levels(most)} dBm, with nothing designed for the users. Lower "
            "the floor, or raise power_dbm."
        )

    def _mixed(self, for_users: Precoder, for_targets: Precoder, noise: Tensor) -> list[Precoder]:
        """Starts in which the targets get ever more of the power and of the antennas' patterns."""
        generator, starts = torch.Generator().manual_seed(self.task.seed), []
        noise = noise.flip(0) / norm(noise, -1).mean()
        for index, (f, weights) in enumerate(zip(*for_targets, strict=True)):
            share = (index + 0.5) / len(noise)
            theirs = (torch.rand(len(f), 1, generator=generator) < share).to(f.device)
            f = math.sqrt(1 - share) * for_users.f + math.sqrt(share) * f
            f = f + START_NOISES[index % len(START_NOISES)] * noise[index]
            if index % 2:  # Under floors, it may be best to serve fewer streams.
                f = f * torch.rand(f.shape[-1], generator=generator).square().to(f.device)
            f = self.task.problem.power.scaled(f)
            starts.append(Precoder(f, weights.where(theirs, for_users.weights)))
        return starts

    def _climb(
        self, landscape: Landscape, starts: list[Designs], most_rounds: int | None = None
    ) -> Summit:
        joined = Designs(*map(torch.cat, zip(*starts, strict=True)))
        summit = climb_above(landscape, self.floors, joined, self.task.seed, self.effort)
        if summit is None:
            raise _Unreached
        return summit


def _levels(levels_dbm: Tensor) -> str:
    """As a user would type them."""
    texts = [f"{level:g}" for level in levels_dbm.tolist()]
    return texts[0] if len(set(texts)) == 1 else f"[{','.join(texts)}]"
