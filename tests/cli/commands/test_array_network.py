"""The commands on a whole array's network."""

import csv
import json
import shlex

import numpy as np
import pytest

from tests.patterns.networks import PointSources
from trihybrid_torch.reporting import load_result

CELL = ("channel=random", "channel.users=2", "channel.rx_array=[1,1]")
DIPOLES = ("patterns=dipoles", "patterns.rows=1", "patterns.columns=3", "patterns.parasites=2")
QUICK = ("solver.effort=0.25", "plots=false")


@pytest.fixture
def files(tmp_path):
    words = [*PointSources(6).save(tmp_path), "reactances_ohm=[-60,open]", "resistances_ohm=4"]
    return ["patterns=network", *(f"patterns.{word}" for word in words)]


@pytest.mark.slow
def test_a_users_files_are_solved_and_scored_as_a_whole_array(cli, files, tmp_path):
    whole = (*CELL, *files, "patterns.feeds=[1,4]", "patterns.switches=[[2,3],[5,6]]")
    solved = cli("solve", *whole, *QUICK, "patterns.phase_reference=array", "out=run")
    assert solved.status == 0, solved.err
    assert "2 antennas (4 states)" in solved.out and "2 are feeds and 4 are switches" in solved.out
    assert "best single state" in solved.out and "Active reflection, dB" in solved.out
    summary = json.loads((tmp_path / "run/result.json").read_text())
    assert summary["rate"] >= summary["rate_fixed"]
    shares = [summary[f"{name}_ratio"] for name in ("radiated", "reflected", "load_loss")]
    assert sum(shares) == pytest.approx(1, abs=0.01) and min(shares) > 0
    solution = load_result(tmp_path / "run").solution
    states = solution.weights.argmax(-1).numpy()
    assert (solution.switches.numpy() == states[:, None] >> np.arange(2) & 1).all()

    assert cli("evaluate", *whole, "precoder.path=run", "out=scored").status == 0
    scored = json.loads((tmp_path / "scored/result.json").read_text())
    for name in "rate", "rate_digital", "active_reflection", "load_loss_ratio":
        assert scored[name] == pytest.approx(summary[name])


@pytest.mark.slow
def test_without_feeds_it_says_that_the_files_are_one_element(cli, small, files):
    outcome = cli("solve", *small, *files, "baseline=false", "out=run")
    assert "read as one element" in outcome.out and "add patterns.feeds" in outcome.out


@pytest.mark.slow
def test_compare_scores_a_simpler_models_design_on_the_network(cli, tmp_path):
    simpler = ("channel.tx_array=[1,3]", "patterns.count=4", "coupling=passive", "baseline=false")
    assert cli("solve", *CELL, *simpler, *QUICK, "out=model").status == 0
    designs = (
        "--design",
        "exact",
        "solver.effort=0.25",
        "--design",
        "model",
        "precoder.path=model",
    )
    outcome = cli("compare", *CELL, *DIPOLES, "plots=false", "out=run", *designs)
    assert outcome.status == 0 and "A whole array" in outcome.out, outcome.err
    with (tmp_path / "run/comparison.csv").open(encoding="utf-8-sig") as file:
        rates = {row["design"]: float(row["rate"]) for row in csv.DictReader(file)}
    assert rates["exact"] > rates["model"] > 0


@pytest.mark.slow
def test_a_wide_band_and_the_states_are_plotted(cli, tmp_path):
    band = ("subcarriers=2", "bandwidth_hz=1e9", "channel.cells=2")
    assert cli("solve", *CELL, *DIPOLES, *band, "solver.effort=0.1", "out=run").status == 0
    assert (tmp_path / "run/beam.png").exists()
    assert "feed 2, with all feeds" in cli("patterns", *DIPOLES, "out=sheet").out


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    ["polarization=cross", "antennas=2", "patterns.magnitude=true", "user_pattern=dipoles"],
)
def test_what_would_change_the_array_is_refused(refused, setting):
    extra = ["user_pattern.state=0"] if setting.startswith("user") else []
    message = refused("solve", *CELL, *DIPOLES, setting, *extra)
    assert setting.partition("=")[0] in message and "whole array" in message


@pytest.mark.slow
def test_payoff_sets_a_whole_array_against_its_best_state(cli, refused, tmp_path):
    assert "base.side" in refused("payoff", *DIPOLES, "base.side=4")
    assert "coupling" in refused("payoff", *DIPOLES, "coupling=passive")
    study = ("cells=2", "users=2", "streams=1", "effort=0.25", "vary=null", "out=run")
    outcome = cli("payoff", *DIPOLES, *study)
    assert "Exact network" in outcome.out, outcome.err
    with (tmp_path / "run/payoff.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert (row["coupling"], row["side"], row["spacing"]) == ("network", "", "")
    assert float(row["gain_percent"]) >= 0 and 0.8 < float(row["radiated_ratio"]) < 1


@pytest.mark.slow
def test_a_codebook_of_a_whole_array_prints_the_command_that_uses_it(cli, refused, tmp_path):
    assert "own geometry" in refused("codebook", *DIPOLES, "tx_array=[2,2]")
    search = ("states=2", "steps=2", "cells=3", "test_cells=2", "users=2", "streams=1")
    outcome = cli("codebook", *DIPOLES, *search, "out=book")
    assert outcome.status == 0, outcome.err
    codes = json.loads((tmp_path / "book/result.json").read_text())["codes"]
    assert 3 in codes, "both reflectors face the users"
    words = shlex.split(outcome.out.partition("Use them with: trihybrid ")[2].splitlines()[0])
    assert "3 antennas (2 states)" in cli(*words, *CELL, *QUICK, "out=run").out
