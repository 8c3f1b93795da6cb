"""A user's own hybrid stage, and a solver that gives both factors."""

import numpy as np
import pytest
import torch

from tests.precoding.reference import approx, normal
from trihybrid_torch import InputError, Tracker, evaluate, solve
from trihybrid_torch.precoding import HybridPrecoder

H = normal(0, 1, 1, 8)
SETTINGS = {"noise_dbm": 0, "rf_chains": 1}


def one_beam(problem, analog_network, relative_amplitude):
    f_rf = analog_network.nearest(problem.h[:, 0, :, :, 0].mH)
    return HybridPrecoder(f_rf, f_rf.new_ones(1, 1) * 8**0.5 * relative_amplitude.min())


def phases_of_f(problem, f, analog_network):
    f_rf = analog_network.nearest(f)
    return f_rf, torch.linalg.lstsq(f_rf, f).solution


@pytest.mark.parametrize("power_dbm", [10, [10] * 4 + [20] * 4])
def test_a_solver_may_give_the_phases_itself(power_dbm):
    solution = solve(H, solver=one_beam, power_dbm=power_dbm, **SETTINGS)
    assert solution.rate == approx(np.log2(1 + 10 * abs(H).sum() ** 2))
    torch.testing.assert_close(solution.f_rf @ solution.f_bb, solution.f_digital)
    assert solution.feasible and solution.backend == "torch"


def test_a_hybrid_stage_of_ones_own_gets_the_digital_precoder_and_the_network():
    solution = solve(H, hybrid=phases_of_f, power_dbm=10, phase_bits=16, **SETTINGS)
    assert solution.rate == approx(np.log2(1 + 10 * abs(H).sum() ** 2), rel=1e-5)
    assert evaluate(
        H, f_rf=solution.f_rf, f_bb=solution.f_bb, power_dbm=10, phase_bits=16, **SETTINGS
    ).feasible


def test_a_hybrid_stage_is_held_to_the_power_limit_and_its_phases_are_checked():
    with pytest.warns(UserWarning, match="breaks the constraint on analog"):
        solution = solve(
            H, hybrid=lambda problem, f, network: (f, torch.full((1, 1), 5.0)), **SETTINGS
        )
    assert not solution.feasible
    assert (solution.f_rf @ solution.f_bb).abs().max() == approx(1)


@pytest.mark.parametrize("own", [{"solver": one_beam}, {"hybrid": phases_of_f}], ids=min)
def test_a_tracker_runs_them_too(own):
    tracker = Tracker(**own, **SETTINGS, phase_every=2)
    first, held, moved = (tracker.update(h) for h in (H, H.conj(), H.conj()))
    assert torch.equal(first.f_rf, held.f_rf)
    assert moved.rate == approx(np.log2(1 + abs(H).sum() ** 2), rel=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": one_beam, "hybrid": "refined"}, "gives F_RF and F_BB itself"),
        ({"hybrid": lambda problem, f, network: f}, r"return the pair \(f_rf, f_bb\)"),
        ({"hybrid": lambda problem, f, network: (f, f)}, "f_bb of hybrid=<lambda> has the shape"),
    ],
)
def test_a_wrong_answer_is_explained(settings, message):
    with pytest.raises(InputError, match=message):
        solve(H, **settings, **SETTINGS)
