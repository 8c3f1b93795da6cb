"""`solve` on a whole array's network."""

import itertools

import pytest
import torch

from trihybrid_torch import InputError, Tracker, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.patterns import ArrayNetwork, GaussianBeams, dipole_array, dipoles
from trihybrid_torch.precoding.digital.loaded_network import LoadedNetwork
from trihybrid_torch.precoding.search.schedules.network import TUNING
from trihybrid_torch.trials.scoring import evaluate_stages, sent_by

NETWORK = dipole_array(2, 3, 0.6, parasites=2)
RAYS = random_rays(users=2, rx_array=(1, 2), tx_array=(1, 1)).without_path_loss()
H = channel_matrix(RAYS, NETWORK)
BAND = {"subcarriers_hz": [-6e8, 4e8]}


def irregular(feeds, parasites, seed):
    """Dipoles out of line with loads near resonance, on which the states matter much."""
    centres = dipoles.dipole_centres(1, feeds, 0.6, parasites)
    shifts = torch.randn(len(centres), 2, generator=torch.Generator().manual_seed(seed))
    centres[:, :2] += 0.12 * shifts
    driven = range(1, len(centres) + 1, 1 + parasites)
    switches = [[feed + 1 + n for n in range(parasites)] for feed in driven]
    return ArrayNetwork.of(dipoles._dipoles(centres, 1.0), driven, switches, [-50j, 40j])


def share_of_brute_force(network, users, snr_db, cells, **settings):
    rays = random_rays(users=users, rx_array=(1, 1), cells=cells).without_path_loss()
    h, count = channel_matrix(rays, network), len(network)
    every = torch.tensor(list(itertools.product(range(count), repeat=network.feeds)))
    channels = h.flatten(-2)[:, None] @ network.waves(torch.eye(count)[every])
    rates = solve(channels, antenna="fixed", snr_db=snr_db, hybrid="matched").rate_digital
    best, single = rates.amax(1), rates[:, (every == every[:, :1]).all(1)].amax(1)
    assert (single / best).min() < 0.98, "one state is enough, so this tests no search"
    return solve(h, array=network, snr_db=snr_db, **settings).rate_digital / best


def test_the_search_reaches_brute_force():
    assert share_of_brute_force(irregular(3, 2, 0), users=3, snr_db=20, cells=2).min() > 0.99


@pytest.mark.slow
def test_it_does_so_where_it_does_not_screen_every_setting():
    assert 0.49 * TUNING.listed_settings < 8**3
    assert share_of_brute_force(irregular(3, 3, 1), 3, 25, cells=3, effort=0.49).min() > 0.99


@pytest.mark.slow
def test_more_states_than_a_turn_tries_are_searched():
    network = ArrayNetwork.of(
        irregular(2, 2, 0).multiport, [1, 4], [[2, 3], [5, 6]], [20j * x for x in range(-3, 4)]
    )
    h, settings = channel_matrix(RAYS, network), {"array": network, "snr_db": 20, "streams": 1}
    singles = torch.eye(49)[:, None].expand(-1, 2, -1)
    best_single = solve(h.expand(49, *h.shape), weights=singles, **settings).rate.max()
    assert solve(h, effort=0.2, **settings).rate > 1.0005 * best_single


def test_no_single_state_is_better_behind_coarse_phase_shifters():
    settings = {"array": NETWORK, "snr_db": 20, "phase_bits": 1, "rf_chains": 4, "effort": 0.25}
    solution = solve(H, **settings)
    for state in range(len(NETWORK)):
        held = solve(H, weights=torch.eye(4)[[state] * 6], **settings)
        assert solution.rate >= held.rate and solution.rate_digital >= held.rate_digital


