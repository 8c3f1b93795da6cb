"""Training a precoder on the true channel, and keeping the best one."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from trihybrid_torch import checks
from trihybrid_torch.declarations import refuse_unknown
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.batches import Batch, estimate_and_truth
from trihybrid_torch.learning.checkpoints import save_network
from trihybrid_torch.learning.inference import answer_of, within_limit
from trihybrid_torch.learning.knowledge import known_problem
from trihybrid_torch.learning.layers import HybridLayer
from trihybrid_torch.learning.network import Unfolded
from trihybrid_torch.learning.pilot_precoder import PilotPrecoder
from trihybrid_torch.learning.prediction import both_stages, solution_of
from trihybrid_torch.learning.schedule import WarmCosine
from trihybrid_torch.learning.setup import SETTINGS, Setup
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.precoding.tensors import plain_torch, widened
from trihybrid_torch.storage import is_intact_archive
from trihybrid_torch.system import arrays
from trihybrid_torch.tracers import uncompiled

Loss = Callable[[Problem, Precoder], Tensor]
MakeOptimizer = Callable[[Iterable[nn.Parameter]], Optimizer]
MakeScheduler = Callable[[Optimizer], LRScheduler | Mapping[str, Any]]

LEARNING_RATE = 5e-3
# The weight in the loss of a `PilotPrecoder`'s `error_cost`.
ERROR_PRICE = 2.0


class _Step(NamedTuple):
    """A batch as the layers take it.

    Attributes:
        setup, h: What a `DataLoader`'s channels came with, and the true one.
        held_weights, error_cost: After learned pilots, the patterns that the batch has frozen, and
            the mean cost of the estimates' errors.
    """

    batch: Batch
    setup: Setup | None = None
    h: Tensor | None = None
    held_weights: Tensor | None = None
    error_cost: Tensor | None = None

    def objective(self, truth: Problem, precoder: Precoder) -> Tensor:
        """That of each realisation, [B]. A `PrecoderObjective` takes them one at a time."""
        receivers = receive(truth, precoder)
        if self.setup is None or (own := self.setup.system.precoder_objective) is None:
            return receivers.rate
        f = widened(precoder.f * self.setup.amplitude()[..., None])
        weights = precoder.weights if self.held_weights is None else self.held_weights
        each = zip(
            receivers.user_rates.double().split(1),
            f.split(1),
            weights.double().split(1),
            strict=True,
        )
        return torch.cat([own.value(rates, truth.users.weights, *sent) for rates, *sent in each])


class RateMaximizer(LightningModule):
    """Minimises minus the objective on the true channel.

    A batch is a tensor h [B, K, M, N(, S)] in the units of `solve`, a pair of an estimate and the
    true h, or one of a `CellDataModule`. Fitting logs the objective as `train_rate` and
    `held_out_rate`. `test` logs `test_rate` and `test_rate_digital`, the means of the `rate` and
    `rate_digital` of the `Solution`s that `predict` gives.

    Args:
        network: An unfolded network, a `PilotPrecoder`, or a module that maps a `Problem` and its
            CSI error level to a `Precoder`. If it has a `hybrid` stage, rates and losses are those
            after that stage. If not, `test` and `predict` add an untrained one.
        learning_rate: That of Adam: the peak of a cosine schedule, which spans the Trainer's steps
            or `max_time`. A run with no set end stays at the peak.
        hybrid_share: The share of the digital layers' gradient that comes through the hybrid
            stage, which for a network without one is a `HybridLayer`.
        loss: Another loss, from the true `Problem` and the `Precoder`. Its mean is taken.
        optimizer: In place of Adam and its schedule: an optimiser, or a function from the
            parameters to one.
        scheduler: A function from the optimiser to a scheduler, which steps once an epoch. Or to
            Lightning's dict, such as `{"scheduler": ..., "interval": "step"}`.
        settings: Those of `solve` that an unfolded network takes, for batches of h.
    """

    def __init__(
        self,
        network: nn.Module,
        learning_rate: float = LEARNING_RATE,
        hybrid_share: float = 0.0,
        loss: Loss | None = None,
        *,
        optimizer: Optimizer | MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.network, self.hybrid, self.own_loss = network, HybridLayer(), loss
        self.learning_rate = checks.number("learning_rate", learning_rate, 0, 10)
        self.hybrid_share = checks.number("hybrid_share", hybrid_share, 0, 1)
        _check_optimization(optimizer, scheduler, self.learning_rate)
        self._optimizer, self._scheduler = optimizer, scheduler
        refuse_unknown("RateMaximizer", settings, *SETTINGS)
        for group in SETTINGS:
            group.read(settings)
        self.settings = settings
        self._had_gradient: bool | None = None  # A resumed epoch may end without a step.

    def forward(self, h: Tensor) -> dict[str, Tensor]:
        """The network's precoders for `h`, under this module's settings."""
        precoders: dict[str, Tensor] = self.network(h, **self.settings)
        return precoders

    def rate(self, batch: Any) -> Tensor:
        """The mean objective on the true channel of `batch`, of the precoder for its known one."""
        step = self._step(batch)
        return self._mean(step.objective, step.batch)

    def training_step(self, batch: Any) -> Tensor:
        """The loss."""
        step = self._step(batch)
        if self.own_loss is None:
            loss = -self._logged("train_rate", self._mean(step.objective, step.batch), step)
        else:
            loss = self._logged("train_loss", self._mean(self.own_loss, step.batch), step)
        if step.error_cost is not None:
            loss = loss + ERROR_PRICE * self._logged("train_error_cost", step.error_cost, step)
        self._had_gradient = self._had_gradient or loss.requires_grad
        # DDP wants a gradient for every parameter, and a batch without CSI error leaves some idle.
        return 0 * sum(x.real.sum() for x in self.parameters()) + loss

    def on_train_epoch_end(self) -> None:
        """Refuse to go on with a loss that no parameter moves."""
        if self._had_gradient is False:
            raise InputError(
                "No gradient led from the loss to a parameter in a whole epoch. Look for detach, "
                "no_grad or argmax in your modules and your loss."
            )

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        """Log the rate of held-out users, and any other loss."""
        with _fixed_noise(batch_idx):
            step = self._step(batch)
        self._logged("held_out_rate", self._mean(step.objective, step.batch), step)
        if self.own_loss is not None:
            self._logged("held_out_loss", self._mean(self.own_loss, step.batch), step)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Log the rates of `predict_step`."""
        solution = self.predict_step(batch, batch_idx)
        for name in ("rate", "rate_digital"):
            rates = getattr(solution, name)
            self.log(f"test_{name}", rates.mean(), batch_size=rates.numel(), sync_dist=True)

    @plain_torch()
    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Solution:
        """The precoders for `batch`, with their rates on its true channel.

        The batches of a `CellDataModule` are normalised, so their power limit counts as 1 mW.
        """
        began = time.perf_counter()
        with _fixed_noise(batch_idx):
            problems, setup, h, held_weights, _ = self._step(batch, needs_hybrid=True)
        digital, hybrid = both_stages(
            uncompiled(self._layers), problems.known, problems.chains, problems.csi_level
        )
        weights = digital.weights if held_weights is None else held_weights
        if setup is not None and h is not None:
            named = setup.precoders(h, Precoder(digital.f, weights), hybrid)
        else:
            named = {"f_digital": digital.f, **hybrid._asdict()}
            named |= {"weights": weights} if problems.truth.has_choices else {}
        return solution_of(problems.truth, digital, hybrid, named, time.perf_counter() - began)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Keep a degenerate cell, whose gradient is not finite, from ruining the weights."""
        gradients = [x.grad for x in self.parameters() if x.grad is not None]
        if not nn.utils.get_total_norm(gradients).isfinite():
            optimizer.zero_grad(set_to_none=False)

    def configure_optimizers(self) -> Any:
        """The user's optimiser and scheduler, or Adam, warmed up and then cooled down."""
        optimizer = self._optimizer or torch.optim.Adam(
            self.parameters(), self.learning_rate, foreach=True
        )
        if not isinstance(optimizer, Optimizer):
            optimizer = optimizer(self.parameters())
        if self._scheduler is not None:
            return {"optimizer": optimizer, "lr_scheduler": self._scheduler(optimizer)}
        if self._optimizer is not None:
            return optimizer
        cosine = WarmCosine(self.trainer)
        # Torch would put the attributes of any other callable, and so the trainer, in checkpoints.
        schedule = LambdaLR(optimizer, lambda step: cosine.factor(step))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    @property
    def _layers(self) -> nn.Module:
        """The part of the network that takes a `Problem`."""
        whole = uncompiled(self.network)
        return whole.network if isinstance(whole, PilotPrecoder) else self.network

    @plain_torch()
    def _step(self, loaded: Any, needs_hybrid: bool = False) -> _Step:
        whole, double = uncompiled(self.network), self.dtype == torch.float64
        if isinstance(loaded, Batch):
            if self.settings or isinstance(whole, PilotPrecoder):
                culprit = next(iter(self.settings), "A PilotPrecoder")
                raise InputError(
                    f"{culprit} is for batches of h, and those of a CellDataModule follow their "
                    "Cells: drop it, or give a DataLoader of h."
                )
            return _Step(loaded.to(torch.complex128) if double else loaded)
        estimate, h = estimate_and_truth(loaded)
        h = h.to(torch.complex128) if double else h
        seen = h if estimate is None else arrays.finite("estimate", estimate)
        setup = self._setup(h, needs_hybrid)
        truth = setup.problem(h)
        spare_chains = setup.chains - sum(truth.streams)
        if isinstance(whole, PilotPrecoder):
            known, weights, error_cost = whole.sound(setup, seen)
            batch = Batch(truth.frozen(weights), known, 0.0, spare_chains)
            return _Step(batch, setup, h, weights, error_cost.mean())
        known, csi_level = known_problem(setup, seen, partial(both_stages, whole))
        return _Step(Batch(truth, known, csi_level, spare_chains), setup, h)

    def _setup(self, h: Tensor, needs_hybrid: bool) -> Setup:
        layers, settings = uncompiled(self._layers), self.settings
        antenna, has_stage = None, False
        if isinstance(layers, Unfolded):
            antenna, has_stage = layers.antenna, layers.hybrid is not None
        elif settings.get("antenna") is None:
            antenna = "fixed" if h.ndim == 4 else "states"
        setup = Setup.of(h, antenna, has_stage or "rf_chains" in settings, settings)
        if h.ndim == setup.axes:
            raise InputError(
                f"A batch is {list(h.shape)}, which for antenna={setup.antenna.name} is one "
                "realisation: give the DataLoader a batch_size, and a network for this antenna."
            )
        if needs_hybrid and any(len(set(limits)) > 1 for limits in setup.power_limits):
            raise InputError(
                "test and predict give a hybrid precoder, whose layers do not go with unequal "
                'power_dbm. Use validate, or solve(solver="unfolded", model=network).'
            )
        return setup

    @plain_torch()
    def _mean(self, measure: Loss, batch: Batch) -> Tensor:
        truth, layers = batch.truth, uncompiled(self._layers)
        f, weights = within_limit(truth, answer_of(self._layers, batch.known, batch.csi_level))
        value = measure(truth, Precoder(f, weights))
        if not isinstance(value, Tensor) or not value.is_floating_point():
            raise InputError(f"The loss is {value!r:.60}: return a tensor of real numbers.")
        if isinstance(layers, Unfolded) and layers.hybrid is not None:
            share = self.hybrid_share
            f, weights = (x.detach().lerp(x, share) if share else x.detach() for x in (f, weights))
            f_rf, f_bb = layers.hybrid(batch.known.frozen(weights), f, batch.chains)
            after = measure(truth, Precoder(f_rf @ f_bb, weights))
            value = after + (1 - share) * (value - value.detach())
        elif self.hybrid_share:
            if truth.station_masks is not None:
                raise InputError("With stations, hybrid_share needs a network with hybrid_layers.")
            f_rf, f_bb = self.hybrid(f, truth.power)
            value = value.lerp(measure(truth, Precoder(f_rf @ f_bb, weights)), self.hybrid_share)
        return value.mean()

    def _logged(self, name: str, value: Tensor, step: _Step) -> Tensor:
        options = {"on_step": False, "on_epoch": True, "prog_bar": True, "sync_dist": True}
        self.log(name, value, batch_size=len(step.batch.truth.h), **options)  # type: ignore[arg-type]
        return value


