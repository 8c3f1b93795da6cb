import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.precoding.reference import (
    cell,
    check_solution,
    normal,
    random_precoder,
    random_problem,
    user_rates,
)
from trihybrid_torch import solve
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.hybrid import lbfgs
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork
from trihybrid_torch.precoding.hybrid.decomposition import fit_hybrid
from trihybrid_torch.precoding.hybrid.phase_grid import quantized, step_on_grid
from trihybrid_torch.precoding.hybrid.refinement import refine_hybrid


def test_the_fit_lowers_the_distance_and_its_twins_agree():
    f = torch.tensor(normal(0, 3, 21, 4))
    phases = AnalogNetwork(6).first_phases(f, 0)
    fits = [fit_hybrid(f, phases, count, 1e-3) for count in (0, 1, 2, 50)]
    distances = torch.stack([(f - fit.f_rf @ fit.f_bb).norm(dim=(1, 2)) for fit in fits])
    assert (distances.diff(dim=0) < 0).all()
    with compiled.disabled():
        torch.testing.assert_close(fit_hybrid(f, phases, 50, 1e-3), fits[-1])


@pytest.mark.parametrize("rf_chains", [8, 11])
def test_twice_the_streams_split_exactly(rf_chains):
    f = torch.tensor(normal(0, 2, 9, 4))
    f[:, 2], f[..., 1] = 0, 0
    f_rf, f_bb = AnalogNetwork(rf_chains).exact_split(f)
    torch.testing.assert_close(f_rf @ f_bb, f, rtol=0, atol=1e-14)
    np.testing.assert_allclose(f_rf.abs(), 1 / 3)


def test_the_papers_hybrid_rate_is_differentiable():
    h = torch.tensor(normal(0, 2, 1, 4), requires_grad=True)
    settings = {"streams": 1, "noise_dbm": 0, "max_iterations": 2, "rf_chains": 2}
    assert torch.autograd.gradcheck(
        lambda h: solve(h, solver="paper", **settings).rate, h, fast_mode=True
    )


def test_lbfgs_solves_each_problem_of_a_batch():
    goal = torch.tensor([[1.0], [-2.0]]).double()

    def rosenbrock(x):
        return (goal[:, 0] - x[:, 0]) ** 2 + 20 * (x[:, 1] - x[:, 0] ** 2) ** 2

    x = lbfgs.minimize(rosenbrock, torch.zeros(2, 2).double(), 120)
    torch.testing.assert_close(x, torch.cat([goal, goal**2], 1), rtol=0, atol=1e-6)


@pytest.mark.parametrize(("subcarriers", "phase_bits"), [(1, None), (2, None), (1, 3)])
def test_the_hand_made_gradient_follows_autograd(subcarriers, phase_bits, power):
    problem = random_problem("states", antennas=19, subcarriers=subcarriers)
    amplitude = torch.linspace(0.5, 2, 19).double()
    digital = random_precoder(problem)
    fixed = replace(problem.frozen(digital.weights), power=power)
    arguments = fixed, digital.f, amplitude, AnalogNetwork(7, phase_bits), 0.2, 0
    kernel = refine_hybrid(*arguments)
    with compiled.disabled():
        twin = refine_hybrid(*arguments)
    torch.testing.assert_close(kernel, twin, rtol=0, atol=1e-6)


def test_a_grid_step_is_the_best_of_all_moves():
    f_rf = quantized(torch.tensor(normal(0, 1, 5, 3)).sgn(), 2) / math.sqrt(5)
    f_bb, goal = torch.tensor(normal(1, 1, 3, 2)), torch.tensor(normal(2, 1, 5, 2))
    limits = torch.linspace(0.5, 1.5, 5).double()[None]

    def cost(phases):
        f = phases @ f_bb
        excess = (f.abs().square().sum(-1) / limits - 1).clamp_min(0)
        return (f - goal).abs().square().sum(-1) / limits + 3 * excess**2

    moves = [turn for turn in itertools.product((1, 1j, -1j), repeat=3) if 1 in turn]
    best = torch.stack([cost(f_rf * torch.tensor(turn)) for turn in moves]).amin(0)
    torch.testing.assert_close(cost(step_on_grid(f_rf, f_bb, goal, limits, 3, 2)), best)


@pytest.mark.parametrize(("rf_chains", "share"), [(6, 0.97), (9, 0.99), (12, 1 - 1e-9)])
@pytest.mark.parametrize("power_dbm", [-20, 20])
def test_the_hybrid_keeps_the_digital_rate(antenna, rf_chains, share, power_dbm):
    h = cell(antenna, side=6)
    solution = solve(h, antenna=antenna, rf_chains=rf_chains, power_dbm=power_dbm)
    check_solution(solution, h, [2] * 3, power_dbm)
    assert solution.f_rf.shape == (36, rf_chains)
    assert solution.rate >= share * solution.rate_digital
    # A hybrid stage that finds much more shows that the digital search stopped short. The history
    # is the search's own, whereas `rate_digital` takes the hybrid rate where that is higher.
    assert solution.rate <= 1.002 * solution.history.nan_to_num().max()


@pytest.mark.parametrize("phase_bits", [1, 2, 4])
def test_finite_phase_shifters_beat_rounding(phase_bits):
    h = cell("fixed", side=6)
    solution, continuous = solve(h, phase_bits=phase_bits), solve(h)
    check_solution(solution, h, [2] * 3)
    np.testing.assert_allclose(solution.f_rf.sgn().numpy() ** 2**phase_bits, 1, atol=1e-9)
    rounded = quantized(continuous.f_rf, phase_bits)
    for f_bb in (continuous.f_bb, torch.linalg.lstsq(rounded, continuous.f_digital).solution):
        f = rounded @ f_bb
        assert solution.rate > user_rates(h, f / f.norm(dim=1).max(), [2] * 3, 1e-9).mean()
