import json
from pathlib import Path

import numpy as np
import pytest

FILE = ("solve", "channel=file", "channel.path=h.npz", "solver.max_iterations=3")
pytestmark = pytest.mark.filterwarnings("always")


def test_an_axis_c_gives_one_analog_precoder_for_all_subcarriers(cli, refused, channel_file):
    h = channel_file("h.npz", (2, 1, 8, 3))
    wide = (*FILE, "channel.axes=KMNC", "antenna=fixed", "streams=1")
    outcome = cli(*wide, "out=run")
    assert "3 subcarriers" in outcome.out and outcome.err == ""
    solution = np.load("run/solution.npz")
    assert (solution["f_rf"].shape, solution["f_bb"].shape) == ((8, 5), (3, 5, 2))
    power = abs(np.einsum("knc,cnd->ckd", h[:, 0], solution["f_rf"] @ solution["f_bb"])) ** 2
    wanted = np.einsum("ckk->ck", power)
    rate = np.log2(1 + wanted / (power.sum(-1) - wanted + 1e-9 / 3)).mean()
    assert json.loads(Path("run/result.json").read_bytes())["rate"] == pytest.approx(rate)
    assert "the letter C" in refused(*wide, "subcarriers=2")


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [(), ("-m", "seed=0,1")])
def test_an_axis_that_is_only_assumed_to_hold_states_is_said_to_be(cli, channel_file, sweep):
    channel_file("h.npz", (2, 2, 8, 4))
    quick = (*FILE, *sweep, "solver=paper", "plots=false")
    outcome = cli(*quick)
    assert outcome.out.count("assumed to hold 4 states") == 1 and outcome.err == ""
    assert "assumed" not in cli(*quick, "channel.axes=KMNS").out


def test_parts_in_one_array_are_questioned_and_then_joined(cli):
    h = np.exp(1j * np.pi / 4 * np.array([[[1, 3, 5, 7]]]))
    np.savez("h.npz", h=np.stack([h.real, h.imag], -1))
    quick = (*FILE, "antenna=fixed", "snr_db=10", "plots=false")
    assert "channel.parts=last" in cli(*quick).err
    assert cli(*quick, "channel.parts=last", "out=run").err == ""
    assert json.loads(Path("run/result.json").read_bytes())["rate"] == pytest.approx(np.log2(41))
