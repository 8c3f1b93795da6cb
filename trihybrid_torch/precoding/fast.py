"""The digital stage of `solver=fast`: many starts of the duality iteration, pruned early.

Which streams are served, and on which of a user's paths, is settled in the first iterations and
decides the local optimum. So the search races short runs, then shakes the winner by drawing some
users' filters anew, and only the last survivor is run to convergence.
"""

import math
from typing import TypeVar

import torch
from torch import Tensor

from trihybrid_torch.precoding.duality import DualState, feasible, run_duality, transmit
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import mmse_receivers
from trihybrid_torch.precoding.tensors import norm, widened

TOLERANCE = 1e-5
STARTS = 16
SHAKES = 3
SHAKEN = 6
I1, I2, I3, I4, KEEP, PK = 12, 30, 25, 300, 4, 1.5

M2, M4 = 0.5, 0.85
_Tensors = TypeVar("_Tensors", DualState, Precoder)


def strongest_filters(problem: Problem, channel: Tensor) -> Tensor:
    """Each user's D_k strongest receive directions, as filters [..., D, M] of unit norm."""
    directions = torch.linalg.eigh(widened(channel @ channel.mH)).eigenvectors.flip(-1).mH
    counts = problem.streams * problem.subcarriers
    rows = [user[..., :count, :] for user, count in zip(directions.unbind(-3), counts, strict=True)]
    return torch.cat(rows, -2).to(channel.dtype)


def _pick(candidates: _Tensors, index: Tensor) -> _Tensors:
    """Candidates [B, P, ...] at `index` [B, P′]."""
    rows = torch.arange(len(index), device=index.device)[:, None]
    return type(candidates)(*(x[rows, index] for x in candidates))


class _Search:
    """The candidates that are in the race, and the best precoder that any of them has reached."""

    def __init__(self, problem: Problem, start: Precoder | None, seed: int, budget: int) -> None:
        self.problem, self.budget = problem, budget
        self.generator = torch.Generator().manual_seed(seed)
        antennas = problem.h.shape[-2]
        self.order = torch.randperm(antennas, generator=self.generator).to(problem.h.device)
        weights = start.weights if start else problem.common_weights()
        channel = problem.channel(weights)
        if start:
            filters = mmse_receivers(problem, channel, start.f).filters
        else:
            filters = strongest_filters(problem, channel)
            start = Precoder(
                feasible(transmit(problem, channel, filters, torch.ones_like(weights[..., 0])).f),
                weights,
            )
        self.best = start
        self.history = mmse_receivers(problem, channel, start.f).rate[:, None]
        state = DualState(filters, torch.ones_like(weights[..., 0]), weights)
        self.state = self.leader = DualState(*(x[:, None] for x in state))
        self.rates = self.history

    def shake(self, count: int, share: float) -> None:
        """Put `count` copies of the leader in the race; in all but the first, each user has a
        chance of `share` to get random filters of random strength."""
        problem, filters = self.problem, self.leader.filters
        draws = torch.rand(2, count, len(problem.streams), generator=self.generator)
        chosen = (draws[0] < share) | (draws[0] == draws[0].amin(-1, keepdim=True))
        chosen[0] = False
        streams = torch.tensor(problem.streams)
        chosen = chosen.repeat_interleave(streams, 1).to(filters.device)
        fresh = torch.randn(
            count,
            sum(problem.streams),
            filters.shape[-1],
            dtype=torch.complex64,
            generator=self.generator,
        )
        fresh = fresh * 10 ** (
            -2 * torch.rand(count, sum(problem.streams), 1, generator=self.generator) ** 2
        )
        level = norm(filters.flatten(-2), -1)[..., None, None] / math.sqrt(filters[0].numel())
        fresh = level * fresh.repeat(1, problem.subcarriers, 1).to(filters)
        filters = fresh.where(chosen.repeat(1, problem.subcarriers)[..., None], filters)
        others = (x.expand(-1, count, *x.shape[2:]) for x in self.leader[1:])
        self.state = DualState(filters, *others)

    def keep(self, count: int) -> None:
        """Drop all but the best `count` candidates."""
        self.state = _pick(self.state, self.rates.argsort(descending=True, stable=True)[:, :count])

    def run(
        self,
        iterations: int,
        first_share: float,
        last_share: float,
        momentum: float = 0,
        tolerance: float = 0,
    ) -> None:
        """Iterate, with the share of the antennas that get a turn going from first to last."""
        iterations = min(iterations, self.budget + 1 - self.history.shape[-1])
        if iterations <= 0:
            return
        decay = (last_share / first_share) ** (1 / iterations)
        sizes = [math.ceil(len(self.order) * first_share * decay**i) for i in range(iterations)]
        self.state, best, history = run_duality(
            self.problem, self.state, self.order, sizes, momentum, tolerance
        )
        self.order = self.order.roll(-sum(sizes))
        self.rates = history.nan_to_num(-1).amax(-1)
        rate, winner = self.rates.max(-1, keepdim=True)
        record = self.history[:, -1:]
        better = (rate > record)[:, 0]
        self.best = Precoder(*(x[:, 0] for x in _pick(best, winner))).where(better, self.best)
        self.leader = _pick(self.state, winner)
        self.history = torch.cat([self.history, torch.maximum(history.amax(1), record)], -1)


def solve_fast(
    problem: Problem,
    seed: int,
    start: Precoder | None = None,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    effort: float = 1.0,
) -> Outcome:
    """The best digital precoder and patterns that the search finds.

    One iteration advances every candidate in the race, and `history` holds the best rate so far.
    """
    search = _Search(problem, start, seed, 10**6 if max_iterations is None else max_iterations)
    if start is None:
        search.shake(math.ceil(STARTS * effort), 1)
        search.run(I1, 1 / 5, 1 / 8)
        search.keep(math.ceil(KEEP * effort))
        search.run(I2, 1 / 10, 1 / 25, M2)
        for _ in range(round(SHAKES * math.sqrt(effort))):
            search.shake(math.ceil(SHAKEN * math.sqrt(effort)), PK / len(problem.streams))
            search.run(I3, 1 / 8, 1 / 25, M2)
    search.keep(1)
    done = search.history.shape[-1] - 1
    last = round(I4 * math.sqrt(effort)) if max_iterations is None else max_iterations - done
    search.run(last, 1 / 16, 1 / 100, M4, TOLERANCE if tolerance is None else tolerance)
    iterations = search.history.isfinite().sum(-1) - 1
    history = search.history[:, : int(iterations.max()) + 1]
    return Outcome(search.best, history, iterations, iterations < done + last)
