"""Dead, faint and twin users harm no other, under every objective and solver.

Each seed draws the antenna, the sizes, the power and the place of the hard user.
"""

from typing import NamedTuple

import numpy as np
import pytest

from tests.precoding.reference import cell, check_solution
from trihybrid_torch import evaluate, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*all-zero channel")

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
SCORES = {
    "sum_rate": lambda x, users: x.user_rates[users].sum(),
    "max_min": lambda x, users: x.user_rates[users].min(),
    "proportional_fair": lambda x, users: x.user_rates[users].log().mean().exp(),
    "energy_efficiency": lambda x, users: x.bits_per_joule,
}
OTHER_SOLVERS = ["paper", "zf", "mrt", "rzf", "wmmse", "zf_optimized", "unfolded"]
METHODS = [("fast", x) for x in SCORES] + [(x, "sum_rate") for x in OTHER_SOLVERS]


class Draw(NamedTuple):
    h: np.ndarray
    hard: int
    others: list[int]
    settings: dict

    def weakened(self, by_db):
        h = self.h.copy()
        h[self.hard] *= 10 ** (-by_db / 20)
        return h

    def solved(self, h, solver="fast", objective="sum_rate"):
        effort = {"effort": 0.3} if solver == "fast" else {}
        shared = {"solver": solver, "objective": objective, **effort, **self.settings}
        # The paper's rate varies by a quarter with its random start, with or without hard users.
        seeds = range(8 if solver == "paper" else 1)
        solution = max((solve(h, seed=seed, **shared) for seed in seeds), key=lambda x: x.rate)
        streams = [self.settings["streams"]] * len(h)
        check_solution(solution, h, streams, self.settings["power_dbm"], tolerance=1e-8)
        return solution


def draw(seed):
    rng = np.random.default_rng(seed)
    antenna = ("states", "fixed", "harmonics")[seed % 3]
    users, streams = int(rng.integers(3, 5)), int(rng.integers(1, 3))
    hard = int(rng.integers(users))
    settings = {"antenna": antenna, "streams": streams, "power_dbm": rng.uniform(-10, 20)}
    settings["rf_chains"] = users * streams + 3
    others = [user for user in range(users) if user != hard]
    return Draw(cell(antenna, users=users, seed=100 + 2 * seed), hard, others, settings)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("solver", "objective"), METHODS)
def test_a_dead_user_is_as_good_as_none(solver, objective, seed):
    case, score = draw(seed), SCORES[objective]
    with_dead = case.solved(case.weakened(np.inf), solver, objective)
    without = case.solved(case.h[case.others], solver, objective)
    assert with_dead.user_rates[case.hard] == 0
    assert score(with_dead, case.others) > 0.97 * score(without, slice(None))


@pytest.mark.parametrize("objective", ["max_min", "proportional_fair"])
def test_each_realisation_has_its_own_dead_users(objective):
    h = np.stack([cell("fixed")] * 4)
    h[1, 0], h[2, 2], h[3] = 0, 1e-9 * h[2, 2], 0
    shared = {"antenna": "fixed", "objective": objective, "effort": 0.1, "rf_chains": 9}
    rates = solve(h, **shared).user_rates.numpy()
    for index, alive in enumerate([[0, 1, 2], [1, 2], [0, 1]]):
        alone = solve(h[index, alive], **shared).user_rates
        np.testing.assert_allclose(rates[index, alive], alone, rtol=0.02)
    assert not rates[3].any()


@pytest.mark.parametrize("objective", ["max_min", "proportional_fair"])
def test_a_dead_user_takes_no_rf_chain_from_the_others(objective):
    h = cell("states", users=3)
    h[0] = 0
    solution = solve(h, objective=objective, rf_chains=4, effort=0.1)
    assert solution.served[0] == 0 and solution.user_rates[1:].min() > 5


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("by_db", [60, 100])
def test_proportional_fairness_loses_nothing_to_a_faint_user(by_db, seed):
    """Once a rate is in proportion to its channel's power, the best design no longer changes."""
    case, score = draw(seed), SCORES["proportional_fair"]
    milder = case.solved(case.weakened(50), objective="proportional_fair")
    h = case.weakened(by_db)
    reused = evaluate(h, None, milder.weights, f_rf=milder.f_rf, f_bb=milder.f_bb, **case.settings)
    found = case.solved(h, objective="proportional_fair")
    assert score(found, slice(None)) > 0.99 * score(reused, slice(None))


@pytest.mark.parametrize("seed", SEEDS)
def test_max_min_gives_all_the_rate_that_a_faint_user_would_have_alone(seed):
    case = draw(seed)
    h = case.weakened(110)
    with pytest.warns(UserWarning, match="SNR is below"):
        alone = case.solved(h[[case.hard]]).user_rates[0]
    assert case.solved(h, objective="max_min").user_rates.min() > 0.96 * alone


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("solver", "objective"), METHODS[:1] + METHODS[3:])
def test_a_faint_user_costs_the_sum_no_more_than_its_nulls(solver, objective, seed):
    case, score = draw(seed), SCORES[objective]
    faint = case.solved(case.weakened(80), solver, objective)
    # Zero forcing spends dimensions on any user that it can reach, however faint.
    reference = case.h if "zf" in solver else case.h[case.others]
    expected = case.solved(reference, solver, objective)
    users = case.others if "zf" in solver else slice(None)
    assert score(faint, case.others) > 0.97 * score(expected, users)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("solver", "objective"), METHODS)
def test_twins_share_what_one_of_them_would_get(solver, objective, seed):
    case = draw(seed)
    h, twins = case.h.copy(), [case.hard, case.others[0]]
    h[twins[0]] = h[twins[1]]
    found = case.solved(h, solver, objective)
    if solver != "fast":
        assert found.user_rates[case.others[1:]].sum() > 0.5
    elif objective in ("sum_rate", "energy_efficiency"):
        single = case.solved(h[case.others], solver, objective)
        assert SCORES[objective](found, slice(None)) > 0.97 * SCORES[objective](single, slice(None))
    else:
        # Splitting one twin's signal in two halves is always possible.
        single = case.solved(h[case.others], solver, objective)
        position = np.searchsorted(case.others, [*range(len(h))]).clip(max=len(h) - 2)
        position[twins] = 0
        blocks = single.f_digital.unflatten(1, (len(h) - 1, -1))[:, position]
        blocks[:, twins] /= np.sqrt(2)
        digital = case.settings | {"rf_chains": None}
        halves = evaluate(h, blocks.flatten(1), single.weights_digital, **digital)
        score = SCORES[objective]
        assert score(found, slice(None)) > 0.98 * score(halves, slice(None))
