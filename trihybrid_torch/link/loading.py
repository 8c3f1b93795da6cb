"""Bit loading: each user's number of streams and their powers, for throughput.

The model is a set of parallel channels that share one power: eigenmode d has the SINR g_d p_d, with
the gain g_d that it has under the present precoder. A user's n streams can reach the effective SINR
γ in two ways. After `equalising_turn` they have equal SINRs, and the cheapest powers are

    p_d = μ / √g_d − 1 / g_d,    μ = (1 + γ) Σ g_j^(−1/2) / n

Or they stay apart, and the code carries the weaker ones. By EESM, the cheapest SINRs are then

    g_d p_d = γ − β log(n g_d⁻¹ / Σ g_j⁻¹)

So each point of the modem's ladder has a cost for each n. Users then climb their ladders, always
by the step that raises the objective most for its power. At the end, pairs of them trade power.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from trihybrid_torch.link.modem import Ladder, Modem
from trihybrid_torch.link.streams import user_columns
from trihybrid_torch.precoding.tensors import TINY

# A stream below −5 dB adds too little to be worth its nulls.
LEAST_SINR = 0.3
TRADING_ROUNDS = 2


class Loading(NamedTuple):
    """How many of each user's first eigenmodes are used, and their shares of the power, [D]."""

    counts: tuple[int, ...]
    powers: Tensor


class _Options(NamedTuple):
    """One user's ways to be served, [X] and [X, D_k], from not at all to the dearest."""

    throughput: Tensor
    powers: Tensor


def _cheapest_powers(ladder: Ladder, gains: Tensor) -> Tensor:
    """The powers [points, n] for each point of the `ladder`; infinite if one would be wasted."""
    sinr, beta = ladder.sinr[:, None], ladder.beta[:, None]
    equalised = (1 + sinr) * gains.rsqrt().mean() * gains.rsqrt() - 1 / gains
    apart = (sinr + beta * (gains * (1 / gains).mean()).log()) / gains
    equalised, apart = (x.where(x * gains > LEAST_SINR, torch.inf) for x in (equalised, apart))
    return equalised.where((equalised.sum(-1) <= apart.sum(-1))[:, None], apart)


def _options(modem: Modem, gains: Tensor) -> _Options:
    """The options of a user whose streams have these `gains` [D_k], that cost at most 1."""
    throughputs, powers = [gains.new_zeros(1)], [gains.new_zeros(1, len(gains))]
    for count in range(1, int((gains > 0).cumprod(0).sum()) + 1):
        ladder = modem.ladder(count)
        needed = _cheapest_powers(ladder, gains[:count])
        possible = needed.sum(-1) <= 1
        throughputs.append(ladder.throughput[possible])
        powers.append(pad(needed[possible], (0, len(gains) - count)))
    throughput, power = torch.cat(throughputs), torch.cat(powers)
    by_cost = power.sum(-1).argsort()
    record = throughput[by_cost].cummax(0).values
    useful = by_cost[record.diff(prepend=record.new_full((1,), -1)) > 0]
    return _Options(throughput[useful], power[useful])


class _Search:
    """All users' X options in one row, and the index of the one that each user has, `chosen`."""

    def __init__(self, options: list[_Options], value: Callable[[Tensor], Tensor]) -> None:
        sizes = torch.tensor([len(own.throughput) for own in options])
        self.owner, self.first = torch.repeat_interleave(sizes), sizes.cumsum(0) - sizes
        self.throughput = torch.cat([own.throughput for own in options])
        self.cost = torch.cat([own.powers.sum(-1) for own in options])
        self.value, self.chosen = value, self.first.clone()

    def _single_changes(self) -> tuple[Tensor, Tensor]:
        """For each option, the choices [X, K] if its user took it, and the power that is left."""
        options = torch.arange(len(self.owner))[:, None]
        choices = self.chosen.repeat(len(options), 1).scatter(1, self.owner[:, None], options)
        return choices, 1 - self.cost[choices].sum(-1)

    def _benefit(self, choices: Tensor) -> Tensor:
        return self.value(self.throughput[choices]) - self.value(self.throughput[self.chosen][None])

    def climb(self) -> bool:
        """Take the step that gains most for its power, if any fits."""
        choices, left = self._single_changes()
        benefit, extra = self._benefit(choices), self.cost - self.cost[self.chosen][self.owner]
        possible = (benefit > 0) & (extra > 0) & (left >= 0)
        if possible.any():
            self.chosen = choices[(benefit / extra).where(possible, 0).argmax()]
        return bool(possible.any())

    def trade(self, user: int) -> None:
        """Make the best change of any user's option, after which `user` takes all that is left."""
        choices, left = self._single_changes()
        budget = left + self.cost[choices[:, user]]
        affordable = torch.searchsorted(self.cost[self.owner == user], budget, right=True) - 1
        choices[:, user] = self.first[user] + affordable.clamp_min(0)
        benefit = self._benefit(choices).where(affordable >= 0, 0)
        if benefit.max() > 0:
            self.chosen = choices[benefit.argmax()]


def load(
    modem: Modem, gains: Tensor, streams: tuple[int, ...], value: Callable[[Tensor], Tensor]
) -> Loading:
    """The streams and powers with the highest `value` that the search finds.

    Power that is left over raises all SINRs alike, as a margin.

    Args:
        gains: The SINR of each eigenmode if it had all of the power, [D], on the CPU.
        streams: How many of them belong to each user.
        value: The objective [X] of the users' throughputs [X, K].
    """
    options = [_options(modem, gains[own]) for own in user_columns(streams)]
    search = _Search(options, value)
    while search.climb():
        pass
    for user in TRADING_ROUNDS * [k for k, own in enumerate(options) if len(own.powers) > 1]:
        search.trade(user)
    places = search.chosen - search.first
    powers = [own.powers[place] for own, place in zip(options, places, strict=True)]
    counts = tuple(int(own.count_nonzero()) for own in powers)
    shares = torch.cat(powers)
    return Loading(counts, shares / shares.sum().clamp_min(TINY))
