"""A network as an ordinary module: h in physical units in, precoders out."""

import pytest
import torch

from trihybrid_torch import InputError, evaluate, solve
from trihybrid_torch.learning import UnfoldedPrecoder, UnfoldedSweeps
from trihybrid_torch.precoding import Objective

STATIONS = {
    "usual": {},
    "uneven users": {"noise_dbm": [-95, -85, -90], "user_weights": [3, 1, 2], "streams": [2, 1, 1]},
    "uneven antennas": {"power_dbm": [-6, 3] * 6},
    "total power": {"power_limit": "total", "power_dbm": 7},
    "each its own power": {"power_dbm": torch.tensor([[-9.0], [0], [4], [9]])},
}


@pytest.mark.parametrize("settings", STATIONS.values(), ids=STATIONS)
def test_untrained_layers_reach_the_rate_that_solve_gives_them(antenna, h, settings):
    network = UnfoldedPrecoder(antenna, layers=3)
    precoders = network(h, **settings)
    scored = evaluate(
        h, precoders["f_digital"], precoders.get("weights"), antenna=antenna, **settings
    )
    solved = solve(h, antenna=antenna, solver="unfolded", model=network, **settings)
    last_is_best = solved.history[:, -1] > solved.history[:, -2]
    assert scored.feasible.all() and last_is_best.any()
    torch.testing.assert_close(
        scored.rate[last_is_best], solved.history[last_is_best, -1].double(), rtol=1e-3, atol=0
    )


@pytest.mark.parametrize(
    "kind", [UnfoldedPrecoder, pytest.param(UnfoldedSweeps, marks=pytest.mark.slow)]
)
def test_hybrid_precoders_can_be_built_and_need_no_gradient_mode(antenna, h, kind, scrambled):
    network, settings = (
        scrambled(kind(antenna, 2, hybrid_layers=3)),
        {"power_dbm": 5, "rf_chains": 7},
    )
    precoders = network(h.unflatten(0, (2, 2)), **settings)
    with torch.no_grad():
        torch.testing.assert_close(network(h.unflatten(0, (2, 2)), **settings), precoders)
    assert precoders.pop("f_digital").shape == (2, 2, 12, 6)
    scored = evaluate(h.unflatten(0, (2, 2)), **precoders, antenna=antenna, **settings)
    assert scored.feasible.all() and precoders["f_rf"].shape == (2, 2, 12, 7)
    torch.testing.assert_close(scored.power_mw.amax(-1), torch.full((2, 2), 10**0.5).double())


def test_a_plain_loop_on_evaluate_raises_the_hybrid_rate(antenna, h):
    torch.manual_seed(0)
    network = UnfoldedPrecoder(antenna, layers=3, hybrid_layers=2)
    optimizer, rates = torch.optim.Adam(network.parameters(), 1e-2), []
    for _ in range(10):
        out = network(h)
        del out["f_digital"]
        rates.append(evaluate(h, **out, antenna=antenna).rate.mean())
        optimizer.zero_grad()
        (-rates[-1]).backward()
        optimizer.step()
    assert rates[-1] > 1.005 * rates[0]


