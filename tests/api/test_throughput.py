"""`link=nr` in `solve`, `evaluate`, `compare` and a `Tracker`, and the real chain."""

import itertools

import pytest
import torch

from trihybrid_torch import InputError, Tracker, compare, error_curves, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, moved_rays
from trihybrid_torch.patterns import GaussianBeams
from trihybrid_torch.reporting import load_result, plot_error_curves
from trihybrid_torch.studies.traced import traced_rays

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("modem")]
PATTERN = GaussianBeams(count=4)
TOP = 8 * 916.5 / 1024  # The bits of a symbol at MCS 26.


def rays_of(cells=None, rx_array=(2, 2)):
    return traced_rays(cells=cells, tx_array=(6, 6), rx_array=rx_array)


def scores(h, solution, **settings):
    hybrid = {"f_rf": solution.f_rf, "f_bb": solution.f_bb, "weights": solution.weights}
    return evaluate(h, **hybrid, link="nr", **settings)


def best_by_streams(h, power_dbm):
    """The throughput of the Shannon design, with the best of all numbers of streams."""
    only_scored = {"link": {"design": False}, "power_dbm": power_dbm, "rf_chains": 9}
    choices = itertools.product((1, 2), repeat=3)
    return torch.stack([solve(h, streams=[*x], **only_scored).throughput for x in choices]).amax(0)


@pytest.mark.parametrize("power_dbm", [0, 10])
def test_the_design_gains_over_shannons_and_over_its_best_choice_of_streams(power_dbm):
    h = channel_matrix(rays_of(cells=4), PATTERN)
    solution = solve(h, link="nr", power_dbm=power_dbm)
    shannon = scores(h, solve(h, power_dbm=power_dbm), power_dbm=power_dbm).throughput
    again = scores(h, solution, power_dbm=power_dbm)
    assert again.feasible.all()
    torch.testing.assert_close(again.throughput, solution.throughput)
    torch.testing.assert_close(again.mcs, solution.mcs)
    torch.testing.assert_close(solution.throughput_shannon, shannon)
    assert (solution.throughput >= shannon).all()
    assert solution.throughput.mean() > 1.03 * shannon.mean()
    assert solution.throughput.mean() > best_by_streams(h, power_dbm).mean()


def test_at_a_low_snr_it_is_within_3_percent_of_the_best_choice_of_streams():
    """Little is to be gained there, and the best of eight designs often sits at an MCS's edge."""
    h = channel_matrix(rays_of(cells=4, rx_array=(1, 2)), PATTERN)
    ours = solve(h, link="nr", power_dbm=-10).throughput
    assert ours.mean() > 0.97 * best_by_streams(h, -10).mean()


def test_power_past_the_highest_mcs_goes_to_the_weak_user():
    """Two orthogonal users share 1 mW. The strong one needs 0.3% of it for the highest MCS."""
    h = torch.diag(torch.tensor([1e5, 60]).sqrt())[:, None].to(torch.complex128)
    settings = {"noise_dbm": 0, "power_limit": "total", "link": "nr"}
    solution = solve(h, **settings)
    power = (solution.f_rf @ solution.f_bb).abs().square().sum(0)
    assert power[1] > 0.98
    assert solution.user_throughputs[0] == pytest.approx(TOP, rel=0.02)
    assert solution.throughput > 1.05 * solution.throughput_shannon


def test_a_weak_second_stream_is_dropped_and_its_column_is_zero():
    h = torch.diag(torch.tensor([200, 3.0]).sqrt())[None].to(torch.complex128)
    settings = {"noise_dbm": 0, "power_limit": "total"}
    assert solve(h, link={"design": False}, **settings).streams_sent == 2
    solution = solve(h, link="nr", **settings)
    assert solution.streams_sent == 1
    assert not solution.f_bb[:, 1].any()


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "zf"},
        {"solver": "paper", "max_iterations": 10},
        {"analog": "subarrays", "effort": 0.1},
        {"phase_bits": 3},
        {"coupling": "passive", "effort": 0.1},
        {"rf_chains": 4},
        {"state_selection": "random"},
        {"wideband": True},
        {"user_weights": [0, 1, 3]},
    ],
    ids=str,
)
def test_it_combines(settings):
    rays = rays_of()
    subcarriers_hz = [-5e7, 0, 5e7] if "wideband" in settings else None
    h = channel_matrix(rays, PATTERN, subcarriers_hz=subcarriers_hz)
    settings = {"power_dbm": 10, "array": antenna_array(rays, PATTERN), **settings}
    solution = solve(h, link="nr", **settings)
    of_solver = ("solver", "max_iterations", "effort", "state_selection")
    system = {name: x for name, x in settings.items() if name not in of_solver}
    again = scores(h, solution, **system)
    assert again.feasible
    assert again.throughput == pytest.approx(solution.throughput)
    shannon = scores(h, solve(h, **settings), **system).throughput
    assert solution.throughput_shannon == pytest.approx(shannon)
    assert solution.throughput > shannon


