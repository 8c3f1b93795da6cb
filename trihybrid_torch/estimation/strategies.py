"""Which soundings to make: random ones, and then ones through the design so far."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation.observation import Estimate
from trihybrid_torch.estimation.soundings import Soundings
from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.precoding.antennas import Antenna
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork

# Settings that are this close to allowed ones count as allowed.
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """The hardware through which a station hears pilots.

    Attributes:
        antenna: Which pattern weights are allowed.
        analog: Which phase shifters are allowed, and the number R of RF chains.
        antennas, states: N and S.
        array: The patterns and positions, if they are known.
        coupled: Whether the elements are coupled, as in `coupling="passive"`.
        held_weights: The patterns [N, S], if they may not change.
    """

    antenna: Antenna
    analog: AnalogNetwork
    antennas: int
    states: int
    array: AntennaArray | None = None
    coupled: bool = False
    held_weights: Tensor | None = None

    def random(self, count: int, generator: torch.Generator | None = None) -> Soundings:
        """`count` soundings with allowed phases and patterns from `generator`, on the CPU."""

        def normal(width: int) -> Tensor:
            shape = (count, self.antennas, width)
            return torch.randn(shape, dtype=torch.complex128, generator=generator, device="cpu")

        combiners = self.analog.built(normal(self.analog.chains))
        weights = self.antenna.nearest(self.antenna.cast(normal(self.states)))
        if self.held_weights is not None:
            weights = self.held_weights.detach().cpu().expand(count, -1, -1)
        elif self.array is None:
            # Nothing carries over to other patterns then, so each is held until all of it is seen.
            held = -(-self.antennas // self.analog.chains)
            weights = weights[torch.arange(count, device="cpu") // held]
        return Soundings(combiners, weights)

    def nearest(self, combiners: Tensor, weights: Tensor) -> Soundings:
        """The allowed soundings closest to these `combiners` [T, N, R] and `weights` [T, N, S]."""
        weights = self.antenna.cast(weights.detach())
        if self.held_weights is None:
            weights = self.antenna.exact(weights)
        return Soundings(self.analog.built(combiners.detach()), weights)

    def check(self, soundings: Soundings) -> None:
        """Refuse `soundings` that this hardware cannot make."""
        combiners, weights = soundings
        shapes = [(self.antennas, self.analog.chains), (self.antennas, self.states)]
        if [x.shape[1:] for x in soundings] != shapes or not 0 < len(combiners) == len(weights):
            raise InputError(
                f"pilots.sounding gave combiners {list(combiners.shape)} and weights "
                f"{list(weights.shape)}. Give [T, {self.antennas}, {self.analog.chains}] and "
                f"[T, {self.antennas}, {self.states}], for T of 1 or more."
            )
        if not self.analog.violation(combiners.to(torch.complex128)).max() <= _TOLERANCE:
            raise InputError(
                "pilots.sounding gave combiners that the phase shifters cannot make. Each entry "
                f"has the modulus 1/√{self.antennas}, and follows analog and phase_bits: "
                "`front_end.nearest` gives the closest such ones."
            )
        if self.held_weights is not None:
            if not (weights - self.held_weights).abs().max() <= _TOLERANCE:
                raise InputError(
                    "pilots.sounding changes the patterns, which weights= holds: give those, from "
                    "`front_end.held_weights`."
                )
        elif not self.antenna.violation(weights).max() <= _TOLERANCE:
            raise InputError(
                f"pilots.sounding gave weights that antenna={self.antenna.name} cannot take: "
                "`front_end.nearest` gives the closest ones that it can."
            )


@dataclass(frozen=True, eq=False)
class SoundingRound:
    """What a station knows when it chooses its next soundings.

    Attributes:
        front_end: Its hardware.
        made, left: How many soundings have been made, and how many may still be.
        random: Gives this many random soundings, which follow from the seed.
        estimate: Gives the estimate from the soundings so far.
        design: Gives the phases and patterns of the precoder for an estimate, as one sounding.
    """

    front_end: FrontEnd
    made: int
    left: int
    random: Callable[[int], Soundings]
    estimate: Callable[[], Estimate]
    design: Callable[[Estimate], Soundings]


class SoundingStrategy(Protocol):
    """A choice of soundings: any function or object that can be called like this."""

    def __call__(self, now: SoundingRound, /) -> Soundings | None:
        """The next soundings, from 1 to `now.left` of them, or None to make no more."""


def random_soundings(now: SoundingRound) -> Soundings:
    """All soundings with random phases and patterns."""
    return now.random(now.left)


@dataclass(frozen=True)
class Adaptive:
    """Random soundings first, and then ones through the design for the estimate so far.

    Those have the array's gain, and measure just the beams and nulls on which the rate depends.
    Each new design shows what the last one missed, so short rounds beat long ones.

    Attributes:
        rounds: At most this many designs are sounded. They and the random soundings share the
            symbols evenly. Each costs one estimate and one design.
    """

    rounds: int = 4

    def __post_init__(self) -> None:
        checks.whole_number("rounds", self.rounds, 0, 1000)

    def __call__(self, now: SoundingRound) -> Soundings:
        total = now.made + now.left
        rounds = min(self.rounds, total - 1)
        length = total // (rounds + 1)
        if not now.made:
            return now.random(total - rounds * length)
        return Soundings(*(x.expand(length, -1, -1) for x in now.design(now.estimate())))


def repeated(soundings: Soundings, count: int) -> Soundings:
    """`count` soundings, in which each of the given ones is a run of about equal length."""
    index = torch.arange(count, device=soundings.weights.device) * len(soundings.weights) // count
    return Soundings(*(x[index] for x in soundings))


STRATEGIES: dict[str, SoundingStrategy] = {"adaptive": Adaptive(), "random": random_soundings}
