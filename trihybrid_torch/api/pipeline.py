"""The one way from a channel to a solution, under `solve`, a `Plan` and a `Tracker`."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch.api.batches import in_parts
from trihybrid_torch.api.given import Given, Start
from trihybrid_torch.api.solutions import Scored, assembled, scored
from trihybrid_torch.api.sounding import sounded, warn_without_geometry
from trihybrid_torch.api.station_sounding import sounded_by_stations
from trihybrid_torch.declarations import refuse_unknown
from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.method import Method
from trihybrid_torch.methods.patterns import HeldPatterns
from trihybrid_torch.methods.settings import MethodSettings, prepare_method
from trihybrid_torch.methods.task import Task
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.precoding.tensors import constant_on_cpu
from trihybrid_torch.system import arrays
from trihybrid_torch.system.arrays import Channel
from trihybrid_torch.system.settings import DesignSettings, SystemSettings
from trihybrid_torch.system.station_system import StationSystem, describe_system
from trihybrid_torch.system.system import System
from trihybrid_torch.tracers import is_recording

SETTINGS = (SystemSettings, DesignSettings, MethodSettings)


class Settings(NamedTuple):
    """All the settings of `solve`, checked as far as they can be without a channel."""

    system: SystemSettings
    design: DesignSettings
    method: MethodSettings

    @classmethod
    def read(cls, function: str, keywords: Mapping[str, Any]) -> Self:
        """From the `keywords` that a user gave to this `function`."""
        refuse_unknown(function, keywords, *SETTINGS)
        return cls(
            SystemSettings.read(keywords),
            DesignSettings.read(keywords),
            MethodSettings.read(keywords),
        )


class Pipeline:
    """A system and its method, for channels like `h`. That and `ports` are from `stack_users`.

    Attributes:
        uses_kernels: Whether the compiled kernels may run. It is settled here, once.
    """

    def __init__(self, h: Tensor, ports: list[int] | None, settings: Settings) -> None:
        if is_recording() and not torch.compiler.is_dynamo_compiling():
            raise InputError(
                "A solver's steps depend on h, so a traced program would repeat this channel's. "
                "Trace a network of `trihybrid_torch.learning`, called with h."
            )
        self.system = describe_system(h, ports, settings.system, settings.design)
        self.solver, self.method = prepare_method(settings.method, self.system)
        if (pilots := self.system.knowledge.pilots) is not None:
            pilots = self.solver.pilots(pilots, self._empty_problem())
            self.system = replace(
                self.system, knowledge=replace(self.system.knowledge, pilots=pilots)
            )
        self.system.knowledge.warn_if_idle()
        warn_without_geometry(self.system)
        self.seed, self._selects = settings.method.seed, settings.method.state_selection is not None
        self.uses_kernels = self.system.device.type == "cpu" and compiled.applies()
        self._buffer: Tensor | None = None

    @property
    def backend(self) -> str:
        """What runs the solver's iterations: "numba" for the compiled kernels, or "torch"."""
        with compiled.allowed(self.uses_kernels):
            return self.method.backend(self._empty_problem())

    def _empty_problem(self) -> Problem:
        system = self.system
        no_channel = torch.empty(
            0, *system.shape.flat[1:], dtype=system.dtype, device=system.device
        )
        return system.normalised_problem(no_channel)

    def solve(
        self,
        h: Tensor,
        estimate: Channel | None,
        weights: ArrayLike | Tensor | None,
        start: Start | None,
        progress: Callable[[float], object] | None,
        began: float,
    ) -> Solution:
        """`solve` for a tensor of the right shape. The `seconds` count from the time `began`."""
        system = self.system
        flat = system.laid_flat(h)
        # A gradient needs h later, when the buffer may hold another.
        may_need_gradient = self.method.runs_user_code or weights is not None or start is not None
        truth = system.checked_problem(flat, None if may_need_gradient else self._buffer_for(flat))
        known = flat if estimate is None else system.laid_flat(arrays.shaped_like(h, estimate))
        known = system.knowledge.seen(known, self.seed)
        seen = truth if known is flat else system.problem(known)
        given = Given.read(system, seen, start, weights)

        def solve_part(part: slice) -> Scored:
            actual = self.task(system, truth, part, given)
            believed = actual if seen is truth else self.task(system, seen, part, given)
            believed = self.robust_task(system, believed, part)
            with compiled.allowed(self.uses_kernels):
                design = self.method_for(given, part).design(believed)
                return scored(system, actual, design, designed_on_it=believed is actual)

        def sound_and_solve(part: slice) -> Scored:
            assert pilots is not None
            actual, method = self.task(system, truth, part, given), self.method_for(given, part)
            held = None if given.weights is None else given.weights[part.start]
            with compiled.allowed(self.uses_kernels):
                channels = flat[part.start], known[part.start]
                if isinstance(system, StationSystem):
                    believed, figures = sounded_by_stations(system, pilots, actual, *channels, held)
                else:
                    believed, figures = sounded(
                        system, pilots, actual, *channels, method.design, held
                    )
                design = method.design(believed)
                design = replace(design, figures={**design.figures, **figures})
                result = scored(system, actual, design, designed_on_it=False)
            result.figures["rate_net"] = pilots.net(result.figures["rate"], figures["pilots_used"])
            return result

        parts: list[Scored] = []
        work, stretches, pilots = solve_part, system.like_realisations(), system.knowledge.pilots
        threaded = self.uses_kernels and not self.method.runs_user_code
        threaded = threaded and constant_on_cpu(truth.h, *given.tensors)
        if pilots is not None:  # Estimates are mostly Python, which threads do not speed up.
            work, threaded = sound_and_solve, False
            stretches = [slice(index, index + 1) for index in range(len(flat))]
        with closing(in_parts(work, truth.h, stretches, threaded)) as solved:
            for part in solved:
                parts.append(part)
                if progress:
                    progress(sum(len(each.design.f) for each in parts) / len(truth.h))
        with compiled.allowed(self.uses_kernels):
            backend = self.method_for(given, slice(None)).backend(seen)
        culprit = f"solver={self.solver.name}" if given.weights is None else "The design"
        bounded = self.solver.reports_bound(system)
        return assembled(
            system, truth, parts, self.method.runs_user_code, culprit, bounded, backend, began
        )

    def task(
        self, system: System, problem: Problem, part: slice, given: Given, tracking: bool = False
    ) -> Task:
        """The task for a `part` of the batch, which lies within `system.like_realisations()`."""
        problem, amplitude = system.part(problem, part)
        array = system.settings.array
        return Task(
            problem=problem,
            amplitude=amplitude,
            analog=system.analog,
            receiver=system.receiver,
            seed=self.seed,
            first=part.start,
            positions=None if array is None else array.positions,
            start=given.start_of(part),
            tracking=tracking,
        )

    def robust_task(self, system: System, task: Task, part: slice) -> Task:
        """The `task` on the channel that a robust design believes in, or else as it is."""
        problem, error_level = system.knowledge.believed(task.problem, part, task.amplitude)
        return task if problem is task.problem else task.allowing_for(problem, error_level)

    def method_for(self, given: Given, part: slice) -> Method:
        """The method, which holds any patterns that are `given` for this `part` of the batch."""
        if given.weights is None:
            return self.method
        if self._selects:
            raise InputError("weights and state_selection both choose the states: give only one.")
        return HeldPatterns(self.method, given.weights[part])

    def _buffer_for(self, h: Tensor) -> Tensor | None:
        """Where the normalised `h` goes, unless a gradient has to pass through it."""
        if not constant_on_cpu(h):
            return None
        if self._buffer is None:
            self._buffer = torch.empty_like(h)
        return self._buffer
