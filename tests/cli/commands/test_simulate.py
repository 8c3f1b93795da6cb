import csv
import json

import pytest
import torch

from trihybrid_torch import Simulation, simulate
from trihybrid_torch.channels import munich_rays
from trihybrid_torch.cli.main import main
from trihybrid_torch.cli.settings.config import compose_settings
from trihybrid_torch.patterns import GaussianBeams
from trihybrid_torch.simulation.timing import Timing

SMALL = ["antennas=16", "patterns.count=4", "slots=8", "pilots.symbols=24"]


def test_the_clock_has_the_defaults_of_python():
    settings = compose_settings("simulate")
    assert all(settings[name] == each.default for name, each in Timing.declared().items())


@pytest.mark.slow
def test_the_command_gives_what_python_does(modem, tmp_path):
    assert main(["simulate", *SMALL, "speed_m_s=[0,5,20]", f"out={tmp_path / 'run'}"]) == 0
    rays, settings = munich_rays().first_elements(16), {"slots": 8, "pilots": {"symbols": 24}}
    expected = simulate(rays, GaussianBeams(count=4), speed_m_s=[0, 5, 20], **settings)
    stored = Simulation.load(tmp_path / "run")
    torch.testing.assert_close(stored.sinr_db, expected.sinr_db, equal_nan=True)
    summary = json.loads((tmp_path / "run/result.json").read_text())
    assert summary["throughput"] == pytest.approx(float(expected.throughput))
    assert (tmp_path / "run/throughput.png").exists()


@pytest.mark.slow
def test_the_experiment_is_a_sweep_of_throughputs(modem, tmp_path):
    smaller = ["channel.cells=1", "channel.tx_array=[3,3]", "patterns.count=4", "slots=8"]
    arguments = ["-m", "+experiment=speed", *smaller, "pilots.symbols=null", "speed_m_s=0,30"]
    assert main(["simulate", *arguments, f"out={tmp_path / 'sweep'}"]) == 0
    with (tmp_path / "sweep/results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 8 and "rate" not in rows[0]
    stored = Simulation.load(tmp_path / "sweep" / rows[-1]["folder"])
    assert float(rows[-1]["throughput"]) == pytest.approx(float(stored.throughput))
    assert (tmp_path / "sweep/results.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["csi_age_s=1e-3"], "csi_age_s is for `trihybrid solve`"),
        (["channel=iid", "antenna=fixed"], "need rays"),
        (["pattern_every=6"], "multiple of phase_every"),
    ],
)
def test_bad_input_leaves_no_results(arguments, message, tmp_path, capsys):
    assert main(["simulate", *arguments, f"out={tmp_path / 'run'}"]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
