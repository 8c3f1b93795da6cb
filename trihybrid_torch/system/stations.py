"""The options of `stations=`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels.station_rays import MAX_STATIONS
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.hybrid.analog import MOST_CHAINS

COOPERATIONS = ("none", "coordinated", "joint")
MOST_REPORTS = 100


@dataclass(frozen=True)
class Stations:
    """Several base stations, whose antennas follow each other on the axis N of h.

    Attributes:
        antennas: How many each station has. By default those of a `StationArrays` in `array`, or
            else there is one station.
        serving: Each user's station, from 0: a list, or [..., K] for each realisation of a batch.
            By default the one whose signal is strongest.
        cooperation: With "none", a station designs on its own users' channels and on the
            interference power that they report. With "coordinated", all design together on all
            channels. With "joint", a user's streams also leave from all stations.
        rf_chains: One number for each station, if they differ.
        reports: Without cooperation, how often the users report interference and the stations
            design again, by default twice. With 0, each designs as if it were alone.
        pilot_reuse: Stations whose numbers differ by a multiple of this use the same pilots, so 1
            means all. By default every user has pilots of its own.
    """

    antennas: Sequence[int] | None = None
    serving: Any = None
    cooperation: str = "coordinated"
    rf_chains: Sequence[int] | None = None
    reports: int | None = None
    pilot_reuse: int | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "cooperation": checks.choice("stations.cooperation", self.cooperation, COOPERATIONS)
        }
        for name, most in ("antennas", 2**31 - 1), ("rf_chains", MOST_CHAINS):
            if (given := getattr(self, name)) is not None:
                checked[name] = _one_for_each_station(f"stations.{name}", given, most)
        if self.reports is not None:
            checked["reports"] = checks.whole_number(
                "stations.reports", self.reports, 0, MOST_REPORTS
            )
            if checked["cooperation"] != "none":
                raise InputError("stations.reports is for stations.cooperation=none: drop it.")
        if self.pilot_reuse is not None:
            checked["pilot_reuse"] = checks.whole_number("stations.pilot_reuse", self.pilot_reuse)
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _one_for_each_station(name: str, given: Any, most: int) -> tuple[int, ...]:
    values = given.tolist() if isinstance(given, np.ndarray | Tensor) else given
    is_list = isinstance(values, Sequence) and not isinstance(values, str)
    if not is_list or not 0 < len(values) <= MAX_STATIONS:
        raise InputError(
            f"{name} is {given!r:.60}: give a list such as [16,16,8], with one number for each of "
            f"up to {MAX_STATIONS} stations."
        )
    return tuple(checks.whole_number(name, value, 1, most) for value in values)


def stations_of(given: Stations | Mapping[str, Any] | None) -> Stations | None:
    """The stations that a user gives as such, by some of their fields, or not at all."""
    if given is None or isinstance(given, Stations):
        return given
    values = checks.option_fields("stations", given, Stations)
    return Stations(**values) if values else None
