"""`trihybrid train` on whole realisations, and with pilots."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from trihybrid_torch import evaluate
from trihybrid_torch.channels import random_rays, save_rays
from trihybrid_torch.learning import PilotPrecoder, RateMaximizer, load_network

QUICK = ["train", "trainer.max_epochs=2", "trainer.accelerator=cpu", "evaluation.cells=4"]
WHOLE = [
    *(*QUICK, "antenna=fixed", "data.path=h.npy", "data.whole_realisations=true", "snr_db=10"),
    *("model.layers=2", "model.hybrid_layers=1", "data.batch_size=4", "data.split=[0.6,0.2,0.2]"),
]


@pytest.fixture
def h(cli):
    h = torch.randn(10, 2, 2, 8, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    np.save("h.npy", h)
    return h


def test_whole_realisations_are_split_and_the_last_are_the_test(cli, h, monkeypatch):
    seen, step = [], RateMaximizer.training_step

    def recorded(self, batch):
        seen.extend(next(i for i, x in enumerate(h) if torch.equal(x, one)) for one in batch)
        return step(self, batch)

    monkeypatch.setattr(RateMaximizer, "training_step", recorded)
    outcome = cli(*WHOLE, "out=run")
    assert outcome.status == 0 and outcome.err == ""
    assert sorted(seen[:6]) == sorted(seen[6:]) == [*range(6)] and seen[:6] != seen[6:]
    out = load_network("run/model.pt")(h[8:], snr_db=10)
    rate = evaluate(h[8:], f_rf=out["f_rf"], f_bb=out["f_bb"], snr_db=10).rate.mean()
    assert f"Test rate of 2 realisations: {rate:.3f}" in outcome.out
    assert "trained (%)" in Path("run/baselines.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_settings_of_the_other_kind_of_data_are_named(refused, h):
    assert "cells.power_dbm" in refused(*QUICK, "power_dbm=10")
    assert "data.path" in refused(*QUICK, "data.whole_realisations=true")
    assert "0 for the test" in refused(*WHOLE[:-1], "data.split=[0.8,0.2,0]")
    assert "pilots.estimator=lmmse" in refused(*WHOLE, "pilots.symbols=8")
    assert "recipe=pilots" in refused(*QUICK, "pilots.symbols=24")


@pytest.mark.slow
def test_the_pilots_recipe_leaves_a_model_that_solve_sounds_with(cli):
    for name, seed in [("site", 0), ("other", 1)]:
        save_rays(random_rays(users=200, tx_array=(4, 4), seed=seed), f"{name}.npz")
    sizes = ["data.batches=2", "data.batch_size=2", "data.validation_batches=1"]
    files = ["data.path=site.npz", "evaluation.unseen=other.npz", "patterns.count=9"]
    outcome = cli(*QUICK, "recipe=pilots", *sizes, *files, "out=run")
    assert outcome.status == 0 and outcome.err == ""
    assert "gap closed" in outcome.out and "unseen: other.npz" in outcome.out
    assert isinstance(load_network("run/model.pt"), PilotPrecoder)
    suggested = outcome.out.rpartition("Use it with: trihybrid ")[2].splitlines()[0].split()
    cell = ["channel=file", "channel.path=site.npz", "channel.users=3", "patterns.count=9"]
    assert cli(*suggested, *cell, "plots=false", "baseline=false", "out=solved").status == 0
    assert json.loads(Path("solved/result.json").read_bytes())["pilots_used"] == 24


@pytest.mark.slow
def test_an_objective_of_ones_own_is_what_the_log_reports(cli, h):
    Path("aims.py").write_text(
        "from trihybrid_torch.precoding import Objective\n"
        "class Negative(Objective):\n"
        "    def value(self, user_rates, user_weights):\n"
        "        return -(-user_rates).exp().sum(-1)\n"
    )
    own = ["+objective._target_=aims.Negative", "evaluation.baselines=false"]
    outcome = cli(*WHOLE, *own, "out=run")
    assert outcome.status == 0 and "+objective._target_=aims.Negative" in outcome.out
    log = np.genfromtxt("run/logs/version_0/metrics.csv", delimiter=",", names=True)
    assert -2 < np.nanmax(log["held_out_rate"]) < 0


@pytest.mark.slow
def test_several_stations_train_and_are_tested_as_such(cli, h):
    outcome = cli(*WHOLE, "stations.antennas=[4,4]", "evaluation.baselines=false", "out=run")
    settings = {"snr_db": 10, "stations": {"antennas": [4, 4]}}
    out = load_network("run/model.pt")(h[8:], **settings)
    scored = evaluate(h[8:], f_rf=out["f_rf"], f_bb=out["f_bb"], **settings)
    assert scored.feasible.all() and f"realisations: {scored.rate.mean():.3f}" in outcome.out
