"""The tables of docs/learning.md hold for the shipped models today."""

import runpy
from itertools import chain
from pathlib import Path

import pytest
import torch

from trihybrid_torch.channels import save_rays, trace

ROOT = Path(__file__).parents[2]
# Both tables round to this many percentage points.
ROUNDING = 0.1


def tables(text):
    """The rows of each table that has a column of users, as dicts by their headings."""
    found = []
    for block in text.split("\n\n"):
        lines = [line.strip("|").split("|") for line in block.splitlines() if line.startswith("|")]
        lines = [[entry.strip() for entry in line] for line in lines]
        if lines and "users" in lines[0]:
            headings, _, *rows = lines
            found.append([dict(zip(headings, row, strict=True)) for row in rows])
    return found


def interval(entry):
    middle, margin = map(float, entry.split("±"))
    return middle, margin


@pytest.mark.slow
def test_a_smaller_run_of_the_script_meets_the_manuals_figures(llvm, tmp_path, monkeypatch, capsys):
    """Fewer users and cells of the manual's scene. Each pair of 95% intervals has to overlap."""
    save_rays(trace("etoile", random_users=120, samples=100_000), rays := tmp_path / "rays.npz")
    arguments = [str(rays), "--cells=8", "--tables", "digital", "whole"]
    monkeypatch.setattr("sys.argv", ["evaluate_learning", *arguments])
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    runpy.run_path(str(ROOT / "scripts/evaluate_learning"), run_name="__main__")

    measured = tables(capsys.readouterr().out)
    stated = tables((ROOT / "docs/learning.md").read_text(encoding="utf-8"))
    assert [len(table) for table in measured] == [len(table) for table in stated] == [6, 6]
    for row, claim in zip(chain(*measured), chain(*stated), strict=True):
        assert list(row) == list(claim)
        assert (row["antenna"], row["users"]) == (claim["antenna"], claim["users"])
        for heading in (heading for heading in claim if "±" in claim[heading]):
            (found, margin), (wanted, own_margin) = interval(row[heading]), interval(claim[heading])
            assert abs(found - wanted) <= margin + own_margin + ROUNDING, (heading, row)
        if "lead" in claim:
            rate = "fast (bit/s/Hz)"
            assert float(row[rate]) == pytest.approx(float(claim[rate]), rel=0.1)
            assert float(row["lead"].rstrip("%")) > float(claim["lead"].rstrip("%")) / 2
