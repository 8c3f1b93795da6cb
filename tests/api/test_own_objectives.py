"""A user's own objective is really maximised: against closed forms, SLSQP and brute force."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.api.test_objectives import best_by_search, exact_max_min
from tests.precoding.reference import approx, cell, check_solution, normal
from trihybrid_torch import InputError, Tracker, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.patterns import GaussianBeams, dipole_array
from trihybrid_torch.precoding import Objective, PrecoderObjective
from trihybrid_torch.precoding.objectives import ProportionalFair, SumRate

slow = pytest.mark.slow


class LogRates(Objective):
    def value(self, user_rates, user_weights):
        return (user_weights * user_rates.log()).sum(-1)


class WorstRate(SumRate):
    """Its parent's slope and kernel are both wrong for it."""

    def value(self, user_rates, user_weights):
        return user_rates.amin(-1)


class Prices(Objective):
    """Tells the users apart by their places."""

    def __init__(self, *prices):
        self.prices = torch.tensor(prices)

    def value(self, user_rates, user_weights):
        return (user_rates * self.prices).sum(-1)


class PowerBill(PrecoderObjective):
    def __init__(self, bits_per_mw):
        self.bits_per_mw = bits_per_mw

    def value(self, user_rates, user_weights, f, weights):
        return user_rates.sum(-1) - self.bits_per_mw * f.abs().square().sum((-2, -1))


class Illumination(PrecoderObjective):
    """The sum rate, and a reward for the power that is sent towards a `target` [N, S]."""

    def __init__(self, target, reward):
        self.target, self.reward = torch.tensor(target), reward

    def value(self, user_rates, user_weights, f, weights):
        row = (self.target * weights).sum(-1)
        power_mw = (row[..., None] * f).sum(-2).abs().square().sum(-1)
        return user_rates.sum(-1) + self.reward * power_mw


def values(objective, solution):
    """Of the digital and of the hybrid precoder."""
    ones = torch.ones(len(solution.f_rf), 1)
    pairs = [
        (solution.user_rates_digital, solution.f_digital, solution.weights_digital),
        (solution.user_rates, solution.f_rf @ solution.f_bb, solution.weights),
    ]
    return [
        float(objective.value(rates, None, f, ones if weights is None else weights))
        for rates, f, weights in pairs
    ]


def test_the_slope_comes_from_autograd():
    class Mine(ProportionalFair):
        def value(self, user_rates, user_weights):
            return (user_weights * user_rates.sqrt()).sum(-1)

    rates, weights = torch.tensor([[1.0, 4.0], [0.25, 9.0]]), torch.tensor([2.0, 3.0])
    with torch.no_grad():
        assert_close(Mine().slope(rates, weights), weights / (2 * rates.sqrt()))


@pytest.mark.parametrize("antenna", ["states", pytest.param("harmonics", marks=slow)])
def test_a_value_alone_matches_the_shipped_objective(antenna):
    h, shared = cell(antenna), {"antenna": antenna, "effort": 0.1, "streams": 1}
    own = solve(h, objective=LogRates(), **shared)
    shipped = solve(h, objective="proportional_fair", **shared)
    check_solution(own, h, [1] * 3)
    assert own.user_rates.log().mean() > shipped.user_rates.log().mean() - 0.002
    assert own.history[-1] == approx(own.user_rates_digital.log().mean(), abs=1e-3)


@slow
@pytest.mark.parametrize("power_dbm", [0, 25])
def test_an_objective_with_a_corner_comes_near_the_exact_optimum(power_dbm):
    h = normal(power_dbm, 3, 1, 5) * np.array([1, 0.5, 0.2])[:, None, None]
    shared = {"power_limit": "total", "power_dbm": power_dbm, "noise_dbm": 0, "rf_chains": 5}
    solution = solve(h, objective=WorstRate(), **shared)
    assert solution.backend == "torch"
    assert solution.user_rates.min() > 0.99 * exact_max_min(h[:, 0], 10 ** (power_dbm / 10))


def test_a_dead_user_comes_with_no_weight_and_a_rate_that_has_a_logarithm():
    h, shared = cell("fixed", ports=1), {"max_iterations": 40, "effort": 0.05, "hybrid": "paper"}
    h[1] = 0
    with pytest.warns(UserWarning, match="all-zero"):
        solution = solve(h, objective=LogRates(), **shared)
    without = solve(h[[0, 2]], objective="proportional_fair", **shared).user_rates_digital
    assert solution.history[0] == approx(without.log().sum() / 3, abs=2e-3)


