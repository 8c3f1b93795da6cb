"""A user's own power limit and analog network give feasible, good designs."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot

from tests.api.test_objectives import best_by_search
from tests.precoding.reference import approx, cell, normal
from trihybrid_torch import InputError, Tracker, evaluate, solve
from trihybrid_torch.precoding import AnalogNetwork, PowerLimit
from trihybrid_torch.precoding.hybrid.analog import Subarrays
from trihybrid_torch.precoding.power import PerAntenna

slow = pytest.mark.slow


class Panels(PowerLimit):
    def __init__(self, *panel_of_antenna):
        self.panels = torch.tensor(panel_of_antenna)

    def groups(self, antennas):
        return self.panels


class EachAndSum(PerAntenna):
    """`power_dbm` for each antenna, and half of their sum for all."""

    def pooled(self, amplitudes):
        return amplitudes.maximum((2 * amplitudes.square().mean(-1, keepdim=True)).sqrt())


class Switches(AnalogNetwork):
    def nearest(self, direction):
        return (direction.real > 0.5).to(direction)


class Selection(AnalogNetwork):
    """Each chain drives one antenna."""

    def nearest(self, direction):
        return one_hot(direction.real.argmax(-2), direction.shape[-2]).mT.to(direction)


class Overlapping(AnalogNetwork):
    """Each chain drives its own block of antennas, and the next one."""

    def connections(self, antennas):
        block = torch.arange(antennas)[:, None] * self.chains // antennas
        return (block - torch.arange(self.chains)) % self.chains < 2


class Interleaved(Subarrays):
    def connections(self, antennas):
        return torch.arange(antennas)[:, None] % self.chains == torch.arange(self.chains)


class WiredSwitches(Switches, Overlapping):
    pass


UNEVEN = Panels(0, 1, 0, 2, 1, 0, 0, 2, 0, 1, 0, 0, 1, 0, 2, 0)
PANEL_DBM = [10, 0, 5]


def panel_powers_mw(f, limit=UNEVEN):
    return np.bincount(limit.panels, f.abs().square().sum(-1))


def test_one_user_gets_the_closed_form_under_uneven_panels():
    h = normal(0, 1, 1, 16)
    solution = solve(h, power_limit=UNEVEN, power_dbm=PANEL_DBM, noise_dbm=10, rf_chains=2)
    limits_mw = 10 ** (np.array(PANEL_DBM) / 10)
    amplitude = np.sqrt(limits_mw * np.bincount(UNEVEN.panels, abs(h[0, 0]) ** 2)).sum()
    best = math.log2(1 + amplitude**2 / 10)
    assert solution.rate == approx(best, rel=1e-4) and solution.upper_bound >= best - 1e-6
    np.testing.assert_allclose(panel_powers_mw(solution.f_digital), limits_mw, rtol=1e-3)


def test_panels_give_a_local_optimum_for_several_users():
    h, limit = normal(1, 3, 1, 6), Panels(0, 0, 1, 1, 1, 0)
    solution = solve(h, power_limit=limit, noise_dbm=-10, rf_chains=4)
    best = best_by_search(
        lambda f: evaluate(h, f, noise_dbm=-10).rate,
        solution.f_digital,
        lambda powers: 1 - np.bincount(limit.panels, powers),
    )
    assert solution.rate_digital > 0.999 * best and solution.rate > 0.99 * best


def test_limits_that_overlap_give_a_local_optimum():
    h = normal(2, 2, 1, 6) * np.logspace(0, -0.8, 6)
    solution = solve(h, power_limit=EachAndSum(), noise_dbm=0, rf_chains=4)
    powers = solution.f_digital.abs().square().sum(-1)
    assert powers.max() == approx(1, abs=5e-3) and powers.sum() == approx(3, abs=0.01)
    assert solution.feasible and solution.upper_bound is None
    best = best_by_search(
        lambda f: evaluate(h, f, noise_dbm=0).rate,
        solution.f_digital,
        lambda powers: np.append(1 - powers, 3 - powers.sum()),
    )
    assert solution.rate > 0.997 * best


@pytest.mark.parametrize(
    "settings",
    [
        *({"solver": x} for x in ("zf", "mrt", "rzf", "wmmse", "zf_optimized", "unfolded")),
        *({"hybrid": x} for x in ("brief", "matched", "paper", "omp", "altmin")),
        pytest.param({"analog": "subarrays"}, marks=slow),
        {"phase_bits": 2},
        {"rf_chains": 2},
        {"objective": "max_min"},
        {"objective": "energy_efficiency"},
    ],
    ids=str,
)
def test_every_method_keeps_to_the_panels(settings):
    h, effort = cell("states"), {} if "solver" in settings else {"effort": 0.05}
    solution = solve(h, power_limit=UNEVEN, power_dbm=PANEL_DBM, streams=1, **effort, **settings)
    for f in (solution.f_digital, solution.f_rf @ solution.f_bb):
        load = panel_powers_mw(f) / 10 ** (np.array(PANEL_DBM) / 10)
        assert 0.5 < load.max() < 1 + 1e-9


def test_evaluate_checks_each_panel():
    h, shared = cell("fixed", users=1, ports=1), {"power_limit": UNEVEN, "power_dbm": PANEL_DBM}
    f = torch.zeros(16, 1).double()
    f[0] = math.sqrt(9.9)
    assert evaluate(h, f, **shared).feasible
    f[1] = f[4] = math.sqrt(0.6)
    assert evaluate(h, f, **shared).violations["power"] == approx(0.2)


def single_user_optimum(h, networks):
    """Under a total power of 1, a user gets the part of its channel that F_RF spans."""
    spanned = networks @ np.linalg.pinv(networks) @ h.conj()
    return math.log2(1 + (abs(spanned) ** 2).sum(-1).max())


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=slow) for x in (1, 2, 3))])
def test_switches_come_near_brute_force(seed):
    h = normal(seed, 1, 1, 7)
    every = np.array(list(itertools.product([0.0, 1.0], repeat=14))).reshape(-1, 7, 2)
    solution = solve(h, analog=Switches(2), power_limit="total", noise_dbm=0)
    assert set(solution.f_rf.flatten().tolist()) <= {0, 1}
    best = single_user_optimum(h[0, 0], every)
    assert 0.98 * best < solution.rate < best + 1e-9


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=slow) for x in (1, 2, 3))])
def test_antenna_selection_comes_near_brute_force(seed):
    h, shared = normal(seed, 2, 1, 8), {"noise_dbm": -10, "antenna": "fixed"}
    subsets = np.stack([h[..., list(x)] for x in itertools.combinations(range(8), 3)])
    best = solve(subsets, **shared).rate_digital.max()
    solution = solve(h, analog=Selection(3), **shared)
    assert (solution.f_rf.real.sum(0) == 1).all()
    assert solution.rate > 0.98 * best


@slow
def test_subarrays_given_by_their_connections_match_the_shipped_ones(antenna):
    h, shared = cell(antenna), {"antenna": antenna, "streams": 1}
    blocks = np.arange(16).reshape(4, 4).T.flatten()
    shipped = solve(h[:, :, blocks], analog="subarrays", rf_chains=4, **shared)
    own = solve(h, analog=Interleaved(4), **shared)
    assert torch.equal(own.f_rf != 0, Interleaved(4).connections(16))
    assert own.rate > 0.985 * shipped.rate


@slow
def test_overlapping_subarrays_gain_on_the_closest_fit():
    h, shared = cell("states"), {"analog": Overlapping(4), "streams": 1}
    assert solve(h, **shared).rate > 1.02 * solve(h, hybrid="matched", **shared).rate


@pytest.mark.parametrize("network", [Overlapping(6, 2), Switches(16), WiredSwitches(4)], ids=str)
@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"effort": 0.02}, marks=slow),
        {"solver": "zf"},
        {"solver": "zf", "hybrid": "matched"},
        pytest.param({"solver": "unfolded", "effort": 0.1}, marks=slow),
        pytest.param({"effort": 0.02, "objective": "max_min"}, marks=slow),
        pytest.param({"effort": 0.02, "objective": "energy_efficiency"}, marks=slow),
    ],
    ids=str,
)
def test_every_method_builds_the_network(network, settings):
    h, shared = cell("states"), {"analog": network, "streams": 1}
    solution = solve(h, **shared, **settings)
    assert not solution.f_rf[~network.connections(16)].any()
    allowed = [0, 1] if isinstance(network, Switches) else [0, 0.25, 0.25j, -0.25, -0.25j]
    assert abs(solution.f_rf.numpy()[..., None] - np.array(allowed)).min(-1).max() < 1e-12
    scored = evaluate(h, weights=solution.weights, f_rf=solution.f_rf, f_bb=solution.f_bb, **shared)
    assert scored.feasible and scored.rate == approx(solution.rate) and solution.rate > 0.5


def test_evaluate_checks_the_connections_and_the_entries():
    h, network = cell("fixed", users=1, ports=1), WiredSwitches(4)
    f_rf, f_bb = network.connections(16).double(), torch.full((4, 1), 0.1)
    assert evaluate(h, f_rf=f_rf, f_bb=f_bb, analog=network).feasible
    for wrong in (torch.ones(16, 4), 0.9 * f_rf):
        assert evaluate(h, f_rf=wrong, f_bb=f_bb, analog=network).violations["analog"] > 0.1
    with pytest.raises(InputError, match="give a column for each"):
        evaluate(h, f_rf=f_rf[:, :3], f_bb=f_bb[:3], analog=network)


@slow
@pytest.mark.parametrize("analog", [WiredSwitches(4), Overlapping(4), "subarrays", "full"], ids=str)
def test_a_tracker_keeps_to_the_hardware(analog):
    shared = {"analog": analog, "power_limit": UNEVEN, "power_dbm": PANEL_DBM, "streams": 1}
    tracker, slots = Tracker(phase_every=2, effort=0.3, **shared), []
    for slot in range(3):
        h = cell("states") + 0.03 * slot * cell("states", seed=7)
        slots.append(x := tracker.update(h))
        assert evaluate(h, weights=x.weights, f_rf=x.f_rf, f_bb=x.f_bb, **shared).feasible
    torch.testing.assert_close(slots[1].f_rf, slots[0].f_rf)
    assert slots[2].rate > 0.95 * solve(h, effort=0.3, **shared).rate


def test_a_tracker_follows_a_network_beside_the_kernels():
    h, tracker = cell("fixed", users=2, ports=1), Tracker(analog=Overlapping(3), effort=0.02)
    first, second = tracker.update(h), tracker.update(h + 0.05 * h.conj())
    assert not second.searched and second.rate > 0.95 * first.rate
    assert torch.equal(second.f_rf != 0, Overlapping(3).connections(16))


class Transposed(AnalogNetwork):
    def connections(self, antennas):
        return super().connections(antennas).T


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"power_limit": UNEVEN, "solver": "paper"}, "your power_limit is beyond solver=paper"),
        ({"power_limit": EachAndSum(), "solver": "paper"}, "your power_limit is beyond"),
        ({"power_limit": UNEVEN, "solver": "unfolded", "iteration": "paper"}, "your power_limit"),
        ({"power_limit": EachAndSum(), "objective": "energy_efficiency"}, "groups describe"),
        ({"power_limit": Panels(0, 1)}, "each of the 16 antennas"),
        ({"power_limit": Panels(*[1, 2] * 8)}, "from 0 without gaps"),
        ({"power_limit": UNEVEN, "power_dbm": [0] * 16}, "there are 3 groups"),
        ({"analog": Overlapping(8), "hybrid": "omp"}, "a network of your own cannot"),
        ({"analog": Switches(8), "hybrid": "altmin"}, "its own nearest"),
        ({"analog": Switches(8), "hybrid": "learned"}, "an analog network of your own"),
        ({"analog": Transposed(8)}, r"return \[N, N_RF\]"),
    ],
)
def test_what_cannot_serve_them_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        solve(cell("fixed"), **settings)
