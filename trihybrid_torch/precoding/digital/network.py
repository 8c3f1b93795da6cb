"""The search for the switches of a whole array, on its exact network.

It begins with all feeds in the best single state, or on a tiny array with the best of all settings.
A few feeds at a time then try their other states. A precoder's nulls fit the present states only,
so each trial gets a few duality iterations of its own, on its exact channel. A small array gets
further starts, in which half of the feeds take random states. Every other one mutes a user, since
the best states depend on who is served.
"""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.precoding.digital.duality import DualState, run_fixed
from trihybrid_torch.precoding.digital.loaded_network import LoadedNetwork
from trihybrid_torch.precoding.digital.multistart import run_multistart
from trihybrid_torch.precoding.digital.starts import MUTED_GAIN
from trihybrid_torch.precoding.network_coupling import NetworkCoupling
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.search.driver import Run, Standing, search
from trihybrid_torch.precoding.search.schedules.network import NetworkSchedule, network_schedule
from trihybrid_torch.precoding.search.shape import SearchShape
from trihybrid_torch.precoding.search.stage import Proposal, Stage
from trihybrid_torch.precoding.search.turns import TurnOrder

# The duality iterations at a start, for one feed's change, and for the best changes together.
FIRST_ITERATIONS, SINGLE_ITERATIONS, JOINT_ITERATIONS = 12, 6, 12
# A change is made only if it gains more than this share of the objective.
LEAST_GAIN = 1e-5
# The channels of screened settings are made from this many entries of their systems at a time.
ENTRIES_AT_ONCE = 2**22


def run_network(
    problem: Problem, schedule: NetworkSchedule, seed: int, start: Precoder | None = None
) -> Outcome:
    """The best states and precoder that the search finds.

    Args:
        problem: A batch with a `NetworkCoupling`.
        schedule: One for the shape of `problem`, and a warm one if there is a `start`.
        seed: For the random states and the order of the feeds.
        start: A design to go on from.

    Returns:
        An outcome whose `history` [B, 1] has only the final objective.
    """
    if problem.weight_count == 1:
        return _without_choice(problem, schedule, seed)
    found = []
    for index in range(len(problem.h)):
        single = problem.cells(slice(index, index + 1))
        if start is None:
            weights = weights_of(single, _first_states(single, schedule, seed))
            first = Precoder(single.h.new_zeros(0), weights)
        else:
            first = Precoder(start.f[index], start.weights[index])
        candidate = Precoder(first.f[None, None], first.weights[None, None])
        space = SwitchSpace(single, schedule, seed, warm=start is not None)
        _, best, history = search(space, schedule.starts, candidate)
        found.append((best.f, best.weights, history[:, -1:]))
    f, weights, rates = map(torch.cat, zip(*found, strict=True))
    return Outcome.after(Precoder(f, weights), rates)


def _without_choice(problem: Problem, schedule: NetworkSchedule, seed: int) -> Outcome:
    weights = problem.common_weights()
    outcome = run_multistart(problem.frozen(weights), schedule.precoder, seed)
    return Outcome.after(Precoder(outcome.precoder.f, weights), outcome.history[:, -1:])


def _first_states(single: Problem, schedule: NetworkSchedule, seed: int) -> Tensor:
    """The states [N] of the first start."""
    feeds = single.h.shape[-2]
    if not schedule.screens_all:
        return ranked_single_states(single, seed)[0, :1].expand(feeds)
    every = list(itertools.product(range(single.weight_count), repeat=feeds))
    settings = torch.tensor(every, device=single.h.device)
    return settings[_screened(single, settings, seed)[0].argmax()]


def ranked_single_states(problem: Problem, seed: int) -> Tensor:
    """The states [B, S] by the objective of a short design with all feeds in each, best first."""
    states = torch.arange(problem.weight_count, device=problem.h.device)
    settings = states[:, None].expand(-1, problem.h.shape[-2])
    return _screened(problem, settings, seed).argsort(descending=True, stable=True)


