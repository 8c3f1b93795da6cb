"""Patterns that are held, or chosen by a baseline."""

import itertools

import numpy as np
import pytest
import torch

from tests.precoding.reference import approx, cell, check_solution, normal
from trihybrid_torch import InputError, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.patterns import GaussianBeams

UNIT_NOISE = {"noise_dbm": 0}


def one_hot(states, count):
    return np.eye(count)[list(states)]


@pytest.mark.parametrize(
    "settings", [{}, {"solver": "zf"}, {"rf_chains": 4}, {"phase_bits": 3}], ids=str
)
def test_held_patterns_leave_a_problem_of_fixed_antennas(settings):
    h, weights = cell("states"), one_hot(range(16), 16)
    held, fixed = solve(h, weights=weights, **settings), solve((h * weights).sum(-1), **settings)
    assert np.array_equal(held.weights, weights) and np.array_equal(held.weights_digital, weights)
    assert held.rate == approx(fixed.rate, rel=1e-3)
    check_solution(held, h, [2] * 3)


def test_each_realisation_holds_its_own_patterns_also_with_subarrays():
    h = normal(0, 2, 2, 1, 8, 3)
    weights = np.stack([one_hot([0] * 8, 3), one_hot([1, 2] * 4, 3)])
    solution = solve(h, weights=weights, analog="subarrays", rf_chains=2, effort=0.01, **UNIT_NOISE)
    assert np.array_equal(solution.weights, weights)


def test_held_patterns_on_a_coupled_array_reach_one_users_closed_form():
    rays, pattern = random_rays(users=1, tx_array=(2, 3), rx_array=(1, 1)), GaussianBeams(4)
    h, weights = channel_matrix(rays, pattern), one_hot([0, 1, 2, 3, 0, 1], 4)
    coupled = {"coupling": "passive", "array": antenna_array(rays, pattern)}
    solution = solve(h, weights=weights, **coupled)
    # Each source alone shows the gain of its coupled channel. At the optimum they add in phase.
    alone = evaluate(h, np.eye(6)[..., None], weights, **coupled).sinr.sqrt()
    assert solution.rate == approx(torch.log2(1 + alone.sum() ** 2), rel=1e-5)
    assert np.array_equal(solution.weights, weights)


def test_held_patterns_that_no_antenna_has_are_flagged():
    with pytest.warns(UserWarning, match="breaks the constraint on weights"):
        assert not solve(cell("states"), weights=np.full((16, 16), 0.25)).feasible


@pytest.mark.parametrize("solver", ["rzf", "fast"])
def test_the_selections_against_brute_force(solver):
    h = normal(8, 2, 1, 3, 3)
    settings = {"solver": solver, "rf_chains": 4, **UNIT_NOISE}
    every = np.stack([one_hot(x, 3) for x in itertools.product(range(3), repeat=3)])
    rates = solve(np.broadcast_to(h, (27, *h.shape)), weights=every, **settings).rate
    exhaustive, greedy = (solve(h, state_selection=x, **settings) for x in ("exhaustive", "greedy"))
    assert exhaustive.rate == approx(rates.max(), rel=1e-4)
    table = rates.view(3, 3, 3)
    states = [int(rates[[0, 13, 26]].argmax())] * 3
    for antenna in range(3):
        states[antenna] = slice(None)
        states[antenna] = int(table[tuple(states)].argmax())
    assert greedy.weights.argmax(-1).tolist() == states
    assert len(set(states)) > 1


def test_greedy_is_optimal_where_the_antennas_do_not_interact():
    h = normal(2, 2, 1, 1, 6, 5)
    solution = solve(h, solver="mrt", power_limit="total", state_selection="greedy", **UNIT_NOISE)
    assert np.array_equal(solution.weights.argmax(-1), abs(h[:, 0, 0]).argmax(-1))


def test_random_states_are_uniform_and_differ_between_realisations_and_seeds():
    h = np.broadcast_to(normal(3, 1, 1, 50, 4), (20, 1, 1, 50, 4))
    settings = {"solver": "mrt", "state_selection": "random", **UNIT_NOISE}
    states, again, other = (solve(h, **settings, seed=x).weights.argmax(-1) for x in (0, 0, 1))
    assert torch.equal(states, again) and (states != other).double().mean() > 0.6
    assert len(states.unique(dim=0)) == 20
    assert (states.flatten().bincount() - 250).abs().max() < 50


@pytest.mark.parametrize(
    ("antenna", "settings", "message"),
    [
        ("fixed", {"weights": np.ones((16, 1))}, "weights do not go with antenna=fixed"),
        ("states", {"weights": np.ones((16, 3))}, r"weights has the shape \[16, 3\]"),
        ("states", {"weights": 1j * np.eye(16)}, "weights are complex"),
        ("states", {"weights": np.eye(16), "state_selection": "random"}, "give only one"),
        ("states", {"state_selection": "exhaustive"}, "more than 65,536 precoders"),
        ("harmonics", {"state_selection": "greedy"}, "not antenna=harmonics"),
    ],
)
def test_what_does_not_fit_is_refused(antenna, settings, message):
    with pytest.raises(InputError, match=message):
        solve(cell(antenna), antenna=antenna, **settings)
