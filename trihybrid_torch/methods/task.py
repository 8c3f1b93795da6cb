"""What a method is given."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from torch import Tensor

from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.reception import Receiver


@dataclass(frozen=True, eq=False)
class Task:
    """Some realisations to design for, which have the same power limits and users' weights.

    Attributes:
        problem: The channel that the station believes in, normalised.
        amplitude: √P_n in √mW, [N]. It turns a precoder of the `problem` into a physical one.
        analog: The RF chains and phase shifters.
        receiver: How the users separate their own streams.
        seed: Fixes all random choices.
        first: The place of the first realisation in the user's batch.
        positions: Of the antennas, [N, 3] in wavelengths, if they are known.
        start: A precoder to go on from, in place of any search.
        held_weights: The patterns [B, N, S] that an outer method has made part of the channel.
        error_level: The CSI error η that a robust design has allowed for.
        tracking: Whether the design is to keep what `Method.follow` needs.
        for_sounding: Whether only pilots will pass through the design, and no data.
        known_rates: An F_BB with the users' rates under it, if a method has worked those out.
    """

    problem: Problem
    amplitude: Tensor
    analog: AnalogNetwork
    receiver: Receiver
    seed: int
    first: int = 0
    positions: Tensor | None = None
    start: Precoder | None = None
    held_weights: Tensor | None = None
    error_level: float = 0.0
    tracking: bool = False
    for_sounding: bool = False
    known_rates: list[tuple[Tensor, Tensor]] = field(default_factory=list, init=False, repr=False)
    _fixed: list[tuple[Tensor, Problem]] = field(default_factory=list, init=False, repr=False)

    @property
    def most_streams(self) -> int:
        """How many streams can be served at once."""
        return min(len(self.amplitude), self.analog.chains)

    def physical(self, f: Tensor) -> Tensor:
        """A precoder [..., N, D] of the `problem`, in √mW."""
        return f * self.amplitude[:, None]

    def normalised(self, f: Tensor) -> Tensor:
        """The inverse of `physical`."""
        return f / self.amplitude[:, None]

    def on(self, problem: Problem, start: Precoder | None = None) -> Self:
        """The same station's task for another problem."""
        return replace(self, problem=problem, start=start)

    def allowing_for(self, problem: Problem, error_level: float) -> Self:
        """This task on the `problem` that a robust design makes of its channel."""
        return replace(self, problem=problem, error_level=error_level)

    def one_by_one(self) -> Iterator[Self]:
        """The task of each realisation alone, without a start."""
        for index in range(len(self.problem.h)):
            yield replace(self.part(slice(index, index + 1)), start=None)

    def part(self, part: slice) -> Self:
        """The task of some consecutive realisations."""
        problem = self.problem.cells(part)
        if problem is self.problem:
            return self
        return replace(
            self,
            problem=problem,
            first=self.first + part.start,
            start=self.start and Precoder(self.start.f[part], self.start.weights[part]),
            held_weights=None if self.held_weights is None else self.held_weights[part],
        )

    def fixed(self, weights: Tensor) -> Problem:
        """`problem.frozen(weights)`, which several stages ask for and is worked out once."""
        if self.problem.h.requires_grad or weights.requires_grad:
            return self.problem.frozen(weights)
        if not self._fixed or self._fixed[0][0] is not weights:
            self._fixed[:] = [(weights, self.problem.frozen(weights))]
        return self._fixed[0][1]

    def with_patterns(self, weights: Tensor, f: Tensor | None = None) -> Self:
        """The task that is left when these patterns are held, from the precoder `f` if any."""
        fixed = self.fixed(weights)
        start = None if f is None else Precoder(f, fixed.common_weights())
        held = weights if self.problem.has_choices else self.held_weights
        return replace(self, problem=fixed, start=start, held_weights=held)


class Changes(NamedTuple):
    """What an update of a design may change, beside the baseband precoder.

    Attributes:
        patterns: The antennas' patterns. If so, the phases may change too.
        phases: The phase shifters.
        turn: Counts the updates of the patterns, so that each can attend to other antennas.
    """

    patterns: bool
    phases: bool
    turn: int = 0