@pytest.mark.parametrize("antenna", ["fixed"])
class TestOnFixedAntennas:
    def test_an_objective_of_ones_own_steers_the_layers(self, h):
        class FirstUser(Objective):
            def value(self, user_rates, user_weights):
                return user_rates @ user_rates.new_tensor([1, 0.01, 0.01])

        network = UnfoldedPrecoder("fixed", 3)
        own, usual = (network(h, objective=x)["f_digital"] for x in (FirstUser(), "sum_rate"))
        assert (evaluate(h, own).user_rates[:, 0] > evaluate(h, usual).user_rates[:, 0]).all()
        mapped = torch.func.vmap(lambda h: network(h, objective=FirstUser())["f_digital"])(h)
        with torch.inference_mode():
            inferred = network(h, objective=FirstUser())["f_digital"]
        torch.testing.assert_close((mapped, inferred), (own, own))

    @pytest.mark.parametrize(
        "knowledge",
        [{"csi_error": 0.5}, {"pilots": {"symbols": 12, "estimator": "lmmse"}}],
        ids=["error", "pilots"],
    )
    def test_a_station_that_does_not_know_h_does_worse(self, h, knowledge):
        torch.manual_seed(0)
        network = UnfoldedPrecoder("fixed", 3)
        guessed, known = (evaluate(h, network(h, **x)["f_digital"]).rate for x in (knowledge, {}))
        assert (guessed < 0.95 * known).all() and (guessed > 0.1 * known).all()

    @pytest.mark.parametrize(
        ("layers", "settings", "words"),
        [
            (0, {"rf_chains": 8}, "hybrid_layers"),
            (2, {"phase_bits": 3}, "phase_bits"),
            (2, {"analog": "subarrays"}, "subarrays"),
            (2, {"power_dbm": [0, 3] * 6}, "unequal power_dbm"),
            (2, {"rf_chains": 4}, "more streams than RF chains"),
            (0, {"link": "nr"}, "link"),
            (0, {"antenna": "states"}, "is for antenna=fixed"),
            (0, {"objective": "energy_efficiency"}, "energy_efficiency"),
            (0, {"power_dBm": 3}, "did you mean power_dbm"),
        ],
    )
    def test_what_the_layers_cannot_do_is_refused_by_name(self, h, layers, settings, words):
        with pytest.raises(InputError, match=words):
            UnfoldedPrecoder("fixed", 2, hybrid_layers=layers)(h, **settings)

    def test_a_channel_with_nan_is_refused(self, h):
        h[1, 0, 0, 0] = torch.nan
        with pytest.raises(InputError, match="NaN"):
            UnfoldedPrecoder("fixed", 2)(h)


@pytest.mark.slow
@pytest.mark.parametrize("cooperation", ["coordinated", "joint"])
def test_layers_for_stations_near_the_solver_and_keep_to_each_station(antenna, h, cooperation):
    h = h[:2].clone()
    h[0, 0, :, :7] /= 10  # The first user's strongest station differs between the realisations.
    h[1, 0, :, 7:] /= 10
    stations = {"antennas": [7, 5], "cooperation": cooperation}
    settings = {"antenna": antenna, "streams": 1, "stations": stations, "rf_chains": 4}
    network = UnfoldedPrecoder(antenna, layers=10, turn_layers=8, hybrid_layers=6).eval()
    out = network(h, **settings)
    hybrid = evaluate(h, **{name: x for name, x in out.items() if name != "f_digital"}, **settings)
    del settings["rf_chains"]
    digital = evaluate(h, out["f_digital"], out.get("weights"), **settings)
    assert digital.feasible.all() and hybrid.feasible.all()
    assert (hybrid.rate > 0.9 * digital.rate).all()
    hybrid.rate.sum().backward()
    assert all(layer.price_step.grad.abs() > 0 for layer in network.layers)
    if antenna == "fixed":
        converged = evaluate(
            h, UnfoldedPrecoder(antenna, 64)(h, **settings)["f_digital"], **settings
        )
        assert (converged.rate > 0.99 * solve(h, effort=0.1, **settings).rate_digital).all()


def test_stations_that_do_not_hear_each_other_get_their_own_best_rates():
    """Each single-antenna user then has the SNR (Σ |h_n|)² of equal-gain transmission."""
    h = torch.randn(1, 2, 1, 8, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    h[:, 0, :, 4:] = h[:, 1, :, :4] = 0
    settings = {"stations": {"antennas": [4, 4]}, "noise_dbm": 0}
    f = UnfoldedPrecoder("fixed", 20)(h, **settings)["f_digital"]
    best = (1 + h.abs().sum((-2, -1)).square()).log2()
    torch.testing.assert_close(evaluate(h, f, **settings).user_rates, best, rtol=0.01, atol=0)