@contextmanager
def _fixed_noise(batch_index: int) -> Iterator[None]:
    """Give a held-out batch the same errors and noise in every epoch."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(batch_index)
        yield


def _check_optimization(optimizer: Any, scheduler: Any, learning_rate: float) -> None:
    if not (optimizer is None or callable(optimizer) or isinstance(optimizer, Optimizer)):
        raise InputError(
            f"optimizer is {optimizer!r:.60}: give a function of the parameters, such as "
            "functools.partial(torch.optim.SGD, lr=0.01)."
        )
    if not (scheduler is None or callable(scheduler)):
        raise InputError(
            f"scheduler is {scheduler!r:.60}: give a function of the optimiser, such as "
            "functools.partial(torch.optim.lr_scheduler.StepLR, step_size=10)."
        )
    if optimizer is not None and learning_rate != LEARNING_RATE:
        raise InputError("learning_rate is Adam's: give your optimizer its own, and drop this one.")


class KeepBest(Callback):
    """Keeps in `path` the network of a `RateMaximizer` that has done best on held-out users.

    With the Trainer's `num_sanity_val_steps=-1`, the network that training began with competes too.

    Attributes:
        epochs: For how many epochs that network was trained, or None before the first is kept.
    """

    def __init__(self, path: str | Path) -> None:
        self.path, self.loss = Path(path), math.inf
        self.epochs: int | None = None

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        """Save the network if it is the best so far."""
        metrics = trainer.callback_metrics
        loss = float(metrics.get("held_out_loss", -metrics["held_out_rate"]))
        partial = trainer.sanity_checking and trainer.num_sanity_val_steps != math.inf
        if loss < self.loss and not partial:
            self.loss, self.epochs = loss, trainer.current_epoch + (not trainer.sanity_checking)
            if trainer.is_global_zero:
                save_network(module.network, self.path)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        """Without any validation, the last network is the one to keep."""
        if self.epochs is None and trainer.is_global_zero:
            save_network(module.network, self.path)

    def state_dict(self) -> dict[str, Any]:
        """What a resumed run has to beat."""
        return {"loss": self.loss, "epochs": self.epochs}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict`, unless its network is gone or damaged."""
        if is_intact_archive(self.path):
            self.loss, self.epochs = state_dict["loss"], state_dict["epochs"]
