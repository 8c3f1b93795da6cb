import itertools

import numpy as np
import pytest
import torch

from tests.precoding.reference import cell, check_solution, normal
from trihybrid_torch import InputError, evaluate, solve
from trihybrid_torch.channels import channel_matrix, random_rays
from trihybrid_torch.patterns import GaussianBeams
from trihybrid_torch.precoding.digital.zero_forcing import water_filling


def best_zero_forcing(rows, count, power):
    """The sum rate of the best `count` users under water-filled zero forcing and a total power."""
    sets = rows[list(itertools.combinations(range(len(rows)), count))]
    gains = 1 / np.linalg.inv(sets @ sets.conj().transpose(0, 2, 1)).diagonal(0, 1, 2).real
    powers = water_filling(torch.tensor(gains), torch.ones(count), power).numpy()
    return np.log2(1 + gains * powers).sum(-1).max()


@pytest.mark.parametrize("power_dbm", [0, 10, 25])
def test_the_hybrid_rate_is_near_that_of_the_best_four_users(power_dbm):
    h = normal(power_dbm, 3, 20, 1, 8)
    shared = {"noise_dbm": 0, "power_dbm": power_dbm, "power_limit": "total"}
    solution = solve(h, antenna="fixed", rf_chains=4, **shared)
    best = [best_zero_forcing(x[:, 0], 4, 10 ** (power_dbm / 10)) for x in h]
    assert (solution.user_rates.sum(-1).numpy() > 0.95 * np.array(best)).all()
    assert solution.f_bb.shape == (3, 4, 20) and (solution.served.sum(-1) <= 4).all()
    assert torch.equal(solution.f_bb.any(-2), solution.served > 0)


@pytest.mark.parametrize(
    ("users", "served", "width_deg", "power_dbm"),
    [(6, 2, 30, 0), pytest.param(8, 3, 20, -10, marks=pytest.mark.slow)],
)
def test_switched_antennas_serve_the_best_subset(users, served, width_deg, power_dbm):
    rays = random_rays(users=users, cells=6, tx_array=(3, 3), rx_array=(1, 1), seed=users)
    h = channel_matrix(rays, GaussianBeams(25, half_power_width_deg=width_deg))
    shared = {"antenna": "states", "rf_chains": served, "power_dbm": power_dbm, "user_weights": 1}
    subsets = itertools.combinations(range(users), served)
    best = torch.stack([solve(h[:, list(x)], **shared).rate for x in subsets]).amax(0)
    assert (solve(h, **shared).rate / best).mean() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["fast", "paper", "unfolded"])
def test_more_streams_than_antennas_keep_their_columns(antenna, solver):
    h, streams = cell(antenna, users=5, side=2), [2, 1, 2, 2, 1]
    solution = solve(h, antenna=antenna, solver=solver, streams=streams, power_dbm=20)
    check_solution(solution, h, streams, 20)
    assert solution.f_rf.shape == (4, 7) and 0 < solution.served.sum() <= 4
    assert (solution.user_rates[solution.served == 0] == 0).all()


def test_hundreds_of_users_are_chosen_by_their_weights():
    h, weights = 1e-4 * normal(0, 300, 1, 16), np.ones(300)
    weights[[7, 200]], weights[:7] = 20, 0
    served = solve(h, rf_chains=6, user_weights=weights, effort=0.25).served
    assert served[[7, 200]].all() and not served[:7].any() and served.sum() == 6


def test_fairness_gives_every_user_a_stream_before_any_gets_two():
    h = cell("fixed", users=4) * np.array([1, 1, 1, 1e-2])[:, None, None]
    plain, fair = (solve(h, rf_chains=5, objective=x, effort=0.1) for x in ("sum_rate", "max_min"))
    assert plain.served[3] == 0 and fair.served.all()
    assert fair.user_rates.min() > 0.99 * fair.user_rates.max()


def test_a_band_of_reconfigurable_users_is_scheduled_as_one():
    h, shared = 1e-5 * normal(0, 2, 5, 1, 3, 6), {"antenna": "fixed", "wideband": True}
    x = solve(h, user_antenna="states", rf_chains=3, effort=0.1, **shared)
    scored = evaluate(h, f_rf=x.f_rf, f_bb=x.f_bb, user_states=x.user_states, **shared)
    torch.testing.assert_close(scored.user_rates, x.user_rates)
    assert torch.equal(x.user_rates > 0, x.served > 0) and x.served.sum() <= 3


def test_limits_are_stated():
    with pytest.raises(InputError, match="the limit is 2048"):
        solve(np.full((3000, 1, 4), 1e-5))
    with pytest.raises(InputError, match="start does not go with more streams"):
        solve(cell("fixed"), rf_chains=2, start={"f_digital": np.ones((16, 6))})
