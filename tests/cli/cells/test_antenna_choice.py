"""A user's antenna gets its h from what its class declares, as the shipped ones do."""

import json
import sys
from pathlib import Path

import pytest

CELL = ["channel=random", "channel.tx_array=[2,3]", "channel.users=2", "solver=zf", "plots=false"]
MODULE = """
from trihybrid_torch.patterns import GaussianBeams
from trihybrid_torch.precoding.antennas import Fixed, HarmonicSphere, Metasurface, States

class MyFixed(Fixed): pass
class MyStates(States): pass
class MyHarmonics(HarmonicSphere): pass
class MySurface(Metasurface): pass

def made() -> MyHarmonics:
    return MyHarmonics()

def beams(beams):
    return GaussianBeams(beams)

class Beams(States):
    slice_patterns = beams
    slice_name = "beams"
"""


@pytest.fixture
def own(cli, monkeypatch):
    """From the text of an antenna's config to a command that solves with it."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("mine/antenna").mkdir(parents=True)
    Path("my_antennas.py").write_text(MODULE)

    def command(config):
        Path("mine/antenna/own.yaml").write_text(f"_target_: my_antennas.{config}")
        return ["solve", "--config-dir", "mine", "antenna=own", *CELL]

    yield command
    sys.modules.pop("my_antennas", None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "shipped", "sizes"),
    [
        ("MyFixed", "antenna=fixed", "6 antennas (fixed)"),
        ("MyStates", "antenna=states", "6 antennas (64 states)"),
        ("MyHarmonics\ndegree: 2", "antenna=harmonics antenna.degree=2", "(9 harmonics)"),
        ("made\ndegree: 1", "antenna=harmonics antenna.degree=1", "(4 harmonics)"),
        ("MySurface\nelements: 1", "antenna=dma antenna.elements=1", "6 feeds (1 elements each)"),
        ("Beams\nbeams: 4", "antenna=states patterns.count=4", "6 antennas (4 beams)"),
    ],
)
def test_an_own_antenna_gives_the_result_of_its_shipped_twin(cli, own, config, shipped, sizes):
    outcome = cli(*own(config), "out=own")
    assert (outcome.status, outcome.err) == (0, "")
    assert sizes in outcome.out
    cli("solve", *shipped.split(), *CELL, "out=shipped")
    found, expected = (json.loads(Path(x, "result.json").read_text()) for x in ("own", "shipped"))
    assert found["rate"] == pytest.approx(expected["rate"], rel=1e-6)
    assert found.get("rate_fixed", 0) == pytest.approx(expected.get("rate_fixed", 0), rel=1e-6)


def test_the_name_of_a_shipped_antenna_still_chooses_the_slices(cli, own):
    outcome = cli(*own("MyStates\nname: harmonics\ndegree: 1"), "baseline=false")
    assert "6 antennas (4 harmonics)" in outcome.out


def test_settings_that_an_own_antenna_does_not_read_are_named(cli, own):
    outcome = cli(
        *own("Beams\nbeams: 4"), "baseline=false", "antenna.degree=2", "patterns=parasitic"
    )
    assert "antenna.degree has no effect with antenna=Beams: it is for antenna=harm" in outcome.err
    assert "patterns has no effect with antenna=Beams" in outcome.err


def test_a_setting_that_its_patterns_need_is_asked_for(refused, own):
    assert "antenna=Beams needs beams. Add +antenna.beams=" in refused(*own("Beams"))
