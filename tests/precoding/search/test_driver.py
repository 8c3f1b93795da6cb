from typing import NamedTuple

import torch

from trihybrid_torch.precoding.search.driver import Run, resume, search
from trihybrid_torch.precoding.search.stage import Proposal, Stage
from trihybrid_torch.precoding.search.turns import TurnOrder


class Point(NamedTuple):
    x: torch.Tensor


class Line:
    """Each iteration adds 1 to x, which is also the objective. A proposal lowers the leader."""

    def __init__(self, drops):
        self.drops = torch.tensor(drops)

    def propose(self, stage, standing):
        return Point(standing.leaders.x[:, :1] - self.drops)

    def advance(self, stage, candidates):
        history = candidates.x[..., None] + torch.arange(1, stage.iterations + 1)
        return Run(Point(history[..., -1]), Point(history[..., -1]), history)


FIRST = Point(torch.tensor([[0.0, 5, 3], [7, 1, 9]]))


def test_each_realisation_keeps_its_own_best_candidates_in_order():
    leaders, best, history = search(Line([]), [Stage((0, 0), candidates=3, survivors=2)], FIRST)
    assert leaders.x.tolist() == [[7, 5], [11, 9]]
    assert best.x.tolist() == [7, 11]
    assert history.tolist() == [[6, 7], [10, 11]]


def test_a_worse_stage_moves_the_leaders_and_not_the_best():
    space = Line([[9.0, 4], [1, 8]])
    stages = [Stage((0,), candidates=3), Stage((0, 0), Proposal.REDRAW, candidates=2)]
    standing = search(space, stages, FIRST)
    assert standing.leaders.x.tolist() == [[4], [11]]
    assert standing.best.x.tolist() == [6, 11]
    assert standing.history.tolist() == [[6, 6, 6], [10, 10, 11]]
    assert resume(space, [Stage((0, 0, 0))], standing).best.x.tolist() == [7, 14]


def test_every_antenna_has_one_turn_in_a_cycle():
    turns = TurnOrder(6, torch.Generator().manual_seed(0), "cpu")
    cycle = torch.cat([turns.take(size) for size in (4, 0, 2)])
    assert sorted(cycle.tolist()) == list(range(6))
    turns.skip(7)
    assert turns.take(5).tolist() == cycle[1:].tolist()
