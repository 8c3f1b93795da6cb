import csv
import json
import warnings
from pathlib import Path

import pytest
import scipy.io
import torch

from trihybrid_torch.channels import random_rays, save_rays
from trihybrid_torch.learning import load_network
from trihybrid_torch.learning.training import RateMaximizer

TINY = [
    *("train", "model.layers=3", "model.hidden=4", "cells.users=[2]", "cells.array_shares=[0.2]"),
    *("data.batches=4", "data.batch_size=2", "data.validation_batches=1", "trainer.max_epochs=2"),
    *("evaluation.cells=2", "evaluation.baselines=false", "trainer.accelerator=cpu"),
]


def weights(folder):
    return load_network(Path(folder, "model.pt")).state_dict()


@pytest.mark.slow
def test_training_logs_compares_and_leaves_a_model_that_solve_takes(cli):
    outcome = cli(*TINY, "antenna=fixed", "evaluation.baselines=true", "out=run")
    assert outcome.status == 0 and outcome.err == ""
    table = Path("run/baselines.md").read_text(encoding="utf-8")
    assert table in outcome.out and "Epoch 1" in outcome.out
    assert all(name in table for name in ("untrained", "paper", "fast, same time"))
    with Path("run/logs/version_0/metrics.csv").open(encoding="utf-8") as file:
        assert sum(bool(row["held_out_rate"]) for row in csv.DictReader(file)) == 2

    model = ["antenna=fixed", "solver=unfolded", "solver.checkpoint=run/model.pt"]
    assert cli("solve", *model, "plots=false", "out=solved").status == 0
    assert json.loads(Path("solved/result.json").read_bytes())["iterations"] == 3


@pytest.mark.slow
def test_an_interrupted_run_ends_with_the_weights_of_an_unbroken_one(cli, monkeypatch):
    assert cli(*TINY, "out=unbroken").status == 0
    step, seen = RateMaximizer.training_step, []

    def interrupted_once(self, batch):
        seen.append(float(batch.truth.h.abs().sum()))
        if len(seen) == 6:
            raise KeyboardInterrupt
        return step(self, batch)

    monkeypatch.setattr(RateMaximizer, "training_step", interrupted_once)
    assert cli(*TINY, "out=broken").status == 130
    assert weights("broken").keys() == weights("unbroken").keys()
    assert "Continuing" in cli(*TINY, "out=broken").out
    assert len(seen) == 10 and len(set(seen)) == 8
    torch.testing.assert_close(weights("broken"), weights("unbroken"))


@pytest.fixture
def interrupted(cli, monkeypatch):
    """Leave in `run` a training that was stopped in its second epoch."""
    step = RateMaximizer.training_step

    def first_epoch_only(self, batch):
        if self.current_epoch:
            raise KeyboardInterrupt
        return step(self, batch)

    with monkeypatch.context() as patch:
        patch.setattr(RateMaximizer, "training_step", first_epoch_only)
        assert cli(*TINY, "out=run").status == 130


@pytest.mark.slow
def test_a_damaged_resume_file_is_named_and_its_cures_work(cli, refused, interrupted):
    resume = Path("run/resume.ckpt")
    whole = resume.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:500] + bytes(50) + whole[550:]):
        resume.write_bytes(damaged)
        message = refused(*TINY, "out=run")
        assert f"{resume} is cut short or damaged" in message and "checkpoint=run" in message
    unshaped = [setting for setting in TINY if not setting.startswith("model.")]
    assert cli(*unshaped, "checkpoint=run/model.pt", "out=other").status == 0
    resume.unlink()
    assert cli(*TINY, "out=run").status == 0


@pytest.mark.slow
def test_a_damaged_best_model_is_replaced_on_resuming(cli, interrupted):
    state = torch.load("run/resume.ckpt")
    state["callbacks"]["KeepBest"]["loss"] = -1e9  # No later epoch is better.
    torch.save(state, "run/resume.ckpt")
    Path("run/model.pt").write_bytes(Path("run/model.pt").read_bytes()[:500])
    assert cli(*TINY, "out=run").status == 0 and weights("run")


@pytest.mark.slow
def test_the_papers_iteration_is_trained_and_extended_but_never_made_worse(cli, refused):
    paper = [*TINY, "antenna=fixed", "model.iteration=paper", "model.start_layers=0"]
    assert cli(*paper, "out=first").err == ""
    assert weights("first")["layers.0.row_step"] != 0
    more = [*TINY, "antenna=fixed", "checkpoint=first/model.pt", "seed=1"]
    assert cli(*more, "out=longer").err == ""
    assert weights("longer")["layers.0.row_step"] != weights("first")["layers.0.row_step"]
    assert "after 0 of the epochs" in cli(*more, "learning_rate=10", "out=ruined").out
    torch.testing.assert_close(weights("ruined"), weights("first"), rtol=0, atol=0)
    assert "is for antenna=fixed" in refused(*TINY, "checkpoint=first/model.pt", "out=other")

    model = ["antenna=fixed", "solver=unfolded", "solver.checkpoint=longer/model.pt"]
    assert cli("solve", *model, "plots=false", "out=solved").status == 0
    assert json.loads(Path("solved/result.json").read_bytes())["iterations"] == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts", [{"start": "ZeroForcing", "layer": "BoostedSweep"}, {"network": "ZeroForcing"}]
)
def test_own_modules_are_trained_and_then_swept(cli, refused, read_table, small, parts):
    code = "docs.examples.own_learning"
    own = [f"+model.{name}._target_={code}.{kind}" for name, kind in parts.items()]
    own += [f"+model.{next(iter(parts))}.loading=0.001", "power_limit=total"]
    loss = [f"+loss._target_={code}.fair_loss", "+loss.floor=1"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "model.* has no effect with these modules")
        outcome = cli(*TINY, "model.iteration=paper", *own, *loss, "out=run")
    assert outcome.status == 0, outcome.err
    assert "held_out_loss" in Path("run/logs/version_0/metrics.csv").read_text(encoding="utf-8")

    advised = outcome.out.partition("Use it with: trihybrid ")[2].splitlines()[0].split()
    cell = [*small[:3], "plots=false"]
    assert cli(*advised, *cell, "out=solved").status == 0
    assert cli(*advised, *cell, "-m", "power_dbm=0,10", "out=sweep").status == 0
    low, high = (float(row["rate"]) for row in read_table("sweep"))
    assert 0 < low < high
    assert "_target_" in refused(*advised[:4], *cell, "out=unnamed")


