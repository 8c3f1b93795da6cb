"""A prepared plan, the back end that it chooses, and the declared settings."""

import inspect
from dataclasses import dataclass

import pytest
import torch

from tests.precoding.reference import cell
from trihybrid_torch import InputError, Tracker, evaluate, prepare, solve
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.antennas import States
from trihybrid_torch.precoding.objectives import SumRate
from trihybrid_torch.precoding.power import PerAntenna


class Renamed(States):
    name = "mine"


class Counting(States):
    calls = 0

    def nearest(self, direction):
        Counting.calls += 1
        return super().nearest(direction)


class CountingButCompiled(Counting):
    def compiled_form(self):
        return super().compiled_form()


class Limit(PerAntenna):
    pass


@dataclass(frozen=True)
class Aim(SumRate):
    label: str = "mine"


def test_a_plan_gives_what_solve_gives_and_its_earlier_results_stay():
    channels = [cell("fixed", seed=seed) for seed in range(2)]
    plan = prepare(channels[0], power_dbm=5)
    for h, planned in zip(channels, [plan.run(h) for h in channels], strict=True):
        direct = solve(h, power_dbm=5)
        for name in ("f_rf", "f_bb", "rate", "upper_bound"):
            assert torch.equal(getattr(planned, name), getattr(direct, name))
    with pytest.raises(InputError, match=r"the plan was prepared for \[3, 2, 16\]"):
        plan.run(channels[0][:2])


def test_a_later_run_leaves_the_gradient_of_an_earlier_one():
    channels = [cell("states", seed=seed) for seed in range(2)]
    plan, weights = prepare(channels[0], solver="rzf"), torch.eye(16, dtype=torch.float64)
    weights.requires_grad_()
    first, _ = (plan.run(h, weights=weights).rate_digital for h in channels)
    alone = solve(channels[0], solver="rzf", weights=weights).rate_digital
    torch.testing.assert_close(*(torch.autograd.grad(rate, weights) for rate in (first, alone)))


def test_the_back_end_is_chosen_when_the_plan_is_prepared():
    h = cell("states")
    with compiled.disabled():
        in_torch = prepare(h, solver="paper", max_iterations=1)
    assert in_torch.backend == in_torch.run(h).backend == "torch"
    assert prepare(h, solver="paper").backend == "numba"


@pytest.mark.parametrize(
    ("settings", "backend"),
    [
        ({"antenna": Renamed(), "power_limit": Limit(), "objective": Aim()}, "numba"),
        ({"antenna": CountingButCompiled()}, "numba"),
        ({"antenna": Counting()}, "torch"),
    ],
)
def test_a_part_runs_compiled_if_it_inherits_or_supplies_a_form(settings, backend, monkeypatch):
    from trihybrid_torch.kernels import duality

    slices, kernel = set(), duality.run_duality
    monkeypatch.setattr(
        duality, "run_duality", lambda h, *rest: (slices.add(h.shape[-1]), kernel(h, *rest))[1]
    )
    brief = {"effort": 0.01, "max_iterations": 3}
    solution = solve(cell("states"), **settings, **brief)
    assert solution.backend == backend and (16 in slices) == (backend == "numba")
    torch.testing.assert_close(
        solution.rate, solve(cell("states"), **brief).rate, rtol=1e-4, atol=0
    )


def test_a_gradient_takes_the_papers_iteration_to_torch():
    h = torch.tensor(cell("fixed"), requires_grad=True)
    assert solve(h, solver="paper", max_iterations=1).backend == "torch"


@pytest.mark.parametrize("function", [solve, prepare, evaluate, Tracker.__init__])
def test_a_declared_setting_is_in_the_signature_and_the_docstring(function):
    assert inspect.signature(function).parameters["power_limit"].default == "antenna"
    assert "    power_limit: What `power_dbm` limits" in function.__doc__


def test_an_unknown_keyword_is_still_a_type_error_and_names_the_nearest():
    with pytest.raises(TypeError, match="did you mean power_dbm"):
        solve(cell("fixed"), power_db=0)
    with pytest.raises(InputError, match="objective is no keyword of evaluate"):
        evaluate(cell("fixed"), torch.ones(16, 6), objective="max_min")
