import re
from pathlib import Path

import pytest
import torch

from trihybrid_torch import InputError, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.estimation import Pilots, Soundings, receive_pilots
from trihybrid_torch.learning import (
    PilotPrecoder,
    RateMaximizer,
    UnfoldedPrecoder,
    load_network,
    pilot_precoder,
    save_network,
)
from trihybrid_torch.learning.setup import Setup
from trihybrid_torch.learning.site_estimator import FIRST_MISFIT, SiteEstimator
from trihybrid_torch.patterns import TR38901, GaussianBeams, Harmonics

PATTERNS = {"fixed": TR38901(), "states": GaussianBeams(count=9), "harmonics": Harmonics(2)}
SETTINGS = {"pilots": {"symbols": 8}, "streams": 1, "rf_chains": 3}


@pytest.fixture
def site(antenna):
    """Channels of two users with two antennas, and a small module that is adapted to them."""
    rays = random_rays(cells=8, users=2, tx_array=(3, 3), rx_array=(1, 2)).to(torch.float32)
    h = channel_matrix(rays, PATTERNS[antenna])
    torch.manual_seed(0)
    network = UnfoldedPrecoder(antenna, 3, hybrid_layers=2)
    module = PilotPrecoder(network, 9, h.shape[-1], 3, waves=32, estimator_layers=2)
    h = h[..., 0] if antenna == "fixed" else h
    module.adapt(antenna_array(rays[0], PATTERNS[antenna]), h)
    return h, module


def test_without_layers_the_estimate_is_the_lmmse_one():
    torch.manual_seed(0)
    estimator = SiteEstimator(antennas=6, states=2, waves=5, layers=0).double()
    estimator.steering.normal_(), estimator.fields.normal_()
    waves = estimator.channel(torch.eye(5, dtype=torch.cdouble))
    made = Soundings(torch.randn(1, 6, 3, dtype=torch.cdouble), torch.randn(1, 6, 2).double())
    responses = receive_pilots(waves[:, None], *made, 0)[:, 0, 0].T
    y, noise = (
        torch.randn(3, 1, dtype=torch.cdouble),
        made.combiners[0].T @ made.combiners[0].conj(),
    )
    power = (y.mH @ noise.inverse() @ y).real / 3
    variance = 3 * power / (responses.mH @ noise.inverse() @ responses).trace()
    covariance = variance * responses @ responses.mH + (1 + FIRST_MISFIT * power) * noise
    expected = variance * responses.mH @ covariance.inverse() @ y
    gains = estimator(y.view(1, 1, 1, 1, 3), made)
    torch.testing.assert_close(gains.flatten(), expected.flatten(), rtol=2e-3, atol=0)


@pytest.mark.slow
def test_training_reaches_the_soundings_and_raises_the_rate(antenna, site):
    h, module = site
    maximizer = RateMaximizer(module, **SETTINGS)
    maximizer.log = lambda *_, **__: None
    with torch.no_grad():
        before = maximizer.predict_step(h).rate.mean()
    optimizer = torch.optim.Adam(module.parameters(), 2e-2)
    for _ in range(12):
        optimizer.zero_grad()
        maximizer.training_step(h).backward()
        optimizer.step()
    assert module.soundings.phases.grad.any()
    assert antenna == "fixed" or module.soundings.patterns.grad.any()
    with torch.no_grad():
        torch.default_generator.manual_seed(0)
        precoders, solution = module.eval()(h, **SETTINGS), maximizer.predict_step(h)
    del precoders["f_digital"]
    scored = evaluate(h, **precoders, antenna=antenna, rf_chains=3)
    torch.testing.assert_close(solution.rate, scored.rate, rtol=1e-4, atol=0)
    assert scored.feasible.all() and scored.rate.mean() > 1.01 * before


@pytest.mark.parametrize("antenna", ["states"])
class TestOnStates:
    def test_the_pilots_have_the_noise_of_solve(self, site):
        h, module = site
        settings = SETTINGS | {"power_dbm": 7, "noise_dbm": [-80, -90]}
        setup = Setup.of(h, "states", True, settings)
        gain, _ = module._pilot_gain(setup, truth := setup.problem(h))
        variance = torch.tensor([1e-8, 1e-9]) / (2 * 10**2.3)  # σ² / (K P)
        torch.testing.assert_close(gain * truth.h, h / variance.sqrt()[:, None, None, None])

    def test_the_design_sees_only_what_was_received(self, site, monkeypatch):
        h, module = site
        torch.manual_seed(0)
        expected, received = module(h, **SETTINGS), pilot_precoder._received
        truth = Setup.of(h, "states", True, SETTINGS).problem(h)
        monkeypatch.setattr(pilot_precoder, "_received", lambda _, *rest: received(truth, *rest))
        torch.manual_seed(0)
        torch.testing.assert_close(module(h.roll(1, 0), **SETTINGS), expected, rtol=0, atol=0)

    def test_a_saved_module_sounds_and_estimates_in_solve(self, site, tmp_path):
        h, module = site
        save_network(module, tmp_path / "model.pt")
        assert torch.load(tmp_path / "model.pt")["format_version"] == 3
        torch.testing.assert_close(
            load_network(tmp_path / "model.pt").state_dict(), module.state_dict()
        )
        stored = solve(h[:2], solver="unfolded", checkpoint=tmp_path / "model.pt", **SETTINGS)
        by_hand = SETTINGS | {"pilots": module.as_pilots(Pilots(8))}
        given = solve(h[:2], solver="unfolded", model=module.network, **by_hand)
        assert torch.equal(stored.rate, given.rate) and (stored.nmse_db < 0).all()

    @pytest.mark.parametrize(
        ("settings", "words"),
        [
            ({"pilots": None}, "needs pilots"),
            ({"rf_chains": 4}, "3 RF chains"),
            ({"pilots": {"symbols": 400}}, "from 1 to 16"),
            ({"pilots": {"symbols": 8, "estimator": "omp"}}, "its own soundings"),
        ],
    )
    def test_other_hardware_and_pilots_are_refused(self, site, settings, words):
        h, module = site
        with pytest.raises(InputError, match=words):
            module(h, **SETTINGS | settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_documented_example_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "learned-pilots.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    del names["precoders"]["f_digital"]
    assert evaluate(names["h"], **names["precoders"]).feasible.all()
    assert names["model"].estimator.log_misfit.any()
