import csv
import json

import pytest

from trihybrid_torch.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("modem")]
CELL = ["antennas=16", "patterns.count=4", "link=nr", "link.mcs_table=1"]


def test_solve_evaluate_and_compare_agree_on_the_throughput(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["solve", *CELL, "plots=false", "out=solved"]) == 0
    assert "Shannon design" in capsys.readouterr().out
    assert main(["evaluate", *CELL, "precoder.path=solved", "out=scored"]) == 0
    designs = ["--design", "fast", "--design", "shannon", "link.design=false"]
    assert main(["compare", *CELL, "out=compared", *designs]) == 0
    solved, scored = (
        json.loads((tmp_path / name / "result.json").read_text()) for name in ("solved", "scored")
    )
    with (tmp_path / "compared/throughput.csv").open(encoding="utf-8-sig") as file:
        ours, shannon = (float(row["throughput"]) for row in csv.DictReader(file))
    assert solved["throughput"] == pytest.approx(scored["throughput"]) == ours
    assert solved["throughput_shannon"] == pytest.approx(shannon)
    assert solved["mcs"] == scored["mcs"]
    assert max(solved["user_throughputs"]) < 2 * 6  # Table 1 ends with 64-QAM.


def test_a_setting_of_nr_is_not_ignored_with_shannons_link(tmp_path, capsys):
    arguments = ["antennas=8", "link.bler_target=0.01", "plots=false", f"out={tmp_path / 'run'}"]
    assert main(["solve", *arguments]) == 0
    assert "link.bler_target has no effect" in capsys.readouterr().err
