import gc
import weakref

import pytest
import torch

from tests.precoding.reference import normal, user_rates
from trihybrid_torch import InputError
from trihybrid_torch.trials import Design, run_designs

H = torch.as_tensor(normal(0, 2, 3, 1, 8))


def zero_forcing(power_dbm, **changes):
    shared = {"h": H, "antenna": "fixed", "solver": "zf", "noise_dbm": 0}
    return shared | {"power_dbm": power_dbm} | changes


def test_each_design_meets_each_point_in_order():
    weaker = Design("weaker", lambda power_dbm: zero_forcing(power_dbm - 10))
    trials = list(run_designs([Design("zf", zero_forcing), weaker], [0, 10]))
    peaks_mw = [float(x.solution.f_digital.abs().square().sum(-1).max()) for x in trials]
    assert [(x.name, x.point) for x in trials] == [
        ("zf", 0),
        ("weaker", 0),
        ("zf", 10),
        ("weaker", 10),
    ]
    assert peaks_mw == pytest.approx([1, 0.1, 10, 1], rel=1e-3)


def test_a_given_precoder_is_scored_and_not_solved():
    f = normal(1, 2, 8, 3)
    (trial,) = run_designs([Design("mine", lambda power: zero_forcing(power, f=f))], [0])
    expected = [user_rates(h, own, [1] * 3).mean() for h, own in zip(H.numpy(), f, strict=True)]
    assert trial.stages["digital"].rate.tolist() == pytest.approx(expected)
    assert (trial.solution, trial.seconds, list(trial.stages)) == (None, None, ["digital"])


@pytest.mark.slow
def test_a_channel_is_released_before_the_next_is_built():
    channels, alive = [], []

    def keywords_at(power_dbm):
        gc.collect()
        alive.append(sum(channel() is not None for channel in channels))
        h = H[..., None].repeat(1, 1, 1, 1, 2)
        channels.append(weakref.ref(h))
        return zero_forcing(power_dbm, h=h, antenna="states")

    assert len(list(run_designs([Design("zf", keywords_at)], [0, 1, 2]))) == 3
    assert alive == [0, 0, 0]


def test_progress_covers_all_the_work_once():
    fractions = []
    designs = [Design("zf", zero_forcing), Design("level", zero_forcing, constant=True)]
    list(run_designs(designs, [0, 10], progress=fractions.append))
    assert fractions == sorted(fractions)
    assert {0.25, 0.5, 0.75, 1} <= set(fractions) and max(fractions) == 1


@pytest.mark.parametrize(("name", "start"), [("loud", "Design 'loud': power"), ("", "power")])
def test_an_error_names_its_design(name, start):
    with pytest.raises(InputError, match=f"^{start}"):
        list(run_designs([Design(name, zero_forcing)], [1e9]))
