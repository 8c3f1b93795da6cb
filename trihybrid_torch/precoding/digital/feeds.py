"""The search for arrays of few feeds, each of which steers many elements.

A feed is a subarray's RF chain, with a phase shifter before each of its antennas, or one waveguide
of a metasurface. The duality iteration runs on the feeds' channels, and tells each feed which
mixture of the streams it is worth most to. A feed whose turn it is then points all its elements at
that mixture. Which feed serves which stream, and on which path, decides the local optimum, and one
feed's change is a large one. So this search is wide and short: a population, which is refilled
from its best members with some feeds and filters drawn anew.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.precoding.digital.balancing import solve_balanced
from trihybrid_torch.precoding.digital.duality import Transmission, transmit
from trihybrid_torch.precoding.digital.multistart import pick, solve_fast
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import mmse_receivers, per_subcarrier
from trihybrid_torch.precoding.tensors import TINY, choose, norm, plain_torch, unit_phase

# At effort 1: the population, how many of it are parents, and how often it is refilled.
POPULATION, PARENTS, GENERATIONS = 32, 4, 4
# The shares of a child's feeds, and the number of its users, that are drawn anew.
REDRAWN_FEEDS, REDRAWN_USERS = 0.3, 1.0
# On a grid of phases, a subarray takes the best of this many roundings of its beam.
ROUNDINGS = 4


class Stretch(NamedTuple):
    """Iterations, the share of the feeds that have a turn in each, and the filters' momentum."""

    iterations: int
    share: float
    momentum: float


# Feeds that change together overshoot, above all if there are no more of them than streams.
GENERATION, SETTLE = Stretch(28, 1 / 4, 0.3), Stretch(100, 1 / 7, 0.5)


class Candidates(NamedTuple):
    """[B, P] designs, and the duality iteration's state at each.

    Attributes:
        rate: [B, P].
        f: The feeds' precoder, [B, P, R, D].
        phases: Each antenna's phase shifter, of modulus 1, [B, P, N].
        weights: Each antenna's pattern, [B, P, N, S].
        filters, prices: As in a `DualState` of the feeds.
    """

    rate: Tensor
    f: Tensor
    phases: Tensor
    weights: Tensor
    filters: Tensor
    prices: Tensor


