"""A design for throughput, out of a design for the weighted sum rate.

The Shannon optimum pours power into streams that are past the highest MCS, and keeps weak streams
that lower the MCS of their code word. `loading` finds better streams and powers. But a precoder
whose columns are only scaled no longer has all antennas at their limits, and keeps its nulls
towards streams that are gone. So it is designed again, with each stream as a user of its own, who
listens through the stream's receive filter. Water-filling gives such a user the power
p_d = β_d / λ − 1 / g_d, so its weight β_d steers it to the power that is wanted.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from trihybrid_torch.link.loading import Loading, load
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
    """What an inner design has `made` for D′ streams, and the matrix [1, C, D′, D] that turns its
    columns into the cell's, by `mixed`."""

    made: Made
    mixing: Tensor


def design_for_throughput(
    modem: Modem,
    cell: Problem,
    shannon: Precoder,
    design: Callable[[Problem, Precoder], tuple[Made, Precoder]],
) -> Redesign[Made] | None:
    """A design that gives one `cell` more than `shannon` does, or None if none is found.

    Args:
        cell: Its objective is taken of the users' throughputs.
        shannon: The precoder that is sent without this step.
        design: From a weighted sum rate problem and a start, anything that describes its answer,
            and the precoder that this would send.
    """
    best = None
    floor, record = _values(modem, cell, shannon)
    precoder, stream_weights = shannon, torch.ones(sum(cell.streams), dtype=torch.float64)
    for _ in range(ROUNDS):
        modes = eigenmodes(cell, precoder)
        gains, powers = _gains(modes), modes.powers[0].cpu()
        loading = load(modem, gains, cell.streams, lambda x: _value_on_cpu(cell, x))
        (used,) = loading.powers.nonzero(as_tuple=True)
        if not len(used):
            break
        stream_weights[used] *= ((loading.powers + 1 / gains) / (powers + 1 / gains))[used]

        f = mixed(cell, precoder.f, _reloading(modes, loading)[..., used])
        start = precoder._replace(f=cell.power.scaled(f))
        made, found = design(_streams_as_users(cell, modes, used, stream_weights), start)
        placing = torch.eye(len(powers))[used].to(modes.turn)
        precoder = found._replace(f=mixed(cell, found.f, placing))

        balancing = balancing_turn(cell, precoder)
        balanced = precoder._replace(f=mixed(cell, precoder.f, balancing))
        promised, assured = _values(modem, cell, balanced)
        if assured > record and promised >= floor:
            best, record = Redesign(made, placing @ balancing), assured
    return best


def balancing_turn(cell: Problem, precoder: Precoder) -> Tensor:
    """The matrix [1, C, D, D] that gives each user's streams equal SINRs, and clears dead ones."""
    modes = eigenmodes(cell, precoder)
    alive = (modes.sinrs[0] > WEAKEST_SINR).cpu()
    counts = torch.stack([alive[:, own].sum(-1) for own in user_columns(cell.streams)], -1)
    turns = [equalising_turn(cell.streams, tuple(own)) for own in counts.tolist()]
    return modes.turn @ torch.stack(turns).to(modes.turn)


def _gains(modes: Eigenmodes) -> Tensor:
    """Each eigenmode's SINR over its share of the power, [D]; 0 if it is switched off.

    Over several subcarriers, that is the SINR of its mean rate.
    """
    sinrs, powers = modes.sinrs[0].log1p().mean(0).expm1().cpu(), modes.powers[0].cpu()
    return (sinrs / powers).where(sinrs > WEAKEST_SINR, 0)


def _reloading(modes: Eigenmodes, loading: Loading) -> Tensor:
    """The matrix [1, C, D, D] that gives a precoder's eigenmodes the powers of `loading`."""
    return modes.turn * (loading.powers.to(modes.powers) / modes.powers[0].clamp_min(TINY)).sqrt()


def _streams_as_users(cell: Problem, modes: Eigenmodes, used: Tensor, weights: Tensor) -> Problem:
    """The sum rate problem in which each `used` eigenmode is a user with one antenna."""
    h = filtered(cell, modes.filters.flatten(1, 2).to(cell.h), cell.h.flatten(-2))
    h = h.unflatten(1, (cell.subcarriers, -1))[:, :, used.tolist()]
    return replace(
        cell,
        h=h.reshape(1, -1, 1, *cell.h.shape[-2:]),
        streams=(1,) * len(used),
        user_weights=tuple((weights[used] / weights[used].sum()).tolist()),
        objective=SumRate(),
    )


def _value_on_cpu(cell: Problem, throughputs: Tensor) -> Tensor:
    return cell.objective.value(throughputs, throughputs.new_tensor(cell.user_weights))


def _values(modem: Modem, cell: Problem, precoder: Precoder) -> tuple[float, float]:
    """The objective of the throughputs that Sionna's tables promise, and of the assured ones."""
    delivery = modem.deliver(stream_sinrs(cell, precoder).cpu())
    both = torch.cat([delivery.throughput, modem.assured(delivery)])
    promised, assured = _value_on_cpu(cell, both).tolist()
    return promised, assured
