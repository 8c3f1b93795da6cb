"""The search for arrays of few feeds, each of which steers many elements.

A feed is a subarray's RF chain, with a phase shifter before each of its antennas, or one waveguide
of a metasurface. The duality iteration runs on the feeds' channels, and tells each feed which
mixture of the streams it is worth most to. A feed whose turn it is then points all its elements at
that mixture. Which feed serves which stream, and on which path, decides the local optimum, and one
feed's change is a large one. So this search is wide and short: a population, which is refilled
from its best members with some feeds and filters drawn anew.

R is the number of feeds.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.precoding.digital.duality import Transmission, transmit
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import mmse_receivers, per_subcarrier
from trihybrid_torch.precoding.search.driver import Run, Standing, pick, select
from trihybrid_torch.precoding.search.stage import Stage
from trihybrid_torch.precoding.search.turns import TurnOrder
from trihybrid_torch.precoding.tensors import TINY, norm, unit_phase

# On a grid of phases, a subarray takes the best of this many roundings of its beam.
ROUNDINGS = 4


class FeedDesign(NamedTuple):
    """A design of the feeds, and the duality iteration's state at it. The leading axes are [B], or
    [B, P] for P candidates.

    Attributes:
        rate: The objective, or −∞ if it is not known yet, [...].
        f: The feeds' precoder, [..., R, D].
        phases: Each antenna's phase shifter, of modulus 1, [..., N].
        weights: Each antenna's pattern, [..., N, S].
        filters, prices: As in a `DualState` of the feeds.
    """

    rate: Tensor
    f: Tensor
    phases: Tensor
    weights: Tensor
    filters: Tensor
    prices: Tensor


FeedStanding = Standing[FeedDesign, FeedDesign]


class FeedSpace:
    """The `Space` of the feeds' precoder and the antennas' phases and patterns.

    Args:
        problem: The antennas' problem. The feeds have its kind of power limit.
        feed_gains: Antenna n sends the signal of feed r times entry [n, r] and its phase, [N, R].
            Each antenna has one feed.
        seed: For the random candidates and the order of the feeds.
        phase_bits: The resolution of the phases, or None if they are continuous.
    """

    def __init__(
        self, problem: Problem, feed_gains: Tensor, seed: int, *, phase_bits: int | None = None
    ) -> None:
        self.problem = problem
        self.feed_gains = feed_gains.to(problem.h)
        self.phase_bits = phase_bits
        # Which antennas are active is worked out on the CPU, so that no device is waited for.
        self.feed_of_antenna = feed_gains.argmax(-1).cpu()
        self.all_antennas = torch.arange(len(feed_gains), device=problem.h.device)
        self.generator = torch.Generator().manual_seed(seed)
        self.turns = TurnOrder(feed_gains.shape[1], self.generator, "cpu")

    def feed_problem(self, channel: Tensor, phases: Tensor) -> Problem:
        """The feeds as fixed antennas, for the antennas' `channel` [B, K, M, N] and `phases`."""
        feed_channel = (channel * phases[:, None, None]) @ self.feed_gains
        return replace(self.problem, h=feed_channel[..., None], antenna=Fixed())

    def standing_at(self, phases: Tensor, weights: Tensor, f: Tensor) -> FeedStanding:
        """A search that has found this design, [B, ...], and nothing else."""
        feeds = self.feed_problem(self.problem.channel(weights), phases)
        receivers = mmse_receivers(feeds, feeds.h[..., 0], f)
        equal_prices = torch.ones_like(f.real[..., 0])
        design = FeedDesign(receivers.rate, f, phases, weights, receivers.filters, equal_prices)
        leader = FeedDesign(*(field[:, None] for field in design))
        return Standing(leader, design, leader.rate)

    def move_to_grid(self, standing: FeedStanding, phase_bits: int) -> FeedStanding:
        """A new search from the leaders with rounded phases. All later phases are rounded too."""
        self.phase_bits = phase_bits
        leaders = standing.leaders._replace(
            phases=self._allowed_phases(standing.leaders.phases, self.all_antennas),
            rate=torch.full_like(standing.leaders.rate, -torch.inf),
        )
        best = FeedDesign(*(field[:, 0] for field in leaders))
        return Standing(leaders, best, leaders.rate[:, :1])

    def propose(self, stage: Stage, standing: FeedStanding) -> FeedDesign:
        """The leaders as parents, and then children: copies with some feeds and users random."""
        batch, parents = standing.leaders.rate.shape
        device = standing.leaders.rate.device
        parent_index = torch.arange(stage.candidates, device=device) % parents
        copies = pick(standing.leaders, parent_index.expand(batch, -1))
        is_child = torch.arange(stage.candidates) >= parents

        new_feeds = self._drawn(is_child, self.feed_gains.shape[1], stage.redrawn_antennas)
        phases, weights = self._redrawn_antennas(copies, new_feeds)
        filters = self._redrawn_filters(copies.filters, is_child, stage.redrawn_users)
        is_child = is_child.to(device)
        return FeedDesign(
            rate=copies.rate.masked_fill(is_child, -torch.inf),
            f=copies.f,
            phases=phases,
            weights=weights,
            filters=filters,
            prices=copies.prices.masked_fill(is_child[:, None], 1),
        )

    def advance(self, stage: Stage, candidates: FeedDesign) -> Run[FeedDesign, FeedDesign]:
        """The iterations of a `stage`. Each candidate ends at its best iterate."""
        problem, best = self.problem, candidates
        now = candidates._replace(weights=best.weights.clone(), phases=best.phases.clone())
        channel = problem.channel(now.weights)
        previous_filters, history = None, []
        for turn_size in stage.turn_sizes:
            feed_channel = (channel * now.phases[:, :, None, None]) @ self.feed_gains
            sent = transmit(problem, feed_channel, now.filters, now.prices)
            f = problem.power.scaled(sent.f)
            receivers = mmse_receivers(problem, feed_channel, f)
            filters = receivers.filters
            now = now._replace(rate=receivers.rate, f=f, filters=filters, prices=sent.prices)
            best = select(now.rate > best.rate, now, best)
            history.append(best.rate)

            if previous_filters is not None:
                now = now._replace(filters=filters + stage.momentum * (filters - previous_filters))
            previous_filters = filters
            is_active = torch.isin(self.feed_of_antenna, self.turns.take(turn_size))
            self._steer(now, channel, sent, is_active.nonzero()[:, 0].to(f.device))
        return Run(best, best, torch.stack(history, -1))

    def _steer(
        self, now: FeedDesign, channel: Tensor, sent: Transmission, active_antennas: Tensor
    ) -> None:
        """Point the `active_antennas` at their feeds' mixtures. Changes `now` and `channel`."""
        problem = self.problem
        feeds = self.feed_of_antenna.to(active_antennas.device)[active_antennas]
        mixtures = _mixtures(problem, sent)[:, :, feeds]
        if problem.has_choices:
            active = replace(problem, h=problem.h[..., active_antennas, :])
            values = torch.einsum("bpnx,bxns->bpns", mixtures, active.h.flatten(1, 2))
            values = values / norm(values, -1).clamp_min(math.sqrt(TINY))[..., None]
            chosen = problem.antenna.respond(
                values[..., None, :], now.weights[:, :, active_antennas]
            )
            now.weights[:, :, active_antennas] = chosen
            channel[..., active_antennas] = active.channel(now.weights[:, :, active_antennas])
        gains = (mixtures.mT * channel[..., active_antennas].flatten(2, 3)).sum(-2)
        now.phases[:, :, active_antennas] = self._allowed_phases(gains.conj(), active_antennas)

    def _allowed_phases(self, beams: Tensor, antennas: Tensor) -> Tensor:
        """The phases closest to the `beams` [B, P, n] of whole feeds, up to one phase for a feed.

        On a grid, that common phase decides what rounding costs. The ones that are tried are
        random, so that candidates on a coarse grid keep moving.
        """
        if self.phase_bits is None:
            return unit_phase(beams)
        phase_step = math.tau / 2**self.phase_bits
        jitter = torch.rand(beams.shape[-2], 1, 1, generator=self.generator)
        offsets = ((torch.arange(ROUNDINGS)[:, None] + jitter) / ROUNDINGS).to(beams.real)
        grid_index = (beams.angle()[..., None, :] / phase_step + offsets).floor()
        roundings = torch.exp(1j * phase_step * grid_index)  # [B, P, ROUNDINGS, n]

        membership = self.feed_gains[antennas].sgn()
        array_gains = ((roundings * beams.conj()[..., None, :]) @ membership).abs()
        best_by_feed = array_gains.argmax(-2, keepdim=True)
        best_by_antenna = best_by_feed[..., membership.real.argmax(-1)]
        return roundings.gather(-2, best_by_antenna)[..., 0, :]

    def _redrawn_antennas(self, copies: FeedDesign, new_feeds: Tensor) -> tuple[Tensor, Tensor]:
        """Phases and weights, with random ones on the `new_feeds` [P, R].

        Only patterns that steer are drawn: the others follow their phases within a turn.
        """
        antenna, phases, weights = self.problem.antenna, copies.phases, copies.weights
        new_antennas = new_feeds[:, self.feed_of_antenna].to(phases.device)
        beams = self._normal(*phases.shape[1:]).to(phases)
        phases = self._allowed_phases(beams, self.all_antennas).where(new_antennas, phases)
        if antenna.steers:
            direction = antenna.cast(self._normal(*weights.shape[1:])).to(weights)
            weights = antenna.nearest(direction).where(new_antennas[..., None], weights)
        return phases, weights

    def _redrawn_filters(self, filters: Tensor, is_child: Tensor, probability: float) -> Tensor:
        """`filters` [B, P, C D, M], in which each user of a child may get random ones."""
        streams, subcarriers = self.problem.streams, self.problem.subcarriers
        drawn = self._normal(len(is_child), sum(streams), filters.shape[-1])
        drawn = drawn.repeat(1, subcarriers, 1).to(filters)
        entry_size = norm(filters.flatten(-2), -1)[..., None, None] / math.sqrt(drawn[0].numel())
        new_users = self._drawn(is_child, len(streams), probability)
        new_streams = new_users.repeat_interleave(torch.tensor(streams), 1).repeat(1, subcarriers)
        return (entry_size * drawn).where(new_streams[..., None].to(filters.device), filters)

    def _drawn(self, is_child: Tensor, count: int, probability: float) -> Tensor:
        """A random mask [P, count], which is false for the parents."""
        draws = torch.rand(len(is_child), count, generator=self.generator)
        return (draws < probability) & is_child[:, None]

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.complex64, generator=self.generator)


def _mixtures(problem: Problem, sent: Transmission) -> Tensor:
    """F beamsᴴ G: for each feed, the objective's slope in its channel, [B, P, R, C K M]."""
    filters = sent.filters.unflatten(-2, (problem.subcarriers, -1))
    block_diagonal = (problem.ownership.T[..., None] * filters[..., None, :]).flatten(-2)
    by_subcarrier = per_subcarrier(problem, sent.f) @ (sent.beams.mH @ block_diagonal)
    return by_subcarrier.movedim(-2, -3).flatten(-2)