class FeedSearch:
    """A `problem` whose antenna n gets the signal of feed r times `spread` [n, r] and a phase.

    Each antenna has one feed, and the feeds have the problem's kind of power limit. The search
    takes at most `limit` iterations, and `history` has the leading rate after each.
    """

    def __init__(self, problem: Problem, spread: Tensor, seed: int, limit: int = 10**6) -> None:
        self.problem, self.spread, self.limit = problem, spread.to(problem.h), limit
        self.owner = spread.argmax(-1).cpu()
        self.generator = torch.Generator().manual_seed(seed)
        self.order = torch.randperm(spread.shape[1], generator=self.generator)
        self.history: list[Tensor] = []
        self.phase_bits: int | None = None

    def feeds(self, channel: Tensor) -> Problem:
        """The problem of fixed antennas that the antennas' `channel` [B, K, M, N] leaves."""
        return replace(self.problem, h=(channel @ self.spread)[..., None], antenna=Fixed())

    def standing_at(self, phases: Tensor, weights: Tensor, f: Tensor) -> Candidates:
        """One candidate a cell."""
        feeds = self.feeds(self.problem.channel(weights) * phases[:, None, None])
        receivers = mmse_receivers(feeds, feeds.h[..., 0], f)
        fields = (
            receivers.rate,
            f,
            phases,
            weights,
            receivers.filters,
            torch.ones_like(f.real[..., 0]),
        )
        return Candidates(*(x[:, None] for x in fields))

    def on_grid(self, candidates: Candidates, phase_bits: int) -> Candidates:
        """The candidates with rounded phases and no rate yet. Later phases are rounded too."""
        self.phase_bits, everyone = phase_bits, torch.arange(len(self.owner))
        phases = self._phases(candidates.phases, everyone.to(self.spread.device))
        return candidates._replace(phases=phases, rate=torch.full_like(candidates.rate, -torch.inf))

    def explore(self, best: Candidates, effort: float) -> Candidates:
        """The best few candidates, best first. The first generation's children are all new."""
        breadth = math.sqrt(effort)
        population, parents = (math.ceil(x * breadth) for x in (POPULATION, PARENTS))
        shares = REDRAWN_FEEDS, REDRAWN_USERS / len(self.problem.streams)
        for _ in range(math.ceil(GENERATIONS * breadth)):
            children = self._redrawn(best, population, *(shares if self.history else (1, 1)))
            best = _leaders(self._run(children, GENERATION), parents)
        return best

    def settle(self, best: Candidates, effort: float) -> Candidates:
        """The best candidate, once these have converged."""
        iterations = math.ceil(SETTLE.iterations * math.sqrt(effort))
        return _leaders(self._run(best, SETTLE._replace(iterations=iterations)), 1)

    def follow(self, now: Candidates, stretch: Stretch, patterns: bool) -> Candidates:
        """Each candidate's best iterate in a `stretch`, with new `patterns` if allowed."""
        return self._run(now, stretch, patterns)

    def _run(self, now: Candidates, stretch: Stretch, patterns: bool = True) -> Candidates:
        """Each candidate's best iterate."""
        problem, best, previous = self.problem, now, None
        now = now._replace(weights=now.weights.clone(), phases=now.phases.clone())
        channel = problem.channel(now.weights)
        size = math.ceil(stretch.share * len(self.order))
        for _ in range(min(stretch.iterations, self.limit - len(self.history))):
            feeds = (channel * now.phases[:, :, None, None]) @ self.spread
            sent = transmit(problem, feeds, now.filters, now.prices)
            f = problem.power.scaled(sent.f)
            receivers = mmse_receivers(problem, feeds, f)
            now = now._replace(
                rate=receivers.rate, f=f, filters=receivers.filters, prices=sent.prices
            )
            better = now.rate > best.rate
            best = Candidates(*(choose(better, *pair) for pair in zip(now, best, strict=True)))
            self.history.append(best.rate.amax(1))
            push = 0 if previous is None else stretch.momentum * (now.filters - previous)
            now, previous = now._replace(filters=now.filters + push), now.filters
            turn = torch.isin(self.owner, self.order[:size]).nonzero()[:, 0]
            self.order = self.order.roll(-size)
            self._respond(now, channel, sent, turn.to(f.device), patterns)
        return best

    def _respond(
        self, now: Candidates, channel: Tensor, sent: Transmission, turn: Tensor, patterns: bool
    ) -> None:
        """Point the antennas in `turn` at their feeds' mixtures, in `now` and in `channel`."""
        problem = self.problem
        filters = sent.filters.unflatten(-2, (problem.subcarriers, -1))
        blocks = (problem.ownership.T[..., None] * filters[..., None, :]).flatten(-2)
        wanted = per_subcarrier(problem, sent.f) @ (sent.beams.mH @ blocks)
        wanted = wanted.movedim(-2, -3).flatten(-2)[:, :, self.owner.to(turn.device)[turn]]
        if patterns and problem.has_choices:
            own = replace(problem, h=problem.h[..., turn, :])
            values = torch.einsum("bpnx,bxns->bpns", wanted, own.h.flatten(1, 2))
            values = values / norm(values, -1).clamp_min(math.sqrt(TINY))[..., None]
            now.weights[:, :, turn] = problem.antenna.respond(
                values[..., None, :], now.weights[:, :, turn]
            )
            channel[..., turn] = own.channel(now.weights[:, :, turn])
        slope = (wanted.mT * channel[..., turn].flatten(2, 3)).sum(-2)
        now.phases[:, :, turn] = self._phases(slope.conj(), turn)

    def _phases(self, beams: Tensor, antennas: Tensor) -> Tensor:
        """The allowed phases closest to the `beams` [..., n] of whole feeds, up to a phase each.

        That phase decides what rounding costs. The ones that are tried are random, so that
        candidates on a coarse grid keep moving.
        """
        if self.phase_bits is None:
            return unit_phase(beams)
        step, members = math.tau / 2**self.phase_bits, self.spread[antennas].sgn()
        draws = torch.rand(beams.shape[-2], 1, 1, generator=self.generator)
        turns = ((torch.arange(ROUNDINGS)[:, None] + draws) / ROUNDINGS).to(beams.real)
        options = torch.exp(1j * step * (beams.angle()[..., None, :] / step + turns).floor())
        best = ((options * beams.conj()[..., None, :]) @ members).abs().argmax(-2, keepdim=True)
        return options.gather(-2, best[..., members.real.argmax(-1)])[..., 0, :]

    def _redrawn(self, parents: Candidates, count: int, feeds: float, users: float) -> Candidates:
        """The `parents`, then copies in which these shares of the feeds and users are random."""
        problem, (batch, kept) = self.problem, parents.rate.shape
        index = (torch.arange(count, device=parents.rate.device) % kept).expand(batch, -1)
        now, child = pick(parents, index), (torch.arange(count) >= kept)[:, None]

        def drawn(size: int, share: float) -> Tensor:
            return (torch.rand(count, size, generator=self.generator) < share) & child

        def normal(*shape: int) -> Tensor:
            return torch.randn(count, *shape, dtype=torch.complex64, generator=self.generator)

        turned = drawn(len(self.order), feeds)[:, self.owner].to(index.device)
        everyone = torch.arange(len(self.owner), device=index.device)
        phases = self._phases(normal(len(everyone)).to(now.phases), everyone)
        phases = phases.where(turned, now.phases)
        weights = now.weights
        if problem.antenna.steers:
            fresh = problem.antenna.nearest(
                problem.antenna.cast(normal(*weights.shape[2:])).to(weights)
            )
            weights = fresh.where(turned[..., None], weights)
        streams = torch.tensor(problem.streams)
        fresh = normal(sum(problem.streams), now.filters.shape[-1])
        fresh *= drawn(len(streams), users).repeat_interleave(streams, 1)[..., None]
        fresh = fresh.repeat(1, problem.subcarriers, 1).to(now.filters)
        level = norm(now.filters.flatten(-2), -1)[..., None, None] / math.sqrt(fresh[0].numel())
        filters = torch.where(fresh != 0, level * fresh, now.filters)
        child = child[:, 0].to(index.device)
        prices = now.prices.masked_fill(child[:, None], 1)
        return Candidates(
            now.rate.masked_fill(child, -torch.inf), now.f, phases, weights, filters, prices
        )