@slow
def test_a_crowded_realisation_shows_the_objective_every_user_in_its_place():
    h = cell("states", users=5, ports=1)
    prices = Prices(0.1, 0.1, 5.0, 0.1, 3.0)
    own = solve(h, objective=prices, rf_chains=2, effort=0.1)
    weighted = solve(h, user_weights=prices.prices, rf_chains=2)
    assert own.served.tolist() == [0, 0, 1, 0, 1]
    assert prices.value(own.user_rates, None) > 0.995 * weighted.rate


def test_the_precoder_is_in_root_milliwatts_and_may_stay_below_its_limit():
    h, bits_per_mw = normal(0, 1, 1, 6), 0.05
    shared = {"power_limit": "total", "power_dbm": 20, "noise_dbm": 3, "effort": 0.5}
    solution = solve(h, objective=PowerBill(bits_per_mw), rf_chains=2, **shared)
    best_mw = 1 / (bits_per_mw * math.log(2)) - 10**0.3 / np.linalg.norm(h) ** 2
    for f in (solution.f_digital, solution.f_rf @ solution.f_bb):
        assert f.norm() ** 2 == approx(best_mw, rel=5e-3)


@pytest.mark.parametrize("power_dbm", [0, 30])
@slow
def test_both_precoders_are_optimised_for_an_objective_of_the_precoder(power_dbm):
    h, limit = normal(1, 2, 1, 6), 10 ** (power_dbm / 10)
    objective = Illumination(normal(2, 6, 1), 0.3 / limit)
    shared = {"noise_dbm": 0, "power_dbm": power_dbm}
    solution = solve(h, objective=objective, rf_chains=3, **shared)
    check_solution(solution, h, [1, 1], **shared)

    def value(f):
        f = f * math.sqrt(limit)
        return objective.value(evaluate(h, f, **shared).user_rates, None, f, torch.ones(6, 1))

    best = best_by_search(value, solution.f_digital / math.sqrt(limit), lambda p: 1 - p)
    digital, hybrid = values(objective, solution)
    assert digital > 0.999 * best and hybrid > 0.99 * best
    assert hybrid > 1.05 * values(objective, solve(h, rf_chains=3, **shared))[0]


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=slow) for x in (1, 2, 3))])
def test_the_states_are_those_of_brute_force(seed):
    """One stream under a total power: for each set of states, the best beam is in a plane."""
    h, target = normal(seed, 1, 1, 4, 3), normal(seed + 50, 4, 3)
    objective, best = Illumination(target, 0.6), -math.inf
    for states in itertools.product(range(3), repeat=4):
        user, lit = h[0, 0, range(4), states], target[range(4), states]
        angle = np.arccos(abs(user @ lit.conj()) / np.linalg.norm(user) / np.linalg.norm(lit))
        turn = np.linspace(0, angle, 2000)
        rate = np.log2(1 + (np.linalg.norm(user) * np.cos(turn)) ** 2)
        best = max(best, (rate + 0.6 * (np.linalg.norm(lit) * np.cos(angle - turn)) ** 2).max())
    shared = {"noise_dbm": 0, "power_limit": "total", "rf_chains": 2}
    found = values(objective, solve(h, objective=objective, **shared))
    assert 0.98 * best < min(found) <= max(found) < best + 1e-5


class PreferredPattern(PrecoderObjective):
    def __init__(self, wanted):
        self.wanted = wanted

    def value(self, user_rates, user_weights, f, weights):
        return user_rates.sum(-1) - 100 * (weights - self.wanted).square().sum((-2, -1))


@pytest.mark.parametrize("name", ["states", "harmonics"])
def test_the_patterns_follow_the_objective(name):
    h, shared = cell(name, users=2, ports=1, side=2), {"antenna": name, "effort": 0.3}
    wanted = solve(cell(name, users=1, ports=1, side=2, seed=5), **shared).weights
    assert (solve(h, **shared).weights - wanted).abs().max() > 0.5
    solution = solve(h, objective=PreferredPattern(wanted), **shared)
    check_solution(solution, h, [1, 1])
    assert (solution.weights - wanted).abs().max() < 0.02
    assert (solution.weights_digital - wanted).abs().max() < 0.02


def test_held_patterns_reach_the_objective():
    h, target = normal(0, 2, 2, 1, 4, 3), normal(1, 4, 3)
    held = torch.eye(3).double()[torch.tensor([[0, 1, 2, 0], [2, 2, 1, 0]])]
    shared = {"noise_dbm": 0, "effort": 0.1, "antenna": "states"}
    solution = solve(h, weights=held, objective=Illumination(target, 1), **shared)
    assert torch.equal(solution.weights, held)
    row = (target * held[1].numpy()).sum(-1, keepdims=True)
    fixed = np.einsum("kmns,ns->kmn", h[1], held[1])
    alone = solve(fixed, objective=Illumination(row, 1), **shared | {"antenna": "fixed"})
    assert solution.rate[1] == approx(alone.rate, rel=0.01)


