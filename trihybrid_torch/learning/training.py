"""Training a precoder on the true channel, and keeping the best one."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.cells import Batch
from trihybrid_torch.learning.checkpoints import save_network
from trihybrid_torch.learning.inference import answer_of, within_limit
from trihybrid_torch.learning.layers import HybridLayer
from trihybrid_torch.learning.network import Unfolded
from trihybrid_torch.learning.schedule import WarmCosine
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.storage import is_intact_archive

Loss = Callable[[Problem, Precoder], Tensor]


class RateMaximizer(LightningModule):
    """Minimises minus the problems' objective, with Adam and a cosine schedule.

    Args:
        network: Maps a `Problem` and its CSI error level to a `Precoder`.
            If it is `Unfolded` with a `hybrid` stage, rates and losses are those after that stage.
        learning_rate: The peak of the schedule, which spans the Trainer's steps or `max_time`.
            A run with no set end stays at the peak.
        hybrid_share: The share of the digital layers' gradient that comes through the hybrid
            stage, which for a network without one is a `HybridLayer`.
        loss: Another loss, from the true `Problem` and the `Precoder`. Its mean is taken.
    """

    def __init__(
        self,
        network: nn.Module,
        learning_rate: float = 5e-3,
        hybrid_share: float = 0.0,
        loss: Loss | None = None,
    ) -> None:
        super().__init__()
        self.network, self.hybrid, self.own_loss = network, HybridLayer(), loss
        self.learning_rate = checks.number("learning_rate", learning_rate, 0, 10)
        self.hybrid_share = checks.number("hybrid_share", hybrid_share, 0, 1)
        self._had_gradient: bool | None = None  # A resumed epoch may end without a step.

    def rate(self, batch: Batch) -> Tensor:
        """The mean objective on the true channel of `batch`, of the precoder for its known one."""
        return self._mean(lambda truth, precoder: receive(truth, precoder).rate, batch)

    def training_step(self, batch: Batch) -> Tensor:
        """The loss."""
        if self.own_loss is None:
            loss = -self._logged("train_rate", self.rate(batch), batch)
        else:
            loss = self._logged("train_loss", self._mean(self.own_loss, batch), batch)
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

    def validation_step(self, batch: Batch) -> None:
        """Log the rate of held-out users, and any other loss."""
        self._logged("held_out_rate", self.rate(batch), batch)
        if self.own_loss is not None:
            self._logged("held_out_loss", self._mean(self.own_loss, batch), batch)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Keep a degenerate cell, whose gradient is not finite, from ruining the weights."""
        gradients = [x.grad for x in self.parameters() if x.grad is not None]
        if not nn.utils.get_total_norm(gradients).isfinite():
            optimizer.zero_grad(set_to_none=False)

    def configure_optimizers(self) -> Any:
        """Adam, warmed up and then cooled down over the whole run."""
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, foreach=True)
        cosine = WarmCosine(self.trainer)
        # Torch would put the attributes of any other callable, and so the trainer, in checkpoints.
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: cosine.factor(step))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def _mean(self, measure: Loss, batch: Batch) -> Tensor:
        truth = batch.truth
        f, weights = within_limit(truth, answer_of(self.network, batch.known, batch.csi_level))
        value = measure(truth, Precoder(f, weights))
        if not isinstance(value, Tensor) or not value.is_floating_point():
            raise InputError(f"The loss is {value!r:.60}: return a tensor of real numbers.")
        if isinstance(self.network, Unfolded) and self.network.hybrid is not None:
            share, chains = self.hybrid_share, f.shape[-1] + batch.spare_chains
            f, weights = (x.detach().lerp(x, share) if share else x.detach() for x in (f, weights))
            f_rf, f_bb = self.network.hybrid(batch.known.frozen(weights), f, chains)
            after = measure(truth, Precoder(f_rf @ f_bb, weights))
            value = after + (1 - share) * (value - value.detach())
        elif self.hybrid_share:
            f_rf, f_bb = self.hybrid(f, truth.power)
            value = value.lerp(measure(truth, Precoder(f_rf @ f_bb, weights)), self.hybrid_share)
        return value.mean()

    def _logged(self, name: str, value: Tensor, batch: Batch) -> Tensor:
        options = {"on_step": False, "on_epoch": True, "prog_bar": True, "sync_dist": True}
        self.log(name, value, batch_size=len(batch.truth.h), **options)  # type: ignore[arg-type]
        return value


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
