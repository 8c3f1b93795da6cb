"""Bit loading: each user's number of streams and their powers, for throughput.

The model is a set of parallel channels that share one power: stream d has the SINR g_d p_d, with
the gain g_d that it has under the present precoder. After `equalising_turn`, a user's n streams
have the common SINR γ with n / (1 + γ) = Σ 1 / (1 + g_d p_d), and the cheapest powers for it are

    p_d = μ / √g_d − 1 / g_d,    μ = (1 + γ) Σ g_d^(−1/2) / n

So each point of the modem's ladder has a cost for each n. Users then climb their ladders, always
by the step that raises the objective most for its power.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from trihybrid_torch.link.modem import Modem
from trihybrid_torch.link.streams import user_columns
from trihybrid_torch.precoding.tensors import TINY


class Loading(NamedTuple):
    """How many of each user's first eigenmodes are used, and their shares of the power, [D]."""

    counts: tuple[int, ...]
    powers: Tensor


class _Options(NamedTuple):
    """One user's ways to be served, of which the first is not at all: [X] and [X, D_k]."""

    throughput: Tensor
    powers: Tensor


def _options(modem: Modem, gains: Tensor) -> _Options:
    """The options of a user whose streams have these `gains` [D_k], that cost at most 1."""
    throughputs, powers = [gains.new_zeros(1)], [gains.new_zeros(1, len(gains))]
    for count in range(1, int((gains > 0).cumprod(0).sum()) + 1):
        ladder, used = modem.ladder(count), gains[:count]
        level = (1 + ladder.sinr[:, None]) * used.rsqrt().mean()
        needed = level * used.rsqrt() - 1 / used
        possible = (needed > 0).all(-1) & (needed.sum(-1) <= 1)
        throughputs.append(ladder.throughput[possible])
        powers.append(pad(needed[possible], (0, len(gains) - count)))
    return _Options(torch.cat(throughputs), torch.cat(powers))


def load(
    modem: Modem, gains: Tensor, streams: tuple[int, ...], value: Callable[[Tensor], Tensor]
) -> Loading:
    """The streams and powers with the highest `value` that a greedy search finds.

    Power that is left over raises all SINRs alike, as a margin.

    Args:
        gains: The SINR of each eigenmode if it had all of the power, [D], on the CPU.
        streams: How many of them belong to each user.
        value: The objective [X] of the users' throughputs [X, K].
    """
    options = [_options(modem, gains[own]) for own in user_columns(streams)]
    owner = torch.cat([torch.full((len(x.powers),), user) for user, x in enumerate(options)])
    throughput = torch.cat([x.throughput for x in options])
    cost = torch.cat([x.powers.sum(-1) for x in options])
    first = torch.searchsorted(owner, torch.arange(len(streams)))
    chosen = first.clone()
    while True:
        present = throughput[chosen]
        trials = present.repeat(len(owner), 1).scatter(1, owner[:, None], throughput[:, None])
        benefit, extra = value(trials) - value(present[None]), cost - cost[chosen][owner]
        possible = (throughput > present[owner]) & (benefit > 0) & (extra <= 1 - cost[chosen].sum())
        if not possible.any():
            break
        step = (benefit / extra.clamp_min(TINY)).where(possible, 0).argmax()
        chosen[owner[step]] = step
    powers = [x.powers[index] for x, index in zip(options, chosen - first, strict=True)]
    counts = tuple(int(own.count_nonzero()) for own in powers)
    return Loading(counts, torch.cat(powers) / cost[chosen].sum().clamp_min(TINY))
