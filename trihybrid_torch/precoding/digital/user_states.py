"""The states of the users' antennas, found in turns with the base station's design.

U is the number of states of a user's antenna.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.local_search import local_search
from trihybrid_torch.precoding.digital.multistart import run_multistart
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import per_subcarrier, receive
from trihybrid_torch.precoding.search.driver import Run, Standing, search
from trihybrid_torch.precoding.search.schedules.user_states import (
    UserStatesSchedule,
)
from trihybrid_torch.precoding.search.stage import Stage
from trihybrid_torch.precoding.tensors import TINY, energy


def strongest_states(problem: Problem) -> Tensor:
    """The state in which each antenna gets most of the channel, [B, K, M]."""
    return _energy_by_state(problem, problem.h.detach().flatten(-2)).argmax(-1)


def run_user_states(
    problem: Problem, schedule: UserStatesSchedule, seed: int
) -> tuple[Tensor, Precoder]:
    """The users' states [B, K, M] that the search finds, and the base station's design for them.

    It starts from the strongest states. `problem` has no coupling.
    """
    space = UserStatesSpace(problem, schedule, seed)
    first = UserStates(space.energies.argmax(-1)[:, None])
    best = search(space, schedule.starts, first).best
    return best.states, Precoder(best.f, best.weights)


class UserStates(NamedTuple):
    """One candidate for each realisation: the `states` of the users' antennas, [B, 1, K, M]."""

    states: Tensor


class BothEnds(NamedTuple):
    """The users' `states` [..., K, M], and the station's `f` and `weights` for them."""

    states: Tensor
    f: Tensor
    weights: Tensor


class UserStatesSpace:
    """The `Space` of the users' states, with one candidate at a time."""

    def __init__(self, problem: Problem, schedule: UserStatesSchedule, seed: int) -> None:
        self.problem = problem
        self.schedule = schedule
        self.generator = torch.Generator().manual_seed(seed)
        # Each start gives the station another seed.
        self.station_seed = seed
        self.energies = _energy_by_state(problem, problem.h.flatten(-2)).clamp_min(TINY)

    def propose(self, stage: Stage, standing: Standing[UserStates, BothEnds]) -> UserStates:
        """The best states so far, some drawn anew with odds in proportion to their energy."""
        self.station_seed += 1
        shape = self.energies.shape[1:]
        # The largest of E_u / X_u, for exponential X_u, is that of u with the odds E_u.
        draws = torch.empty(shape).exponential_(generator=self.generator).to(self.energies)
        drawn_states = (self.energies / draws).argmax(-1)
        kept = torch.rand(shape[:-1], generator=self.generator) < 1 - stage.redrawn_users
        states = standing.best.states.where(kept.to(drawn_states.device), drawn_states)
        return UserStates(states[:, None])

    def advance(self, stage: Stage, candidates: UserStates) -> Run[UserStates, BothEnds]:
        """Let the station and the users take turns. The history has only the last objective."""
        problem, states = self.problem, candidates.states[:, 0]
        precoder: Precoder | None = None
        for _ in range(stage.iterations):
            design = self.schedule.first_design if precoder is None else self.schedule.later_design
            chosen = problem.with_user_states(states)
            f, weights = run_multistart(chosen, design, self.station_seed, precoder).precoder
            states, f = self._users_turn(problem.frozen(weights), states, f)
            precoder = Precoder(f, weights)
        assert precoder is not None
        rate = receive(problem.with_user_states(states), precoder).rate
        found = BothEnds(states[:, None], precoder.f[:, None], precoder.weights[:, None])
        return Run(UserStates(found.states), found, rate[:, None, None])

    def _users_turn(self, fixed: Problem, states: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        """Better `states` [B, K, M] for a station of `fixed` patterns, and their precoder."""
        found = [
            _improved(replace(fixed, h=h[None]), own_states, own_f, self.schedule.tried_states)
            for h, own_states, own_f in zip(fixed.h, states, f, strict=True)
        ]
        states, f = map(torch.stack, zip(*found, strict=True))
        return states, f


def _improved(single: Problem, states: Tensor, f: Tensor, tried: int) -> tuple[Tensor, Tensor]:
    """A local search on a `single` realisation, from `states` [K, M] and the precoder `f` [N, D].

    Each antenna tries the states that get most of the channel, or most of their user's signal.
    """
    channel = single.h[..., 0]
    received = channel.unflatten(1, (single.subcarriers, -1)) @ per_subcarrier(single, f)[:, None]
    own_signal = (received * single.ownership[:, None]).flatten(1, 2)
    ranks = torch.minimum(_rank_by_state(single, channel), _rank_by_state(single, own_signal))
    ranks = ranks[0].scatter(-1, states[..., None], -1)  # The present state comes first.
    options = ranks.argsort(stable=True)[..., : 1 + tried].flatten(0, 1)

    def problems(choices: Tensor) -> Problem:
        copies = replace(single, h=single.h.expand(len(choices), -1, -1, -1, -1))
        return copies.with_user_states(choices.view(-1, *states.shape))

    found, f = local_search(options, problems, f)
    return found.view_as(states), f


def _energy_by_state(problem: Problem, signal: Tensor) -> Tensor:
    """The energy of a `signal` [B, C K, M U, X] in all subcarriers, as [B, K, M, U]."""
    by_user = energy(signal, -1).unflatten(1, (problem.subcarriers, -1)).sum(1)
    return by_user.unflatten(-1, (-1, problem.user_choices))


def _rank_by_state(problem: Problem, signal: Tensor) -> Tensor:
    """Each state's place by that energy, from 0 for the strongest, [B, K, M, U]."""
    return _energy_by_state(problem, signal).argsort(descending=True).argsort()