def test_updates_of_low_rank_give_the_channel_of_a_whole_solve():
    def check(problem):
        states = torch.tensor([0, 1, 2, 3, 0, 1])
        loaded = LoadedNetwork(problem, states)
        loaded.switch(torch.tensor([4, 1]), torch.tensor([3, 2]))
        trial = loaded.trials(torch.tensor([[0, 4]]), torch.tensor([[1, 2]]))
        for found, expected in (loaded.fixed(), [0, 2, 2, 3, 3, 1]), (trial, [1, 2, 2, 3, 2, 1]):
            assert torch.allclose(found.h[..., 0], problem.channel(torch.eye(4)[expected][None]))
        checked.append(problem.subcarriers)
        return torch.ones(6, 8) / 8

    checked, array = [], antenna_array(RAYS, NETWORK, **BAND)
    h, power_dbm = channel_matrix(RAYS, NETWORK, **BAND), [0, 1, 2, 3, 4, 5]
    solve(h, array=array, wideband=True, solver=check, power_dbm=power_dbm, snr_db=0)
    assert checked == [2]


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "paper", "max_iterations": 3},
        {"solver": "rzf", "hybrid": "omp"},
        {"analog": "subarrays", "rf_chains": 3, "streams": 1},
        {"power_limit": "total", "receiver": "linear"},
        {"objective": "max_min"},
        {"objective": "energy_efficiency"},
        {"rf_chains": 2},
        {"objective": "proportional_fair", "phase_bits": 3},
        {"csi_error": 0.1, "robust": True},
        {"state_selection": "greedy"},
        {"dtype": "float32", "power_dbm": [[0], [10]]},
        {"wideband": True},
        {"user_antenna": "states"},
    ],
    ids=str,
)
def test_it_combines_with_other_settings(settings):
    band = BAND if "wideband" in settings else {}
    users = {"user_pattern": GaussianBeams(2), "user_states": True}
    h = channel_matrix(RAYS, NETWORK, **band, **(users if "user_antenna" in settings else {}))
    h = torch.stack([h, 2 * h]) if "dtype" in settings else h
    keywords = {"h": h, "array": antenna_array(RAYS, NETWORK, **band), "snr_db": 15, **settings}
    solution = solve(**keywords, **({} if "solver" in settings else {"effort": 0.05}))
    scores = evaluate_stages(keywords | sent_by(solution))
    assert solution.rate.min() > 0.5 and scores["hybrid"].feasible.all()
    for name in "rate", "radiated_ratio", "active_reflection":
        assert torch.allclose(getattr(scores["hybrid"], name), getattr(solution, name), rtol=1e-4)
        digital = getattr(solution, f"{name}_digital")
        assert torch.allclose(getattr(scores["digital"], name), digital, rtol=1e-4)


@pytest.mark.slow
def test_a_start_and_a_tracker_go_on_from_a_design():
    settings = {"array": NETWORK, "snr_db": 15, "effort": 0.1}
    first = solve(H, **settings)
    assert solve(H, start=first, **settings).rate_digital > 0.999 * first.rate_digital
    tracker = Tracker(**settings)
    followed = [tracker.update(H) for _ in range(3)][-1]
    scored = evaluate(H, followed.f_rf @ followed.f_bb, followed.weights, array=NETWORK, snr_db=15)
    assert torch.isclose(scored.rate, followed.rate) and followed.rate > 0.97 * first.rate


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"array": None}, r"add array=antenna_array\(rays, network\)"),
        ({"array": dipole_array(2, 3, parasites=3)}, r"ends in \[6, 4\], and this h in \[6, 3\]"),
        ({"array": antenna_array(RAYS, NETWORK, **BAND)}, "2 subcarrier.*subcarriers_hz"),
        ({"coupling": "passive"}, "exact coupling already"),
        ({"antenna": "harmonics"}, "antenna=harmonics does not go with a whole array"),
        ({"solver": "unfolded"}, "coupling is beyond solver=unfolded"),
        ({"pilots": {"symbols": 48}}, "pilots do not go with a whole array"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        solve(H, **{"array": NETWORK, "snr_db": 10} | settings)
