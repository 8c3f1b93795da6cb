import json
from pathlib import Path

import numpy as np
import pytest

CELL = ["channel=random", "channel.tx_array=[4,6]", "channel.users=2"]


def rate(folder):
    return json.loads(Path(folder, "result.json").read_text())["rate"]


@pytest.mark.slow
def test_a_metasurface_from_rays_is_plotted_and_scored_again(cli):
    setup = [*CELL, "antenna=dma", "antenna.elements=3", "analog=subarrays"]
    outcome = cli("solve", *setup, "solver.effort=0.05", "out=run")
    assert "8 feeds (3 elements each), 7 RF chains" in outcome.out
    assert {"beam.png", "patterns.png"} < {path.name for path in Path("run").iterdir()}
    assert cli("evaluate", *setup, "precoder.path=run/solution.npz", "out=again").status == 0
    assert rate("again") == pytest.approx(rate("run"))


@pytest.mark.slow
def test_a_metasurface_from_a_file_has_complex_weights(cli, channel_file):
    channel_file("h.npz", (2, 2, 6, 3))
    file = ["channel=file", "channel.path=h.npz", "channel.axes=KMNS"]
    outcome = cli("solve", *file, "antenna=dma", "antenna.elements=3", "solver=rzf", "out=run")
    assert "antenna.elements has no effect on a file" in outcome.err
    np.testing.assert_allclose(abs(2 * np.load("run/solution.npz")["weights"] - 1j), 1)


@pytest.mark.slow
def test_a_sweep_mixes_the_set_ups_and_baselines(cli, read_table):
    axes = ["antenna=fixed,dma", "solver=mrt,rzf,wmmse,zf_optimized", "antenna.elements=2"]
    rest = ["power_dbm=-20", "plots=false", "out=sweep"]
    assert cli("solve", "-m", *CELL, *axes, *rest).status == 0
    assert len({row["rate"] for row in read_table("sweep")}) == 8


def test_elements_that_do_not_fill_the_waveguides_are_refused(refused):
    assert "antenna.elements" in refused("solve", *CELL, "antenna=dma")
