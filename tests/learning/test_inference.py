from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from docs.examples.own_learning import ZeroForcing
from docs.examples.own_solver import regularised_zf
from trihybrid_torch import InputError, solve
from trihybrid_torch.channels import channel_matrix, munich_rays, random_rays
from trihybrid_torch.learning import UnfoldedPrecoder, load_network, save_network
from trihybrid_torch.learning.checkpoints import shipped_checkpoint
from trihybrid_torch.learning.inference import run_network
from trihybrid_torch.learning.models import solve_unfolded
from trihybrid_torch.patterns import TR38901, GaussianBeams, Harmonics
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.inputs import make_antenna
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import receive

PATTERNS = {"fixed": TR38901(), "states": GaussianBeams(), "harmonics": Harmonics()}


@pytest.fixture
def problem(problem):
    """In single precision, so that the kernel is compiled only once."""
    return replace(problem, h=problem.h.to(torch.complex64))


@pytest.mark.parametrize("csi_level", [0.0, 0.2])
def test_the_kernel_is_the_torch_network(network, problem, csi_level, assert_feasible):
    outcome = run_network(network, problem, csi_level=csi_level)
    with compiled.disabled():
        expected = run_network(network, problem, csi_level=csi_level)
    # A stream's phase is that of an eigenvector, which is the library's choice.
    found, wanted = ((*x[1:], x[0].weights, x[0].f @ x[0].f.mH) for x in (outcome, expected))
    assert_close(found, wanted, atol=2e-3, rtol=1e-4)
    assert_feasible(outcome.precoder, slack=1e-5)


@pytest.mark.parametrize("users", [[0, 1, 2], [0, 1, 0], [2, 2, 2]])
def test_the_compiled_start_is_the_torch_one(network, problem, users):
    gains = torch.tensor([1, 0.9, 0.8]).view(3, 1, 1, 1)
    problem = replace(problem, h=problem.h[:, users] * gains, streams=(1, 1, 2))
    with torch.no_grad():
        state = network.start(problem)
    expected = network.start(replace(problem, h=problem.h.cdouble()))
    assert_close(state.weights, expected.weights.float())
    assert_close(state.filters.abs(), expected.filters.abs().float(), atol=2e-3, rtol=0)


def test_the_best_layer_is_returned(network, problem):
    outcome = run_network(network, problem)
    layers = network.unroll(problem, network.start(problem))
    best = torch.stack([receive(problem, precoder).rate for precoder in layers]).amax(0)
    assert_close(receive(problem, outcome.precoder).rate, best, atol=1e-3, rtol=0)
    assert_close(outcome.history[:, -1], best, atol=1e-3, rtol=0)


def test_a_warm_start_is_never_made_worse(network, problem):
    start = solve_unfolded(problem).precoder
    outcome = run_network(network, problem, start)
    assert (receive(problem, outcome.precoder).rate >= receive(problem, start).rate - 1e-4).all()


@pytest.mark.parametrize("antenna", ["states"])
def test_a_module_of_ones_own_is_used_in_place_of_the_kernel(problem):
    class LastState(nn.Module):
        def forward(self, values):
            return torch.arange(values.shape[-1]).expand_as(values[..., 0, :]).float()

    network = UnfoldedPrecoder("states", layers=2, turn_share=1)
    standard = run_network(network, problem).history
    network.layers[0].score = LastState()
    assert (network(problem).weights[..., -1] == 1).all()
    assert not torch.allclose(run_network(network, problem).history, standard, atol=1e-2)


def test_a_silent_cell_gives_rate_zero(network, problem):
    outcome = run_network(network, replace(problem, h=torch.zeros_like(problem.h)))
    assert outcome.precoder.f.isfinite().all() and (outcome.history == 0).all()


def test_a_changed_checkpoint_is_read_again(antenna, network, problem, tmp_path):
    for saved in (network, UnfoldedPrecoder(antenna)):
        save_network(saved, tmp_path / "model.pt")
        assert_close(solve_unfolded(problem, tmp_path / "model.pt"), run_network(saved, problem))


def test_the_shipped_model_beats_its_untrained_self_on_cells_of_another_kind(antenna):
    rays = random_rays(cells=16, users=8, tx_array=(8, 8)).to(torch.float32)
    h = channel_matrix(rays, PATTERNS[antenna]) * 10**4.5
    problem = Problem(h, make_antenna(antenna, h.shape[-1], 0.7, False), (2,) * 8, (1 / 8,) * 8)
    trained = load_network(shipped_checkpoint(antenna))
    untrained = UnfoldedPrecoder(antenna, **trained.architecture)
    rates = [run_network(x, problem).history[:, -1].mean() for x in (trained, untrained)]
    assert rates[0] > 1.002 * rates[1]


def test_solve_comes_close_to_fast_and_gains_from_knowing_the_error(antenna):
    h = channel_matrix(munich_rays().to(torch.float32), PATTERNS[antenna]).squeeze(-1)

    def rate(solver, **settings):
        return solve(h, antenna=antenna, solver=solver, **settings).rate

    assert rate("unfolded") > 0.97 * rate("fast")
    assert rate("unfolded", csi_error=0.2, robust=True) > rate("fast", csi_error=0.2)


@pytest.mark.parametrize("iteration", ["fast", "paper"])
@pytest.mark.parametrize("users", [[0, 0, 1], [0, 0, 0]])
def test_users_with_the_same_channel_are_told_apart(iteration, users):
    h = channel_matrix(munich_rays().to(torch.float32), TR38901())[users, ..., 0]
    rate = solve(h, solver="unfolded", iteration=iteration).rate_digital
    assert rate > 0.95 * solve(h).rate_digital


@pytest.mark.parametrize("antenna", ["states"])
def test_solve_takes_a_network_of_ones_own_and_keeps_it_within_the_limit(problem):
    class Loud(ZeroForcing):
        def forward(self, problem, csi_level):
            f, weights = super().forward(problem)
            return 10 * f, weights

    settings = {"noise_dbm": 0, "streams": problem.streams}
    own = solve(problem.h, solver="unfolded", model=Loud(), **settings)
    expected = solve(problem.h, solver=regularised_zf, **settings)
    assert_close(own.history[:, -1], expected.rate_digital, rtol=1e-4, atol=0)
    for model, message in [
        ({"start": Loud()}, "needs the checkpoint"),
        ({"begin": Loud()}, "Choose one of: start, layer, network"),
        (nn.Identity, "give an instance"),
        (type("Bare", (nn.Module,), {"forward": lambda _, problem, level: problem.h})(), "shapes"),
    ]:
        with pytest.raises(InputError, match=message):
            solve(problem.h, solver="unfolded", model=model, **settings)
