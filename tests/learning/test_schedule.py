"""The learning rates that a real Trainer gives to the steps of a `RateMaximizer`."""

import math
import types

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import timer

from trihybrid_torch.learning import RateMaximizer

pytestmark = pytest.mark.filterwarnings("ignore")
STEPS = 100


@pytest.fixture
def rates(monkeypatch, tmp_path):
    """Train for at most 100 steps, each a second on the Trainer's clock. The peak rate is 1."""
    used = []
    monkeypatch.setattr(timer, "time", types.SimpleNamespace(monotonic=lambda: len(used)))

    class Recording(RateMaximizer):
        def training_step(self, batch):
            used.append(self.optimizers().param_groups[0]["lr"])
            self.trainer.should_stop = len(used) == STEPS
            return self.network.weight.sum()

    def train(batches=None, **options):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(accelerator="cpu", **quiet, **options)
        trainer.fit(Recording(torch.nn.Linear(1, 1), learning_rate=1), batches or range(10))
        return used

    return train


@pytest.mark.parametrize("options", [{"max_epochs": 10}, {"max_epochs": -1, "max_steps": STEPS}])
def test_a_known_length_has_a_warm_up_and_half_a_cosine(rates, options):
    expected = [min((n + 1) / 5, 1) * math.cos(math.pi * n / 200) ** 2 for n in range(STEPS)]
    assert rates(**options) == pytest.approx(expected)


@pytest.mark.parametrize("stream", [False, True])
def test_without_an_end_the_rate_rises_and_stays(rates, stream):
    used = rates(iter(range(1000)), max_epochs=1) if stream else rates(max_epochs=-1)
    assert used == pytest.approx([min((n + 1) / 50, 1) for n in range(STEPS)])


@pytest.mark.parametrize("max_epochs", [None, -1, 1000])
def test_the_cosine_spans_the_time_that_is_allowed(rates, max_epochs):
    used = rates(max_time={"seconds": 60}, max_epochs=max_epochs)
    assert len(used) == 60 and min(used) > 0
    assert used[3:57] == pytest.approx([math.cos(math.pi * n / 120) ** 2 for n in range(3, 57)])


def test_steps_after_the_time_still_learn(rates):
    used = rates(max_time={"seconds": 10}, min_steps=20)
    assert len(used) == 20 and min(used) > 1e-3
