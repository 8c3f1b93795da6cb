"""A linear receiver gets the rate that is reported."""

import numpy as np
import pytest
import torch

from tests.precoding.reference import approx, cell, normal
from trihybrid_torch import Tracker, evaluate, solve
from trihybrid_torch.channels import channel_matrix, munich_rays
from trihybrid_torch.methods.settings import SOLVERS
from trihybrid_torch.patterns import GaussianBeams
from trihybrid_torch.precoding import compiled


def linear_sinrs(channel, f, streams, noise_mw):
    """By the textbook's formula, one stream at a time."""
    sinrs, owners = [], np.repeat(range(len(streams)), streams)
    for stream, user in enumerate(owners):
        received = channel[user] @ f
        others = np.delete(received, stream, 1)
        covariance = others @ others.conj().T + noise_mw * np.eye(len(received))
        own = received[:, stream]
        sinrs.append((own.conj() @ np.linalg.solve(covariance, own)).real)
    return np.array(sinrs)


def linear_rates(h, answer, **settings):
    parts = {"f_rf": answer.f_rf, "f_bb": answer.f_bb, "weights": answer.weights}
    return evaluate(h, **parts, receiver="linear", **settings).user_rates


def test_any_precoder_is_scored_either_way():
    h, f, streams = normal(0, 3, 3, 8), normal(1, 8, 6) / 3, [1, 3, 2]
    settings = {"streams": streams, "noise_dbm": 0}
    linear, cancelling = (evaluate(h, f, receiver=x, **settings) for x in ("linear", "sic"))
    np.testing.assert_allclose(linear.sinr, linear_sinrs(h, f, streams, 1), rtol=1e-10)
    assert linear.user_rates[0] == approx(cancelling.user_rates[0])
    assert (linear.user_rates[1:] < cancelling.user_rates[1:] - 0.05).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_separates_the_streams(solver):
    h, settings = cell("states"), {"power_dbm": -10, "streams": [2, 1, 2]}
    solution = solve(h, solver=solver, **settings)
    torch.testing.assert_close(linear_rates(h, solution, **settings), solution.user_rates)


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize(
    "settings",
    [{"streams": [3, 1, 4]}, {"rf_chains": 4}, {"analog": "subarrays"}, {"objective": "max_min"}],
    ids=str,
)
def test_a_wide_band_and_other_set_ups_separate_them_too(settings, kernels):
    h, common = normal(0, 2, 3, 4, 12), {"wideband": True, "noise_dbm": 0}
    with compiled.allowed(kernels):
        solution = solve(h, **common, **settings, effort=0.01, max_iterations=3)
    rates = linear_rates(h, solution, **common, streams=settings.get("streams"))
    torch.testing.assert_close(rates, solution.user_rates)


@pytest.mark.parametrize(("solver", "rate"), [("fast", 7.05), ("paper", 6.68)])
def test_the_shipped_cell_at_a_low_power(solver, rate):
    h = channel_matrix(munich_rays(), GaussianBeams())
    solution = solve(h, solver=solver, power_dbm=-20, receiver="linear")
    channel = (h * solution.weights).sum(-1).numpy()
    sinrs = linear_sinrs(channel, (solution.f_rf @ solution.f_bb).numpy(), [2] * 3, 1e-9)
    assert np.log2(1 + sinrs).sum() / 3 == approx(solution.rate) == approx(rate, abs=0.01)


def test_only_the_papers_digital_precoder_stays_mixed():
    h = cell("fixed")
    for solver, stays in (("paper", True), ("fast", False)):
        linear, cancelling = (solve(h, solver=solver, receiver=x) for x in ("linear", "sic"))
        assert torch.equal(linear.f_digital, cancelling.f_digital) == stays
        assert (linear.rate_digital < cancelling.rate_digital - 0.01) == stays


def test_the_streams_are_separated_on_the_estimate():
    h = cell("fixed")
    estimate = h * (1 + 0.3 * normal(5, *h.shape))
    solution = solve(h, estimate=estimate)
    seen = evaluate(estimate, solution.f_rf @ solution.f_bb).user_rates
    torch.testing.assert_close(linear_rates(estimate, solution), seen)
    assert linear_rates(h, solution).sum() < solution.user_rates.sum() - 0.1


def test_a_tracker_separates_them_in_every_update():
    tracker = Tracker(phase_every=2, power_dbm=-10)
    for slot in range(3):
        h = cell("states") * (1 + 0.02 * slot * normal(slot, 3, 1, 1, 1))
        answer = tracker.update(h)
        rates = linear_rates(h, answer, power_dbm=-10)
        torch.testing.assert_close(rates, answer.user_rates, rtol=1e-4, atol=1e-4)
