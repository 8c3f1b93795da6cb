"""`stations.cooperation=none`: each station runs a method for one station, of any solver."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Method, Wrapper
from trihybrid_torch.methods.solver import Solver
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import HybridStage
from trihybrid_torch.patterns.station_arrays import StationArrays
from trihybrid_torch.precoding.cluster import PerStation
from trihybrid_torch.precoding.coupling import Passive
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.power import Total
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import per_subcarrier, user_rates
from trihybrid_torch.precoding.served import ServedStreams
from trihybrid_torch.precoding.stations.network import BlockDiagonal
from trihybrid_torch.precoding.tensors import energy
from trihybrid_torch.system.system import System

DEFAULT_REPORTS = 2


@dataclass(frozen=True)
class Uncoordinated(Solver):
    """Has each station use the `solver` alone."""

    solver: Solver
    reports: int

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.solver.name

    @property
    def is_users_own(self) -> bool:  # type: ignore[override]
        return self.solver.is_users_own

    def solve(self, task: Task) -> Outcome:
        raise NotImplementedError("The stations' own methods call their solver.")

    def method(self, hybrid: HybridStage, system: System) -> Method:
        return EachAlone(self.solver.method(hybrid, system), self.reports)

    def two_stages(self, hybrid: HybridStage, system: System) -> Method:
        return EachAlone(self.solver.two_stages(hybrid, system), self.reports)


class OneStation:
    """The station of this `index` in a `task` of several.

    Attributes:
        rows: Its antennas.
        served: Its users' streams, or None if it has no user that counts.
    """

    def __init__(self, task: Task, index: int) -> None:
        problem, network = task.problem, task.analog
        assert problem.cluster is not None and isinstance(network, BlockDiagonal)
        self._task, self._index = task, index
        self.rows, self.analog = network.places[index][0], network.stations[index]
        users = problem.cluster.users_of(index)
        self.served = None
        if any(problem.user_weights[user] for user in users):
            counts = [count * (user in users) for user, count in enumerate(problem.streams)]
            self.served = ServedStreams.first(problem, counts)

    @classmethod
    def each(cls, task: Task) -> list["OneStation"]:
        """All stations of the `task`."""
        assert task.problem.cluster is not None
        return [cls(task, index) for index in range(len(task.problem.cluster.antennas))]

    def task(self, noise: Tensor | None = None) -> Task:
        """Its own users' task, who report this `noise` with the interference in it, [B, K]."""
        whole, served, rows = self._task, self.served, self.rows
        assert served is not None
        own = served.problem(replace(whole.problem, h=whole.problem.h[..., rows, :]))
        h, coupling = own.h, None
        if noise is not None:
            scale = served.of_users(noise).rsqrt().repeat(1, own.subcarriers)
            h = h * scale[..., None, None, None]
        if isinstance(own.coupling, Passive):
            assert isinstance(own.coupling.array, StationArrays)
            coupling = Passive(own.coupling.array.arrays[self._index], whole.amplitude[rows])
        power = Total() if isinstance(own.power, PerStation) else own.power
        start = whole.start
        if start is not None:
            start = Precoder(served.of_streams(start.f[:, rows]), start.weights[:, rows])
        return replace(
            whole,
            problem=replace(own, h=h.contiguous(), power=power, coupling=coupling, cluster=None),
            amplitude=whole.amplitude[rows],
            analog=self.analog,
            positions=None if whole.positions is None else whole.positions[rows],
            start=start,
        )


@dataclass(frozen=True, eq=False)
class EachAlone(Wrapper):
    """Every station designs for its own users, who count their neighbours' signals as noise.

    At first the users hear no interference, or that of the start. Then, as often as there are
    `reports`, they measure its power under all hybrid precoders, and all stations design again.
    One iteration of the design is one such round.
    """

    reports: int

    def design(self, task: Task) -> Design:
        stations, start = OneStation.each(task), task.start
        noise = None if start is None else reported_noise(task, start)
        history = []
        for _ in range(1 + self.reports * (start is None)):
            parts = [self.inner.design(x.task(noise)) if x.served else None for x in stations]
            design = _joined(task, stations, parts)
            noise = reported_noise(task, _sent(task, design))
            history.append(design.history)
        iterations = design.iterations + len(history) - 1
        return replace(design, history=torch.cat(history, -1), iterations=iterations)

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        stations = OneStation.each(task)
        noise = reported_noise(task, _sent(task, previous)) if self.reports else None
        parts = [
            before and self.inner.follow(station.task(noise), before, changes)
            for station, before in zip(stations, _parts(task, stations, previous), strict=True)
        ]
        return _joined(task, stations, parts)

    def backend(self, problem: Problem) -> str:
        power = Total() if isinstance(problem.power, PerStation) else problem.power
        return self.inner.backend(replace(problem, power=power, cluster=None))

    def merit(self, task: Task, design: Design) -> Tensor:
        return Method.merit(self, task, design)


