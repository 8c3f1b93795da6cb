import dataclasses
import itertools
import json

import pytest
import torch

from tests.precoding.reference import normal
from trihybrid_torch.precoding.antennas import States
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.search.schedules.coupled import coupled_schedule
from trihybrid_torch.precoding.search.schedules.feeds import generations
from trihybrid_torch.precoding.search.schedules.multistart import multistart_schedule
from trihybrid_torch.precoding.search.schedules.user_states import user_states_schedule
from trihybrid_torch.precoding.search.shape import SearchShape
from trihybrid_torch.precoding.search.stage import Proposal


def shape_of(antenna, antennas=40):
    h = torch.tensor(normal(0, 1, 3, 2, antennas, 64))
    return SearchShape.of(Problem(h, antenna, (2, 2, 2), (1, 1, 1)))


class Unchanged(States):
    pass


class OwnResponse(States):
    def respond(self, values, weights):
        return weights


@pytest.mark.parametrize("antenna", [States(), OwnResponse()])
@pytest.mark.parametrize("limit", [0, 1, 3, 4, 5, 12, 30, 1000])
def test_the_stages_spend_an_iteration_limit_exactly(antenna, limit):
    shape = shape_of(antenna, antennas=8)
    cold = multistart_schedule(shape, 1.0, limit)
    warm = multistart_schedule(shape, 1.0, limit, warm=True)
    stages = cold.exploration + cold.convergence
    assert sum(stage.iterations for stage in stages) == limit + 1
    assert sum(stage.iterations for stage in warm.exploration + warm.convergence) == limit
    assert sum(stage.iterations for stage in generations(8, 3, 100, limit)) == limit
    assert stages[-1].survivors == 1
    for before, stage in itertools.pairwise(stages):
        if stage.proposal is Proposal.CONTINUE:
            assert stage.candidates == before.survivors
        else:
            assert before.survivors == 1


@pytest.mark.parametrize("make", [multistart_schedule, coupled_schedule, user_states_schedule])
def test_a_schedule_is_plain_data_and_made_once(make):
    schedule = make(shape_of(States()), 2.0)
    assert make(shape_of(States()), 2.0) is schedule
    assert "turn_sizes" in json.dumps(dataclasses.asdict(schedule))


def test_a_subclass_that_changes_nothing_keeps_the_shortlist():
    sizes = [
        multistart_schedule(shape_of(antenna)).shortlisted_states
        for antenna in (States(), Unchanged(), OwnResponse())
    ]
    assert sizes == [16, 16, None]
