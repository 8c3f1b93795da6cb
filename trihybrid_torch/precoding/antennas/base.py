"""What the solvers ask of an antenna, and the answers that follow from its projection alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from trihybrid_torch.patterns import Pattern
from trihybrid_torch.precoding.compiled_forms import CompiledPart
from trihybrid_torch.precoding.tensors import TINY, energy, norm

# From filtered channels [B, D, X] and the residual, the best row for each, [B, X, D], and the
# change [B, X] that it makes to the cost.
BestRows = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# From how well patterns fit each user, [B, K, X], and the users' energies, [B, K, 1], a user's say
# in all antennas' first patterns and in its own antennas', [B, K, X, 2].
Preferences = Callable[[Tensor, Tensor], Tensor]

# A step this many times as long as the weights ends at the edge of any set of about their size.
_FAR = 1e3
_POWER_STEPS = 8


def combine(gains: Tensor, weights: Tensor) -> Tensor:
    """g w, as [..., D, 1]."""
    return gains @ weights[..., None].to(gains.dtype)


def no_preferences(fit: Tensor, energies: Tensor) -> Tensor:
    """The `Preferences` of the classical solvers."""
    return fit.new_zeros(*fit.shape, 2)


class Antenna(CompiledPart, ABC):
    """A bounded set of allowed weights [S]. A subclass needs only `nearest`.

    The other methods take projected gradient steps; override one where a better step is known.

    Attributes:
        has_slices: Whether h has a last axis S, with one slice for each weight.
        slice_name: What those slices are, in the plural.
        own_settings: The settings of `solve` that `from_settings` takes.
        one_element: Whether each source drives one element, as the model of coupling assumes.
        slice_patterns: A class or function that makes the patterns which the weights multiply.
            Its parameters are settings of the antenna on the command line. None takes the states
            of the setting `patterns`.
        one_pattern: Whether each element has the setting `fixed_pattern` in their place.
        on_waveguides: Whether the slices are consecutive elements along `channels.Waveguides`.
        legend_name: What the legends of figures call it.
        complex_weights: Whether the weights are complex.
        discrete: Whether they are a finite set, in which a search must settle before it converges.
        steers: Whether they point the beam of many elements, which takes a wider search.
        gradient_steps: Steps on each antenna's weights in a sweep of `solver=paper`.

    Example:
        >>> from trihybrid_torch import solve
        >>> class Signs(Antenna):
        ...     def nearest(self, direction):
        ...         return torch.ones_like(direction).copysign(direction)
        >>> h = torch.randn(2, 1, 8, 3, dtype=torch.complex64)
        >>> solve(h, antenna=Signs(), solver="zf", noise_dbm=0).weights.abs().unique()
        tensor([1.])
    """

    has_slices: ClassVar[bool] = True
    slice_name: ClassVar[str] = "states"
    own_settings: ClassVar[tuple[str, ...]] = ()
    one_element: ClassVar[bool] = True
    slice_patterns: ClassVar[Callable[..., Pattern] | None] = None
    one_pattern: ClassVar[bool] = False
    on_waveguides: ClassVar[bool] = False
    legend_name: ClassVar[str] = "Own antenna"
    complex_weights: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    steers: ClassVar[bool] = False
    gradient_steps: int = 10

    @abstractmethod
    def nearest(self, direction: Tensor) -> Tensor:
        """The allowed weights closest to `direction` [..., S]."""

    @classmethod
    def from_settings(cls, **settings: Any) -> "Antenna":
        """The antenna for these `settings`, which are the values of its `own_settings`."""
        return cls(**settings)

    def check_slices(self, count: int) -> None:
        """Raise `InputError` if this antenna cannot have `count` weights."""

    @property
    def name(self) -> str:
        """What messages and checkpoints call it."""
        return type(self).__name__

    @property
    def switched(self) -> bool:
        """Whether the weights are one-hot, and `solver=fast` may try all in place of `respond`."""
        return False

    def exact(self, weights: Tensor) -> Tensor:
        """Allowed `weights` [..., S] with their rounding errors removed."""
        return self.nearest(weights)

    def violation(self, weights: Tensor) -> Tensor:
        """How far `weights` [..., S] are from being allowed, relative to their size, [...]."""
        allowed = self.exact(self.cast(weights))
        return norm(weights - allowed, -1) / norm(allowed, -1).clamp_min(1)

    def cast(self, x: Tensor) -> Tensor:
        """`x` as complex or real, like the weights."""
        return x.to(x.dtype.to_complex()) if self.complex_weights else x.real

    def move(self, weights: Tensor, step: Tensor) -> Tensor:
        """The allowed weights closest to `weights` + `step`."""
        return self.nearest(weights + step)

    def first_weights(self, h: Tensor, preferences: Preferences = no_preferences) -> Tensor:
        """A pattern for the antennas dealt to each user, [B, K, S].

        Args:
            h: Each user's channel, [B, K, X, S], where X runs over all pairs of antennas.
            preferences: Each user's say in the patterns. With none all are one, which raises the
                geometric mean of the users' energies.
        """
        weights = self.nearest(self.cast(torch.ones_like(h[:, :1, 0])))
        for _ in range(_POWER_STEPS):
            scale = norm(combine(h, weights), -2).clamp_min(TINY)[..., None]
            weights = self.respond((h / scale).flatten(1, 2)[:, None], weights)
        return weights.expand(-1, h.shape[1], -1)

    def stand_in(self, weights: Tensor) -> Tensor | None:
        """The fixed pattern whose precoder the paper's algorithms start from, since h holds none.

        `weights` are the first ones. None means that no such stage is needed.
        """
        return weights

    def respond(self, values: Tensor, weights: Tensor) -> Tensor:
        """Allowed weights w [..., S] that raise ‖z w‖.

        Args:
            values: Z, the value of each slice to each stream, [..., D, S].
            weights: The present ones, [..., S].
        """
        slope = self.cast(values.mH @ combine(values, weights))[..., 0]
        length = _FAR * norm(weights, -1).clamp_min(1)[..., None]
        return self.move(weights, slope / norm(slope, -1).clamp_min(TINY)[..., None] * length)

    def step(
        self, gains: Tensor, residual: Tensor, weights: Tensor, best_rows: BestRows
    ) -> tuple[Tensor, Tensor]:
        """One antenna's row f [B, D] and weights w [B, S] in the WMMSE sweep (Algorithm 2).

        They lower ‖R − (g w) f‖². No step of this size can raise that cost.

        Args:
            gains: G, the antenna's filtered channel, [B, D, S].
            residual: R, what the other antennas leave, [B, D, D].
            weights: The present ones, [B, S].
            best_rows: From X filtered channels [B, D, X] and R to the best row for each, [B, X, D],
                and the change that it makes to the cost, [B, X].
        """
        row = best_rows(combine(gains, weights), residual)[0]
        power, goal = energy(row, -1), residual @ row.mH
        curvature = (power * energy(self.movable(gains), (-2, -1))[:, None]).clamp_min(TINY)
        for _ in range(self.gradient_steps):
            slope = self.cast(gains.mH @ (power[..., None] * combine(gains, weights) - goal))
            weights = self.move(weights, -slope[..., 0] / curvature)
        return row[:, 0], weights

    def movable(self, x: Tensor) -> Tensor:
        """The entries of `x` [..., S] whose weights are not constant."""
        return x

    def tangent(self, weights: Tensor, slope: Tensor) -> Tensor:
        """`slope` without the part that no allowed move from `weights` can follow, if known."""
        return slope

    def overshoot(self, new: Tensor, old: Tensor, step: Tensor) -> Tensor:
        """Allowed weights beyond `new`, by `step` times the way from `old`."""
        return self.move(new, step * (new - old))

    def trainable(self, score: Callable[[Tensor], Tensor] | None = None) -> "Antenna":
        """This antenna with a gradient through its discrete choices, which `score` may rank."""
        return self
