import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from docs.examples import learn_antenna
from docs.examples.own_learning import ZeroForcing
from trihybrid_torch import solve
from trihybrid_torch.channels import random_rays
from trihybrid_torch.confidence import confidence_interval
from trihybrid_torch.learning import Cells, UnfoldedPrecoder
from trihybrid_torch.learning.batches import Batch, estimate
from trihybrid_torch.learning.comparison import compare, percent
from trihybrid_torch.learning.models import solve_unfolded
from trihybrid_torch.learning.training import RateMaximizer
from trihybrid_torch.patterns import TR38901, SwitchedNetwork
from trihybrid_torch.precoding import receive
from trihybrid_torch.precoding.objectives import OBJECTIVES


@pytest.mark.parametrize("hybrid_share", [0, 1])
def test_gradient_steps_raise_the_rate(antenna, problem, hybrid_share):
    torch.manual_seed(0)
    module = RateMaximizer(UnfoldedPrecoder(antenna, layers=3), hybrid_share=hybrid_share)
    optimizer, rates = torch.optim.Adam(module.parameters(), 1e-2), []
    for _ in range(12):
        rates.append(module.rate(Batch(problem, problem, 0.0)))
        optimizer.zero_grad()
        (-rates[-1]).backward()
        optimizer.step()
    assert rates[-1] > 1.005 * rates[0]


def test_the_rate_is_that_of_the_true_channel(network, problem):
    module, noisy = RateMaximizer(network), estimate(problem, 0.5, seed=0)
    silent = replace(problem, h=torch.zeros_like(problem.h))
    assert module.rate(Batch(silent, problem, 0.5)) == 0
    assert module.rate(Batch(problem, noisy, 0.5)) < module.rate(Batch(problem, problem, 0.5))


def test_weights_that_no_antenna_has_earn_nothing(antenna, problem):
    class Amplified(ZeroForcing):
        def forward(self, problem, csi_level):
            f, weights = super().forward(problem)
            return f, 10 * weights

    batch = Batch(problem, problem, 0.0)
    honest, amplified = (RateMaximizer(kind()).rate(batch) for kind in (ZeroForcing, Amplified))
    torch.testing.assert_close(amplified, honest)


@pytest.mark.parametrize("antenna", ["fixed"])
def test_training_follows_the_true_slope_of_the_rate(problem, scrambled):
    """A detached feature would leave out how a layer's steps change those of the next."""
    network, batch = scrambled(UnfoldedPrecoder("fixed", 4)).double(), Batch(problem, problem, 0.0)
    module, bias = RateMaximizer(network), network.layers[0].steps.last.bias
    (slope,) = torch.autograd.grad(module.rate(batch), bias)
    rates = []
    for step in (1e-6, -2e-6):
        bias.data += step
        rates.append(module.rate(batch))
    torch.testing.assert_close(slope.sum(), (rates[0] - rates[1]) / 2e-6, rtol=1e-4, atol=0)


@pytest.mark.parametrize("antenna", ["fixed"])
def test_a_fair_model_is_compared_with_the_fair_solver(problem):
    problem = replace(problem, h=problem.h[:1].cfloat(), objective=OBJECTIVES["max_min"])
    trials = compare(ZeroForcing(), problem)
    settings = {"noise_dbm": 0, "streams": problem.streams, "user_weights": problem.user_weights}
    fair = solve(problem.h[0, ..., 0], objective="max_min", hybrid="paper", **settings)
    assert list(trials) == ["fast", "trained"]
    torch.testing.assert_close(trials["fast"].rates[0], fair.history[-1], rtol=0.01, atol=0)


def test_a_gradient_that_is_not_finite_moves_nothing():
    module = RateMaximizer(torch.nn.Linear(2, 1))
    optimizer, before = torch.optim.Adam(module.parameters()), module.network.weight.clone()
    module.network(torch.tensor([1.0, torch.nan])).backward()
    module.on_before_optimizer_step(optimizer)
    optimizer.step()
    assert torch.equal(module.network.weight, before)


@pytest.mark.parametrize("cells", [4, 96])
def test_the_interval_covers_the_true_ratio_95_times_in_100(cells):
    generator, covered = torch.Generator().manual_seed(0), 0
    for _ in range(1000):
        reference, noise = 10 + torch.randn(2, cells, generator=generator)
        ratio, error = map(float, percent(0.9 * reference + noise - 10, reference, 4).split("±"))
        covered += abs(ratio - 90) < error
    assert 925 < covered < 970


@pytest.mark.filterwarnings("ignore")
def test_the_documented_example_trains_its_own_modules(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "learning.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    network = names["network"]
    assert all(0 < layer.boost.abs() < 1 for layer in network.layers)
    assert network.hybrid.steps.any() and names["solution"].iterations == 2


def test_learned_loads_serve_held_out_users_better():
    ports = learn_antenna.DipolePorts()
    lossless = torch.eye(len(ports)) - ports.s.mH @ ports.s
    element = SwitchedNetwork(ports, ports.s, [0])
    torch.testing.assert_close(element.overlap, lossless, atol=2e-3, rtol=0)
    before, after = learn_antenna.learn_loads(steps=20, cells=12)[1]
    gain, margin = confidence_interval((after - before).tolist())
    assert gain > max(margin, 0.01 * before.mean())


@pytest.mark.parametrize("antenna", ["states"])
def test_ones_own_loss_takes_the_place_of_the_rate(problem, monkeypatch):
    def first_user(problem, precoder):
        return -receive(problem, precoder).user_rates[:, 0]

    monkeypatch.setattr(RateMaximizer, "log", lambda *_, **__: None)
    torch.manual_seed(0)
    module = RateMaximizer(UnfoldedPrecoder("states", layers=3), loss=first_user)
    optimizer, batch = torch.optim.Adam(module.parameters(), 2e-2), Batch(problem, problem, 0.0)
    before = receive(problem, module.network(problem)).user_rates.mean(0)
    for _ in range(10):
        optimizer.zero_grad()
        module.training_step(batch).backward()
        optimizer.step()
    gains = receive(problem, module.network(problem)).user_rates.mean(0) - before
    assert gains[0] > 0.5 and (gains[1:] < 0).all()


def test_a_total_power_limit_is_that_of_solve():
    pool, pattern = random_rays(users=5, tx_array=(3, 4)).to(torch.float32), TR38901()
    h = Cells("fixed", pattern, noise_dbm=0).problem(pool, 2, [0], seed=0).h[0, ..., 0]
    problem = Cells("fixed", pattern, power_limit="total").problem(pool, 2, [10], seed=0)
    solution = solve(h, solver="unfolded", power_dbm=10, power_limit="total")
    history = solve_unfolded(problem).history[0]
    torch.testing.assert_close(history, solution.history, rtol=1e-3, atol=0)