def _leaders(candidates: Candidates, count: int) -> Candidates:
    return pick(candidates, candidates.rate.argsort(descending=True, stable=True)[:, :count])


@plain_torch()
def solve_digital(
    problem: Problem,
    seed: int,
    start: Precoder | None,
    max_iterations: int | None,
    tolerance: float | None,
    effort: float,
) -> Outcome:
    """The digital stage of `solver=fast`. Antennas that steer get a `FeedSearch` for its start."""
    solver = solve_balanced if problem.objective.balanced else solve_fast
    if start or not problem.antenna.steers or max_iterations == 0:
        return solver(problem, seed, start, max_iterations, tolerance, effort)
    limit = 10**6 if max_iterations is None else max_iterations
    search = FeedSearch(problem, torch.eye(problem.h.shape[-2]), seed, limit)
    f, weights = solve_fast(problem, seed, None, 0).precoder
    first = search.standing_at(torch.ones_like(f[..., 0]), weights, f)
    _, f, phases, weights, *_ = (x[:, 0] for x in search.explore(first, effort))
    steps, start = len(search.history), Precoder(f * phases[..., None], weights)
    last = solver(problem, seed, start, max_iterations and limit - steps, tolerance, effort)
    history = torch.cat([first.rate, torch.stack(search.history, -1), last.history[:, 1:]], -1)
    return last._replace(history=history, iterations=last.iterations + steps)
