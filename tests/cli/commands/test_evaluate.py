import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from tests.precoding.reference import normal, user_rates

CELL = ["channel=random", "channel.tx_array=[2,3]", "channel.users=2", "channel.rx_array=[1,2]"]
MATLAB = ["channel=file", "channel.path=both.mat", "channel.axes=MNKB", "antenna=fixed"]


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "settings"),
    [
        ("solution.npz", ["antenna=harmonics", "antenna.degree=1", "phase_bits=2"]),
        ("solution.mat", ["channel.cells=2", "coupling=passive", "power_limit=total"]),
        ("", ["antenna=fixed", "user_antenna=states", "user_pattern=parasitic"]),
    ],
)
def test_a_stored_solution_gives_back_both_rates(cli, file, settings):
    solving = ["solver=zf", "streams=[1,2]", "baseline=false", "plots=false", "save_mat=true"]
    assert cli("solve", *CELL, *settings, *solving, "out=run").status == 0
    outcome = cli("evaluate", *CELL, *settings, f"precoder.path=run/{file}", "out=score")
    assert (outcome.status, outcome.err) == (0, "") and "All constraints hold" in outcome.out
    for name in ("rate", "rate_digital", "user_rates", "radiated_ratio"):
        assert result("score")[name] == pytest.approx(result("run")[name], rel=1e-9)


def test_one_matlab_file_is_scored_as_it_is(cli):
    h, f = 1e-5 * normal(0, 4, 3, 2, 8), normal(1, 4, 8, 3)
    f /= np.linalg.norm(f, axis=-1, keepdims=True)
    f[1] *= 2
    savemat("both.mat", {"H": h.transpose(2, 3, 1, 0), "F": f.transpose(1, 2, 0)})
    outcome = cli("evaluate", *MATLAB, "out=score")
    assert outcome.status == 0
    assert "breaks the constraint on power by up to 300%, in 1 of 4 cells" in outcome.out
    cells = result("score")["cells"]
    expected = [user_rates(*cell, [1] * 3, 1e-9) for cell in zip(h, f, strict=True)]
    np.testing.assert_allclose(cells["user_rates"], expected)
    np.testing.assert_allclose(np.log2(1 + np.array(cells["sinr"])), expected)
    assert cells["feasible"] == [True, False, True, True] and not result("score")["feasible"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("solver=zf", "solver is for `trihybrid solve`"),
        ("csi_error=0.1", "csi_error is for `trihybrid solve`"),
        ("phase_bits=2", "phase_bits is for f_rf and f_bb"),
        ("precoder.f=G", "no 'G', only H, F"),
    ],
)
def test_settings_that_scoring_cannot_use_are_refused(refused, setting, message):
    savemat("both.mat", {"H": 1e-5 * normal(0, 2, 8, 3, 4), "F": normal(1, 8, 3, 4)})
    assert message in refused("evaluate", *MATLAB, setting)
