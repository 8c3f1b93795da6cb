"""`trihybrid train`: fit an unfolded precoder, save it, and set it beside its baselines."""

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from omegaconf import DictConfig, OmegaConf
from torch import nn

from trihybrid_torch import checks
from trihybrid_torch.api import solve
from trihybrid_torch.channels import Rays, random_rays
from trihybrid_torch.cli.cells.antenna_choice import antenna_choice, channel_settings
from trihybrid_torch.cli.cells.pattern_groups import base_station_pattern, one_pattern, shared
from trihybrid_torch.cli.commands import first_network
from trihybrid_torch.cli.runs.processes import check_processes, cluster_plugins
from trihybrid_torch.cli.runs.resume_file import AtomicCheckpoints, checked_resume_file
from trihybrid_torch.cli.settings.config import build, flattened, known_keywords
from trihybrid_torch.cli.settings.hints import Note
from trihybrid_torch.cli.settings.unused import warn_of_unused
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning import comparison, load_network
from trihybrid_torch.learning.cells import Cells, Pool, read_pool, shipped_pools
from trihybrid_torch.learning.datamodule import CellDataModule
from trihybrid_torch.learning.training import KeepBest, RateMaximizer
from trihybrid_torch.precoding import inputs
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.storage import atomic_path

MODEL, RESUME = "model.pt", "resume.ckpt"
RANDOM_USERS = 4000
# Words in those of Lightning's warnings that do not apply here.
IDLE_ADVICE = ("many workers", "exists and is not empty", "LeafSpec", "logging interval", "`srun`")


def run(settings: DictConfig, folder: Path) -> dict[str, float]:
    """Train in `folder`, from where an interrupted run stopped, and judge on held-out users."""
    resume = checked_resume_file(folder / RESUME, folder / MODEL)
    with known_keywords():
        data = _data(settings)
    problems = _held_out_problems(settings, data)
    with torch.random.fork_rng(devices=[]), _quiet_lightning():
        torch.manual_seed(data.seed)
        own = first_network.own_modules(settings.model)
        network = first_network.build_network(settings, own)
        unused = _unused(settings, data) | first_network.unused_settings(settings, network, own)
        warn_of_unused(settings, unused, "train", f"antenna={settings.antenna.name}")
        loss = _loss(settings.loss)
        module = RateMaximizer(network, settings.learning_rate, settings.hybrid_share, loss)
        best = KeepBest(folder / MODEL)
        trainer = _trainer(settings, folder, best, getattr(network, "iteration", "fast"))
        _fit(trainer, module, data, resume)
    if not trainer.is_global_zero:
        return {}
    if best.epochs is not None:
        print(f"Kept the best model on held-out users, after {best.epochs} of the epochs.")
    network = load_network(folder / MODEL, **own)
    if settings.evaluation.baselines:
        _report(folder, network, own.get("network"), problems, settings.objective)
    metrics = _rates(settings, problems, network)
    print("Held-out rate: {rate:.3f} bit/s/Hz hybrid, {rate_digital:.3f} digital".format(**metrics))
    parts = flattened({name: _plain(settings.model[name]) for name in own}, " +solver.model.")
    usual = {"power_limit": "antenna", "objective": "sum_rate"}
    parts |= {f" {name}": settings[name] for name, x in usual.items() if settings[name] != x}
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


def _data(settings: DictConfig) -> CellDataModule:
    if "_target_" in settings.antenna:
        raise InputError("Training is for the shipped antennas: choose one with antenna=.")
    if settings.antenna.get("nonnegative"):
        raise InputError("antenna.nonnegative is beyond the unfolded precoder: leave it out.")
    cells = Cells(
        settings.antenna.name,
        shared(base_station_pattern(settings)),
        shared(one_pattern(settings, "user_pattern")),
        settings.antenna.get("rho", Cells.rho),
        **_plain(settings.cells),
        power_limit=settings.power_limit,
        objective=settings.objective,
    )
    loading = _plain(settings.data)
    pools = _pools(settings, loading.pop("source"), loading.pop("path"))
    return CellDataModule(pools, cells, **loading, seed=settings.seed)


def _pools(settings: DictConfig, source: str, data_path: str | list[str] | None) -> list[Pool]:
    reading = _plain(settings.channel)
    if not reading.pop("_target_").endswith(".read_channel"):
        raise InputError(
            "Training reads users from files: channel=file is its only channel. Write one with "
            "`trihybrid trace`, or use data.source=random."
        )
    path = reading.pop("path")
    if data_path not in (None, path):
        raise InputError("data.path and channel.path are the same setting: leave one of them out.")
    is_random = checks.choice("data.source", source, ("traced", "random")) == "random"
    if path is None:
        if given := [name for name, x in reading.items() if x is not None and name != "seed"]:
            raise InputError(f"channel.{given[0]} says how to read a file: add data.path=FILE.")
        return [random_rays(users=RANDOM_USERS).to(torch.float32)] if is_random else shipped_pools()
    if is_random:
        raise InputError("data.source=random reads no data.path: leave one of them out.")
    fixed = not antenna_choice(settings).kind.has_slices
    paths = path if isinstance(path, list) and path else [path]
    pools = [read_pool(str(each), fixed, **reading) for each in paths]
    for each, pool in zip(paths, pools, strict=True):
        if not isinstance(pool, Rays):
            _note_axes(settings, str(each), pool)
    return pools