def _screened(problem: Problem, settings: Tensor, seed: int) -> Tensor:
    """The objective [B, T] of a short design for each of T `settings` [T, N] of the states."""
    assert isinstance(problem.coupling, NetworkCoupling)
    schedule, values = network_schedule(SearchShape.of(problem)).screening, []
    for some in settings.split(max(ENTRIES_AT_ONCE // problem.coupling.network.s.numel(), 1)):
        channels = problem.channel(weights_of(problem, some[None])).flatten(0, 1)
        fixed = replace(problem, h=channels[..., None], antenna=Fixed(), coupling=None)
        history = run_multistart(fixed, schedule, seed).history
        values.append(history.nan_to_num(-math.inf).amax(-1).view(len(problem.h), -1))
    return torch.cat(values, 1)


def weights_of(problem: Problem, states: Tensor) -> Tensor:
    """The one-hot weights [..., S] of `states` [...]."""
    return one_hot(states, problem.weight_count).to(problem.h.real)


class SwitchSpace:
    """The `Space` of one realisation's states, with one candidate at a time, [1, 1, ...].

    A candidate's precoder is used only if the search is `warm`. Otherwise a new one is sought.
    """

    def __init__(self, single: Problem, schedule: NetworkSchedule, seed: int, warm: bool) -> None:
        self.problem, self.schedule, self.warm = single, schedule, warm
        self.generator = torch.Generator().manual_seed(seed)
        self.start_seed = seed  # Each start has another.
        self.muted_user = -1

    def propose(self, stage: Stage, standing: Standing[Precoder, Precoder]) -> Precoder:
        """The best design so far, in which some feeds take random states."""
        f, weights = standing.best
        feeds, state_count = weights.shape[1:]
        states = torch.randint(state_count, (feeds,), generator=self.generator)
        redrawn = torch.rand(feeds, 1, generator=self.generator) < stage.redrawn_antennas
        drawn = weights_of(self.problem, states.to(weights.device))
        return Precoder(f[:, None], drawn.where(redrawn.to(weights.device), weights)[:, None])

    def advance(self, stage: Stage, candidates: Precoder) -> Run[Precoder, Precoder]:
        """The turns from one start, until all feeds keep their states."""
        loaded, f = (
            LoadedNetwork(self.problem, candidates.weights[0, 0].argmax(-1)),
            candidates.f[0],
        )
        if not self.warm:
            f = run_multistart(loaded.fixed(), self.schedule.precoder, self.start_seed).precoder.f
            self.start_seed += 1
        if stage.proposal is Proposal.MUTE_USERS:
            f = self._with_a_user_muted(f)
        ascent, feeds = SwitchAscent(loaded, f), len(loaded.states)
        turns, unchanged_feeds = TurnOrder(feeds, self.generator, f.device), 0
        for turn_size in stage.turn_sizes:
            active_feeds = turns.take(turn_size)
            changed = ascent.take_turn(active_feeds, self._options(loaded.states[active_feeds]))
            unchanged_feeds = 0 if changed else unchanged_feeds + turn_size
            if unchanged_feeds >= feeds:
                break
        best = Precoder(ascent.f[None, None], weights_of(self.problem, loaded.states)[None, None])
        return Run(best, best, ascent.value.view(1, 1, 1))

    def _with_a_user_muted(self, f: Tensor) -> Tensor:
        """`f` with little left for the next user in turn, so that the states suit the others."""
        problem = self.problem
        self.muted_user = (self.muted_user + 1) % len(problem.streams)
        is_muted = problem.ownership[self.muted_user].repeat(problem.subcarriers) > 0
        return f.where(~is_muted, MUTED_GAIN * f)

    def _options(self, present: Tensor) -> Tensor:
        """The states [n, O] that feeds in the `present` ones try: all, or else the nearest."""
        state_count, most = self.problem.weight_count, self.schedule.tried_states
        if state_count <= most:
            return torch.arange(state_count, device=present.device).expand(len(present), -1)
        assert isinstance(self.problem.coupling, NetworkCoupling)
        digits = self.problem.coupling.network.state_digits
        moved_switches = (digits[present.cpu(), None] != digits).sum(-1)
        # The present state and all changes of one switch come first, and the rest at random.
        order = torch.rand(moved_switches.shape, generator=self.generator) + (moved_switches > 1)
        return order.topk(most, largest=False).indices.to(present.device)


class SwitchAscent:
    """Changes of the states of a `loaded` network, from the precoder `f` [1, N, D].

    Attributes:
        f, value: The precoder [N, D] for the present states, and its objective.
    """

    def __init__(self, loaded: LoadedNetwork, f: Tensor) -> None:
        self.loaded, fixed = loaded, loaded.fixed()
        unit_weights = fixed.common_weights()
        filters = receive(fixed, Precoder(f, unit_weights)).filters
        self._state = DualState.at(filters[:, None], unit_weights[:, None])
        self._keep(self._run(fixed, FIRST_ITERATIONS), 0)

    def take_turn(self, feeds: Tensor, options: Tensor) -> bool:
        """Let the `feeds` [n] try their `options` [n, O], and say whether any has changed.

        Each tries alone. Then the best 1, 2, ... of their changes are tried together.
        """
        alone = feeds.repeat_interleave(options.shape[1])[:, None], options.reshape(-1, 1)
        run = self._run(self.loaded.trials(*alone), SINGLE_ITERATIONS)
        values, best_option = run.history[:, 0, -1].view(options.shape).max(-1)
        best_states = options.gather(1, best_option[:, None])[:, 0]

        rank = values.argsort(descending=True).argsort()
        change_counts = torch.arange(len(feeds) + 1, device=feeds.device)
        joint = best_states.where(rank < change_counts[:, None], self.loaded.states[feeds])
        run = self._run(self.loaded.trials(feeds.expand_as(joint), joint), JOINT_ITERATIONS)
        values = run.history[:, 0, -1]
        gains = values - values[0] - LEAST_GAIN * values[0].abs()
        winner = int(gains.clamp_min(0).argmax())
        if winner:
            self.loaded.switch(feeds, joint[winner])
        self._keep(run, winner)
        return winner > 0

    def _run(self, trials: Problem, iterations: int) -> Run[DualState, Precoder]:
        copies = DualState(*(x.expand(len(trials.h), *x.shape[1:]) for x in self._state))
        return run_fixed(trials, copies, iterations)

    def _keep(self, run: Run[DualState, Precoder], trial: int) -> None:
        self._state = DualState(*(x[trial, None] for x in run.state))
        self.f, self.value = run.best.f[trial, 0], run.history[trial, 0, -1]
