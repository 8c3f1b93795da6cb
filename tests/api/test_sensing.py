import json
import math
import re

import numpy as np
import pytest
import torch

from tests.api.sensing_reference import Case
from tests.cli.conftest import cli, refused  # noqa: F401
from tests.precoding.reference import normal
from trihybrid_torch import InputError, Tracker, compare, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.patterns import (
    TR38901,
    AntennaArray,
    GaussianBeams,
    Isotropic,
    dipole_array,
    sphere_quadrature,
)
from trihybrid_torch.precoding import PrecoderObjective, Sensing
from trihybrid_torch.reporting import plot_beams


def dbm(power_mw):
    return 10 * math.log10(power_mw)


def small_cell(pattern, **options):
    rays = random_rays(users=2, tx_array=(2, 3), rx_array=(1, 1), **options)
    h = channel_matrix(rays, pattern)
    return rays, {"h": h if len(pattern) > 1 else h[..., 0], "array": antenna_array(rays, pattern)}


@pytest.mark.parametrize(
    ("power", "share"),
    [(1, 0.6), pytest.param(1000, 0.99, marks=pytest.mark.slow)],
)
def test_one_user_gets_the_snr_of_the_closed_form(power, share):
    h, a = torch.as_tensor(normal(0, 2, 1, 8))
    cosine = float((h * a.conj()).sum().abs() / (h.norm() * a.norm()))
    floor = share * power * float(a.norm()) ** 2
    sensing = Sensing(dbm(floor), targets=a)
    found = solve(h[None], power_limit="total", power_dbm=dbm(power), noise_dbm=0, sensing=sensing)
    along = math.sqrt(share) * cosine + math.sqrt((1 - share) * (1 - cosine**2))
    best = power * float(h.norm()) ** 2 * along**2
    f = found.f_rf @ found.f_bb
    assert share > cosine**2 and f.norm() ** 2 <= power * (1 + 1e-9)
    assert (a @ f).norm() ** 2 >= floor
    assert 0.995 * best < (h @ f).norm() ** 2 <= best


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        Case(4, users=3, snr=100, share=0.55, limit="total"),  # One user is best left out.
        Case(8, antenna="harmonics", share=0.7),
        Case(9, chains=2, antennas=5, share=0.4),
    ],
    ids=["total", "harmonics", "hybrid"],
)
def test_several_users_and_targets_get_the_rate_of_slsqp(case):
    found = solve(**case.keywords())
    weights = np.ones((case.antennas, 1)) if found.weights is None else found.weights.numpy()
    rate, slack = case.figures((found.f_rf @ found.f_bb).numpy(), weights)
    assert slack.min() > -1e-9 and slack[-case.targets :].min() < 0.01
    assert rate > 0.99 * case.optimum(starts=8) > 0


@pytest.mark.slow
def test_the_states_serve_both_tasks():
    # Half of the antennas have to leave the state that the user likes, for that of the target.
    h, a = torch.tensor([[1.0, 0.0], [0.0, 1.0]]).expand(8, 2, 2).unbind(1)
    sensing = {"targets": a[None], "eirp_dbm": dbm(4**2 * 0.98)}
    found = solve(h[None, None], noise_dbm=0, sensing=sensing)
    assert found.weights.sum(0).tolist() == [4, 4]
    assert float(found.rate) == pytest.approx(math.log2(1 + 4**2), rel=1e-3)


def test_a_floor_beyond_reach_is_refused_with_the_most_that_can_be_met():
    h, a = torch.as_tensor(normal(1, 1, 1, 5, 3)), torch.as_tensor(normal(2, 1, 5, 3))
    settings = {"noise_dbm": 0, "effort": 0.01}
    with pytest.raises(InputError, match=r"sensing\.eirp_dbm=40 cannot be met") as refusal:
        solve(h, sensing={"targets": a, "eirp_dbm": 40}, **settings)
    most = float(re.search(r"is (\S+) dBm", str(refusal.value))[1])
    assert most == pytest.approx(dbm(a.abs().amax(-1).sum() ** 2) - 0.005, abs=0.0051)
    found = solve(h, sensing={"targets": a, "eirp_dbm": most}, **settings)
    assert found.feasible and found.eirp_dbm >= most


@pytest.mark.slow
def test_the_most_of_a_hybrid_array_is_what_its_phase_shifters_allow():
    # With one chain of 1 bit, the best is a choice of signs.
    h, a = torch.as_tensor(normal(1, 1, 1, 6)), torch.as_tensor(normal(3, 1, 6))
    signs = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * 6).to(a)
    best, digital = dbm((signs @ a[0]).abs().max() ** 2), dbm(a.abs().sum() ** 2)
    settings = {"noise_dbm": 0, "rf_chains": 1, "phase_bits": 1, "effort": 0.1}
    with pytest.raises(InputError, match="cannot be met") as refusal:
        solve(h, sensing={"targets": a, "eirp_dbm": (best + digital) / 2}, **settings)
    most = float(re.search(r"is (\S+) dBm", str(refusal.value))[1])
    assert most == pytest.approx(best, abs=0.011)
    assert solve(h, sensing={"targets": a, "eirp_dbm": most}, **settings).eirp_dbm >= most


