"""What a user may give beside the channel: a precoder to start from, and patterns to hold."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.files.arrays import read_arrays
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.system.system import System

Start = str | Path | Mapping[str, Any] | Solution


class Given(NamedTuple):
    """The `start` and the `weights` of `solve`, for the flat batch and in a `Problem`'s units."""

    start: Precoder | None = None
    weights: Tensor | None = None

    @classmethod
    def read(cls, system: System, problem: Problem, start: Start | None, weights: Any) -> Self:
        """Check the user's values against the `system`."""
        if weights is not None and not problem.has_choices:
            raise InputError(
                f"weights do not go with antenna={system.antenna.name}: leave them out."
            )
        return cls(
            None if start is None else _warm_start(system, problem, start),
            None if weights is None else _weights("weights", system, problem, weights),
        )

    @property
    def tensors(self) -> list[Tensor]:
        """All that are present."""
        return [x for x in (*(self.start or ()), self.weights) if x is not None]

    def start_of(self, part: slice) -> Precoder | None:
        """The start for a `part` of the batch."""
        return self.start and Precoder(self.start.f[part], self.start.weights[part])


def _warm_start(system: System, problem: Problem, start: Start) -> Precoder:
    """A user's start, normalised, and moved to the nearest feasible point if it is not one."""
    source, given = "start", start
    if isinstance(start, str | Path):
        source, given = f"start={start}", read_arrays(start)
    if isinstance(start, Solution):
        given = {"f_digital": start.f_digital, "weights_digital": start.weights_digital}
    if not isinstance(given, Mapping) or "f_digital" not in given:
        raise InputError(f"{source} has no f_digital: give the solution of an earlier run.")
    sizes = system.shape.antennas, sum(system.streams)
    f = system.shape.flattened_precoder("start's f_digital", given["f_digital"], *sizes)
    if not f.flatten(1).any(-1).all():
        raise InputError("start's f_digital is all zero, and no iteration leaves that: drop start.")
    f = problem.power.projected(f.to(problem.h) / system.amplitude[..., None])
    weights = given.get("weights_digital", given.get("weights"))
    if weights is None or not problem.has_choices:
        return Precoder(f, problem.common_weights())
    return Precoder(
        f, problem.antenna.nearest(_weights("start's weights", system, problem, weights))
    )


def _weights(name: str, system: System, problem: Problem, given: Any) -> Tensor:
    """A user's pattern weights as [B, N, S], real or complex like the antenna's."""
    shape, antenna = system.shape, problem.antenna
    weights = shape.flattened(name, given, shape.antennas, shape.slices).to(problem.h)
    if not antenna.complex_weights and weights.imag.any():
        raise InputError(
            f"{name} are complex, and those of antenna={antenna.name} are real: give real ones, "
            "or leave them out."
        )
    return antenna.cast(weights).contiguous()