def _note_axes(settings: DictConfig, path: str, pool: torch.Tensor) -> None:
    if settings.channel.axes is None and settings.channel.states is None:
        users, ports, antennas, count = pool.shape
        kind = antenna_choice(settings).kind
        patterns = f"{count} {kind.slice_name}" if kind.has_slices else "fixed patterns"
        warnings.warn(
            f"h in {path} is assumed to hold {users} users × {ports} antennas, and {antennas} "
            f"base-station antennas with {patterns}. Confirm or correct that with channel.axes.",
            Note,
            stacklevel=1,
        )


def _unused(settings: DictConfig, data: CellDataModule) -> dict[str, str]:
    """The settings that this run does not read, with the reasons."""
    antenna = antenna_choice(settings)
    names = [group for group in ("patterns", "fixed_pattern") if group != antenna.pattern_group]
    if not antenna.kind.has_slices:
        names += ["model.turn_share", "model.turn_layers"]
    reasons = dict.fromkeys(names, f"with antenna={antenna.name}")
    if not any(isinstance(pool, Rays) for pool in data.training_pools):
        names = ["patterns", "fixed_pattern", "user_pattern"]
        names += [f"antenna.{key}" for key in channel_settings(antenna.kind)]
        reasons |= dict.fromkeys(names, "on a file of h, which already includes the patterns")
    if not settings.cells.csi_share:
        reasons["cells.csi_error"] = "with cells.csi_share=0"
    return reasons


def _held_out_problems(settings: DictConfig, data: CellDataModule) -> list[Problem]:
    """The smallest and the largest cells, over the range of powers. Drawn first, as a check."""
    count = checks.whole_number("evaluation.cells", settings.evaluation.cells, 2, 1024)
    cells, pools = data.cells, data.held_out_pools
    powers = torch.linspace(min(cells.power_dbm), max(cells.power_dbm), count).tolist()
    sizes = sorted({min(cells.users), max(cells.users)})
    problems = [cells.problem(pool, users, powers, seed=0) for pool in pools for users in sizes]
    for problem in problems:
        inputs.check_users(problem)
    return [problem.in_working_precision() for problem in problems]


def _trainer(settings: DictConfig, folder: Path, best: KeepBest, iteration: str) -> Trainer:
    options = _plain(settings.trainer)
    if options["max_epochs"] is None:
        options["max_epochs"] = settings.default_epochs.get(iteration)
    options["max_epochs"] = checks.whole_number(
        "trainer.max_epochs", options["max_epochs"], 1, 10**6
    )
    options["accelerator"] = _accelerator(options["accelerator"])
    saver = ModelCheckpoint(folder, Path(RESUME).stem, enable_version_counter=False)
    cluster = cluster_plugins(options["devices"], options["strategy"])
    try:
        trainer = Trainer(
            **options,
            plugins=[AtomicCheckpoints(), *cluster],
            default_root_dir=folder,
            logger=_loggers(settings, folder),
            callbacks=[best, saver, *[TQDMProgressBar(10)] * options["enable_progress_bar"]],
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
    trainer: Trainer, module: RateMaximizer, data: CellDataModule, resume: Path | None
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


def _report(
    folder: Path,
    network: nn.Module,
    untrained: nn.Module | None,
    problems: list[Problem],
    objective: str,
) -> None:
    print("Solving held-out cells with the baselines...", flush=True)
    rows = []
    for users in sorted({len(problem.streams) for problem in problems}):
        sized = (problem for problem in problems if len(problem.streams) == users)
        trials = comparison.pooled([comparison.compare(network, x, untrained) for x in sized])
        share = trials["trained"].seconds / trials["fast"].seconds
        rows.append({"users": users, **comparison.summary(trials), "time / fast": f"{share:.2f}"})
    table = f"Digital objective={objective}, with 95% intervals:\n\n{comparison.markdown(rows)}\n"
    with atomic_path(folder / "baselines.md") as scratch:
        scratch.write_text(table, encoding="utf-8")
    print(table)


def _rates(settings: DictConfig, problems: list[Problem], network: nn.Module) -> dict[str, float]:
    """The mean rates of the whole of `solver=unfolded`, hybrid stage included."""
    antenna = antenna_choice(settings)
    solutions = [
        solve(
            problem.h if antenna.kind.has_slices else problem.h[..., 0],
            antenna=antenna.name,
            solver="unfolded",
            model=network,
            power_dbm=10 * math.log10(problem.power.group_size(problem.h.shape[-2])),
            power_limit=settings.power_limit,
            objective=settings.objective,
            noise_dbm=0,
            streams=problem.streams,
            rho=settings.antenna.get("rho", Cells.rho),
        )
        for problem in problems
    ]
    return {
        name: float(torch.cat([getattr(solution, name) for solution in solutions]).mean())
        for name in ("rate", "rate_digital")
    }