@pytest.mark.slow
def test_ones_own_network_for_fairness_is_judged_by_fairness(cli):
    own = ["+model.network._target_=docs.examples.own_learning.ZeroForcing", "objective=max_min"]
    plain = [setting for setting in TINY if not setting.startswith("model.")]
    more = ["+model.network.loading=1000", "learning_rate=1", "evaluation.baselines=true"]
    assert cli(*plain, *own, *more, "antenna=fixed", "out=run").status == 0
    title, _, header, _, row = Path("run/baselines.md").read_text(encoding="utf-8").splitlines()
    assert "max_min" in title and "untrained" in header and "paper" not in header
    trained, untrained = (float(cell.split()[0]) for cell in row.split("|")[3:5])
    assert untrained < trained < 100


def constant_loss(problem, precoder):
    return torch.ones(())


@pytest.mark.slow
def test_a_sweep_over_ones_own_rays(cli, read_table):
    save_rays(random_rays(cells=40, tx_array=(4, 5)), "my rays.npz")
    sweep = ["-m", "antenna=fixed,harmonics", "data.path=my rays.npz", "out=sweep"]
    assert cli(*TINY, *sweep).status == 0
    fixed, harmonics = read_table("sweep")
    for row in fixed, harmonics:
        assert float(row["rate"]) > 0.95 * float(row["rate_digital"])
    assert float(harmonics["rate"]) > 1.02 * float(fixed["rate"])


@pytest.mark.filterwarnings("always")
def test_training_takes_the_file_and_the_settings_of_solve(cli, channel_file):
    scipy.io.savemat("h.mat", {"run": {"H": channel_file("h.npz", (8, 60)), "snr": 3}})
    file = ["antenna=fixed", "channel=file", "channel.path=h.mat", "channel.axes=NK"]
    assert cli(*TINY, *file, "trainer.max_epochs=1", "cells.array_shares=[1]").status == 0
    channel_file("h.npz", (60, 2, 8, 3))
    outcome = cli(*TINY, "data.path=h.npz", "cells.streams=3")
    assert "60 users × 2 antennas, and 8 base-station antennas with 3 states" in outcome.out


@pytest.mark.parametrize(("cuda", "chosen"), [(False, "cpu"), (True, "cuda")])
def test_auto_never_leaves_the_accelerator_to_lightning(cli, monkeypatch, cuda, chosen):
    def trainer(accelerator, **_):
        raise ValueError(f"chose {accelerator}")

    monkeypatch.setattr("trihybrid_torch.cli.commands.train.Trainer", trainer)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    assert f"chose {chosen}" in cli(*TINY[:-1], "antenna=fixed").err


@pytest.mark.filterwarnings("always")
def test_settings_without_effect_are_named(cli):
    unused = ["patterns.count=4", "model.turn_layers=2", "cells.csi_error=[0,1]"]
    outcome = cli(*TINY, "antenna=fixed", "cells.csi_share=0", *unused, "learning_rate=-1")
    named = [line.split()[1] for line in outcome.err.splitlines() if "has no effect" in line]
    assert named == ["patterns", "model.turn_layers", "cells.csi_error"]


@pytest.mark.slow
def test_the_optuna_search(cli, read_table):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    short = [setting for setting in TINY if not setting.startswith("model.hidden")]
    search = ["-m", "+search=training", "hydra.sweeper.n_trials=2", "data.source=random"]
    assert cli(*short, *search, "out=search").status == 0
    assert len({row["learning_rate"] for row in read_table("search")}) == 2
    assert Path("search/optimization_results.yaml").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.layers=1", "layers is 1"),
        ("cells.users=[900]", "users is 900"),
        ("cells.streams=5", "streams is 5"),
        ("cells.power_dbm=[0,250]", "SNR"),
        ("data.held_out_share=0", "0 held out"),
        ("data.path=absent.npz", "absent.npz"),
        ("channel.axes=KN", "add data.path"),
        ("channel=random", "only channel"),
        ("+cells.colour=1", "colour"),
        ("trainer.accelerator=mps", "double precision"),
        ("data.source=moon", "data.source"),
        ("learning_rate=-1", "learning_rate"),
        ("model.iteration=zf", "fast, paper"),
        ("power_limit=some", "antenna, total"),
        ("checkpoint=absent.pt", "absent.pt"),
        ("loss=mse", "+loss._target_"),
        ("+model.start._target_=absent.Start", "absent.Start"),
        ("+model.network._target_=torch.nn.Identity", "no parameters"),
        ("+model.network._target_=torch.nn.PReLU", "forward(self, problem, csi_level)"),
        (f"+loss._target_={__name__}.constant_loss", "No gradient"),
        ("trainer.accelerator=abacus", "trainer settings"),
    ],
)
def test_bad_settings_are_refused(refused, setting, message):
    assert message in refused(*TINY, setting, "out=run")
