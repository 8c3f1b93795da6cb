"""By default, an array has no more working RF chains than antennas."""

import pytest

from tests.precoding.reference import approx, check_solution, normal
from trihybrid_torch import Tracker, evaluate, solve

H, UNIT_NOISE = normal(0, 2, 2, 4), {"noise_dbm": 0}
MODEL = {"amplifier_efficiency": 1, "rf_chain_mw": 100, "phase_shifter_mw": 1, "static_mw": 0}


@pytest.mark.parametrize("settings", [{}, {"phase_bits": 1}, {"solver": "paper"}], ids=str)
def test_four_antennas_consume_four_chains_and_lose_no_rate(settings):
    solution = solve(H, power_model=MODEL, **UNIT_NOISE, **settings)
    assert solution.f_rf.shape == (4, 7) and not solution.f_bb[4:].any()
    check_solution(solution, H, [2, 2], noise_dbm=0)
    assert solution.rate == approx(solution.rate_digital)
    score = evaluate(H, f_rf=solution.f_rf, f_bb=solution.f_bb, power_model=MODEL, **UNIT_NOISE)
    assert solution.consumed_mw == approx(score.power_mw.sum() + 400 + 16) == score.consumed_mw


def test_chains_that_were_asked_for_are_counted():
    settings = {"rf_chains": 7, "power_model": MODEL, **UNIT_NOISE}
    solution = solve(H, **settings)
    score = evaluate(H, f_rf=solution.f_rf, f_bb=solution.f_bb, **settings)
    assert solution.consumed_mw == approx(score.power_mw.sum() + 700 + 28) == score.consumed_mw


def test_a_tracker_has_the_same_shapes():
    tracker = Tracker(**UNIT_NOISE)
    assert [tracker.update(H).f_rf.shape for _ in range(2)] == [(4, 7)] * 2


def test_a_refinement_still_improves_on_a_poor_digital_precoder():
    solution = solve(H, solver="mrt", hybrid="refined", power_dbm=20, **UNIT_NOISE)
    assert solution.rate > 1.2 * solution.rate_digital
