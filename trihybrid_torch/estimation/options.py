"""The settings of `pilots=`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation.estimators import find_estimator
from trihybrid_torch.estimation.observation import Estimator
from trihybrid_torch.estimation.strategies import STRATEGIES, SoundingStrategy

MOST_SYMBOLS = 100_000


@dataclass(frozen=True)
class Pilots:
    """How the station learns the channel: from uplink pilots, through its own hardware.

    Attributes:
        symbols: The symbols that sounding may take. One sounding takes one for each antenna of
            all users.
        power_dbm: Each user's total power, which its antennas share.
        coherence_symbols: The symbols for which a channel lasts, pilots included. With None it
            lasts for ever, so the pilots cost no rate.
        estimator: "paths", the baselines "lmmse", "omp" and "least_squares", a `Genie`, or your
            own function from an `Observation` to h.
        sounding: "adaptive", "random", or your own function from a `SoundingRound` to the next
            `Soundings`.
    """

    symbols: int
    power_dbm: float = 23.0
    coherence_symbols: int | None = None
    estimator: str | Estimator = "paths"
    sounding: str | SoundingStrategy = "adaptive"

    def __post_init__(self) -> None:
        symbols = checks.whole_number("pilots.symbols", self.symbols, 0, MOST_SYMBOLS)
        object.__setattr__(self, "symbols", symbols)
        checks.number("pilots.power_dbm", self.power_dbm, -200, 200)
        if self.coherence_symbols is not None:
            checks.whole_number("pilots.coherence_symbols", self.coherence_symbols)
            if self.coherence_symbols < symbols:
                raise InputError(
                    f"pilots.symbols={symbols} outlast the channel, which has "
                    f"pilots.coherence_symbols={self.coherence_symbols}. Give fewer symbols."
                )
        find_estimator(self.estimator, "pilots.estimator")
        self.strategy()

    def strategy(self) -> SoundingStrategy:
        """The `sounding` as a function."""
        if callable(self.sounding):
            return self.sounding
        return STRATEGIES[checks.choice("pilots.sounding", self.sounding, STRATEGIES)]

    def soundings(self, user_antennas: int) -> int:
        """How many soundings fit, if all users together have this many `user_antennas`."""
        if self.symbols < user_antennas:
            raise InputError(
                f"pilots.symbols={self.symbols} is too few for one sounding, which takes a symbol "
                f"for each antenna of the users. Give at least {user_antennas}."
            )
        return self.symbols // user_antennas

    def noise_variance(self, noise_mw: Tensor, ports: Tensor) -> Tensor:
        """The variance of z [K], for the users' `noise_mw` σ² [K] and their `ports` [K] antennas.

        Each antenna sends its share of the user's power in each symbol of a sounding. For K equal
        users that gives σ² / (K P).
        """
        return noise_mw * ports / (ports.sum() * 10 ** (self.power_dbm / 10))

    def net(self, rate: Tensor, symbols_used: Tensor) -> Tensor:
        """`rate` over all of a coherence interval, of which `symbols_used` carry no data."""
        if self.coherence_symbols is None:
            return rate
        return rate * (1 - symbols_used.to(rate) / self.coherence_symbols)


def pilots_of(given: Pilots | Mapping[str, Any] | None) -> Pilots | None:
    """The pilots that a user gives as such, by their fields, or not at all."""
    if given is None or isinstance(given, Pilots):
        return given
    values = checks.option_fields("pilots", given, Pilots)
    if not values:
        return None
    if "symbols" not in values:
        raise InputError(
            f"pilots.{next(iter(values))} is set, but not pilots.symbols, without which h is "
            "known. Add, for example, pilots.symbols=60."
        )
    return Pilots(**values)
