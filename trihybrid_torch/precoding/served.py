"""The streams that are served, among many that are not."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from trihybrid_torch.precoding.problem import Problem


class ServedStreams:
    """Some of a problem's streams, and the way to the smaller problem that has only them.

    Attributes:
        used: For each of the D streams, whether it is served.
        users: The indices of the users who have a stream.
        counts: How many streams each of those users has.
    """

    def __init__(self, problem: Problem, used: Sequence[bool]) -> None:
        self.used, self._subcarriers = list(used), problem.subcarriers
        self._all_users = len(problem.streams)
        ends = list(accumulate(problem.streams))
        counts = [sum(used[first:last]) for first, last in zip([0, *ends], ends, strict=False)]
        self.users = [user for user, count in enumerate(counts) if count]
        self.counts = tuple(counts[user] for user in self.users)
        columns = [column for column, served in enumerate(self.used * self._subcarriers) if served]
        self._columns = torch.tensor(columns).to(problem.h.device)
        self._users = torch.tensor(self.users).to(problem.h.device)

    @classmethod
    def first(cls, problem: Problem, counts: Sequence[int]) -> Self:
        """The first `counts` streams of each user."""
        pairs = zip(counts, problem.streams, strict=True)
        return cls(problem, [stream < count for count, most in pairs for stream in range(most)])

    def problem(self, whole: Problem) -> Problem:
        """The problem of these streams alone."""
        by_subcarrier = whole.h.unflatten(1, (self._subcarriers, -1))
        return replace(
            whole,
            h=self.of_users(by_subcarrier, 2).flatten(1, 2),
            streams=self.counts,
            objective=whole.objective.of_users(self.users, self._all_users),
            user_weights=tuple(whole.user_weights[user] for user in self.users),
            cluster=whole.cluster and whole.cluster.of_users(self.users),
        )

    def of_streams(self, x: Tensor, dim: int = -1) -> Tensor:
        """The served entries of an axis of all C D streams."""
        return x.index_select(dim, self._columns)

    def of_users(self, x: Tensor, dim: int = -1) -> Tensor:
        """The served entries of an axis of all K users."""
        return x.index_select(dim, self._users)

    def among_streams(self, x: Tensor, dim: int = -1) -> Tensor:
        """The inverse of `of_streams`, with zeros for the others."""
        return _among_zeros(x, dim, self._columns, len(self.used) * self._subcarriers)

    def among_users(self, x: Tensor, dim: int = -1) -> Tensor:
        """The inverse of `of_users`, with zeros for the others."""
        return _among_zeros(x, dim, self._users, self._all_users)


def _among_zeros(x: Tensor, dim: int, places: Tensor, length: int) -> Tensor:
    shape = list(x.shape)
    shape[dim] = length
    return x.new_zeros(shape).index_copy(dim, places, x)
