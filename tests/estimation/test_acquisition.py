import pytest
import torch

from tests.estimation.cells import cell, error_db, seeded
from trihybrid_torch import InputError
from trihybrid_torch.channels import random_rays
from trihybrid_torch.estimation import FrontEnd, Pilots, Soundings, acquisition
from trihybrid_torch.estimation.acquisition import acquire
from trihybrid_torch.estimation.options import pilots_of
from trihybrid_torch.patterns import GaussianBeams
from trihybrid_torch.precoding.antennas import States
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Subarrays

H, ARRAY = cell(random_rays(paths=2, tx_array=(4, 4)), GaussianBeams(4))
FRONT_END = FrontEnd(States(), AnalogNetwork(4), 16, 4, ARRAY)


def acquired(pilots, h=H, front_end=FRONT_END, designs=None):
    def design(estimate):
        (designs if designs is not None else []).append(estimate)
        return front_end.random(1, seeded(len(designs or [])))

    return acquire(h[None], pilots, front_end, torch.ones(len(h)), design, seeded(0))


@pytest.mark.parametrize(("symbols", "used", "rounds"), [(12, 12, 0), (47, 36, 2), (200, 192, 4)])
def test_whole_soundings_are_made_and_the_later_ones_follow_designs(symbols, used, rounds):
    designs = []
    result = acquired(Pilots(symbols), designs=designs)
    assert (result.symbols_used, len(designs)) == (used, rounds)
    assert len(result.observation.combiners) == used // 12


def test_the_noise_follows_the_users_power_and_antennas():
    assert acquired(Pilots(12, 10)).observation.noise.tolist() == pytest.approx([1 / 30] * 3)
    h = H.clone()
    h[0, 1:] = 0
    result = acquired(Pilots(12, 10), h)
    assert result.symbols_used == 9
    assert result.observation.noise.tolist() == pytest.approx([1 / 90, 4 / 90, 4 / 90])


def test_random_soundings_keep_to_the_hardware():
    front_end = FrontEnd(States(), Subarrays(4, phase_bits=1), 16, 4, ARRAY)
    observation = acquired(Pilots(60, sounding="random"), front_end=front_end).observation
    blocks = torch.eye(4).repeat_interleave(4, 0)
    assert torch.allclose(observation.combiners.real.abs().float(), blocks / 4)
    assert ((observation.weights == 1).sum(-1) == 1).all()


def test_many_symbols_repeat_soundings_and_keep_lowering_the_error(monkeypatch):
    monkeypatch.setattr(acquisition, "MOST_RANDOM_MEASUREMENTS", 64)
    h, _ = cell(random_rays(users=24, paths=2, tx_array=(4, 4), rx_array=(1, 2)), GaussianBeams(4))
    few, many = (acquired(Pilots(48 * n, 0, sounding="random"), h) for n in (15, 150))
    assert few.observation.whitened().y.shape == many.observation.whitened().y.shape
    assert error_db(many.estimate, h) == pytest.approx(error_db(few.estimate, h) - 10, abs=1.5)


def test_an_own_strategy_may_stop_early():
    def twice(now):
        return now.random(1) if now.made < 2 else None

    assert acquired(Pilots(120, sounding=twice)).symbols_used == 24


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (lambda now: now.random(now.left + 1), "room for 2 more"),
        (lambda now: Soundings(2 * now.random(1)[0], now.random(1)[1]), "phase shifters cannot"),
        (lambda now: Soundings(now.random(1)[0], torch.ones(1, 16, 4)), "antenna=states cannot"),
        (lambda now: Soundings(*(x[0] for x in now.random(1))), r"Give \[T, 16, 4\]"),
        (lambda now: 3, "return Soundings"),
        (lambda now: now.estimate(), "must make a sounding"),
    ],
)
def test_soundings_that_cannot_be_made_are_refused(strategy, message):
    with pytest.raises(InputError, match=message):
        acquired(Pilots(24, sounding=strategy))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"symbols": 11}, "at least 12"),
        ({"symbols": 1.5}, "whole number"),
        ({"power_dbm": 10}, "not pilots.symbols"),
        ({"symbols": 60, "coherence_symbols": 50}, "outlast"),
        ({"symbols": 60, "sounding": "sweep"}, "adaptive, random"),
        ({"symbol": 60}, "mapping of symbols"),
        (60, "mapping of symbols"),
    ],
)
def test_bad_settings_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        acquired(pilots_of(given))
