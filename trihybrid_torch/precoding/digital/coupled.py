"""The search for the patterns of a coupled array, on which each changes all antennas' currents.

It begins at the patterns for the array without coupling, and takes the steps of `CoupledUplink`,
with a few duality iterations after each. A small array gets further starts, in which half of the
antennas take random patterns. There, one antenna also changes too much for the uplink to be a safe
guide, so a local search on the rate itself follows.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.coupled_uplink import CoupledArray, CoupledUplink
from trihybrid_torch.precoding.digital.duality import DualState, run_fixed
from trihybrid_torch.precoding.digital.local_search import local_search
from trihybrid_torch.precoding.digital.multistart import run_multistart
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.search.driver import Run, Standing, search
from trihybrid_torch.precoding.search.schedules.coupled import CoupledSchedule
from trihybrid_torch.precoding.search.stage import Proposal, Stage
from trihybrid_torch.precoding.search.turns import TurnOrder
from trihybrid_torch.precoding.tensors import TINY, complex_normal, energy

# The duality iterations at a start, and after each step of the patterns.
FIRST_ITERATIONS = 12
ITERATIONS_PER_STEP = 4
# The first gradient step, relative to the weights, and the factor on it whenever the rate falls.
STEP_SIZE = 0.3
STEP_DECAY = 0.7
# A round of the local search tries about this many single changes.
LOCAL_CHANGES = 48


def run_coupled(
    problem: Problem, schedule: CoupledSchedule, seed: int, start: Precoder | None = None
) -> Outcome:
    """The best patterns and precoder that the search finds.

    Args:
        problem: A batch with coupling.
        schedule: One for the shape of `problem`, and a warm one if there is a `start`.
        seed: For the random patterns and the order of the antennas.
        start: A design to go on from.

    Returns:
        An outcome whose `history` [B, 1] has only the final objective.
    """
    first = start
    if first is None:
        first = run_multistart(replace(problem, coupling=None), schedule.uncoupled, seed).precoder
    found = []
    for index in range(len(problem.h)):
        single = replace(problem, h=problem.h[index, None])
        space = CoupledSpace(single, schedule, seed, warm=start is not None)
        candidate = Precoder(first.f[index, None, None], first.weights[index, None, None])
        _, best, history = search(space, schedule.starts, candidate)
        found.append((best.f, best.weights, history[:, -1:]))
    f, weights, rates = map(torch.cat, zip(*found, strict=True))
    return Outcome.after(Precoder(f, weights), rates)


class CoupledSpace:
    """The `Space` of one realisation's patterns, with one candidate at a time, [1, 1, ...].

    A candidate's precoder is used only if the search is `warm`. Otherwise it was made for other
    currents, and a new one is sought.
    """

    def __init__(self, single: Problem, schedule: CoupledSchedule, seed: int, warm: bool) -> None:
        self.problem = single
        self.array = CoupledArray(single)
        self.schedule = schedule
        self.warm = warm
        self.generator = torch.Generator().manual_seed(seed)
        self.start_seed = seed  # Each start has another.

    def propose(self, stage: Stage, standing: Standing[Precoder, Precoder]) -> Precoder:
        """The best design so far, in which some antennas take random patterns."""
        antenna, (f, weights) = self.problem.antenna, standing.best
        direction = antenna.cast(complex_normal(weights.shape, self.start_seed, self.problem.h))
        self.start_seed += 1
        draws = torch.rand(weights.shape[1], 1, generator=self.generator)
        new_antennas = (draws < stage.redrawn_antennas).to(weights.device)
        weights = antenna.nearest(direction).where(new_antennas, weights)
        return Precoder(f[:, None], weights[:, None])

    def advance(self, stage: Stage, candidates: Precoder) -> Run[Precoder, Precoder]:
        """The steps from one start. The history has only the best objective."""
        schedule, f = self.schedule, candidates.f[:, 0]
        ascent = PatternAscent(self.array, candidates.weights[:, 0])
        if not self.warm:
            is_first = stage.proposal is Proposal.CONTINUE
            precoder_search = schedule.first_precoder if is_first else schedule.later_precoder
            f = run_multistart(ascent.loaded.fixed, precoder_search, self.start_seed).precoder.f
        ascent.begin(f)
        if not self.problem.antenna.discrete:
            ascent.follow_gradient(stage)
        elif stage.iterations:
            ascent.switch_states(stage, schedule.ranked_states, self.generator)
            if schedule.local_search:
                ascent.search_locally(schedule.ranked_states, self.generator)
        best = Precoder(ascent.best.f[:, None], ascent.best.weights[:, None])
        return Run(best, best, f.real.new_tensor([[[ascent.best_rate]]]))


class PatternAscent:
    """Steps of one realisation's patterns from `weights` [1, N, S]. Call `begin` first.

    Attributes:
        loaded: The array with the present patterns.
        state, rate: Where the duality iteration stands on it, and the objective that it reached.
        best, best_rate: The best design so far, and its objective.
    """

    state: DualState
    rate: float
    best: Precoder

    def __init__(self, array: CoupledArray, weights: Tensor) -> None:
        self.array = array
        self.loaded = array.with_patterns(weights)
        self.best_rate = -math.inf

    def begin(self, f: Tensor, iterations: int = FIRST_ITERATIONS) -> None:
        """Start the duality iteration on the present patterns from the precoder `f` [1, N, D]."""
        fixed = self.loaded.fixed
        unit_weights = fixed.common_weights()
        filters = receive(fixed, Precoder(f, unit_weights)).filters
        self.state = DualState.at(filters[:, None], unit_weights[:, None])
        self._iterate(iterations)

    def uplink(self) -> CoupledUplink:
        """The dual uplink where the iteration stands."""
        filters, prices = self.state.filters[:, 0], self.state.prices[:, 0]
        return CoupledUplink(self.array, self.loaded, filters, prices)

    def follow_gradient(self, stage: Stage) -> None:
        """Projected gradient steps with momentum. A fall of the rate resets the momentum."""
        antenna, previous = self.array.uncoupled.antenna, self.loaded.weights
        step_size = STEP_SIZE * float(energy(previous, -1).mean().sqrt())
        for _ in range(stage.iterations):
            weights, rate_before = self.loaded.weights, self.rate
            slope = antenna.tangent(weights, self.uplink().slope())
            slope = slope / energy(slope, -1).mean().sqrt().clamp_min(TINY)
            step = step_size * slope + stage.momentum * (weights - previous)
            self._step_to(antenna.move(weights, step))
            if self.rate >= rate_before:
                previous = weights
            else:
                previous, step_size = self.loaded.weights, STEP_DECAY * step_size

    def switch_states(self, stage: Stage, max_states: int, generator: torch.Generator) -> None:
        """Let some antennas at a time take the best of `max_states`, until all keep theirs."""
        antennas = self.loaded.weights.shape[1]
        turns = TurnOrder(antennas, generator, self.loaded.weights.device)
        unchanged_antennas = 0
        for turn_size in stage.turn_sizes:
            active_antennas = turns.take(turn_size)
            ranked = self.uplink().ranked_states(active_antennas, max_states, generator)
            weights = self.loaded.weights.index_copy(1, active_antennas, ranked[None, :, 0])
            if torch.equal(weights, self.loaded.weights):
                unchanged_antennas += turn_size
            else:
                unchanged_antennas = 0
            if unchanged_antennas >= antennas:
                break
            self._step_to(weights)

    def search_locally(self, max_states: int, generator: torch.Generator) -> None:
        """From the best design so far, try each antenna's most promising states by their rate."""
        self._restart_at(self.best)
        present = self.loaded.weights[0, :, None]
        all_antennas = torch.arange(len(present), device=present.device)
        ranked = self.uplink().ranked_states(all_antennas, max_states, generator)
        options = torch.cat([present, ranked[:, : LOCAL_CHANGES // len(present)]], 1)
        weights, f = local_search(options, self.array.fixed_problems, self.best.f[0])
        self._restart_at(Precoder(f[None], weights[None]))

    def _restart_at(self, precoder: Precoder) -> None:
        self.loaded = self.array.with_patterns(precoder.weights)
        self.begin(precoder.f)

    def _step_to(self, weights: Tensor) -> None:
        self.loaded = self.array.with_patterns(weights)
        self._iterate(ITERATIONS_PER_STEP)

    def _iterate(self, iterations: int) -> None:
        run = run_fixed(self.loaded.fixed, self.state, iterations)
        self.state, self.rate = run.state, float(run.history[0, 0, -1])
        if self.rate > self.best_rate:
            self.best_rate, self.best = self.rate, Precoder(run.best.f[:, 0], self.loaded.weights)
