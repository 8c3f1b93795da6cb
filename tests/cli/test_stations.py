"""Several stations on the command line, and what docs/combinations.md says of them."""

import csv
import functools
import json
from pathlib import Path

import numpy as np
import pytest

from trihybrid_torch import InputError, solve
from trihybrid_torch.cli.cells.pipeline import solve_keywords
from trihybrid_torch.cli.main import main
from trihybrid_torch.cli.settings.config import compose_settings
from trihybrid_torch.reporting import load_result
from trihybrid_torch.trials.scoring import evaluate_stages, sent_by

SQUARE = ["channel=square", "channel.users=1", "channel.tx_array=[2,3]", "patterns.count=4"]
QUICK = [*SQUARE, "power_dbm=10", "solver.effort=0.05"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@functools.cache
def solved(*overrides):
    keywords = solve_keywords(compose_settings("solve", [*QUICK, *overrides]))[1]
    return solve(**keywords), keywords


@pytest.mark.slow
def test_a_run_reports_each_station_and_is_scored_and_compared(capsys):
    assert main(["solve", *QUICK, "out=run"]) == 0
    assert "3 stations" in capsys.readouterr().out
    result = json.loads(Path("run/result.json").read_text())
    assert sum(result["station_rates"]) == pytest.approx(sum(result["user_rates"]))
    assert result["median_rate"] == pytest.approx(np.median(result["user_rates"]))
    assert load_result("run").solution.station_antennas.tolist() == [6, 6, 6]
    assert Path("run/map.png").exists() and Path("run/user_rates.png").exists()

    assert main(["evaluate", *QUICK[:-1], "precoder.path=run", "out=scored"]) == 0
    scored = json.loads(Path("scored/result.json").read_text())
    assert scored["feasible"] and scored["rate"] == pytest.approx(result["rate"])
    assert scored["station_rates"] == pytest.approx(result["station_rates"])

    designs = "--design alone stations.cooperation=none --design joint stations.cooperation=joint"
    assert (
        main(["compare", *QUICK, "channel.cells=2", "antenna=fixed", "out=both", *designs.split()])
        == 0
    )
    assert "joint" in capsys.readouterr().out


def test_a_file_of_h_is_divided_as_the_user_says():
    np.savez("h.npz", h=1e-4 * np.array([[[1, 1, 0]], [[0, 0, 1]]], complex))
    file = ["solve", "channel=file", "channel.path=h.npz", "antenna=fixed", "plots=false"]
    assert main([*file, "stations.antennas=[2,1]", "out=run"]) == 0
    result = json.loads(Path("run/result.json").read_text())
    assert result["station_rates"] == pytest.approx(np.log2([41, 11]), abs=1e-3)
    assert main([*file, "stations.antennas=[2,2]", "out=bad"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cooperation", "setting"),
    [
        ("coordinated", "coupling=passive"),
        ("coordinated", "link=nr"),
        ("coordinated", "pilots.symbols=60"),
        ("joint", "csi_age_s=1e-4 speed_m_s=3"),
    ],
)
def test_what_combines_is_feasible_and_changes_the_design(cooperation, setting, request):
    if setting == "link=nr":
        request.getfixturevalue("modem")
    usual = [f"stations.cooperation={cooperation}"]
    solution, keywords = solved(*usual, *setting.split())
    scores = evaluate_stages(keywords | sent_by(solution))
    assert scores["digital"].feasible and scores["hybrid"].feasible
    assert float(scores["hybrid"].rate) == pytest.approx(float(solution.rate), rel=1e-5)
    without = solved(*usual)[0]
    assert 0.5 < solution.rate / without.rate < 1.3
    assert not np.allclose(solution.f_digital, without.f_digital)
    if setting == "coupling=passive":
        assert solution.radiated_ratio < 1.005
    if setting == "link=nr":
        assert solution.throughput >= solution.throughput_shannon > 0


def test_reused_pilots_are_shorter_and_contaminated():
    shared = "antenna=fixed", "stations.cooperation=none", "stations.serving=[0,1,2]"
    own = solved(*shared, "pilots.symbols=18")[0]
    reused = solved(*shared, "pilots.symbols=7", "stations.pilot_reuse=1")[0]
    assert (int(own.pilots_used), int(reused.pilots_used)) == (18, 6)
    assert own.nmse_db < -20 and reused.nmse_db > own.nmse_db + 10


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("snr_db=10", "snr_db"),
        ("coupling=reactive", "coupling=reactive"),
        ("state_selection=random", "state_selection"),
        ("user_antenna=states user_pattern=gaussian user_pattern.count=4", "user_antenna"),
        ("stations.antennas=[9,9]", "leave it out"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(overrides, message):
    with pytest.raises(InputError, match=message):
        solved(*overrides.split())


@pytest.mark.slow
@pytest.mark.parametrize("more", ["stations.cooperation=none", "pilots.symbols=24"])
def test_a_simulation_delivers_less_than_joint_transmission_promises(more, modem):
    shared = [*QUICK, "antenna=fixed", "slots=8", "speed_m_s=0.1", "plots=false"]
    assert main(["simulate", *shared, more, "out=run"]) == 0
    throughput = json.loads(Path("run/result.json").read_text())["throughput"]
    shannon = float(solved("antenna=fixed", "stations.cooperation=joint")[0].rate)
    assert 0.15 * shannon < throughput < shannon


@pytest.mark.slow
def test_the_ladder_goes_down_and_says_where_nothing_is_gained(capsys, modem):
    small = ["designs=slants", "users=1", "base.side=2", "effort=0.01", "power_dbm=10"]
    ladder = [
        "study=ladder",
        "ladder.drops=2",
        "ladder.cooperation=none",
        "ladder.pilot_symbols=36",
    ]
    assert main(["payoff", *small, *ladder, "ladder.coherence_symbols=360", "out=run"]) == 0
    rows = list(csv.DictReader(Path("run/ladder.csv").read_text().splitlines()))
    _, passive, pilots, neighbours, throughput = (float(row["rate"]) for row in rows)
    assert 0.91 * passive > pilots > neighbours > throughput > 0
    # Upright users gain nothing from another slant.
    assert rows[0]["verdict"] != "gains" and "gains nothing" in capsys.readouterr().out
    assert main(["payoff", "ladder.drops=3", "out=bad"]) == 2
