"""What real cells contain. Every solver stays finite and feasible, and `fast` sensible."""

import numpy as np
import pytest

from tests.precoding.reference import approx, cell, check_solution
from trihybrid_torch import solve


def solved(h, antenna, **settings):
    """The solution of `fast`, after checking it and the other solvers'."""
    solutions = [solve(h, antenna=antenna, solver=s, **settings) for s in ("fast", "paper", "zf")]
    for solution in solutions:
        units = {k: v for k, v in settings.items() if k.endswith("dbm")}
        check_solution(solution, h, [2] * len(h), **units, tolerance=1e-8)
        assert solutions[0].rate_digital >= solution.rate_digital * (1 - 1e-5)
    assert solutions[0].rate >= 0.99 * solutions[0].rate_digital
    return solutions[0]


def test_a_blocked_user_is_named_and_harms_no_other(antenna):
    h = cell(antenna)
    h[1] = 0
    with pytest.warns(UserWarning, match=r"user 2 \(index 1\) has an all-zero channel"):
        solution = solved(h, antenna)
    assert solution.user_rates[1] == 0
    without = solve(h[[0, 2]], antenna=antenna, user_weights=1 / 3)
    assert solution.rate_digital == approx(without.rate_digital, rel=3e-3)


@pytest.mark.slow
def test_a_cell_with_no_channel_at_all_has_rate_zero(antenna):
    with pytest.warns(UserWarning, match="all-zero"):
        assert solved(0 * cell(antenna), antenna).rate == 0


def test_two_users_with_one_channel_share_what_one_would_get(antenna):
    h = cell(antenna)[[0, 0]]
    alone = solve(h[:1], antenna=antenna)
    assert solved(h, antenna).rate_digital == approx(alone.rate_digital / 2, rel=3e-3)


def test_a_second_stream_adds_nothing_in_line_of_sight(antenna):
    h = cell(antenna, rays=1)
    single = solve(h, antenna=antenna, streams=1)
    assert solved(h, antenna).rate_digital == approx(single.rate_digital, rel=3e-3)


def test_a_user_60_db_weaker_is_still_served(antenna):
    h = cell(antenna)
    h[0] *= 1e3
    assert solved(h, antenna).user_rates.min() > 1


def test_a_dead_antenna_is_as_good_as_none(antenna):
    h = cell(antenna, side=6)
    h[:, :, 5] = 0
    without = solve(np.delete(h, 5, axis=2), antenna=antenna)
    assert solved(h, antenna).rate_digital == approx(without.rate_digital, rel=3e-3)


def test_a_user_of_weight_zero_gets_no_power(antenna):
    solution = solved(cell(antenna), antenna, user_weights=[1, 0, 1])
    assert solution.f_digital[:, 2:4].norm() < 1e-3


def test_the_rate_rises_over_the_whole_range_of_snr(antenna):
    h = cell(antenna)
    rates = [solved(h, antenna, power_dbm=snr).rate for snr in (-70, -40, -10, 20, 50, 70)]
    assert rates[0] > 0
    assert (np.diff(rates) > 0).all()
    assert rates[-1] - rates[-2] == approx(2 * np.log2(100), rel=0.03)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("solver", ["fast", "paper", "zf"])
def test_only_the_ratio_of_channel_to_noise_counts(antenna, solver, scale):
    h, settings = cell(antenna), {"antenna": antenna, "solver": solver}
    scaled = solve(h * scale, noise_dbm=-90 + 20 * np.log10(scale), **settings)
    assert scaled.rate == approx(solve(h, **settings).rate, rel=1e-6)


@pytest.mark.parametrize("power_dbm", [0, 30])
def test_as_many_streams_as_antennas(antenna, power_dbm):
    h = cell(antenna, users=2, side=2)
    solved(h, antenna, power_dbm=power_dbm)


def test_rho_one_is_the_isotropic_antenna():
    h = cell("harmonics")
    isotropic = solve(h[..., 0] * np.sqrt(4 * np.pi))
    assert solved(h, "harmonics", rho=1).rate_digital == approx(isotropic.rate_digital, 1e-3)


@pytest.mark.parametrize("weakest_dbm", [-30, -100])
def test_an_antenna_that_is_all_but_switched_off_costs_the_hybrid_little(antenna, weakest_dbm):
    h, power_dbm = cell(antenna, side=6), [weakest_dbm] + [0] * 35
    solution = solve(h, antenna=antenna, power_dbm=power_dbm)
    check_solution(solution, h, [2] * 3, power_dbm)
    assert solution.rate >= 0.97 * solution.rate_digital
