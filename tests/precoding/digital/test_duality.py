from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.precoding.reference import normal, random_precoder, random_problem
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.duality import DualState, iterate, run_duality, transmit
from trihybrid_torch.precoding.digital.multistart import solve_fast
from trihybrid_torch.precoding.digital.wmmse import run_wmmse
from trihybrid_torch.precoding.power import Total
from trihybrid_torch.precoding.receivers import filtered, receive


def candidates(problem, count=2):
    weights = torch.stack([random_precoder(problem, seed).weights for seed in range(count)], 1)
    filters = torch.tensor(normal(7, *weights.shape[:2], 6 * problem.subcarriers, 3))
    return DualState(filters.to(problem.h), torch.ones_like(weights[..., 0]), weights)


def assert_twins_agree(problem, sizes, momentum, tolerance, error):
    arguments = problem, candidates(problem), torch.arange(19).flip(0), sizes, momentum, tolerance
    kernel = run_duality(*arguments)
    with compiled.disabled():
        twin = run_duality(*arguments)
    torch.testing.assert_close(kernel, twin, rtol=error, atol=error, equal_nan=True)
    return kernel


@pytest.mark.parametrize("subcarriers", [1, 2])
@pytest.mark.parametrize(("dtype", "error"), [(torch.complex128, 1e-8), (torch.complex64, 2e-3)])
def test_the_kernel_agrees_with_torch(antenna, subcarriers, dtype, error, power):
    problem = random_problem(antenna, antennas=19, subcarriers=subcarriers, dtype=dtype)
    assert_twins_agree(replace(problem, power=power), [7, 7, 7, 3, 1, 19], 0.5, 0, error)


def test_the_kernel_stops_each_candidate_where_torch_does():
    run = assert_twins_agree(random_problem("fixed", antennas=19), [1] * 90, 0, 1e-2, 1e-4)
    stops = run.history.isfinite().sum(-1)
    assert stops.max() < 90
    assert stops.unique().numel() > 1


def test_a_state_is_valued_against_the_uplink_without_its_antenna():
    problem = random_problem("states", batch=1, antennas=19)
    state = DualState(*(x[:, 0] for x in candidates(problem)))
    channel = problem.channel(state.weights)
    after = iterate(problem, state, channel, torch.arange(19))[0]

    sent = transmit(problem, channel, state.filters, state.prices)
    gains, prices = filtered(problem, sent.filters, channel)[0], sent.noise[0]
    mixing = sent.beams[0, 0].mH @ sent.mse[0, 0].inverse()
    for n in range(19):
        others = (gains / prices.sqrt())[:, torch.arange(19) != n]
        mse = (torch.eye(6) + others @ others.mH).inverse()
        options = filtered(problem, sent.filters, problem.h[..., n, :])[0]
        cost = prices[n] + (options.conj() * (mse @ options)).real.sum(0)
        worth = (mixing @ mse @ options).norm(dim=0) ** 2 / cost
        assert after.weights[0, n].argmax() == worth.argmax()
        torch.testing.assert_close(
            after.prices[0, n], ((worth / cost).sqrt() * prices[n])[worth.argmax()]
        )


def test_threads_share_the_candidates_of_a_large_cell(monkeypatch):
    problem = random_problem("states", antennas=19)
    arguments = problem, candidates(problem, 3), torch.arange(19), [5] * 4, 0.5, 0
    alone = run_duality(*arguments)
    monkeypatch.setattr(compiled, "_THREADED_ENTRIES", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    torch.testing.assert_close(run_duality(*arguments), alone, rtol=0, atol=0)


def test_the_result_is_stationary(antenna):
    """At full power the gradient of the rate has to point straight out of each antenna's ball."""
    problem = random_problem(antenna, antennas=24)
    f, weights = solve_fast(problem, 0, tolerance=0, max_iterations=1500).precoder
    rate = receive(
        problem, random_precoder(problem)._replace(f=f.requires_grad_(), weights=weights)
    ).rate
    (gradient,) = torch.autograd.grad(rate.sum(), f)
    torch.testing.assert_close(gradient / gradient.norm(dim=-1, keepdim=True), f, rtol=0, atol=2e-3)


def test_the_papers_iteration_finds_nothing_to_add(antenna):
    problem = random_problem(antenna, antennas=24)
    outcome = solve_fast(problem, 0)
    polished = run_wmmse(problem, outcome.precoder, 50, 0).history
    np.testing.assert_allclose(polished[:, -1], polished[:, 0], rtol=2e-3)


def test_the_states_of_a_small_array_are_the_best_of_all():
    problem = random_problem("states", batch=1, antennas=4)
    problem = replace(problem, h=problem.h[:, :2, :, :, :3], streams=(1, 1), user_weights=(1, 1))
    every = torch.eye(3).double()[torch.cartesian_prod(*[torch.arange(3)] * 4)]
    frozen = replace(problem, h=problem.h.expand(len(every), -1, -1, -1, -1)).frozen(every)
    best = run_wmmse(frozen, random_precoder(frozen), 400, 0).history[:, -1].max()
    assert receive(problem, solve_fast(problem, 0).precoder).rate >= 0.999 * best


def test_total_power_in_the_row_space_is_water_filling():
    problem = random_problem("fixed", antennas=40)
    problem = replace(problem, h=problem.h[:, :1], streams=(3,), user_weights=(1,), power=Total())
    outcome = solve_fast(problem, 0, tolerance=1e-9)
    gains = torch.linalg.svdvals(problem.h[:, 0, ..., 0]).square()
    level = (40 + (1 / gains).sum(-1, keepdim=True)) / 3
    assert (level * gains > 1).all()
    for rate in (receive(problem, outcome.precoder).rate, outcome.history.nan_to_num().amax(-1)):
        torch.testing.assert_close(rate, (level * gains).log2().sum(-1))
    np.testing.assert_allclose(outcome.precoder.f.norm(dim=(1, 2)) ** 2, 40)


@pytest.mark.parametrize("limit", [0, 3, 4, 9, 13, 25])
def test_the_search_can_be_cut_short_anywhere(limit):
    problem = random_problem("states", antennas=8)
    precoder, history, iterations, converged = solve_fast(problem, 0, max_iterations=limit)
    assert (iterations == limit).all() and not converged.any()
    assert history.shape == (2, 1 + limit)
    if limit:  # The history is a running maximum, so only its gain says something.
        assert (history[:, -1] > 1.1 * history[:, 0]).all()
    torch.testing.assert_close(receive(problem, precoder).rate, history[:, -1])
