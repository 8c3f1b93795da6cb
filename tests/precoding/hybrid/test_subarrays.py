from dataclasses import replace

import pytest
import torch

from tests.precoding.reference import normal
from trihybrid_torch.precoding.antennas import States
from trihybrid_torch.precoding.digital.multistart import solve_fast
from trihybrid_torch.precoding.hybrid.analog import Subarrays
from trihybrid_torch.precoding.hybrid.subarrays import follow_subarrays, search_subarrays
from trihybrid_torch.precoding.objectives import MaxMin, SumRate
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import receive

AMPLITUDE = torch.linspace(1, 1.5, 16).double()


def receivers(problem, hybrid, weights):
    return receive(problem, Precoder(hybrid.f_rf @ hybrid.f_bb / AMPLITUDE[:, None], weights))


@pytest.mark.parametrize(("objective", "bits"), [(SumRate(), None), (SumRate(), 2), (MaxMin(), 5)])
def test_an_update_gains_from_each_freedom_and_takes_no_other(objective, bits):
    h, change = (torch.tensor(normal(seed, 1, 2, 2, 16, 4)) for seed in (0, 1))
    problem = Problem(h, States(), (1, 1), (0.5, 0.5), objective=objective)
    analog = Subarrays(4, bits)
    digital = solve_fast(problem, 0, max_iterations=5).precoder
    before = search_subarrays(problem, digital, AMPLITUDE, analog, 0.01, 0)
    moved = replace(problem, h=0.8 * h + 0.6 * change)

    rate = receivers(moved, *before).rate
    for patterns, phases in [(False, False), (False, True), (True, True)]:
        hybrid, weights = follow_subarrays(
            moved, *before, AMPLITUDE, analog, 1, 0, patterns=patterns, phases=phases
        )
        assert torch.equal(hybrid.f_rf, before[0].f_rf) != phases
        assert torch.equal(weights, before[1]) != patterns
        assert analog.violation(hybrid.f_rf) < 1e-6
        assert ((hybrid.f_rf @ hybrid.f_bb).norm(dim=-1) <= AMPLITUDE * (1 + 1e-6)).all()
        reached = receivers(moved, hybrid, weights)
        assert reached.rate > 1.002 * rate
        rate = reached.rate
        if objective.balanced:
            assert reached.user_rates.min() > 0.999 * reached.user_rates.max()
