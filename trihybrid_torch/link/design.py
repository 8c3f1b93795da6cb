"""A design for throughput, out of a design for the weighted sum rate.

The Shannon optimum pours power into streams that are past the highest MCS, and keeps weak streams
that lower the MCS of their code word. `loading` finds better streams and powers. But a precoder
whose columns are only scaled no longer has all antennas at their limits, and keeps its nulls
towards streams that are gone. So it is designed again, with each stream as a user of its own, who
listens through the stream's receive filter. Water-filling gives such a user the power
p_d = β_d / λ − 1 / g_d, so its weight β_d steers it to the power that is wanted.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from trihybrid_torch.link.loading import load
from trihybrid_torch.link.modem import WEAKEST_SINR, Modem
from trihybrid_torch.link.streams import (
    Eigenmodes,
    eigenmodes,
    equalising_turn,
    mixed,
    stream_sinrs,
    user_columns,
)
from trihybrid_torch.precoding.objectives import SumRate
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import filtered
from trihybrid_torch.precoding.tensors import TINY

ROUNDS = 4

Made = TypeVar("Made")


class Redesign(NamedTuple, Generic[Made]):
    """A precoder for a cell's D streams.

    Attributes:
        made: What the inner design has made for D′ streams, or None for the Shannon design.
        mixing: The matrix [1, C, D′, D] that turns its columns into the cell's, by `mixed`.
    """

    made: Made | None
    mixing: Tensor


class Values(NamedTuple):
    """The objective of the throughputs that Sionna's tables promise, and of the assured ones."""

    promised: float
    assured: float


def design_for_throughput(
    modem: Modem,
    cell: Problem,
    shannon: Precoder,
    design: Callable[[Problem, Precoder], tuple[Made, Precoder]] | None,
) -> Redesign[Made]:
    """The design that assures one `cell` most, of those that promise no less than `shannon`.

    Args:
        cell: Its objective is taken of the users' throughputs.
        shannon: The precoder that is sent without this step.
        design: From a problem and a start, anything that describes its answer,
            and the precoder that this would send. Without it, only the columns are mixed anew.
    """
    best = Redesign[Made](None, _without_dead_streams(cell, shannon))
    floor, record = objective_of(modem, cell, shannon)
    for made, mixing, precoder in _attempts(modem, cell, shannon, design):
        balancing = _balancing_turn(modem, cell, precoder)
        values = objective_of(modem, cell, precoder._replace(f=mixed(cell, precoder.f, balancing)))
        if values.assured > record and values.promised >= floor:
            best, record = Redesign(made, mixing @ balancing), values.assured
    return best


def _attempts(
    modem: Modem,
    cell: Problem,
    precoder: Precoder,
    design: Callable[[Problem, Precoder], tuple[Made, Precoder]] | None,
) -> Iterator[tuple[Made | None, Tensor, Precoder]]:
    """Ever better loaded precoders, each after the fields of the `Redesign` that gives it."""
    stream_weights = None
    for round_ in range(ROUNDS):
        modes = eigenmodes(cell, precoder)
        gains, powers = _gains(modes), modes.powers[0].cpu()
        wanted = load(modem, gains, cell.streams, partial(_value_on_cpu, cell)).powers
        used = wanted.nonzero()[:, 0].tolist()
        if not used:
            return
        reloading = modes.turn * (wanted / powers.clamp_min(TINY)).sqrt().to(modes.powers)
        reloading = reloading / cell.power.peak(mixed(cell, precoder.f, reloading))
        start = precoder._replace(f=mixed(cell, precoder.f, reloading))
        if round_ == 0:
            yield None, reloading, start
        if design is None:
            return

        if cell.objective.balanced:  # Its rates follow the weights.
            stream_weights = (gains * wanted).log1p()
        elif stream_weights is None:
            stream_weights = wanted + 1 / gains
        else:
            stream_weights = stream_weights * (wanted + 1 / gains) / (powers + 1 / gains)
        placing = torch.eye(len(powers))[used].to(modes.turn)
        start = start._replace(f=mixed(cell, start.f, placing.T))
        made, found = design(_streams_as_users(cell, modes, used, stream_weights), start)
        precoder = found._replace(f=mixed(cell, found.f, placing))
        yield made, placing, precoder