@torch.no_grad()
def reported_noise(task: Task, sent: Precoder) -> Tensor:
    """The noise and other stations' power at a user's mean antenna, over the noise, [B, K]."""
    problem = task.problem
    assert problem.cluster is not None
    channel = task.fixed(sent.weights).h[..., 0].unflatten(1, (problem.subcarriers, -1))
    received = channel @ per_subcarrier(problem, sent.f).unsqueeze(2)
    serving = torch.tensor(problem.cluster.serving)
    foreign = serving[:, None] != serving.repeat_interleave(torch.tensor(problem.streams))
    power = energy(received * foreign.to(received.device)[:, None], (-2, -1)).mean(1)
    ports = (channel != 0).any(-1).any(1).sum(-1).clamp_min(1)
    return 1 + power / ports


def _sent(task: Task, design: Design) -> Precoder:
    return Precoder(task.normalised(design.f_rf @ design.f_bb), design.hybrid_weights)


def _joined(task: Task, stations: list[OneStation], parts: list[Design | None]) -> Design:
    """The stations' designs as one. A station without one is silent."""
    problem, network = task.problem, task.analog
    assert isinstance(network, BlockDiagonal)
    whole = [_among_all(task, *pair) for pair in zip(stations, parts, strict=True)]
    made = [part for part in parts if part is not None]
    f, weights = torch.cat([x.f for x in whole], 1), torch.cat([x.weights for x in whole], 1)
    f_rf, f_bb = network.joined([x.hybrid for x in whole])
    with torch.no_grad():
        value = problem.value(user_rates(problem, task.fixed(weights).h[..., 0], f))
    design = Design(
        f=f,
        weights=weights,
        f_rf=f_rf,
        f_bb=f_bb,
        hybrid_weights=torch.cat([x.hybrid_weights for x in whole], 1),
        history=value[:, None],
        iterations=torch.zeros_like(made[0].iterations),
        converged=torch.stack([x.converged for x in made]).all(0),
    )
    if not task.tracking:
        return design
    scheduled = torch.stack([x.scheduled for x in whole if x.scheduled is not None]).any(0)
    if any(x.filters is None or x.prices is None for x in made):
        return replace(design, scheduled=scheduled)
    filters = torch.stack([x.filters for x in whole if x.filters is not None]).sum(0)
    prices = torch.cat([x.f.real[..., 0] if x.prices is None else x.prices for x in whole], 1)
    return replace(design, scheduled=scheduled, filters=filters, prices=prices)


def _among_all(task: Task, station: OneStation, part: Design | None) -> Design:
    """A station's design with the columns of all users."""
    problem, served = task.problem, station.served
    if part is None or served is None:
        weights = replace(problem, h=problem.h[..., station.rows, :]).common_weights()
        batch, antennas, _ = weights.shape
        f = problem.h.new_zeros(batch, antennas, problem.subcarriers * sum(problem.streams))
        f_rf = station.analog.nearest(f.new_ones(batch, antennas, station.analog.chains))
        nothing = f.real[:, 0, 0]
        return Design(f, weights, f_rf, f_rf.mH @ f, weights, nothing, nothing, nothing)
    scheduled = part.converged.new_tensor(served.used).repeat(len(part.f), 1)
    if part.scheduled is not None:
        scheduled[:, served.used] = part.scheduled
    return replace(
        part,
        f=served.among_streams(part.f),
        f_bb=served.among_streams(part.f_bb),
        scheduled=scheduled,
        filters=None if part.filters is None else served.among_streams(part.filters, -2),
    )


def _parts(task: Task, stations: list[OneStation], design: Design) -> Iterator[Design | None]:
    """The inverse of `_joined`."""
    assert isinstance(task.analog, BlockDiagonal)
    hybrids: list[Hybrid] = task.analog.parts(design.hybrid)
    for station, (f_rf, f_bb) in zip(stations, hybrids, strict=True):
        served, rows = station.served, station.rows
        if served is None:
            yield None
            continue
        yield replace(
            design,
            f=served.of_streams(design.f[:, rows]),
            weights=design.weights[:, rows],
            f_rf=f_rf,
            f_bb=served.of_streams(f_bb),
            hybrid_weights=design.hybrid_weights[:, rows],
            scheduled=None if design.scheduled is None else design.scheduled[:, served.used],
            filters=None if design.filters is None else served.of_streams(design.filters, -2),
            prices=None if design.prices is None else design.prices[:, rows],
            rates=None,
        )
