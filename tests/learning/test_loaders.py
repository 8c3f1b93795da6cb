"""`RateMaximizer` on a user's own `DataLoader`, optimiser and precision."""

import re
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from torch.utils.data import DataLoader, TensorDataset

from docs.examples.own_learning import ZeroForcing
from trihybrid_torch import InputError, evaluate
from trihybrid_torch.channels import random_rays
from trihybrid_torch.learning import CellDataModule, Cells, RateMaximizer, UnfoldedPrecoder
from trihybrid_torch.patterns import TR38901
from trihybrid_torch.precoding import PrecoderObjective

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def trainer(**options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    return Trainer(accelerator="cpu", **dict.fromkeys(quiet, False), **options)


@pytest.mark.parametrize("hybrid_layers", [0, 2])
def test_test_and_predict_give_what_evaluate_does(antenna, h, hybrid_layers):
    settings = {"power_dbm": 6, "user_weights": [1, 2, 3], "rf_chains": 7}
    module = RateMaximizer(UnfoldedPrecoder(antenna, 2, hybrid_layers=hybrid_layers), **settings)
    loader = DataLoader(h, batch_size=3)
    rates = []
    for part, x in zip(loader, trainer().predict(module, loader), strict=True):
        hybrid = {"f_rf": x.f_rf, "f_bb": x.f_bb, "weights": x.weights}
        scored = evaluate(part, **hybrid, antenna=antenna, **settings)
        torch.testing.assert_close((x.rate, x.user_rates), (scored.rate, scored.user_rates))
        assert scored.feasible.all() and (x.rate > 0.8 * x.rate_digital).all()
        rates.append(scored.rate)
    (logged,) = trainer().test(module, loader, verbose=False)
    assert logged["test_rate"] == pytest.approx(float(torch.cat(rates).mean()), rel=1e-5)


@pytest.mark.parametrize("antenna", ["fixed"])
class TestOnFixedAntennas:
    def test_a_pair_is_designed_on_its_first_and_scored_on_its_second(self, h):
        network, estimate = UnfoldedPrecoder("fixed", 2), h.roll(1, 0)
        expected = evaluate(h, network(estimate)["f_digital"]).rate.mean()
        for batch in ([estimate, h], {"h": h, "estimate": estimate}):
            torch.testing.assert_close(RateMaximizer(network).rate(batch), expected)

    @pytest.mark.parametrize("network", [UnfoldedPrecoder("fixed", 2), ZeroForcing(100)])
    def test_fitting_on_a_loader_raises_the_rate(self, h, network):
        module = RateMaximizer(network, learning_rate=0.05)
        before, loader = module.rate(h), DataLoader(TensorDataset(h), batch_size=4)
        trainer(max_epochs=6).fit(module, loader)
        assert module.rate(h) > 1.002 * before

    def test_ones_own_optimiser_and_schedule_take_the_steps(self, h):
        network = ZeroForcing(100).double()
        expected = ZeroForcing(100).double()
        for learning_rate in (0.5, 0.25):
            (slope,) = torch.autograd.grad(RateMaximizer(expected).rate(h), expected.log_loading)
            expected.log_loading.data += learning_rate * slope
        module = RateMaximizer(
            network,
            optimizer=partial(torch.optim.SGD, lr=0.5),
            scheduler=partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5),
        )
        trainer(max_epochs=2, precision="64-true").fit(module, DataLoader(h, batch_size=4))
        torch.testing.assert_close(network.log_loading, expected.log_loading)

    def test_64_true_works_in_double_precision_on_either_kind_of_data(self, h):
        cells = Cells("fixed", TR38901(), users=[2], csi_share=1)
        pool = random_rays(users=40, tx_array=(3, 4)).to(torch.float32)
        drawn = CellDataModule([pool], cells, batch_size=2, batches=1, validation_batches=1)
        for loader in (DataLoader(h.cfloat(), batch_size=4), drawn.train_dataloader()):
            module = RateMaximizer(UnfoldedPrecoder("fixed", 2, hybrid_layers=1))
            double = trainer(max_epochs=1, precision="64-true")
            double.fit(module, loader, loader)
            assert module.network.hybrid.steps.any()
            assert double.predict(module, loader)[0].f_bb.dtype == torch.complex128

    def test_an_objective_of_the_precoder_gets_it_in_physical_units(self, h):
        class Thrifty(PrecoderObjective):
            def value(self, user_rates, user_weights, f, weights):
                return user_rates @ user_weights - 0.1 * f.abs().square().sum((1, 2))

        network = UnfoldedPrecoder("fixed", 2)
        scored = evaluate(h, network(h, power_dbm=6)["f_digital"], power_dbm=6)
        value = RateMaximizer(network, objective=Thrifty(), power_dbm=6).rate(h)
        torch.testing.assert_close(value, (scored.rate - 0.1 * scored.power_mw.sum(-1)).mean())

    def test_held_out_data_has_the_same_error_each_time(self, h):
        module = RateMaximizer(UnfoldedPrecoder("fixed", 2), csi_error=0.3)
        assert torch.equal(module.predict_step(h).rate, module.predict_step(h).rate)
        assert module.rate(h) != module.rate(h)

    def test_wrong_batches_and_options_are_refused(self, h):
        network = UnfoldedPrecoder("fixed", 2)
        for batch, words in [([h, h, h], "pair"), ([h, h[:2]], "one shape"), (h[0], "batch_size")]:
            with pytest.raises(InputError, match=words):
                RateMaximizer(network).rate(batch)
        with pytest.raises(InputError, match="noise_dbm"):
            RateMaximizer(network, noise_db=-80)
        with pytest.raises(InputError, match="learning_rate is Adam's"):
            RateMaximizer(network, 0.1, optimizer=torch.optim.AdamW)


@pytest.mark.filterwarnings("ignore")
def test_the_documented_lightning_example_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "own-training.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]), names)
    rate = names["solutions"][0].rate.mean()
    assert names["logged"][0]["test_rate"] == pytest.approx(float(rate))
