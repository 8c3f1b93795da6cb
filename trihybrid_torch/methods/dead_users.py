"""Users whom no precoder can reach."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import torch
from torch import Tensor

from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import Wrapper
from trihybrid_torch.methods.task import Changes, Task

# Below this peak SNR, a user's rate is lost in the rounding of double precision.
DEAD_SNR = 1e-13


@dataclass(frozen=True, eq=False)
class WithoutDeadUsers(Wrapper):
    """Gives a user without a channel the weight 0, in each realisation where that is so.

    Such a user's rate is 0 whatever is sent. A fair objective would be 0 too, and could no longer
    tell a good design for the others from a bad one.
    """

    def design(self, task: Task) -> Design:
        return Design.joined([self.inner.design(run) for _, run in _runs(task)])

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        return Design.joined(
            [self.inner.follow(run, previous.part(part), changes) for part, run in _runs(task)]
        )

    def merit(self, task: Task, design: Design) -> Tensor:
        return torch.cat([self.inner.merit(run, design.part(part)) for part, run in _runs(task)])


def _runs(task: Task) -> Iterator[tuple[slice, Task]]:
    """The runs of realisations that have the same dead users, with those users' weights at 0."""
    first = 0
    for dead, run in groupby((task.problem.peak_snr < DEAD_SNR).tolist()):
        part = slice(first, first + len(list(run)))
        pairs = zip(task.problem.user_weights, dead, strict=True)
        user_weights = tuple(0.0 if is_dead else weight for weight, is_dead in pairs)
        smaller = task.part(part)
        if any(user_weights) and not all(user_weights):
            # This also spares a user's objective the product of a weight of 0 and log 0.
            objective = task.problem.objective.of_users(range(len(dead)), len(dead))
            problem = replace(smaller.problem, user_weights=user_weights, objective=objective)
            smaller = smaller.on(problem, smaller.start)
        yield part, smaller
        first = part.stop