RAYS = random_rays(users=2, tx_array=(2, 3), rx_array=(1, 2))
BEAMS = GaussianBeams(4)


@slow
@pytest.mark.parametrize(
    "settings",
    [
        {"receiver": "linear"},
        {"analog": "subarrays", "rf_chains": 3},
        {"phase_bits": 2, "rf_chains": 4},
        {"coupling": "passive", "array": antenna_array(RAYS, BEAMS)},
        {"wideband": True},
        {"power_dbm": [0, 3, 0, -3, 0, 0], "dtype": "float32"},
        {"rf_chains": 2},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_an_objective_of_the_precoder_combines_with(settings):
    band = [-2e7, 2e7] if "wideband" in settings else None
    h, objective = channel_matrix(RAYS, BEAMS, subcarriers_hz=band), PowerBill(4)
    own, plain = (solve(h, objective=x, effort=0.1, **settings) for x in (objective, "sum_rate"))

    def bill(x, scale=1.0):
        scored = evaluate(h, weights=x.weights, f_rf=x.f_rf, f_bb=scale * x.f_bb, **settings)
        assert scored.feasible
        return scored.user_rates.sum() - 4 * scored.power_mw.sum()

    assert bill(own) > max(bill(plain, scale) for scale in np.linspace(0.1, 1, 19)) - 0.01


def test_a_fitting_stage_fits_the_new_digital_precoder():
    h = cell("fixed", users=2, ports=1)
    solution = solve(h, objective=PowerBill(2), hybrid="paper", effort=0.1)
    assert solution.f_digital.norm() ** 2 < 4
    assert (solution.f_rf @ solution.f_bb - solution.f_digital).norm() < 0.05


@slow
def test_a_tracker_follows_the_objective_and_holds_what_it_must():
    h, objective = cell("states", users=2, ports=1), PowerBill(2)
    tracker = Tracker(objective=objective, phase_every=2, pattern_every=4, effort=0.3, rf_chains=3)
    channels = [h + 0.03 * slot * cell("states", users=2, ports=1, seed=7) for slot in range(5)]
    slots = [tracker.update(x) for x in channels]
    assert_close(slots[1].f_rf, slots[0].f_rf)
    assert torch.equal(slots[3].weights, slots[0].weights)
    last = objective.value(slots[4].user_rates, None, slots[4].f_rf @ slots[4].f_bb, None)
    anew = solve(channels[4], objective=objective, effort=0.3, rf_chains=3)
    assert last > 0.98 * values(objective, anew)[1]


def subclass(base, value):
    return type("Mine", (base,), {"value": value})()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": subclass(Objective, lambda _, r, w: r.sum())}, "last axis only"),
        ({"objective": subclass(Objective, lambda _, r, w: r.detach().sum(-1))}, "no gradient"),
        ({"objective": subclass(Objective, lambda _, r, w, f, x: r)}, "subclass PrecoderObjective"),
        ({"objective": subclass(PrecoderObjective, lambda *x: x[1].sum())}, "one number for each"),
        ({"objective": PowerBill(1), "link": "nr"}, "link.design=false"),
        ({"objective": PowerBill}, "give an instance"),
        ({"objective": PowerBill(1), "solver": "zf"}, "objective is beyond solver=zf"),
        ({"objective": PowerBill(1), "solver": "unfolded"}, "objective is beyond"),
        (
            {"objective": PowerBill(1), "solver": lambda problem: None},
            "PrecoderObjective is beyond",
        ),
    ],
)
def test_mistakes_are_named(settings, message):
    if "link" in settings:
        pytest.importorskip("sionna.sys", reason="needs the extra link")
    with pytest.raises(InputError, match=message):
        solve(cell("fixed"), effort=0.01, **settings)


@slow
def test_an_objective_chooses_the_switches_of_a_whole_array():
    network = dipole_array(1, 3, 0.6, parasites=2)
    h = channel_matrix(random_rays(users=2, rx_array=(1, 1)).without_path_loss(), network)
    shared = {"array": network, "snr_db": 10, "effort": 0.3}
    wanted = solve(h, **shared).weights.roll(1, -1)
    solution = solve(h, objective=PreferredPattern(wanted), **shared)
    assert torch.equal(solution.weights, wanted)
    assert solution.rate > 0.97 * solve(h, weights=wanted, **shared).rate
