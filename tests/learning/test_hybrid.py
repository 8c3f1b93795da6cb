from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from trihybrid_torch import solve
from trihybrid_torch.channels import channel_matrix, random_rays
from trihybrid_torch.learning import RateMaximizer, UnfoldedHybrid, UnfoldedPrecoder, run_network
from trihybrid_torch.learning.batches import Batch
from trihybrid_torch.patterns import TR38901
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.power import POWER_LIMITS
from trihybrid_torch.precoding.receivers import mmse_receivers

pytestmark = pytest.mark.parametrize("antenna", ["fixed"])


@pytest.fixture
def problem(problem):
    return replace(problem, h=problem.h.to(torch.complex64))


@pytest.fixture
def cells(antenna):
    h = channel_matrix(random_rays(cells=8, tx_array=(6, 8)).to(torch.float32), TR38901())
    return {"h": h[..., 0], "antenna": antenna, "solver": "unfolded"}


def digital(problem):
    return run_network(UnfoldedPrecoder("fixed"), problem).precoder.f


@pytest.mark.parametrize("limit", POWER_LIMITS)
@pytest.mark.parametrize("chains", [5, 8, 10])
def test_the_kernel_is_the_torch_stage_and_can_be_built(problem, scrambled, limit, chains):
    problem = replace(problem, power=POWER_LIMITS[limit])
    stage, f = scrambled(UnfoldedHybrid(3)).requires_grad_(False), digital(problem)
    f_rf, f_bb = stage(problem, f, chains)
    with compiled.disabled():
        expected = stage(problem, f, chains)
    assert_close(f_rf @ f_bb, expected.f_rf @ expected.f_bb, atol=3e-3, rtol=0)
    assert_close(f_rf.abs(), torch.full((4, 12, chains), 12**-0.5))
    assert_close(problem.power.peak(f_rf @ f_bb), torch.ones(4, 1, 1), atol=1e-4, rtol=0)


def test_layers_that_diverge_lose_nothing(problem):
    f, rates = digital(problem), []
    for layers, gradient in [(1, True), (6, True), (6, False)]:
        stage = UnfoldedHybrid(layers).requires_grad_(gradient)
        stage.steps.data[1:, 0] = 3
        f_rf, f_bb = stage(problem, f, 5)
        rates.append(mmse_receivers(problem, problem.h[..., 0], f_rf @ f_bb).rate)
    first, last, chosen = rates
    assert last.mean() < 0.9 * first.mean() and (chosen > 0.999 * first).all()


@pytest.mark.parametrize("heard", [[1, 0, 1], [0, 0, 0]])
def test_silent_users_leave_it_finite(problem, heard):
    problem = replace(problem, h=problem.h * torch.tensor(heard).view(3, 1, 1, 1))
    for gradient in (False, True):
        f_rf, f_bb = UnfoldedHybrid().requires_grad_(gradient)(problem, digital(problem), 7)
        rate = mmse_receivers(problem, problem.h[..., 0], f_rf @ f_bb).rate
        assert rate.isfinite().all() and ((rate > 0) == any(heard)).all()


@pytest.mark.parametrize("hybrid_share", [0, 0.5])
def test_training_raises_the_hybrid_rate(problem, hybrid_share):
    network = UnfoldedPrecoder("fixed", layers=3, hybrid_layers=3)
    module, batch = RateMaximizer(network, hybrid_share=hybrid_share), Batch(problem, problem, 0, 1)
    optimizer, before = torch.optim.Adam(network.hybrid.parameters(), 3e-2), module.rate(batch)
    for _ in range(10):
        module.zero_grad()
        (-module.rate(batch)).backward()
        optimizer.step()
    assert 1.005 * before < module.rate(batch) < module.rate(Batch(problem, problem, 0.0, 5))
    assert network.layers[0].price_step.grad != 0


@pytest.mark.parametrize(
    "settings",
    [
        {"phase_bits": 3},
        {"analog": "subarrays"},
        {"power_dbm": torch.linspace(0, 1, 48)},
        {"model": UnfoldedPrecoder("fixed")},
    ],
)
def test_other_hardware_and_models_without_a_stage_take_the_brief_one(cells, settings):
    cells["h"] = cells["h"][:1]
    assert_close(solve(**cells, **settings).f_bb, solve(**cells, **settings, hybrid="brief").f_bb)
