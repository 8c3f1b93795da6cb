"""More streams than the station can serve at once."""

from dataclasses import dataclass, replace

import torch

from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Wrapper
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.precoding.digital.user_states import strongest_states
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.scheduling import schedules
from trihybrid_torch.precoding.served import ServedStreams
from trihybrid_torch.precoding.uplink_selection import Schedule


@dataclass(frozen=True, eq=False)
class Scheduled(Wrapper):
    """Designs for a few promising sets of streams, and keeps the best. The others get zero columns.

    Attributes:
        tries: How many sets each realisation is designed for.
        searches_patterns: Whether the inner method finds patterns that suit the served users.
    """

    tries: int
    searches_patterns: bool

    def design(self, task: Task) -> Design:
        if _fits(task):
            return self.inner.design(task)
        if task.start is not None:
            raise InputError(
                "start does not go with more streams than rf_chains or antennas, where a search "
                "comes first: drop it."
            )
        return Design.joined([self._best_of_schedules(each) for each in task.one_by_one()])

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        """The schedule stays until the next whole design."""
        if _fits(task):
            return self.inner.follow(task, previous, changes)
        assert previous.scheduled is not None
        designs = []
        for index, each in enumerate(task.one_by_one()):
            served = ServedStreams(each.problem, previous.scheduled[index].tolist())
            before = of_served(previous.realisation(index), served)
            design = self.inner.follow(each.on(served.problem(each.problem)), before, changes)
            designs.append(among_all(design, served, each.problem))
        return Design.joined(designs)

    def proposals(self, task: Task, problem: Problem) -> list[Schedule]:
        """The sets of streams to design for. `problem` is the task's, with the users' states."""
        most, searches = task.most_streams, self.searches_patterns
        return schedules(problem, most, self.tries, searches_patterns=searches)

    def _best_of_schedules(self, task: Task) -> Design:
        problem = seen = task.problem
        if problem.user_choices > 1:
            seen = problem.with_user_states(strongest_states(problem.uncoupled()))
        with torch.no_grad():
            options = self.proposals(task, seen)
        found = []
        for counts in options:
            served = ServedStreams.first(problem, counts)
            smaller = task.on(served.problem(problem))
            design = self.inner.design(smaller)
            found.append((float(self.merit(smaller, design).detach()), design, served))
        _, design, served = max(found, key=lambda entry: entry[0])
        return among_all(design, served, problem)


def _fits(task: Task) -> bool:
    """Whether this is one of several stations, and one that has room for all its streams."""
    return task.problem.cluster is None and sum(task.problem.streams) <= task.most_streams


def among_all(design: Design, served: ServedStreams, whole: Problem) -> Design:
    """A design for the `served` streams, as one for the `whole` problem."""
    user_states = None
    if design.user_states is not None:
        user_states = strongest_states(whole.uncoupled())
        user_states[:, served.users] = design.user_states
    return replace(
        design,
        f=served.among_streams(design.f),
        f_bb=served.among_streams(design.f_bb),
        user_states=user_states,
        scheduled=design.converged.new_tensor(served.used).expand(len(design.f), -1),
        filters=None if design.filters is None else served.among_streams(design.filters, -2),
        rates=None,
    )


def of_served(design: Design, served: ServedStreams) -> Design:
    """The inverse of `among_all`."""
    states, filters = design.user_states, design.filters
    return replace(
        design,
        f=served.of_streams(design.f),
        f_bb=served.of_streams(design.f_bb),
        user_states=None if states is None else served.of_users(states, 1),
        scheduled=None,
        filters=None if filters is None else served.of_streams(filters, -2),
        rates=None,
    )
