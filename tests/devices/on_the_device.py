"""A GPU's path against the CPU's. `test_devices.py` runs this file in a process of its own."""

import contextlib

import pytest
import torch
from torch.testing import assert_close

from tests.devices import accelerator
from trihybrid_torch import Tracker, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.learning import CellDataModule, Cells, RateMaximizer, UnfoldedPrecoder
from trihybrid_torch.patterns import (
    TR38901,
    GaussianBeams,
    Harmonics,
    Movable,
    Parasitic,
    Rotatable,
    dipole_array,
)
from trihybrid_torch.precoding import compiled

PATTERNS = {"fixed": TR38901(), "states": GaussianBeams(count=4), "harmonics": Harmonics(1)}
RAYS = random_rays(users=2, cells=2, tx_array=(2, 3), rx_array=(1, 2))
BRIEF = {"max_iterations": 3, "effort": 0.1}


@pytest.fixture
def device():
    with accelerator.available() as device:
        yield device


def test_the_device_keeps_its_rules(device):
    with pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(2, device=device) + torch.ones(2)


@pytest.mark.parametrize("pattern", [*PATTERNS.values(), Parasitic()])
def test_the_channel_equation(device, pattern):
    h = channel_matrix(RAYS.to(device), pattern, TR38901())
    assert h.device == device
    assert_close(h.cpu(), channel_matrix(RAYS, pattern, TR38901()), rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("antenna", "settings", "context"),
    [
        ("fixed", {**BRIEF, "power_limit": "total"}, "default device"),
        ("states", {**BRIEF, "csi_error": 0.1, "robust": True}, "inference"),
        ("harmonics", {**BRIEF, "nonnegative": True, "phase_bits": 3}, "plain"),
        ("states", {"solver": "unfolded"}, "default device"),
        ("harmonics", {"solver": "paper", "max_iterations": 1, "rf_chains": 2}, "plain"),
        ("fixed", {"solver": "zf", "rf_chains": 2, "hybrid": "matched"}, "inference"),
        ("fixed", {**BRIEF, "effort": 0.01, "analog": "subarrays"}, "default device"),
        ("states", {"solver": "zf_optimized", "max_iterations": 2, "hybrid": "omp"}, "plain"),
    ],
)
def test_solve_and_evaluate(device, antenna, settings, context):
    h = channel_matrix(RAYS, PATTERNS[antenna]).squeeze(-1)
    shared = {"antenna": antenna, "streams": 1, "power_dbm": -20}
    settings = {"rf_chains": 3} | settings
    around = {"default device": device, "inference": torch.inference_mode()}
    moved = h.to(device)
    with around.get(context, contextlib.nullcontext()):
        there = solve(moved, **shared, **settings)
        scored = evaluate(moved, there.f_digital, there.weights, **shared)
    with compiled.disabled():
        here = solve(h, **shared, **settings)
    assert there.f_rf.device == scored.rate.device == device
    assert_close(there.rate.cpu(), here.rate, rtol=1e-3, atol=0)
    assert_close(scored.rate.cpu(), there.rate_digital.cpu())


@pytest.mark.parametrize("estimator", ["paths", "lmmse"])
def test_pilots(device, estimator):
    h, array = channel_matrix(RAYS, PATTERNS["states"]), antenna_array(RAYS, PATTERNS["states"])
    pilots = {"symbols": 24, "estimator": estimator, "sounding": "random"}
    settings = {**BRIEF, "streams": 1, "array": array, "pilots": pilots, "robust": True}
    there, here = solve(h.to(device), **settings), solve(h, **settings)
    assert there.nmse_db.device == there.rate_net.device == device
    assert_close(there.nmse_db.cpu(), here.nmse_db, rtol=0, atol=0.1)


def test_sensing_with_elements_that_move_and_turn(device):
    pattern, rays = Movable(Rotatable(TR38901(), downtilts_deg=[0, 30]), grid=(1, 2)), RAYS[0]
    sensing = {"directions_deg": [100, 30], "eirp_dbm": 20}
    settings = {"array": antenna_array(rays, pattern), "streams": 1, "effort": 0.01}
    there = solve(channel_matrix(rays.to(device), pattern), sensing=sensing, **settings)
    here = solve(channel_matrix(rays, pattern), sensing=sensing, **settings)
    assert there.crb_deg.device == device and 20 <= float(there.eirp_dbm) < 20.5
    assert_close(there.rate.cpu(), here.rate, rtol=3e-2, atol=0)


def test_a_whole_arrays_network(device):
    network, rays = dipole_array(1, 3, parasites=1), RAYS[0]
    settings = {"array": network, "streams": 1, "hybrid": "paper", **BRIEF, "effort": 0.01}
    h = channel_matrix(rays.to(device), network)
    there, here = solve(h, **settings), solve(channel_matrix(rays, network), **settings)
    assert there.active_reflection.device == device
    assert_close(there.rate.cpu(), here.rate, rtol=1e-2, atol=0)


def test_a_default_solve_rarely_waits_for_the_device(device):
    h = channel_matrix(random_rays(cells=4, tx_array=(4, 8)), GaussianBeams(32))
    accelerator.waits.clear()
    rate = solve(h.to(device)).rate
    assert 0 < accelerator.waits.total() <= 50, +accelerator.waits
    assert_close(rate.cpu(), solve(h).rate, rtol=5e-3, atol=0)


def test_tracking(device):
    h = channel_matrix(RAYS, PATTERNS["states"])
    trackers = [Tracker(streams=1, rf_chains=3, effort=0.01) for _ in range(2)]
    for turn in (1, 1j):
        there, here = trackers[0].update((turn * h).to(device)), trackers[1].update(turn * h)
    assert there.f_rf.device == device and not there.searched
    assert_close(there.rate.cpu(), here.rate, rtol=1e-2, atol=0)


def test_a_training_step_from_a_pool_on_the_device(device):
    pool = random_rays(users=60, tx_array=(2, 3), rx_array=(1, 2)).to(torch.float32)
    cells = Cells("states", PATTERNS["states"], users=[2], csi_share=1)
    slopes = []
    for place in (device, "cpu"):
        data = CellDataModule([pool.to(place)], cells, batch_size=2, batches=1)
        batch = data.train_dataloader().dataset[0]
        torch.manual_seed(0)
        module = RateMaximizer(UnfoldedPrecoder("states", layers=3), hybrid_share=0.5).to(place)
        module.rate(batch).backward()
        slopes.append(module.network.layers[0].steps.last.weight.grad.cpu())
    assert slopes[0].any()
    assert_close(*slopes, rtol=1e-2, atol=1e-4)
