"""Who is served when there are more streams than antennas or RF chains.

With fixed antennas, `UplinkSelection` ranks the schedules. Reconfigurable antennas have no channel
until their patterns are chosen, and the best patterns depend on who is served. So schedules are
proposed on three channels:

- that of one pattern for all users, which misses users whom only another beam reaches;
- that of each user's own best pattern, which forgets that they have to share the antennas;
- that of the patterns designed for the best schedule so far.

Each proposal is then judged by a short design of its own.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.multistart import solve_fast
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.uplink_selection import Schedule, UplinkSelection

# For each schedule that is asked for, a channel proposes this many at a time.
PROPOSALS = 2
# How often the neighbours of the best schedule are tried.
MOST_ROUNDS = 3
# A short design has one start and this many iterations.
SHORT_EFFORT, SHORT_ITERATIONS = 0.01, 14
# Short designs run as one batch, of up to this many entries of h.
_ENTRIES_AT_ONCE = 2**22


def schedules(
    cell: Problem, most_streams: int, count: int, *, searches_patterns: bool = True
) -> list[Schedule]:
    """Promising numbers of streams for each user, the best first.

    Args:
        cell: A problem with a batch of one.
        most_streams: How many streams can be served at once.
        count: The most schedules to return. The search grows with it.
        searches_patterns: Whether the solver will search for the served users' best patterns. One
            that stays near a common pattern does better with the schedules for that pattern.
    """
    common = UplinkSelection(cell, cell.channel(cell.common_weights()), most_streams).search()
    if not (cell.has_choices and searches_patterns):
        return common[:count]

    uncoupled = cell.uncoupled()
    own = UplinkSelection(uncoupled, _channel_of_own_patterns(uncoupled), most_streams)
    trials = _Trials(uncoupled, PROPOSALS * count)
    trials.add(common)
    trials.add(own.search())
    for _ in range(MOST_ROUNDS):
        best = trials.ranked()[0]
        channel = uncoupled.channel(trials.results[best].weights[None])
        trials.add(UplinkSelection(uncoupled, channel, most_streams).neighbours(best))
        trials.add(own.neighbours(best))
        if trials.ranked()[0] == best:
            break

    ranked = trials.ranked()
    if cell.coupling is not None:  # Only the first channel has counted the coupling.
        ranked = list(dict.fromkeys([common[0], *ranked]))
    return ranked[:count]


def _channel_of_own_patterns(cell: Problem) -> Tensor:
    """Each user's channel if all antennas took the pattern that suits that user, [1, C K, M, N]."""
    h = cell.h[0].resolve_conj().unflatten(0, (cell.subcarriers, -1))
    each_alone = h.transpose(0, 1).flatten(1, 3)[:, None]
    weights = cell.antenna.first_weights(each_alone)[:, 0]
    return torch.einsum("ckmns,ks->ckmn", h, weights.to(h)).flatten(0, 1)[None]


class _Trial(NamedTuple):
    """The objective that a short design has reached, and its pattern weights [N, S]."""

    value: float
    weights: Tensor


class _Trials:
    """The short designs of one `cell`. Each call of `add` makes up to `batch_size` more."""

    def __init__(self, cell: Problem, batch_size: int) -> None:
        self.cell, self.batch_size = cell, batch_size
        self.results: dict[Schedule, _Trial] = {}

    def ranked(self) -> list[Schedule]:
        """The schedules that were tried, the best first."""
        return sorted(self.results, key=lambda x: self.results[x].value, reverse=True)

    def add(self, proposals: Iterable[Schedule]) -> None:
        """Try the first of the `proposals` that are new."""
        new = (schedule for schedule in proposals if schedule not in self.results)
        batches = defaultdict(list)
        for schedule in islice(new, self.batch_size):
            batches[self._kind(schedule)].append(schedule)
        entries_per_user = self.cell.h.numel() // len(self.cell.streams)
        for alike in batches.values():
            size = max(_ENTRIES_AT_ONCE // (entries_per_user * sum(alike[0])), 1)
            for first in range(0, len(alike), size):
                part = alike[first : first + size]
                self.results.update(zip(part, _short_designs(self._batch(part)), strict=True))

    def _kind(self, schedule: Schedule) -> Hashable:
        """Schedules of one kind differ only in their channels, and can share a batch."""
        if not self.cell.objective.standard:
            return schedule
        return tuple((schedule[user], self.cell.user_weights[user]) for user in _served(schedule))

    def _batch(self, alike: list[Schedule]) -> Problem:
        """One problem with a realisation for each of these schedules."""
        cell, users = self.cell, _served(alike[0])
        h = cell.h[0].unflatten(0, (cell.subcarriers, -1))
        return replace(
            cell,
            h=torch.stack([h[:, _served(schedule)].flatten(0, 1) for schedule in alike]),
            streams=tuple(alike[0][user] for user in users),
            user_weights=tuple(cell.user_weights[user] for user in users),
            objective=cell.objective.of_users(users, len(cell.streams)),
        )


def _served(schedule: Schedule) -> list[int]:
    """The users who have streams, in rising order of how many."""
    users = (user for user, streams in enumerate(schedule) if streams)
    return sorted(users, key=schedule.__getitem__)


def _short_designs(problem: Problem) -> list[_Trial]:
    outcome = solve_fast(problem.in_working_precision(), 0, None, SHORT_ITERATIONS, 0, SHORT_EFFORT)
    values = outcome.history[:, -1].nan_to_num().tolist()
    return [_Trial(*pair) for pair in zip(values, outcome.precoder.weights, strict=True)]
