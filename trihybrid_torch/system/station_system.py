"""`StationSystem`: a `System` of several base stations."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.station_arrays import StationArrays
from trihybrid_torch.precoding import inputs
from trihybrid_torch.precoding.cluster import Cluster, PerStation, owners
from trihybrid_torch.precoding.coupling import Reactive
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid, analog_network
from trihybrid_torch.precoding.power import PerAntenna, Total
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.stations.network import BlockDiagonal
from trihybrid_torch.precoding.tensors import TINY, energy, norm
from trihybrid_torch.system.levels import levels, of_realisations
from trihybrid_torch.system.settings import DesignSettings, SystemSettings
from trihybrid_torch.system.stations import Stations
from trihybrid_torch.system.system import System


@dataclass(frozen=True, eq=False)
class StationSystem(System):
    """Its problems have a `cluster`, and its analog network is block diagonal.

    Attributes:
        options: As they were given.
        station_antennas: How many each of the T stations has.
        serving: Each user's station, [1 or B, K].
    """

    options: Stations
    station_antennas: tuple[int, ...]
    serving: NDArray[np.int64]

    @property
    def station_count(self) -> int:
        return len(self.station_antennas)

    @cached_property
    def clusters(self) -> list[Cluster]:
        """One for each row of `serving`."""
        joint = self.options.cooperation == "joint"
        return [Cluster(self.station_antennas, tuple(row), joint) for row in self.serving.tolist()]

    @cached_property
    def loads(self) -> list[int]:
        """The most streams that each station has in any realisation."""
        streams = inputs.user_streams(self.streams, list(self.shape.ports))
        return np.max([cluster.loads(streams) for cluster in self.clusters], 0).tolist()

    @cached_property
    def analog(self) -> BlockDiagonal:
        settings = self.settings
        alike: list[int | None] = [settings.rf_chains] * self.station_count
        chains: Sequence[int | None] = self.options.rf_chains or alike
        networks = [
            analog_network(settings.analog, own, settings.phase_bits, antennas, load)
            for own, antennas, load in zip(chains, self.station_antennas, self.loads, strict=True)
        ]
        return BlockDiagonal.of(networks, self.station_antennas)

    @property
    def crowded(self) -> bool:
        capacities = self.analog.capacities
        if self.options.cooperation == "joint":
            return sum(self.streams) > sum(capacities)
        return any(load > most for load, most in zip(self.loads, capacities, strict=True))

    def with_one_network(self) -> System:
        """A system of one station with the same kind of analog network, for a stage's checks."""
        whole = {each.name: getattr(self, each.name) for each in fields(System)}
        return System(**whole)

    def with_idle_chains(self, hybrid: Hybrid) -> Hybrid:
        return hybrid

    def normalised_problem(self, h: Tensor) -> Problem:
        return replace(super().normalised_problem(h), cluster=self.clusters[0])

    def like_realisations(self) -> list[slice]:
        """The batch, also cut wherever a user's station changes."""
        changes = np.flatnonzero((self.serving[1:] != self.serving[:-1]).any(-1)) + 1
        ends = {part.stop for part in super().like_realisations()} | set(changes.tolist())
        return [slice(*pair) for pair in pairwise([0, *sorted(ends)])]

    def part(self, problem: Problem, part: slice) -> tuple[Problem, Tensor]:
        problem, amplitude = super().part(problem, part)
        return replace(problem, cluster=of_realisations(self.clusters, part)[0]), amplitude

    def station_figures(self, user_rates: Tensor, sent: Tensor) -> dict[str, Tensor]:
        """By their names in results, for `user_rates` [B, K] and a precoder [B, N, C D] in √mW."""
        serving = self._serving_of_all(user_rates.device)
        antennas = list(self.station_antennas)
        station_rates = user_rates.new_zeros(len(serving), self.station_count)
        return {
            "serving": serving,
            "station_antennas": serving.new_tensor(antennas).expand(len(serving), -1),
            "station_rates": station_rates.scatter_add(-1, serving, user_rates),
            "station_power_mw": _station_sums(energy(sent, -1), self.station_antennas),
        }

    def stray_share(self, sent: Tensor) -> Tensor | None:
        """The share [B] of a precoder's amplitude that other stations than a user's own send.

        It is None under joint transmission, which allows that.
        """
        if self.options.cooperation == "joint":
            return None
        powers = self._link_powers(sent)
        own = powers.gather(-1, self._serving_of_all(sent.device)[..., None])
        stray = powers.scatter(-1, self._serving_of_all(sent.device)[..., None], 0)
        return (stray.sum((-2, -1)) / (stray.sum((-2, -1)) + own.sum((-2, -1)) + TINY)).sqrt()

    def suiting(self, sent: Tensor) -> "StationSystem":
        """Unless the users' stations were given, with those that send them most of a precoder."""
        if self.options.serving is not None or self.options.cooperation == "joint":
            return self
        most, station = self._link_powers(sent.detach()).max(-1)
        serving = station.where(most > 0, self._serving_of_all(sent.device))
        return replace(self, serving=serving.numpy(force=True))

    def analog_violation(self, f_rf: Tensor) -> Tensor:
        """How far `f_rf` [B, N, N_RF] is from the stations' networks, [B].

        Unless their RF chains are given, each has the columns that are mostly on its antennas.
        """
        chains = self.options.rf_chains
        strengths = _station_sums(f_rf.abs().square().sum(0).T, self.station_antennas)
        found = strengths.argmax(-1).bincount(minlength=self.station_count).tolist()
        if chains is None and self.settings.rf_chains is not None:
            chains = [self.settings.rf_chains] * self.station_count
        if min(found) == 0:
            return torch.ones_like(f_rf.real[:, 0, 0])
        networks = [
            analog_network(self.settings.analog, count, self.settings.phase_bits, antennas, count)
            for count, antennas in zip(found, self.station_antennas, strict=True)
        ]
        excess = max(count / most - 1 for count, most in zip(found, chains or found, strict=True))
        return BlockDiagonal.of(networks, self.station_antennas).violation(f_rf).clamp_min(excess)

    def _serving_of_all(self, device: torch.device) -> Tensor:
        return torch.from_numpy(self.serving).to(device).expand(self.shape.realisations, -1)

    def _link_powers(self, sent: Tensor) -> Tensor:
        """What each station sends to each user under a precoder [B, N, C D], as [B, K, T]."""
        by_stream = energy(sent.unflatten(-1, (self.shape.subcarriers, -1)), -2)
        by_user = _station_sums(by_stream, self.streams)
        return _station_sums(by_user.mT, self.station_antennas)


