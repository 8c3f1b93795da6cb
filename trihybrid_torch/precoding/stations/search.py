"""The digital precoders of coordinated stations: a race of starts, and then changes to the leader.

Which users fall silent for their neighbours' sake is settled in the first iterations, and decides
the local optimum. So a small system gets many starts, and the best of them is changed by switching
a few users off or on. A large one, whose many choices average out, gets a single start.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.starts import MUTED_GAIN, receive_directions
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.search.turns import TurnOrder
from trihybrid_torch.precoding.stations import iteration
from trihybrid_torch.precoding.stations.blocks import Blocks
from trihybrid_torch.precoding.stations.climbing import Candidates, Climber
from trihybrid_torch.precoding.tensors import TINY, choose, energy, norm

# At effort 1: the most candidates, and the multiplications that all of them may take in a step.
MOST_CANDIDATES, WORK_PER_STEP = 28, 8e6
# The iterations of a race, and how often the leader is changed and raced again.
RACE_ITERATIONS, CHANGE_ROUNDS = 14, 4
# About this many users are changed in each copy of the leader.
CHANGED_USERS = 2
# The leader goes on for up to this many iterations with moving patterns, and then with held ones.
PATTERN_ITERATIONS, LAST_ITERATIONS = 48, 150
# Each of these runs ends when `PATIENCE` iterations gain less than the tolerance, as a share.
PATIENCE, TOLERANCE = 10, 3e-4
# The share of a station's antennas that choose their patterns in one iteration.
RACE_SHARE, LEADER_SHARE = 1 / 6, 1 / 12
MOMENTUM = 0.5


@torch.no_grad()
def solve_stations(
    problem: Problem,
    seed: int,
    start: Precoder | None = None,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    effort: float = 1.0,
    cost: Tensor | None = None,
) -> Outcome:
    """The best digital precoder and patterns that the search finds.

    Args:
        problem: A batch with a `cluster`, and without coupling.
        start: A precoder to go on from, in place of the races.
        seed, max_iterations, tolerance, effort: As in `solve`.
        cost: For energy efficiency, what each antenna consumes at its limit over what all the
            circuits do, [N].
    """
    blocks = Blocks(problem)
    search = _Search(Climber.on(blocks, cost), torch.Generator().manual_seed(seed), max_iterations)
    if start is None:
        leader = search.explore(_candidate_count(blocks, effort), effort)
    else:
        leader = search.warm(start)
    tolerance = TOLERANCE if tolerance is None else tolerance
    moving, held = (math.ceil(x * math.sqrt(effort)) for x in (PATTERN_ITERATIONS, LAST_ITERATIONS))
    if problem.has_choices:
        if max_iterations is not None:
            moving = (max_iterations - search.iterations + 1) // 2
        leader, _ = search.converge(leader, moving, tolerance, LEADER_SHARE)
        leader = search.back_at_best(leader)
    if max_iterations is not None:
        held = max_iterations - search.iterations
    leader, converged = search.converge(leader, held, tolerance, share=0)

    f = blocks.joined(leader.best_f[:, 0])
    weights = blocks.by_antenna(leader.best_weights[:, 0], -2)
    f, weights = Precoder(f, weights).to(problem.h)
    history = torch.stack(search.history, -1).to(f.real)
    # A realisation that has waited for the others has its gaps moved to the end.
    history = history.gather(-1, history.isnan().byte().argsort(dim=-1, stable=True))
    iterations = history.isfinite().sum(-1) - 1
    history = history[:, : int(iterations.max()) + 1]
    return Outcome(Precoder(f, problem.antenna.exact(weights)), history, iterations, converged)


def _candidate_count(blocks: Blocks, effort: float) -> int:
    transmitters, antennas, _, streams = blocks.size
    problem = blocks.problem
    all_streams = len(problem.streams) * streams
    work = all_streams * antennas**2
    if problem.has_choices:
        patterns = math.ceil(RACE_SHARE * antennas) * problem.h.shape[-1]
        work += patterns * antennas * (all_streams + antennas)
    affordable = WORK_PER_STEP / (problem.subcarriers * transmitters * work)
    return max(round(effort * min(affordable, MOST_CANDIDATES)), 1)


@dataclass
class _Search:
    """One search. Its `history` has the best value [B] at the start and after each iteration."""

    climber: Climber
    generator: torch.Generator
    max_iterations: int | None
    history: list[Tensor] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.blocks = self.climber.blocks
        self.turns = TurnOrder(self.blocks.size[1], self.generator, self.blocks.h.device)

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def warm(self, start: Precoder) -> Candidates:
        """The candidate at a user's `start`."""
        blocks = self.blocks
        weights = blocks.by_block(start.weights.detach(), -2)[:, None]
        f = blocks.split(start.f)
        state = self.climber.at(f / iteration.excess(blocks, f), weights, blocks.channel(weights))
        self.history.append(state.value[:, 0])
        return state

    def explore(self, count: int, effort: float) -> Candidates:
        """The leader after the races of `count` candidates."""
        leader = self._race(self._starts(count))
        for _ in range(math.ceil(CHANGE_ROUNDS * math.sqrt(effort)) if count > 1 else 0):
            leader = self._race(self._changed(leader, count))
        return leader

    def back_at_best(self, leader: Candidates) -> Candidates:
        """The `leader` with the best patterns that it has met, and with their filters."""
        weights = leader.best_weights
        there = self.climber.at(leader.best_f, weights, self._channel(weights), leader.priorities)
        return there._replace(prices=leader.prices)

    def converge(
        self, state: Candidates, iterations: int, tolerance: float, share: float
    ) -> tuple[Candidates, Tensor]:
        """A run of the leader, and whether each realisation has met the `tolerance`, [B].

        In each iteration, this `share` of the antennas choose their patterns.
        """
        channel, first = self._channel(state.weights), len(self.history)
        running = torch.ones_like(state.value[:, 0], dtype=torch.bool)
        for _ in range(iterations):
            following, channel = self.climber.step(state, channel, self._active(share), MOMENTUM)
            state = Candidates(
                *(choose(running, *pair) for pair in zip(following, state, strict=True))
            )
            self.history.append(state.value[:, 0].where(running, torch.nan))
            if tolerance and len(self.history) - first > 2 * PATIENCE:
                gain = self.history[-1] - self.history[-1 - PATIENCE]
                running = running & (gain > tolerance * self.history[-1].abs())
                if not running.any():
                    break
        return state, ~running

    def _race(self, state: Candidates) -> Candidates:
        iterations = RACE_ITERATIONS
        if self.max_iterations is not None:  # The races leave half of them to the last run.
            iterations = min(iterations, self.max_iterations // 2 - self.iterations)
        channel = self._channel(state.weights)
        for _ in range(iterations):
            state, channel = self.climber.step(state, channel, self._active(RACE_SHARE), MOMENTUM)
            self.history.append(state.value.amax(1).maximum(self.history[-1]))
        return state.leaders(1)

    def _channel(self, weights: Tensor) -> Tensor:
        """That of the first candidate's `weights`, which all have when a run begins."""
        return self.blocks.channel(weights[:, :1])

    def _active(self, share: float) -> Tensor:
        count = math.ceil(share * self.blocks.size[1]) if self.blocks.problem.has_choices else 0
        return self.turns.take(count)

    def _starts(self, count: int) -> Candidates:
        """All users on their strongest paths, and then random users weakened or turned."""
        blocks, weights = self.blocks, self._first_weights()
        channel = blocks.channel(weights)
        filters = self._strongest_filters(channel)
        users = filters.shape[3]
        # The later a candidate is, the more of its users are weak.
        exponents = 2 ** torch.linspace(2, -2, count)[:, None]
        depths = torch.rand(count, users, generator=self.generator) ** exponents
        depths[0] = 0
        turned = self._drawn(count, users, 1 / 3)
        filters = self._turned(filters, turned) * _on_users(MUTED_GAIN**depths, filters)

        priorities = blocks.problem.users.weights.expand(*filters.shape[:2], -1)
        filters = filters * priorities.sqrt()[:, :, None, :, None, None]
        equal = priorities.new_ones(*filters.shape[:2], *blocks.real_antennas.shape)
        heard = iteration.uplink(blocks, channel, filters, priorities)
        f = iteration.transmit(heard, iteration.balanced_prices(blocks, equal, filters)).f
        state = self.climber.at(f / iteration.excess(blocks, f), weights, channel)
        self.history.append(state.value.amax(1))
        return state

    def _changed(self, leader: Candidates, count: int) -> Candidates:
        """The `leader`, and copies in which some users are switched off, switched on or turned."""
        state = Candidates(*(x.expand(-1, count, *x.shape[2:]) for x in leader))
        users = state.priorities.shape[-1]
        changed = self._drawn(count, users, min(CHANGED_USERS / users, 0.5))
        turned = self._drawn(count, users, 1 / 2)
        root = state.priorities.sqrt()[:, :, None, :, None, None]
        fresh = self._turned(self._strongest_filters(self._channel(state.weights)), turned) * root

        strength, full = (energy(x, (2, 4, -1)) for x in (state.filters, fresh))
        is_on = (strength > MUTED_GAIN * full)[:, :, None, :, None, None]
        has_turn = _on_users(turned, fresh) & (fresh.shape[-1] > 1)
        replaced = torch.where(is_on & ~has_turn, MUTED_GAIN * state.filters, fresh)
        filters = replaced.where(_on_users(changed, fresh), state.filters)

        # A station that has been silent has no price, and would overrun its limit.
        mean_price = state.prices.mean((-2, -1), keepdim=True)
        affected = changed.to(filters.device)[:, self.blocks.block_users] & self.blocks.real_users
        prices = state.prices.maximum(mean_price * affected.any(-1)[..., None])
        is_copy = torch.arange(count, device=filters.device) > 0
        value = state.value.masked_fill(is_copy, -torch.inf)
        return state._replace(filters=filters, prices=prices, value=value)

    def _first_weights(self) -> Tensor:
        """For each station, one pattern that suits its own users, [B, 1, T, A, S]."""
        blocks = self.blocks
        antennas, slices = blocks.h.shape[-2:]
        own = blocks.of_own_users(blocks.h.flatten(-2)).permute(0, 2, 3, 1, 4, 5)
        own = own.flatten(0, 1).flatten(2).unflatten(-1, (-1, slices))
        weights = blocks.problem.antenna.first_weights(own)[:, :1].expand(-1, antennas, -1)
        return weights.unflatten(0, (len(blocks.h), 1, -1))

    def _strongest_filters(self, channel: Tensor) -> Tensor:
        """Each user's strongest receive directions for its own station, [B, 1, C, K, X, M]."""
        blocks = self.blocks
        own = blocks.of_own_users(channel).flatten(3, 4)[:, :, :, blocks.user_places]
        return receive_directions(own)[..., : blocks.size[3], :] * blocks.real_streams[..., None]

    def _turned(self, filters: Tensor, turned: Tensor) -> Tensor:
        """`filters` [B, 1, ...] for P candidates, with random ones for the `turned` [P, K]."""
        shape = len(turned), 1, *filters.shape[3:]
        random = torch.randn(shape, dtype=torch.complex128, generator=self.generator).to(filters)
        random = random * (norm(filters, -1) / norm(random, -1).clamp_min(TINY))[..., None]
        return random.where(_on_users(turned, filters), filters)

    def _drawn(self, count: int, users: int, probability: float) -> Tensor:
        """A random mask [count, users], which is false for the first candidate."""
        mask = torch.rand(count, users, generator=self.generator) < probability
        mask[0] = False
        return mask


def _on_users(values: Tensor, filters: Tensor) -> Tensor:
    """`values` [P, K], to go with `filters` [B, P, C, K, X, M]."""
    return values.to(filters.device)[:, None, :, None, None]