def test_a_floor_that_is_met_anyway_changes_nothing():
    _, cell = small_cell(TR38901())
    found = solve(**cell, sensing={"directions_deg": [90, 0], "eirp_dbm": -50})
    assert torch.equal(found.f_bb, solve(**cell).f_bb)


@pytest.mark.slow
def test_held_patterns_meet_their_own_floors_in_a_coupled_batch():
    _, cell = small_cell(GaussianBeams(9))
    cell["h"] = torch.stack([cell["h"], cell["h"].flip(2)]).to(torch.complex64)
    weights = torch.eye(9)[torch.tensor([[1, 1, 2, 1, 0, 1], [1, 2, 2, 1, 4, 1]])]
    sensing = {"directions_deg": [[90, 20], [100, -10]], "eirp_dbm": [15, 13]}
    settings = {"coupling": "passive", "power_dbm": [[0] * 6, [1] * 6], "sensing": sensing}
    found = solve(**cell, weights=weights, effort=0.1, **settings)
    scored = evaluate(**cell, f_rf=found.f_rf, f_bb=found.f_bb, weights=weights, **settings)
    margin_db = (scored.eirp_dbm - torch.tensor([15, 13])).amin(-1)
    assert scored.feasible.all() and (margin_db < 0.1).all()
    torch.testing.assert_close(found.eirp_dbm, scored.eirp_dbm)


@pytest.mark.parametrize("coupling", ["none", "passive"])
def test_the_mean_eirp_over_the_sphere_is_the_radiated_power(coupling):
    _, cell = small_cell(GaussianBeams(9).slanted(30))
    theta, phi, area = sphere_quadrature(11)
    f, weights = torch.as_tensor(normal(0, 6, 2)), torch.eye(9)[[0, 3, 1, 1, 8, 4]]
    sensing = {"directions_deg": torch.stack([theta, phi], -1).rad2deg()}
    settings = {"coupling": coupling, "power_dbm": [0, 1, 2, 3, 4, 5], "sensing": sensing}
    scored = evaluate(**cell, f=f, weights=weights, **settings)
    mean_mw = float(10 ** (scored.eirp_dbm / 10) @ area) / (4 * math.pi)
    assert mean_mw == pytest.approx(float(scored.radiated_ratio * f.norm() ** 2), rel=1e-3)


def test_a_target_lies_where_a_user_of_that_direction_does():
    rays, cell = small_cell(Isotropic(), paths=1)
    toward = [float(x[0].flatten()[0].rad2deg()) for x in (rays.theta_t, rays.phi_t)]
    f = cell["h"][0].mH.sgn().expand(6, 2) / math.sqrt(2)
    scored = evaluate(**cell, f=f, sensing={"directions_deg": toward, "eirp_dbm": dbm(72)})
    assert float(scored.eirp_dbm) == pytest.approx(dbm(36))
    assert scored.broken == ["eirp"] and float(scored.violations["eirp"]) == pytest.approx(0.5)


def test_the_bound_of_a_line_of_antennas_is_the_textbooks():
    count, phi = 8, math.radians(25)
    y = (torch.arange(count).double() - (count - 1) / 2) / 2
    array = AntennaArray(Isotropic(), torch.stack([0 * y, y, 0 * y], -1))
    f = torch.exp(-2j * math.pi * y * math.sin(phi))[:, None]
    sensing = Sensing(None, [90, 25], echo_gain_db=-100, noise_dbm=-80, symbols=50)
    scored = evaluate(
        torch.ones(1, 1, count).double(), f, array=array, noise_dbm=0, sensing=sensing
    )
    snr = 50 * 1e-2 * count**2
    variance = 6 / (snr * count * (count**2 - 1) * (math.pi * math.cos(phi)) ** 2)
    assert scored.crb_deg[0].tolist() == pytest.approx([180, math.degrees(math.sqrt(variance))])


def test_the_bound_is_the_inverse_of_the_fisher_matrix():
    _, cell = small_cell(TR38901())
    f, positions = torch.as_tensor(normal(0, 6, 2)), cell["array"].positions

    def echo(x):
        theta, phi = x[0], x[1]
        toward = torch.stack([theta.sin() * phi.cos(), theta.sin() * phi.sin(), theta.cos()])
        a = TR38901()(theta, phi) * torch.exp(2j * math.pi * (positions + 3) @ (toward + 0j))
        return torch.view_as_real(torch.complex(x[2], x[3]) * a[:, None] * (a @ f)).flatten()

    at = torch.tensor([math.radians(110), math.radians(-35), 1e-7, 0], dtype=torch.float64)
    slopes = torch.autograd.functional.jacobian(echo, at)
    expected = torch.linalg.inv(2 * 1024 / 1e-9 * slopes.T @ slopes).diagonal()[:2].sqrt().rad2deg()
    scored = evaluate(**cell, f=f, sensing={"directions_deg": [110, -35]})
    torch.testing.assert_close(scored.crb_deg[0], expected, rtol=1e-6, atol=0)