def objective_of(modem: Modem, cell: Problem, precoder: Precoder) -> Values:
    """What `precoder` gives one `cell`."""
    delivery = modem.deliver(stream_sinrs(cell, precoder).cpu())
    both = torch.cat([delivery.throughput, modem.assured(delivery)])
    return Values(*_value_on_cpu(cell, both).tolist())


def balanced(modem: Modem, cell: Problem, precoder: Precoder) -> Precoder:
    """`precoder` after its `_balancing_turn`."""
    return precoder._replace(f=mixed(cell, precoder.f, _balancing_turn(modem, cell, precoder)))


def _balancing_turn(modem: Modem, cell: Problem, precoder: Precoder) -> Tensor:
    """The matrix [1, C, D, D] that clears dead streams, and gives a user's others equal SINRs.

    A user who gets more from its eigenmodes as they are keeps those.
    """
    modes = eigenmodes(cell, precoder)
    alive = modes.sinrs[0] > WEAKEST_SINR
    counts = torch.stack([alive[:, own].sum(-1) for own in user_columns(cell.streams)], -1)
    turns = [equalising_turn(cell.streams, tuple(own)) for own in counts.tolist()]
    equalising, separating = (
        modes.turn @ torch.stack(turns).to(modes.turn),
        modes.turn * alive[:, None],
    )

    def assured(turn: Tensor) -> Tensor:
        sinrs = stream_sinrs(cell, precoder._replace(f=mixed(cell, precoder.f, turn)))
        return modem.assured(modem.deliver(sinrs))[0]

    better_apart = (assured(separating) > assured(equalising)).double() @ cell.users.own
    return separating.where(better_apart > 0, equalising)


def _gains(modes: Eigenmodes) -> Tensor:
    """Each eigenmode's SINR over its share of the power, [D]; 0 if it is switched off.

    Over several subcarriers, that is the SINR of its mean rate.
    """
    sinrs, powers = modes.sinrs[0].log1p().mean(0).expm1().cpu(), modes.powers[0].cpu()
    return (sinrs / powers).where(sinrs > WEAKEST_SINR, 0)


def _without_dead_streams(cell: Problem, precoder: Precoder) -> Tensor:
    """The matrix [1, C, D, D] that clears the columns in which no stream is sent."""
    sent = stream_sinrs(cell, precoder) > WEAKEST_SINR
    columns = [sent[..., user, :count] for user, count in enumerate(cell.streams)]
    return torch.diag_embed(torch.cat(columns, -1).to(precoder.f))


def _streams_as_users(
    cell: Problem, modes: Eigenmodes, used: list[int], weights: Tensor
) -> Problem:
    """The problem in which each `used` eigenmode is a user with one antenna."""
    h = filtered(cell, modes.filters.flatten(1, 2).to(cell.h), cell.h.flatten(-2))
    h = h.unflatten(1, (cell.subcarriers, -1))[:, :, used]
    owners = [user for user, count in enumerate(cell.streams) for _ in range(count)]
    return replace(
        cell,
        cluster=cell.cluster and cell.cluster.of_users([owners[stream] for stream in used]),
        h=h.reshape(1, -1, 1, *cell.h.shape[-2:]),
        streams=(1,) * len(used),
        user_weights=tuple((weights[used] / weights[used].sum()).tolist()),
        objective=cell.objective if cell.objective.balanced else SumRate(),
    )


def _value_on_cpu(cell: Problem, throughputs: Tensor) -> Tensor:
    return cell.objective.value(throughputs, throughputs.new_tensor(cell.user_weights))
