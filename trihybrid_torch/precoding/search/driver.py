"""The loop of every search: propose candidates, advance them, keep the best.

B is the number of realisations in a batch, P that of the candidates of each, and I that of the
iterations. Candidates and designs are named tuples of tensors with those leading axes. The loop
never waits for the device.
"""

from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from trihybrid_torch.precoding.search.stage import Proposal, Stage
from trihybrid_torch.precoding.tensors import choose

# All that an iteration needs in order to go on.
Candidate = TypeVar("Candidate", bound=tuple[Tensor, ...])
# What is handed out at the end, such as a precoder and its patterns.
Design = TypeVar("Design", bound=tuple[Tensor, ...])


class Run(NamedTuple, Generic[Candidate, Design]):
    """What some iterations have made of P candidates.

    Attributes:
        state: Where each stands now, [B, P, ...].
        best: The best design that each has passed through, [B, P, ...].
        history: Its objective after each iteration, [B, P, I]. NaN once a candidate has stopped.
    """

    state: Candidate
    best: Design
    history: Tensor


class Standing(NamedTuple, Generic[Candidate, Design]):
    """A search between two stages.

    Attributes:
        leaders: The survivors of the last stage, the best first, [B, P, ...].
        best: The best design of all stages, [B, ...].
        history: The best objective so far after each iteration, [B, I].
    """

    leaders: Candidate
    best: Design
    history: Tensor


class Space(Protocol[Candidate, Design]):
    """What is searched: how candidates are drawn, and how they are improved."""

    def propose(self, stage: Stage, standing: Standing[Candidate, Design]) -> Candidate:
        """The candidates of a `stage` that does not simply continue, [B, P, ...]."""

    def advance(self, stage: Stage, candidates: Candidate) -> Run[Candidate, Design]:
        """Take the `candidates` through the iterations of a `stage`."""


def search(
    space: Space[Candidate, Design], stages: Sequence[Stage], first: Candidate
) -> Standing[Candidate, Design]:
    """Go through one or more `stages`, of which the first has the candidates `first`."""
    standing = _ranked(space.advance(stages[0], first), stages[0].survivors)
    return resume(space, stages[1:], standing)


def resume(
    space: Space[Candidate, Design], stages: Iterable[Stage], standing: Standing[Candidate, Design]
) -> Standing[Candidate, Design]:
    """Go on through further `stages`. The best design is replaced only by a better one."""
    for stage in stages:
        if stage.proposal is Proposal.CONTINUE:
            candidates = standing.leaders
        else:
            candidates = space.propose(stage, standing)
        latest = _ranked(space.advance(stage, candidates), stage.survivors)
        record = standing.history[:, -1:]
        improved = (latest.history > record).any(-1)
        standing = Standing(
            leaders=latest.leaders,
            best=select(improved, latest.best, standing.best),
            history=torch.cat([standing.history, latest.history.maximum(record)], -1),
        )
    return standing


def pick(candidates: Candidate, index: Tensor) -> Candidate:
    """Those of the `candidates` [B, P, ...] that `index` [B, P′] names, [B, P′, ...]."""
    if len(index) == 1:
        return type(candidates)(*(field.index_select(1, index[0]) for field in candidates))
    rows = torch.arange(len(index), device=index.device)[:, None]
    return type(candidates)(*(field[rows, index] for field in candidates))


def select(condition: Tensor, if_true: Design, if_false: Design) -> Design:
    """Every field of `if_true` where `condition` holds on the leading axes, else of `if_false`."""
    pairs = zip(if_true, if_false, strict=True)
    return type(if_true)(*(choose(condition, *pair) for pair in pairs))


def _ranked(run: Run[Candidate, Design], survivors: int) -> Standing[Candidate, Design]:
    """The standing if this `run` were the whole search."""
    leaders, best = run.state, run.best
    history, leader_by_iteration = run.history.max(1)
    if run.history.shape[1] > 1:
        ranking = winner = leader_by_iteration[:, -1:]
        if survivors > 1:
            ranking = run.history[..., -1].argsort(descending=True, stable=True)[:, :survivors]
        leaders, best = pick(leaders, ranking), pick(best, winner)
    return Standing(leaders, type(best)(*(field.squeeze(1) for field in best)), history)