ROWS = {"targets": np.ones((2, 6)), "eirp_dbm": 0}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sensing": {"eirp_dbm": 10}}, "needs its targets"),
        ({"sensing": ROWS | {"directions_deg": [90, 0]}}, "in one form"),
        ({"sensing": {"eirp": 10}}, "a mapping of eirp_dbm"),
        ({"sensing": {"directions_deg": [-30, 0]}}, "from the zenith"),
        ({"sensing": {"directions_deg": [10, 20, 30]}}, "of each target"),
        ({"sensing": {"directions_deg": [90, 0]}}, "array=antenna_array"),
        ({"sensing": ROWS | {"eirp_dbm": [1, 2, 3]}}, "each of the 2 target"),
        ({"sensing": ROWS | {"eirp_dbm": math.nan}}, "sensing.eirp_dbm is nan"),
        ({"sensing": {"targets": np.ones((2, 5))}}, r"as \[T, 6\]"),
        ({"sensing": {"targets": np.full((1, 6), np.inf)}}, "sensing.targets"),
        ({"sensing": {"targets": np.zeros((1, 6)), "eirp_dbm": 0}, "effort": 0.01}, "cannot be"),
        ({"sensing": ROWS, "stations": {"antennas": [3, 3]}}, "sensing.*stations"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        solve(normal(0, 2, 1, 6), noise_dbm=0, **settings)


@pytest.mark.slow
def test_an_own_objective_is_maximised_above_the_floor():
    class LeastPower(PrecoderObjective):
        def value(self, user_rates, user_weights, f, weights):
            return 10 - f.abs().square().sum((-2, -1))

    h, a = torch.as_tensor(normal(0, 2, 1, 6))
    sensing = {"targets": a, "eirp_dbm": dbm(2 * a.norm() ** 2)}
    settings = {"power_limit": "total", "power_dbm": 10, "noise_dbm": 0, "effort": 0.3}
    found = solve(h[None], objective=LeastPower(), sensing=sensing, **settings)
    assert found.feasible and float(found.f_digital.norm() ** 2) == pytest.approx(2, rel=0.01)


def test_a_tracker_and_a_whole_arrays_network_refuse_sensing():
    network = dipole_array(1, 2, parasites=1)
    with pytest.raises(InputError, match=r"sensing.*network"):
        solve(channel_matrix(random_rays(), network), array=network, sensing=ROWS)
    with pytest.raises(InputError, match="sensing"):
        Tracker(sensing=ROWS)


@pytest.mark.slow
def test_a_comparison_sweeps_the_floor():
    h, sensing = torch.as_tensor(normal(0, 2, 2, 1, 6)), Sensing(targets=np.ones((1, 6)))
    settings = {"antenna": "fixed", "noise_dbm": 0, "effort": 0.01, "sensing": sensing}
    found = compare(h, {"fast": {}}, over={"sensing.eirp_dbm": [-20, 14]}, **settings)
    free, bound = (found.solution("fast", floor) for floor in (-20, 14))
    assert (bound.eirp_dbm >= 14).all() and (bound.rate < free.rate).all()


@pytest.mark.slow
def test_the_beam_plot_marks_the_targets():
    from matplotlib.figure import Figure

    rays, cell = small_cell(TR38901())
    axes, targets = Figure().subplots(), [[90, 30], [80, 300]]
    plot_beams(solve(**cell), rays, TR38901(), targets_deg=targets, ax=axes)
    assert [line.get_xdata()[0] for line in axes.lines if line.get_ls() == "--"] == [30, -60]


@pytest.mark.slow
def test_the_commands(cli, refused, tmp_path):  # noqa: F811
    cell = "channel=random", "channel.tx_array=[2,3]", "sensing.directions_deg=[100,85]"
    small = *cell, "solver.effort=0.01", "plots=false"
    outcome = cli("solve", *small, "sensing.eirp_dbm=18", "out=run")
    result = json.loads((tmp_path / "run/result.json").read_text())
    assert result["eirp_dbm"][0] >= 18 and f"{result['eirp_dbm'][0]:.2f}" in outcome.out
    assert "No gain over fixed antennas" in outcome.err  # They cannot look so far aside.
    scored = cli("evaluate", *cell, "sensing.eirp_dbm=30", "precoder.path=run/solution.npz")
    assert "breaks the constraint on eirp" in scored.out and "CRB of φ" in scored.out
    assert "The most that was found" in refused("solve", *small, "sensing.eirp_dbm=60")
