import json
import shlex

import numpy as np
import pytest
from scipy.io import loadmat

from tests.patterns.networks import PointSources
from trihybrid_torch.reporting import load_result

POOL = ("channel=random", "channel.users=60", "channel.tx_array=[3,4]")
QUICK = ("steps=3", "test_cells=2", "cells=4", "states=2", "plots=false")


@pytest.fixture
def network(tmp_path):
    """The overrides of a network with so many switches, in a folder whose name needs quotes."""

    def save(switches, group="patterns"):
        (folder := tmp_path / "my antenna, v2").mkdir()
        words = [*PointSources(switches + 1).save(folder), "reactances_ohm=[-60,open]"]
        return [f"{group}=network", *(f"{group}.{word}" for word in words)]

    return save


def bits(codes, count):
    return np.asarray(codes)[..., None] >> np.arange(count) & 1


@pytest.mark.parametrize(
    "extra",
    [(), ("patterns.magnitude=true", "channel.cells=2"), ("polarization=cross",)],
)
def test_results_name_each_antennas_switches(cli, small, network, tmp_path, extra):
    outcome = cli("solve", *small, *network(3), *extra, "save_mat=true", "out=run")
    assert outcome.status == 0, outcome.err
    result = load_result(tmp_path / "run")
    solution, expected = result.solution, bits(result.solution.weights.argmax(-1), 3)
    assert len(np.unique(expected.reshape(-1, 3), axis=0)) > 1
    matlab = loadmat(tmp_path / "run/solution.mat")["switches"]
    for stored in solution.switches, result.summary["switches"], matlab:
        np.testing.assert_array_equal(stored, expected)
    np.testing.assert_array_equal(
        solution.switches_digital, bits(solution.weights_digital.argmax(-1), 3)
    )


def test_the_summary_of_patterns_names_the_switches(cli, network, tmp_path, monkeypatch):
    monkeypatch.setattr("trihybrid_torch.cli.commands.patterns.save_sheet", lambda *_: None)
    outcome = cli("patterns", *network(2), "patterns.codes=2", "out=sheet")
    assert "switches 0 1" in outcome.out, outcome.err
    assert "switches 0 1" in (tmp_path / "sheet/summary.csv").read_text()


def test_one_state_is_a_fixed_pattern(cli, small, network, tmp_path):
    fixed = "antenna=fixed", *network(3, "fixed_pattern"), "fixed_pattern.state=6"
    assert cli("solve", *small, *fixed, "out=run").status == 0
    assert load_result(tmp_path / "run").summary["switches"] == [[0, 1, 1]] * 12


@pytest.mark.slow
def test_the_cure_for_too_many_states_works(cli, refused, small, network, tmp_path):
    settings = [*network(13), "patterns.resistances_ohm=2", "patterns.slant_deg=20"]
    assert "trihybrid codebook patterns=network" in refused("solve", *small, *settings)
    outcome = cli("codebook", *settings, *POOL, *QUICK, "out=book")
    assert "sample of the network's 8,192" in outcome.out, outcome.err
    book = json.loads((tmp_path / "book/result.json").read_text())
    assert book["switches"] == bits(book["codes"], 13).tolist()
    for name, line in zip(("codes", "table"), outcome.out.split(": trihybrid ")[1:], strict=True):
        assert cli(*shlex.split(line.splitlines()[0]), *small, f"out={name}").status == 0
    codes, table = (load_result(tmp_path / name).summary for name in ("codes", "table"))
    assert all(switches in book["switches"] for switches in codes["switches"])
    assert table["rate_digital"] == pytest.approx(codes["rate_digital"], rel=0.01)


@pytest.mark.slow
def test_a_codebook_selects_among_the_given_codes(cli, refused, network, tmp_path):
    settings = *network(4), *POOL, *QUICK, "patterns.magnitude=true"
    assert "patterns.magnitude" in refused("codebook", *settings)
    assert cli("codebook", *settings, "patterns.codes=[9,14,3]", "out=book").status == 0
    book = json.loads((tmp_path / "book/result.json").read_text())
    assert book["codes"] == [[9, 14, 3][state] for state in book["selected"]]
    assert book["switches"] == bits(book["codes"], 4).tolist()
