"""`trihybrid train`: fit an unfolded precoder, save it, and set it beside its baselines."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from omegaconf import DictConfig, OmegaConf

from trihybrid_torch import checks
from trihybrid_torch.cli.commands import first_network, training_channels, training_data
from trihybrid_torch.cli.commands.training_tasks import OnCells, OnChannels
from trihybrid_torch.cli.runs.processes import check_processes, cluster_plugins
from trihybrid_torch.cli.runs.resume_file import AtomicCheckpoints, checked_resume_file
from trihybrid_torch.cli.settings.config import build, flattened, known_keywords
from trihybrid_torch.cli.settings.unused import warn_of_unused
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning import load_network
from trihybrid_torch.learning.pilot_precoder import PilotPrecoder
from trihybrid_torch.learning.training import KeepBest, RateMaximizer

MODEL, RESUME = "model.pt", "resume.ckpt"
# Words in those of Lightning's warnings that do not apply here.
IDLE_ADVICE = ("many workers", "exists and is not empty", "LeafSpec", "logging interval", "`srun`")


def run(settings: DictConfig, folder: Path) -> dict[str, float]:
    """Train in `folder`, from where an interrupted run stopped, and judge on held-out users."""
    resume = checked_resume_file(folder / RESUME, folder / MODEL)
    with known_keywords():
        cells = training_data.cells_of(settings)
        on_channels = training_channels.is_wanted(settings)
        task = OnChannels(settings, cells) if on_channels else OnCells(settings, cells)
    with torch.random.fork_rng(devices=[]), _quiet_lightning():
        torch.manual_seed(task.data.seed)
        own = first_network.own_modules(settings.model)
        network = first_network.build_network(settings, own)
        layers = network.network if isinstance(network, PilotPrecoder) else network
        unused = task.unused() | first_network.unused_settings(settings, layers, own)
        warn_of_unused(settings, unused, "train", f"antenna={settings.antenna.name}")
        module = RateMaximizer(
            task.completed(network),
            settings.learning_rate,
            settings.hybrid_share,
            _loss(settings.loss),
            **task.keywords,
        )
        best = KeepBest(folder / MODEL)
        trainer = _trainer(settings, folder, best, getattr(layers, "iteration", "fast"))
        _fit(trainer, module, task.data, resume)
    if not trainer.is_global_zero:
        return {}
    if best.epochs is not None:
        print(f"Kept the best model on held-out users, after {best.epochs} of the epochs.")
    metrics = task.judge(folder, load_network(folder / MODEL, **own), own.get("network"))
    if training_channels.has_stations(settings):
        path = Path(settings.out, MODEL)
        print(f'Use it in Python: learning.load_network("{path}")(h, stations=...)')
        return metrics
    parts = flattened({name: _plain(settings.model[name]) for name in own}, " +solver.model.")
    usual = {"power_limit": "antenna", "objective": "sum_rate"}
    parts |= {f" {name}": settings[name] for name, x in usual.items() if settings[name] != x}
    if isinstance(settings.objective, DictConfig):
        parts |= flattened({"objective": _plain(settings.objective)}, " +")
        del parts[" objective"]
    if settings.pilots.symbols is not None:
        parts[" pilots.symbols"] = settings.pilots.symbols
        parts |= {" rf_chains": settings.rf_chains} if settings.rf_chains else {}
    print(
        f"Use it with: trihybrid solve solver=unfolded antenna={settings.antenna.name} "
        f"solver.checkpoint={Path(settings.out, MODEL)}",
        *(f"{name}={value}" for name, value in parts.items() if not isinstance(value, dict)),
        sep="",
    )
    return metrics


def _loss(node: Any) -> Any:
    """What a user's `_target_` makes: an instance of a class, or a function with its keywords."""
    if node is None:
        return None
    if not isinstance(node, DictConfig) or "_target_" not in node:
        raise InputError(f"loss is {node!r:.60}. Name your own with +loss._target_=mine.loss.")
    function = build(node, _partial_=True)
    return build(node) if isinstance(function.func, type) else function


def _plain(node: DictConfig) -> Any:
    return OmegaConf.to_object(node)


def _trainer(settings: DictConfig, folder: Path, best: KeepBest, iteration: str) -> Trainer:
    options = _plain(settings.trainer)
    if options["max_epochs"] is None:
        options["max_epochs"] = settings.default_epochs.get(iteration)
    options["max_epochs"] = checks.whole_number(
        "trainer.max_epochs", options["max_epochs"], 1, 10**6
    )
    options["accelerator"] = _accelerator(options["accelerator"])
    saver = ModelCheckpoint(folder, Path(RESUME).stem, enable_version_counter=False)

    def seed_epoch(trainer: Trainer, _: Any) -> None:
        """A resumed run then draws the noise that an unbroken one would."""
        epoch, process = trainer.current_epoch, trainer.global_rank
        torch.manual_seed(training_channels.epoch_seed(settings.seed, epoch, process))

    callbacks = [best, saver, LambdaCallback(on_train_epoch_start=seed_epoch)]
    cluster = cluster_plugins(options["devices"], options["strategy"])
    try:
        trainer = Trainer(
            **options,
            plugins=[AtomicCheckpoints(), *cluster],
            default_root_dir=folder,
            logger=_loggers(settings, folder),
            callbacks=[*callbacks, *[TQDMProgressBar(10)] * options["enable_progress_bar"]],
            reload_dataloaders_every_n_epochs=1,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The trainer settings cannot be used: {cause}") from error
    check_processes(trainer)
    return trainer


def _accelerator(name: str) -> str:
    """Left to itself, Lightning takes a Mac's MPS, which has no double precision."""
    if name == "mps":
        raise InputError("trainer.accelerator=mps has no double precision. Use cpu or cuda.")
    return {"auto": "cuda" if torch.cuda.is_available() else "cpu", "gpu": "cuda"}.get(
        str(name), name
    )


def _loggers(settings: DictConfig, folder: Path) -> list[Logger]:
    """A resumed run logs to the next `logs/version_N`, since a logger starts its file afresh."""
    loggers: list[Logger] = [CSVLogger(folder, "logs")]
    if settings.tensorboard:
        try:
            loggers.append(TensorBoardLogger(folder, "tensorboard", version=""))
        except ModuleNotFoundError:
            raise InputError("tensorboard=true needs it: pip install tensorboard") from None
    return loggers


def _fit(
    trainer: Trainer, module: RateMaximizer, data: LightningDataModule, resume: Path | None
) -> None:
    if resume and trainer.is_global_zero:
        print(f"Continuing from {resume}")
    try:
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    except SystemExit:  # Lightning's answer to Ctrl-C.
        if trainer.interrupted:
            raise KeyboardInterrupt from None
        raise
    finally:
        if torch.distributed.is_initialized():  # A sweep's next job starts a group of its own.
            torch.distributed.destroy_process_group()


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence Lightning's advertisements, and advice that does not apply here."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for advice in IDLE_ADVICE:
            warnings.filterwarnings("ignore", f".*{advice}")
        if not torch.cuda.is_available():
            warnings.filterwarnings("ignore", "GPU available but not used")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
