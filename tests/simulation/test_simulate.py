import cmath
import math

import numpy as np
import pytest
import torch

from trihybrid_torch import InputError, Simulation, simulate, solve
from trihybrid_torch.channels import channel_matrix
from trihybrid_torch.patterns import TR38901, GaussianBeams
from trihybrid_torch.studies.traced import traced_rays

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("modem")]
PATTERN = GaussianBeams(count=4)


def rays_of(**sizes):
    return traced_rays(tx_array=(4, 4), **sizes)


def test_users_at_rest_get_what_a_solve_reports():
    rays, settings = rays_of(cells=2), {"power_dbm": 15, "link": {"design": False}}
    promised = solve(channel_matrix(rays, PATTERN), **settings).throughput
    simulation = simulate(
        rays, PATTERN, speed_m_s=0, slots=150, pilot_every=50, fairness_slots=None, **settings
    )
    assert simulation.slot_throughputs.shape == (2, 150, 3)
    # The outer loop keeps trying the next MCS, which loses up to a tenth of the blocks.
    assert (simulation.throughput / promised > 0.88).all()
    assert (simulation.throughput / promised < 1.01).all()
    assert not simulation.overhead.any()


@pytest.mark.parametrize(("period", "delay"), [(4, 1), (3, 5)])
def test_the_precoder_is_as_old_as_its_pilots(period, delay):
    """One of two antennas turns by 0.3 rad a slot, so the SNR is 25 |1 + exp(0.3 j age)|²."""

    def channel(time_s):
        return 5 * torch.tensor([[[1, cmath.exp(0.3j * time_s / 1e-3)]]])

    simulation = simulate(
        channel, slots=12, slot_s=1e-3, pilot_every=period, delay_slots=delay, noise_dbm=0
    )
    ages = torch.arange(12) % period + delay
    expected = 10 * (25 * (2 + 2 * (0.3 * ages).cos())).log10()
    torch.testing.assert_close(simulation.sinr_db[:, 0].float(), expected, atol=0.02, rtol=0)


def test_the_scheduler_shares_one_rf_chain_equally_in_time():
    """Three users hear one antenna each. Without fairness, the strongest would have it all."""
    h = torch.diag(torch.tensor([200, 30, 6]).sqrt())[:, None].to(torch.complex64)
    settings = {"slots": 90, "pilot_every": 2, "rf_chains": 1, "noise_dbm": 0, "effort": 0.5}
    fair = simulate(lambda _: h, **settings)
    assert ((fair.mcs >= 0).sum(-1) == 1).all()
    assert fair.served_share.tolist() == pytest.approx([1 / 3] * 3, abs=0.07)
    greedy = simulate(lambda _: h, fairness_slots=None, **settings | {"slots": 8})
    assert greedy.served_share.tolist() == [1, 0, 0]


def test_speed_costs_throughput_and_block_errors_stay_near_the_target():
    settings = {"slots": 160, "pilot_every": 8, "power_dbm": 25, "link": {"design": False}}
    slow, fast = (simulate(rays_of(), TR38901(), speed_m_s=x, **settings) for x in (0.5, 20))
    assert fast.throughput < 0.85 * slow.throughput
    assert fast.lost[40:].sum() / (fast.mcs[40:] >= 0).sum() == pytest.approx(0.1, abs=0.04)


def test_pilots_take_their_share_of_the_resource_elements():
    simulation = simulate(rays_of(), PATTERN, slots=4, pilot_every=2, pilots={"symbols": 50})
    assert simulation.overhead == 48 / (2 * 576)  # Four soundings of twelve antennas fit.
    bits = simulation.slot_throughputs * 576 / (1 - 48 / (2 * 576))
    torch.testing.assert_close(bits, 8 * (bits / 8).round())  # Blocks are whole bytes.
    assert bits.any()


def test_a_simulation_repeats_and_is_stored(tmp_path):
    first, second = (simulate(rays_of(), PATTERN, slots=6, seed=3) for _ in range(2))
    first.save(tmp_path)
    stored = Simulation.load(tmp_path)
    assert torch.equal(stored.slot_throughputs, second.slot_throughputs)
    assert stored.summary() == first.summary()
    with pytest.raises(InputError, match="overwrite"):
        second.save(tmp_path)
    np.savez(tmp_path / "simulation.npz", format_version=2)
    with pytest.raises(InputError, match="Upgrade"):
        Simulation.load(tmp_path)
    with pytest.raises(InputError, match="missing or damaged"):
        Simulation.load(tmp_path / "nowhere")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"phase_every": 6}, "multiple of pilot_every, 4"),
        ({"phase_every": 8, "pattern_every": 12}, "multiple of phase_every, 8"),
        ({"link": "shannon"}, "link=nr"),
        ({"objective": "max_min"}, "fairness_slots"),
        ({"pilots": {"symbols": 2400}}, "no room for data"),
        ({"pilots": {"symbols": 60, "coherence_symbols": 100}}, "pilot_every"),
        ({"speed_m_s": [1, 2]}, "one for each of 3"),
        ({"speed_m_s": math.nan}, "speed_m_s"),
        ({"slot": 3}, "did you mean slots"),
        ({"pattern": None}, "pattern"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(rays_of(), **{"pattern": PATTERN} | settings)


def test_a_bare_h_cannot_move():
    with pytest.raises(InputError, match="function from the time"):
        simulate(torch.ones(1, 1, 2))
