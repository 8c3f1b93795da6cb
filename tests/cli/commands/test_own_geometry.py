"""`payoff` and `codebook` on an array of the user's own, with and without coupling."""

import csv
import json

import pytest
import torch

from trihybrid_torch import solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.codebook import Site, learn_patterns, select_states
from trihybrid_torch.codebook.site import SEARCH_EFFORT
from trihybrid_torch.patterns import GaussianBeams

ROW = "[[0,-0.5,0],[0,0,0],[0,0.5,0]]"


@pytest.mark.slow
def test_payoff_takes_rows_and_columns_or_positions(cli, refused, tmp_path):
    assert "base.spacing" in refused("payoff", f"tx_array={ROW}", "base.spacing=0.7")
    study = ("designs=states", "patterns.count=4", "coupling=none", "cells=2", "effort=0.01")
    rates = []
    for index, array in enumerate(["[1,3]", ROW, "[3,1]"]):
        outcome = cli("payoff", *study, "users=1", "vary=null", f"tx_array={array}", f"out={index}")
        assert outcome.status == 0, outcome.err
        with (tmp_path / f"{index}/payoff.csv").open(encoding="utf-8-sig") as file:
            rates += [float(row["rate"]) for row in csv.DictReader(file)]
    assert rates[0] == pytest.approx(rates[1], rel=1e-4) != rates[2]


@pytest.mark.slow
def test_codebook_takes_a_geometry_and_coupling(cli, refused, tmp_path):
    assert "tx_array=[rows,columns]" in refused("codebook", "spacing_wavelengths=0.7")
    search = ("method=select", "patterns.count=4", "states=2", "steps=1", "cells=2", "test_cells=2")
    array = ("tx_array=[1,3]", "spacing_wavelengths=0.25", "users=1", "plots=false")
    rates = {}
    for coupling in "none", "passive":
        assert (
            cli("codebook", *search, *array, f"coupling={coupling}", f"out={coupling}").status == 0
        )
        rates[coupling] = json.loads((tmp_path / coupling / "result.json").read_text())["codebook"]
    assert rates["passive"]["rate"] < 0.9 * rates["none"]["rate"]


def test_a_coupled_site_selects_the_state_that_is_best_with_its_coupling():
    pool = random_rays(users=20, tx_array=(1, 3), rx_array=(1, 1), spacing_wavelengths=0.25)
    site, beams = Site(pool, users=2, settings={"coupling": "passive"}), GaussianBeams(4)
    cells = site.draw(2, 0)

    def rate(state):
        one = beams.select(state)
        h, array = channel_matrix(cells, one), antenna_array(cells, one)
        return solve(h, array=array, coupling="passive", effort=SEARCH_EFFORT).rate_digital.mean()

    assert select_states(site, beams, 1, cells=2) == [max(range(4), key=rate)]


@pytest.mark.slow
def test_patterns_are_learnt_with_the_sites_coupling():
    pool = random_rays(users=20, tx_array=(1, 3), rx_array=(1, 1), spacing_wavelengths=0.25)
    site, angle = Site(pool, users=2), torch.linspace(0, 3, 9)
    plain, coupled = (
        learn_patterns(each, 2, degree=2, steps=2)(angle, angle)
        for each in (site, site.with_coupling("passive"))
    )
    assert coupled.isfinite().all() and not torch.allclose(plain, coupled, atol=1e-3)
