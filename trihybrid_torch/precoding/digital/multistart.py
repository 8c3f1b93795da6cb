"""The main search of `solver=fast`: a few starts of the duality iteration, pruned early.

Which streams are served, and on which of a user's paths, is settled in the first iterations and
decides the local optimum. So short runs try each user on another path, and then each user switched
off, and only the best is run to convergence. On a small array one antenna's pattern matters too,
and the optima are many and far apart: there, and at a higher effort, the search also draws random
starts and perturbs the best.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.duality import DualState, run_duality
from trihybrid_torch.precoding.digital.starts import (
    MUTED_GAIN,
    Variations,
    receive_directions,
    shortlist,
    variations_of,
)
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.search.driver import Run, Standing, resume, search
from trihybrid_torch.precoding.search.schedules.multistart import TOLERANCE as TOLERANCE
from trihybrid_torch.precoding.search.schedules.multistart import (
    MultistartSchedule,
    multistart_schedule,
)
from trihybrid_torch.precoding.search.shape import SearchShape
from trihybrid_torch.precoding.search.stage import Proposal, Stage
from trihybrid_torch.precoding.search.turns import TurnOrder
from trihybrid_torch.precoding.tensors import TINY, norm, plain_torch

# About this many antennas decide the first pattern and the shortlist of states.
SAMPLED_ANTENNAS = 11


def solve_fast(
    problem: Problem,
    seed: int,
    start: Precoder | None = None,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    effort: float = 1.0,
) -> Outcome:
    """`run_multistart` with the schedule for this `problem` and these settings of `solve`."""
    shape, warm = SearchShape.of(problem), start is not None
    schedule = multistart_schedule(shape, effort, max_iterations, tolerance, warm=warm)
    return run_multistart(problem, schedule, seed, start)


@plain_torch()
@compiled.untracked
def run_multistart(
    problem: Problem, schedule: MultistartSchedule, seed: int, start: Precoder | None = None
) -> Outcome:
    """The best digital precoder and patterns that the search finds.

    Args:
        problem: A batch without coupling, or one of fixed antennas.
        schedule: One for the shape of `problem`, and a warm one if there is a `start`.
        seed: For the random candidates and the order of the antennas.
        start: A precoder to go on from.

    Returns:
        An outcome whose `history` [B, 1 + I] has the best objective so far. One iteration advances
        every candidate. Without a `start`, the first iterate stands in for it.
    """
    searched, basis = _in_row_space(problem) if schedule.in_row_space else (problem, None)
    generator = torch.Generator().manual_seed(seed)
    turns = TurnOrder(searched.h.shape[-2], generator, problem.h.device)
    space = DualitySpace(searched, generator, turns)
    standing = _explore(space, schedule) if start is None else space.standing_at(start)
    _, best, history = resume(space, schedule.convergence, standing)

    if basis is not None:
        best = Precoder(basis @ best.f, problem.common_weights())
    iterations = history.isfinite().sum(-1) - 1
    converged = iterations < history.shape[-1] - 1
    return Outcome(best, history[:, : int(iterations.max()) + 1], iterations, converged)


@dataclass
class DualitySpace:
    """The `Space` whose candidates are states of the duality iteration on `problem`."""

    problem: Problem
    generator: torch.Generator
    turns: TurnOrder

    def propose(self, stage: Stage, standing: Standing[DualState, Precoder]) -> DualState:
        """The candidates of a `stage`. The first of them is unchanged."""
        if stage.proposal is Proposal.RESTART_AT_BEST:
            return self.standing_at(standing.best).leaders
        copies = DualState(
            *(field.expand(-1, stage.candidates, *field.shape[2:]) for field in standing.leaders)
        )
        if stage.proposal is Proposal.MUTE_USERS:
            muting = self._variations(stage.candidates - 1).muting
            return copies._replace(filters=copies.filters * muting)
        return self._perturbed(stage, copies)

    def advance(self, stage: Stage, candidates: DualState) -> Run[DualState, Precoder]:
        """The duality iterations of a `stage`."""
        order, turn_sizes = self.turns.upcoming, stage.turn_array
        self.turns.skip(sum(stage.turn_sizes))
        return run_duality(
            self.problem, candidates, order, turn_sizes, stage.momentum, stage.tolerance
        )

    def standing_at(self, precoder: Precoder) -> Standing[DualState, Precoder]:
        """A search that has found this `precoder` and nothing else."""
        receivers = receive(self.problem, precoder)
        leader = DualState.at(receivers.filters[:, None], precoder.weights[:, None])
        return Standing(leader, precoder, receivers.rate[:, None])

    def first_candidates(
        self, schedule: MultistartSchedule, weights: Tensor, directions: Tensor
    ) -> DualState:
        """All users on their strongest paths, then some on their next one, then random filters.

        All have the patterns `weights` [B, N, S], for which the users' receive `directions` are
        [B, C K, M, M].
        """
        variations = self._variations(schedule.varied_users)
        filters = directions.flatten(1, 2)[:, variations.direction_index]
        if variations.no_direction_left is not None:
            filters = self._random_filters(filters).where(variations.no_direction_left, filters)
        if schedule.random_starts:
            template = filters[:, :1].expand(-1, schedule.random_starts, -1, -1)
            filters = torch.cat([filters, self._random_filters(template)], 1)
        return DualState.at(filters, weights[:, None].expand(-1, filters.shape[1], -1, -1))

    def _variations(self, count: int) -> Variations:
        problem = self.problem
        streams, user_antennas = tuple(problem.streams), problem.h.shape[2]
        return variations_of(streams, problem.subcarriers, user_antennas, count, problem.h.device)

    def _perturbed(self, stage: Stage, copies: DualState) -> DualState:
        """The `copies` of the leader, in all but the first of which some parts are drawn anew."""
        problem, (filters, prices, weights) = self.problem, copies
        new_users = self._drawn(stage.candidates, len(problem.streams), stage.redrawn_users)
        new_antennas = self._drawn(stage.candidates, weights.shape[-2], stage.redrawn_antennas)
        if problem.has_choices:
            direction = problem.antenna.cast(self._normal(*weights.shape[1:]).to(filters))
            random_weights = problem.antenna.nearest(direction)
            weights = random_weights.where(new_antennas[..., None].to(filters.device), weights)
        new_streams = new_users.repeat_interleave(torch.tensor(problem.streams), 1)
        new_streams = new_streams.repeat(1, problem.subcarriers)[..., None].to(filters.device)
        return DualState(self._random_filters(filters).where(new_streams, filters), prices, weights)

    def _drawn(self, candidates: int, count: int, probability: float) -> Tensor:
        """A random mask [candidates, count], which is false for the first candidate."""
        mask = torch.rand(candidates, count, generator=self.generator) < probability
        mask[0] = False
        return mask

    def _random_filters(self, like: Tensor) -> Tensor:
        """Filters of the shape [B, P, C D, M] and about the size of `like`, equal on all
        subcarriers. The streams' strengths are up to 40 dB apart."""
        candidates, streams = like.shape[1], sum(self.problem.streams)
        depths = torch.rand(candidates, streams, 1, generator=self.generator).square()
        filters = self._normal(candidates, streams, like.shape[-1]) * MUTED_GAIN**depths
        filters = filters.repeat(1, self.problem.subcarriers, 1)
        entry_size = norm(like.flatten(-2), -1).clamp_min(TINY) / math.sqrt(filters[0].numel())
        return entry_size[..., None, None] * filters.to(like)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.complex64, generator=self.generator)