def test_max_min_is_of_the_throughputs():
    h = channel_matrix(rays_of(cells=3), PATTERN)
    designed, scored = (
        solve(h, objective="max_min", link={"design": design}).user_throughputs.amin(-1)
        for design in (True, False)
    )
    assert designed.mean() > 1.02 * scored.mean()


def test_the_gain_is_on_the_true_channel_when_the_design_sees_another():
    h = channel_matrix(rays_of(), PATTERN)
    shannon = scores(h, solve(h, csi_error=0.2)).throughput
    assert solve(h, csi_error=0.2, link="nr").throughput_shannon == pytest.approx(shannon)
    assert shannon < 0.95 * solve(h, link="nr").throughput_shannon


def test_a_users_own_solver_is_scored_as_it_is():
    h = channel_matrix(rays_of(), PATTERN)

    def matched(problem):
        channel = problem.channel(problem.common_weights())
        return problem.power.scaled(channel[:, :, :2].flatten(1, 2).mH)

    solution = solve(h, solver=matched, link="nr")
    assert torch.equal(solution.f_bb, solve(h, solver=matched).f_bb)
    assert solution.throughput_shannon is None
    assert solution.throughput == pytest.approx(scores(h, solution).throughput)


def test_energy_efficiency_is_refused_unless_it_is_only_scored():
    h = channel_matrix(rays_of(), PATTERN)
    with pytest.raises(InputError, match=r"link\.design=false"):
        solve(h, objective="energy_efficiency", link="nr")
    assert solve(h, objective="energy_efficiency", link={"design": False}).throughput > 0


def test_a_tracker_delivers_more_than_one_for_the_shannon_rate():
    channels = channel_matrix(moved_rays(rays_of(), [3, 0, 0], 1e-4 * torch.arange(4)), PATTERN)
    settings = {"power_dbm": 25}
    trackers = [Tracker(link=link, phase_every=2, **settings) for link in ("nr", "shannon")]
    answers = [[scores(h, tracker.update(h), **settings) for h in channels] for tracker in trackers]
    assert all(answer.feasible for answer in answers[0])
    ours, shannon = (torch.stack([x.throughput for x in each]) for each in answers)
    assert (ours >= shannon - 0.02).all()
    assert ours.mean() > shannon.mean()


def test_results_are_stored_and_compared(tmp_path):
    h = channel_matrix(rays_of(cells=2), PATTERN)
    comparison = compare(h, {"nr": {}, "shannon": {"link": {"design": False}}}, link="nr")
    solution = comparison.solution("nr")
    ours, shannon = comparison.throughput().rows()
    assert ours["throughput"] == pytest.approx(solution.throughput.mean())
    assert shannon["throughput"] == pytest.approx(solution.throughput_shannon.mean())
    solution.save(tmp_path)
    stored = load_result(tmp_path)
    assert stored.summary["mcs"] == stored.solution.mcs.tolist() == solution.mcs.tolist()
    with pytest.raises(InputError, match="link="):
        compare(h, ["zf"]).throughput()


def real_over_reported(h, **settings):
    solution = solve(h, **settings)
    curves = error_curves(h, solution.f_rf @ solution.f_bb, solution.weights, blocks=30, **settings)
    assert curves.mcs.tolist() == solution.mcs.tolist()
    return float(curves.user_throughputs.mean() / solution.throughput)


@pytest.mark.parametrize("power_dbm", [0, 10])
def test_the_real_chain_delivers_the_reported_throughput_within_5_percent(power_dbm):
    h = channel_matrix(rays_of(), PATTERN)
    assert real_over_reported(h, link="nr", power_dbm=power_dbm) == pytest.approx(1, abs=0.05)


def test_the_true_code_rate_mends_the_tables_where_an_mcs_begins():
    """Here no design promises as much as Shannon's, which has a user at the edge of MCS 10."""
    h = channel_matrix(rays_of(rx_array=(1, 2)), PATTERN)
    assert real_over_reported(h, link="nr") < 0.8
    assert real_over_reported(h, link={"true_code_rate": True}) == pytest.approx(1, abs=0.05)


def test_the_real_chain_fails_where_interference_says_that_it_must():
    """Two users of one antenna, on two subcarriers. The first hears the second's symbols."""
    h = torch.tensor([[[3.0, 1.0]], [[0.0, 3.0]]]).expand(2, -1, -1, -1)
    f = torch.eye(2).expand(2, -1, -1) / 2**0.5
    curves = error_curves(h, f, wideband=True, noise_dbm=0, mcs=13, gains_db=[-3, 10], blocks=5)
    assert curves.bler.tolist() == curves.predicted_bler.round().tolist() == [[1, 1], [1, 0]]
    assert 0.5 > curves.ber[0, 0] > curves.ber[1, 0] > curves.ber[1, 1] == 0
    assert len(plot_error_curves(curves).get_legend().texts) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mcs": 0}, "mcs is 0"),
        ({"mcs": [5, 5]}, "mcs has 2"),
        ({"gains_db": []}, "gains_db"),
        ({"link": "shannon"}, "link=nr"),
    ],
)
def test_error_curves_name_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        error_curves(torch.ones(1, 1, 2), torch.ones(2, 1), noise_dbm=0, **arguments)