def describe_system(
    h: Tensor, ports: list[int] | None, settings: SystemSettings, design: DesignSettings
) -> System:
    """`System.describe`, or a `StationSystem` if there are several stations."""
    options, array = settings.stations, settings.array
    if options is None and not isinstance(array, StationArrays):
        return System.describe(h, ports, settings, design)
    if settings.sensing is not None:
        raise InputError("sensing does not go with several stations: drop one of them.")
    options = options or Stations()
    if isinstance(array, StationArrays):
        options = replace(options, antennas=options.antennas or array.antennas)
    if options.antennas is None:
        raise InputError(
            "stations.antennas is missing, so there is one station, with nobody to cooperate "
            "with. Say how the antennas divide, as in stations.antennas=[16,16], or drop stations."
        )
    antennas = tuple(options.antennas)
    _check_hardware(settings, design, options, antennas)

    # One system for all antennas, in which each antenna has its share of a station's total.
    has_budgets = type(settings.power_limit) is Total
    alone = replace(settings, stations=None, power_limit=PerAntenna())
    whole = System.describe(h, ports, replace(alone, power_dbm=0) if has_budgets else alone, design)
    if sum(antennas) != whole.shape.antennas:
        raise InputError(
            f"stations.antennas add up to {sum(antennas)}, and h has {whole.shape.antennas} "
            "antennas on its axis N: give all stations' antennas, in the order of that axis."
        )
    if has_budgets:
        shares_dbm = _shares_dbm(settings.power_dbm, whole.shape.batch, antennas)
        whole = System.describe(h, ports, replace(alone, power_dbm=shares_dbm), design)
        settings = replace(settings, power_limit=PerStation(antennas))
    values: dict[str, Any] = {each.name: getattr(whole, each.name) for each in fields(whole)}
    values["settings"] = settings
    serving = _serving(whole, h, options.serving, antennas)
    return StationSystem(**values, options=options, station_antennas=antennas, serving=serving)


def _check_hardware(
    settings: SystemSettings, design: DesignSettings, options: Stations, antennas: tuple[int, ...]
) -> None:
    obstacles = {
        "An analog network of your own": isinstance(settings.analog, AnalogNetwork),
        "A power_limit of your own": type(settings.power_limit) not in (PerAntenna, Total),
        "coupling=reactive": settings.coupling is Reactive,
        "user_antenna=states": design.user_antenna,
    }
    for name, present in obstacles.items():
        if present:
            raise InputError(f"{name} does not go with several stations: drop it, or stations.")
    array = settings.array
    if array is not None and not (isinstance(array, StationArrays) and array.antennas == antennas):
        raise InputError(
            f"array is not that of stations with {list(antennas)} antennas: give the "
            "antenna_array of their StationRays, or StationArrays([one array for each])."
        )
    if options.rf_chains is not None and settings.rf_chains is not None:
        raise InputError("rf_chains and stations.rf_chains are both set: give only one.")
    if options.rf_chains is not None and len(options.rf_chains) != len(antennas):
        raise InputError(
            f"stations.rf_chains has {len(options.rf_chains)} values, and there are "
            f"{len(antennas)} stations: give one for each."
        )
    if options.pilot_reuse is not None and design.pilots is None:
        raise InputError("stations.pilot_reuse needs pilots: set pilots.symbols, or drop it.")


def _shares_dbm(power_dbm: Any, batch: tuple[int, ...], antennas: tuple[int, ...]) -> Any:
    """Each antenna's equal share of its station's `power_dbm`, [N] or [..., N]."""
    limits = -inputs.MAX_ABS_DBM, inputs.MAX_ABS_DBM
    budgets = levels("power_dbm", power_dbm, batch, len(antennas), "stations", limits)
    shares = (budgets - 10 * np.log10(antennas)).repeat(antennas, -1)
    return shares[0] if len(shares) == 1 else shares.reshape(*batch, -1)


def _serving(system: System, h: Tensor, given: Any, antennas: tuple[int, ...]) -> NDArray[np.int64]:
    """The users' stations as `given`, or else those of the most power at each user."""
    shape = system.shape
    if given is None:
        gains = norm(system.laid_flat(h.detach()), -1).square().sum((1, 3))
        received = _station_sums(gains * system.amplitude.square()[:, None], antennas)
        return received.argmax(-1).numpy(force=True)
    limits = 0, len(antennas) - 1
    table = levels("stations.serving", given, shape.batch, shape.users, "users", limits)
    if (table != table.round()).any():
        raise InputError("stations.serving has a fraction: give each user's station, from 0.")
    return table.astype(np.int64)


def _station_sums(x: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """The sums of consecutive blocks of these `sizes` along the last axis."""
    return x.new_zeros(*x.shape[:-1], len(sizes)).index_add(-1, owners(sizes).to(x.device), x)
