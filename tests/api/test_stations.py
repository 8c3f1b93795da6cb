"""`stations=`: three kinds of cooperation, held to NumPy's rates, closed forms and brute force."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

from trihybrid_torch import InputError, Stations, Tracker, evaluate, prepare, solve

OPTIMA = Path(__file__).parents[3] / "shared" / "channels" / "interference_optima.npz"
ANTENNAS, SERVING = [6, 4, 5], [0, 0, 1, 2]
COOPERATIONS = "none", "coordinated", "joint"
QUICK = {"noise_dbm": -10, "effort": 0.1}


def channel(*slices, seed=0, batch=()):
    """Four users of two antennas, each of whom hears its own station 8 dB above the others."""
    generator = torch.Generator().manual_seed(seed)
    h = torch.randn(*batch, 4, 2, 15, *slices, dtype=torch.complex128, generator=generator)
    own = torch.tensor(np.repeat(range(3), ANTENNAS)) == torch.tensor(SERVING)[:, None]
    return h * torch.where(own, 1, 0.4).view(4, 1, 15, *[1] * len(slices))


def stations(cooperation, **others):
    return {"antennas": ANTENNAS, "cooperation": cooperation, **others}


def numpy_rates(h, f, noise_mw):
    rates = []
    for user, own in enumerate(np.split(np.arange(f.shape[1]), len(h))):
        received = h[user] @ f
        others = np.delete(received, own, 1)
        noise = noise_mw * np.eye(len(received))
        total, rest = (np.linalg.slogdet(noise + x @ x.conj().T)[1] for x in (received, others))
        rates.append((total - rest) / np.log(2))
    return np.array(rates)


@pytest.mark.parametrize("cooperation", COOPERATIONS)
def test_each_station_has_its_own_hardware_and_budget(cooperation):
    h, budgets_dbm = channel(3), [10, 6, 7]
    settings = {"power_limit": "total", "power_dbm": budgets_dbm, "rf_chains": 4}
    result = solve(h, stations=stations(cooperation), **settings, **QUICK)
    assert result.serving.tolist() == SERVING

    wired = torch.block_diag(*(torch.ones(count, 4) for count in ANTENNAS))
    assert torch.allclose(result.f_rf.abs().square(), wired.double() / 15)
    sent = result.f_rf @ result.f_bb
    powers = torch.stack([x.abs().square().sum() for x in sent.split(ANTENNAS)])
    assert (powers <= 10 ** (torch.tensor(budgets_dbm) / 10) * (1 + 1e-6)).all()
    assert powers.tolist() == pytest.approx(result.station_power_mw.tolist())
    strays = sent[6:, :4].any() or result.f_digital[:6, 4:].any()
    assert strays == (cooperation == "joint")

    rates = numpy_rates((h * result.weights).sum(-1).numpy(), sent.numpy(), 0.1)
    assert result.user_rates.numpy() == pytest.approx(rates)
    assert result.station_rates.numpy() == pytest.approx([rates[:2].sum(), *rates[2:]])
    factors = {"f_rf": result.f_rf, "f_bb": result.f_bb, "weights": result.weights}
    scored = evaluate(h, **factors, stations=stations(cooperation), noise_dbm=-10, **settings)
    assert scored.feasible and float(scored.rate) == pytest.approx(float(result.rate))


def test_more_cooperation_gives_more():
    alone, coordinated, joint = (
        float(solve(channel(), stations=stations(x), **QUICK).rate) for x in COOPERATIONS
    )
    assert 1.2 * alone < coordinated < joint / 1.2


def test_stations_that_do_not_hear_each_other_get_their_own_optima():
    h = channel()[[0, 2], :1, :10].clone()
    h[0, :, 6:] = h[1, :, :6] = 0
    result = solve(h, stations={"antennas": [6, 4]}, **QUICK)
    assert torch.allclose(result.user_rates, (1 + 10 * h.abs().sum((1, 2)) ** 2).log2(), atol=1e-3)


def test_a_station_without_cooperation_does_not_use_the_other_channels():
    h, other = channel(), channel()
    other[2:, :, :6] = 0  # What station 0 sends to the others' users.
    first, second = (solve(x, stations=stations("none", reports=0), **QUICK) for x in (h, other))
    assert torch.equal(first.f_digital, second.f_digital)
    assert float(first.rate) < float(second.rate)


def test_reported_interference_is_designed_for_as_noise():
    h = torch.tensor([[[1, 0, 1.5], [0, 0.5, 1.5]], [[0, 0, 1], [0, 0, 0]]], dtype=torch.complex128)
    options = {"antennas": [2, 1], "serving": [0, 1], "cooperation": "none"}
    result = solve(h, stations=options, streams=[2, 1], power_limit="total", noise_dbm=-10)
    # Water-filling against 0.1 + 2.25 mW leaves the weak mode dry. Against 0.1 mW it would not.
    assert float(result.f_digital[1].abs().square().sum()) < 1e-3


def test_patterns_spare_the_neighbour():
    h = torch.zeros(2, 1, 2, 2, dtype=torch.complex128)
    h[0, 0, 0], h[1, 0, 0], h[1, 0, 1] = torch.tensor([1, 0.8]), torch.tensor([1, 0]), 1
    options = {"antennas": [1, 1], "serving": [0, 1]}
    alone = solve(h, stations=options | {"cooperation": "none"}, noise_dbm=-20)
    together = solve(h, stations=options, noise_dbm=-20)
    assert (int(alone.weights[0].argmax()), int(together.weights[0].argmax())) == (0, 1)
    assert together.user_rates.tolist() == pytest.approx(np.log2([65, 101]), abs=1e-3)


def test_links_of_one_antenna_reach_the_best_of_a_grid_of_powers():
    gains = np.random.default_rng(0).exponential(size=(8, 4, 4))
    powers = np.array(list(itertools.product([0, 0.1, 0.3, 0.6, 1], repeat=4)))
    wanted = np.einsum("bkk,pk->bpk", gains, powers)
    rest = np.einsum("bkn,pn->bpk", gains, powers) - wanted + 0.01
    best = np.log2(1 + wanted / rest).mean(-1).max(-1)
    assert (links(gains).rate.numpy() > 0.995 * best).all()


def links(gains):
    count = gains.shape[-1]
    options = Stations([1] * count, list(range(count)))
    return solve(np.sqrt(gains)[:, :, None], antenna="fixed", stations=options, noise_dbm=-20)


@pytest.mark.slow
@pytest.mark.skipif(not OPTIMA.exists(), reason="The published optima are in ../shared.")
def test_the_published_optima_of_twenty_links_are_reached():
    data, count = np.load(OPTIMA), 20
    rates = count * links(data["gains"][:48, :count, :count]).rate.numpy()
    assert rates.mean() > 0.995 * data["optima"][count - 2, :48].mean()
    assert (rates < data["optima"][count - 2, :48] + 0.011).all()


def test_each_realisation_has_its_own_serving_stations():
    h = torch.stack([channel(), channel()[[3, 2, 1, 0]]])
    together = solve(h, antenna="fixed", stations=stations("coordinated"), **QUICK)
    assert together.serving.tolist() == [SERVING, SERVING[::-1]]
    assert not together.f_digital[1, :10, :2].any()
    assert float(together.rate[0]) == pytest.approx(float(together.rate[1]), rel=0.03)


def test_evaluate_finds_what_the_stations_cannot_send():
    h, options = channel(), stations("coordinated")
    joint = solve(h, stations=stations("joint"), **QUICK)
    assert evaluate(h, joint.f_digital, stations=options, noise_dbm=-10).broken == ["cooperation"]
    single = solve(h, **QUICK)
    factors = {"f_rf": single.f_rf, "f_bb": single.f_bb}
    assert evaluate(h, **factors, stations=stations("joint"), noise_dbm=-10).broken == ["analog"]
    loud = 2 * joint.f_digital / joint.f_digital.norm()
    budgets = {"power_limit": "total", "noise_dbm": -10, "stations": stations("joint")}
    assert evaluate(h, loud, power_dbm=[7, 7, 7], **budgets).feasible
    assert evaluate(h, loud, power_dbm=[7, -7, 7], **budgets).broken == ["power"]


@pytest.mark.slow
@pytest.mark.parametrize("cooperation", ["coordinated", "joint"])
def test_each_objective_is_best_by_its_own_measure(cooperation):
    settings = {"stations": stations(cooperation), "power_dbm": 25, "noise_dbm": 15, "effort": 0.3}
    results = {
        name: solve(channel(), objective=name, **settings)
        for name in ("sum_rate", "max_min", "proportional_fair", "energy_efficiency")
    }
    measures = {
        "sum_rate": lambda x: x.rate,
        "max_min": lambda x: x.user_rates.min(),
        "proportional_fair": lambda x: x.user_rates.log().mean().exp(),
        "energy_efficiency": lambda x: x.bits_per_joule,
    }
    for name in measures:
        values = {other: float(measures[name](result)) for other, result in results.items()}
        assert values[name] > 0.995 * max(values.values()), name
    assert results["max_min"].user_rates[:2].diff().abs() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("cooperation", COOPERATIONS)
@pytest.mark.parametrize(
    "settings",
    [
        {"antenna": "harmonics", "phase_bits": 2},
        {"antenna": "dma", "analog": "subarrays", "rf_chains": 4},
        {"antenna": "states", "wideband": True, "rf_chains": 1, "receiver": "linear"},
    ],
    ids=["harmonics", "metasurfaces", "crowded wide band"],
)
def test_other_hardware_is_solved_and_tracked(cooperation, settings):
    h = channel(4, batch=(2,) * ("wideband" in settings))
    shared = {**settings, "stations": stations(cooperation), "noise_dbm": -10}
    result = solve(h, **shared, effort=0.1)
    tracker = Tracker(**shared, effort=0.1, phase_every=2)
    for design in result, *(tracker.update(h * turn) for turn in (1, 1j, -1)):
        scored = evaluate(h, f_rf=design.f_rf, f_bb=design.f_bb, weights=design.weights, **shared)
        assert scored.feasible and float(scored.rate) == pytest.approx(float(design.rate), rel=1e-4)
        assert float(design.rate) > 0.85 * float(result.rate) > 1


@pytest.mark.parametrize("cooperation", COOPERATIONS)
def test_a_station_without_users_and_a_user_without_paths(cooperation):
    h = channel(2)
    h[3] = 0
    with pytest.warns(UserWarning, match="user 4"):
        result = solve(h, stations=stations(cooperation, serving=[0, 0, 1, 1]), **QUICK)
    assert result.feasible and result.user_rates[3] == 0 and (result.user_rates[:3] > 1).all()
    assert (result.station_power_mw[2] > 0) == (cooperation == "joint")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stations": {"antennas": [6, 6]}}, "add up to 12"),
        ({"stations": {"antennas": 15}}, "give a list"),
        ({"stations": {"cooperation": "joint"}}, "stations.antennas is missing"),
        ({"stations": {"antenas": [15]}}, "give a mapping of antennas"),
        ({"stations": stations("full")}, "none, coordinated, joint"),
        ({"stations": stations("none", serving=[0, 1, 2, 3])}, "stations.serving is 3"),
        ({"stations": stations("none", serving=[0, 1, 2, 0.5])}, "fraction"),
        ({"stations": stations("none", rf_chains=[2, 2])}, "there are 3 stations"),
        ({"stations": stations("joint", reports=1)}, "stations.reports"),
        ({"stations": stations("none", pilot_reuse=1)}, "needs pilots"),
        ({"stations": stations("none"), "power_limit": "total", "power_dbm": [0, 0]}, "3 stations"),
        ({"stations": stations("coordinated"), "solver": "zf"}, "solver=zf"),
        ({"stations": stations("joint"), "hybrid": "omp"}, "hybrid stage"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        solve(channel(), noise_dbm=0, **settings)


def test_a_plan_needs_the_serving_stations():
    with pytest.raises(InputError, match=r"stations\.serving"):
        prepare(channel(), stations=stations("none"))
    settings = {"stations": stations("none", serving=SERVING), "solver": "rzf", "noise_dbm": 0}
    plan = prepare(channel(seed=1), **settings)
    assert plan.run(channel()).rate == solve(channel(), **settings).rate
