import json

import pytest
import torch
from torch.testing import assert_close

from trihybrid_torch import InputError, compare, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix
from trihybrid_torch.cli.main import main
from trihybrid_torch.estimation import Estimate, Genie, Pilots
from trihybrid_torch.patterns import GaussianBeams
from trihybrid_torch.studies.traced import traced_rays

RAYS, BEAMS = traced_rays(cells=2, tx_array=(5, 5)), GaussianBeams(16)
H, ARRAY = channel_matrix(RAYS, BEAMS), antenna_array(RAYS, BEAMS)
SMALL = ["solve", "channel=traced", "channel.tx_array=[4,4]", "patterns.count=4", "plots=false"]


def piloted(h=H, **settings):
    return solve(h, **{"array": ARRAY, "pilots": {"symbols": 36}} | settings)


def test_the_results_count_the_pilots_and_score_on_the_true_channel():
    solution = piloted(pilots=Pilots(47, coherence_symbols=360))
    assert solution.pilots_used.tolist() == [36, 36]
    assert_close(solution.rate_net, 0.9 * solution.rate)
    assert_close(solution.rate, evaluate(H, solution.f_rf @ solution.f_bb, solution.weights).rate)
    assert solve(H).nmse_db is None


def test_the_design_sees_only_the_estimate():
    pilots = Pilots(12, estimator=lambda observation: H[1])
    solution = piloted(H[0], pilots=pilots)
    assert_close(solution.rate, solve(H[0], estimate=H[1]).rate)
    assert_close(solution.nmse_db, 20 * ((H[1] - H[0]).norm() / H[0].norm()).log10())


def test_later_soundings_go_through_the_design_so_far():
    seen = []

    def oracle(observation):
        seen.append(observation)
        return H[0]

    solution = piloted(H[0], pilots=Pilots(24, estimator=oracle))
    assert_close(seen[-1].combiners[1], solution.f_rf)
    assert_close(seen[-1].weights[1], solution.weights)


def test_the_seed_fixes_the_pilots_and_each_realisation_has_its_own():
    twice = H[[0, 0]]
    first, again, other = (piloted(twice, seed=seed).nmse_db for seed in (0, 0, 1))
    assert torch.equal(first, again) and len({*first.tolist(), *other.tolist()}) == 4


def test_each_realisation_has_its_own_noise_and_genie():
    pilots = Pilots(120, estimator=Genie.of(RAYS), sounding="random")
    usual = piloted(pilots=pilots).nmse_db
    quieter = piloted(pilots=pilots, noise_dbm=[[-90], [-110]]).nmse_db
    assert quieter[0] == usual[0] and quieter[1] < usual[1] - 10


def test_pilots_sound_an_outdated_channel_and_keep_held_patterns():
    assert (piloted(estimate=-H).nmse_db > 5).all()
    weights, seen = torch.eye(16)[[5] * 25], []

    def spy(observation):
        seen.append(observation.weights)
        return H[0]

    piloted(H[0], pilots=Pilots(36, estimator=spy), weights=weights)
    assert (seen[-1] == weights).all()


def test_a_robust_design_counts_each_users_error_as_noise():
    variance = torch.tensor([0, 1e-9 / 25, 3e-9 / 25], dtype=torch.float64)
    pilots = Pilots(12, estimator=lambda observation: Estimate(H[0], variance))
    robust = piloted(H[0], pilots=pilots, robust=True)
    noisier = solve(
        H[0], noise_dbm=-90 + 10 * torch.tensor([1.0, 2, 4], dtype=torch.float64).log10()
    )
    expected = evaluate(H[0], noisier.f_rf @ noisier.f_bb, noisier.weights).user_rates
    assert_close(robust.user_rates, expected, rtol=1e-3, atol=0)
    assert not torch.allclose(solve(H[0]).user_rates, expected, rtol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("symbols", "least_share"), [(60, 0.97), (200, 0.99)])
def test_few_symbols_give_nearly_the_rate_with_h_known(symbols, least_share):
    rays, beams = traced_rays(scene="san_francisco", cells=8, seed=7), GaussianBeams()
    h = channel_matrix(rays, beams)
    solution = solve(h, array=antenna_array(rays, beams), pilots={"symbols": symbols})
    assert solution.rate.mean() > least_share * solve(h).rate.mean()


def test_without_an_array_it_warns_and_goes_on():
    with pytest.warns(UserWarning, match="array is not known"):
        assert (piloted(array=None).rate > 0).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pilots": {"symbols": 11}}, "at least 12"),
        ({"csi_error": 0.1}, "csi_error and pilots"),
        ({"robust": 0.1}, "robust=true"),
        ({"robust": True, "pilots": Pilots(12, estimator="omp")}, "error variance"),
        ({"pilots": Pilots(12, estimator=Genie.of(RAYS[[0, 1, 0]]))}, "3 realisations"),
    ],
)
def test_what_does_not_combine_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        piloted(**settings)


def test_compare_sweeps_the_symbols_and_gives_net_rates():
    designs = {"known": {"pilots": None}, "paths": {}}
    pilots, over = {"coherence_symbols": 48}, {"pilots.symbols": [12, 24]}
    comparison = compare(H, designs, array=ARRAY, pilots=pilots, over=over)
    rates = {(row["design"], row["pilots.symbols"]): row["rate_net"] for row in comparison.rows()}
    assert rates["known", 24] == pytest.approx(float(solve(H).rate.mean()))
    assert rates["paths", 24] == pytest.approx(
        float(comparison.solution("paths", 24).rate.mean() / 2)
    )


def test_the_command_line_reports_the_pilots(tmp_path, capsys):
    pilots = ["pilots.symbols=30", "pilots.coherence_symbols=240", "pilots.estimator=genie"]
    assert main([*SMALL, *pilots, f"out={tmp_path / 'run'}"]) == 0
    result = json.loads((tmp_path / "run/result.json").read_text())
    assert result["pilots_used"] == 24 and result["nmse_db"] < -5
    assert result["rate_net"] == pytest.approx(0.9 * result["rate"])
    assert "net of pilots" in capsys.readouterr().out