def _explore(space: DualitySpace, schedule: MultistartSchedule) -> Standing[DualState, Precoder]:
    """The stages that decide the local optimum, from one pattern on all antennas."""
    problem = space.problem
    antennas, state_count = problem.h.shape[-2:]
    stride = max(antennas // SAMPLED_ANTENNAS, 1)
    sample = replace(problem, h=problem.h[..., ::stride, :])
    weights = sample.common_weights()[:, :1].expand(-1, antennas, -1)
    directions = receive_directions(problem.channel(weights))
    if schedule.shortlisted_states is None:
        first = space.first_candidates(schedule, weights, directions)
        return search(space, schedule.exploration, first)

    # The directions that the streams are on, and the next one, which the candidates try.
    tried_directions = directions[:, :, : max(problem.streams) + 1]
    states = shortlist(sample.h, weights, tried_directions, schedule.shortlisted_states)
    h = problem.h.gather(-1, states[:, None, None, None].expand(*problem.h.shape[:-1], -1))
    space = replace(space, problem=replace(problem, h=h))
    weights = weights.take_along_dim(states[:, None], -1)
    first = space.first_candidates(schedule, weights, directions)
    leader, best, history = search(space, schedule.exploration, first)

    def among_all_states(listed: Tensor) -> Tensor:
        """Weights [B, N, shortlisted] as [B, N, S]."""
        unused = listed.new_zeros(*listed.shape[:-1], state_count)
        return unused.scatter_(-1, states[:, None].expand_as(listed), listed)

    leader = leader._replace(weights=among_all_states(leader.weights[:, 0])[:, None])
    return Standing(leader, best._replace(weights=among_all_states(best.weights)), history)


def _in_row_space(problem: Problem) -> tuple[Problem, Tensor]:
    """A smaller problem with the same optimum, and the basis [B, N, C K M] of its precoders.

    As in R-WMMSE: under a total limit, no power is worth sending outside the users' row space.
    """
    rows, antennas = problem.h.shape[1:3].numel(), problem.h.shape[3]
    channel = problem.channel(problem.common_weights())
    basis = torch.linalg.qr(channel.flatten(1, 2).mH).Q * math.sqrt(antennas / rows)
    return replace(problem, h=(channel @ basis[:, None])[..., None], coupling=None), basis
