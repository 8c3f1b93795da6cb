"""The data of `trihybrid train` in physical units: whole realisations, or any for pilots."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from lightning import LightningDataModule
from omegaconf import DictConfig, OmegaConf
from torch import Tensor
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, antenna_array
from trihybrid_torch.cli.commands.training_data import objective_of
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.cells import Cells, Pool, split_by_location
from trihybrid_torch.learning.datamodule import SEEDS_PER_RUN
from trihybrid_torch.learning.realisations import ChannelFile, DrawnChannels, split_in_order
from trihybrid_torch.patterns import AntennaArray

# The settings of `solve` that stand at the top of train.yaml for this kind of data.
SYSTEM_SETTINGS = (
    *("power_dbm", "noise_dbm", "snr_db", "streams", "user_weights", "rf_chains"),
    *("csi_error", "robust"),
)
LEARNED = "learned"


@dataclass
class Splits:
    """Realisations h [K, M, N(, S)].

    Attributes:
        training: Gives those of an epoch, from the run's seed and the epoch's number.
        array: The base station, if the data are rays with its elements' positions.
    """

    training: Callable[[int, int], Dataset[Tensor]]
    validation: Dataset[Tensor]
    test: Dataset[Tensor]
    array: AntennaArray | None
    has_rays: bool


class ChannelDataModule(LightningDataModule):
    """Batches of `splits`. An epoch has the same ones after an interruption."""

    def __init__(self, splits: Splits, batch_size: int, seed: int) -> None:
        super().__init__()
        self.splits = splits
        self.batch_size = checks.whole_number("data.batch_size", batch_size, 1, 4096)
        self.seed = checks.whole_number("seed", seed, 0, 2**31 - 1)

    def train_dataloader(self) -> DataLoader[Tensor]:
        epoch = self.trainer.current_epoch if self.trainer else 0
        return DataLoader(self.splits.training(self.seed, epoch), self.batch_size)

    def val_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader(self.splits.validation, self.batch_size)

    def test_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader(self.splits.test, self.batch_size)


def is_wanted(settings: DictConfig) -> bool:
    """Whether this run trains on channels in physical units."""
    whole = checks.flag("data.whole_realisations", settings.data.whole_realisations)
    return whole or settings.pilots.symbols is not None


def has_stations(settings: DictConfig) -> bool:
    """Whether any setting of `stations` is given."""
    return any(value is not None for value in settings.stations.values())


def learns_pilots(settings: DictConfig) -> bool:
    """Whether the soundings and the estimator are learned too."""
    return settings.pilots.symbols is not None and settings.pilots.estimator == LEARNED


def system_settings(settings: DictConfig, cells: Cells) -> dict[str, Any]:
    """The keywords of `solve` that describe the system and what the station knows."""
    plain: Any = OmegaConf.to_container(settings, resolve=True)
    keywords = {name: plain[name] for name in SYSTEM_SETTINGS if plain[name] is not None}
    keywords |= {"antenna": cells.antenna, "rho": cells.rho}
    keywords |= {"power_limit": cells.power_limit, "objective": objective_of(settings)}
    if has_stations(settings):
        keywords["stations"] = plain["stations"]
    if settings.pilots.symbols is not None:
        keywords["pilots"] = {name: x for name, x in plain["pilots"].items() if x != LEARNED}
    return keywords


def whole_splits(settings: DictConfig, cells: Cells, paths: list[str], reading: Any) -> Splits:
    """Each file's realisations, cut in their stored order."""
    files = [
        ChannelFile(path, cells.antenna, cells.pattern, cells.user_pattern, **reading)
        for path in paths
    ]
    for file in files[1:]:
        if file[0].shape != files[0][0].shape:
            raise InputError(
                f"A realisation is {list(files[0][0].shape)} in {files[0].path}, and "
                f"{list(file[0].shape)} in {file.path}: give files of one shape."
            )
    shares = OmegaConf.to_object(settings.data)["split"]  # type: ignore[index, call-overload]
    parts = zip(*(split_in_order(file, shares) for file in files), strict=True)
    training, validation, test = (ConcatDataset[Tensor](each) for each in parts)
    if not (len(training) and len(validation) and len(test)):
        raise InputError(
            f"data.split={shares} gives {len(training)} realisations for training, "
            f"{len(validation)} for validation and {len(test)} for the test. Each needs at least "
            "one: give more realisations, or other shares."
        )

    def shuffled(seed: int, epoch: int) -> Dataset[Tensor]:
        generator = torch.Generator().manual_seed(epoch_seed(seed, epoch))
        return Subset(training, torch.randperm(len(training), generator=generator).tolist())

    rays = files[0].rays
    array = None if rays is None else _array(rays[0], cells)
    return Splits(shuffled, validation, test, array, has_rays=rays is not None)


def drawn_splits(settings: DictConfig, cells: Cells, pools: list[Pool]) -> Splits:
    """Realisations from one site's users. Half of its held-out places are for the test."""
    if len(pools) != 1 or len(set(cells.users)) != 1:
        raise InputError(
            "Training with pilots takes one site and one number of users: use recipe=pilots, or "
            "give cells.users=[3] with data.source=munich or one data.path."
        )
    share = checks.number("data.held_out_share", settings.data.held_out_share, 0, 1)
    training, held_out = split_by_location(pools[0], share)
    validation, test = split_by_location(held_out, share / 2)
    if min(len(training), len(validation), len(test)) < cells.users[0]:
        raise InputError(
            f"The pool has {len(training)} users for training, {len(validation)} for validation "
            f"and {len(test)} for the test, and a realisation needs {cells.users[0]}. Give more "
            "users, as from `trihybrid trace channel.random_users=1500`."
        )
    batch_size = checks.whole_number("data.batch_size", settings.data.batch_size, 1, 4096)
    in_epoch, in_validation = (
        batch_size * checks.whole_number(f"data.{name}", settings.data[name], 1, 10**5)
        for name in ("batches", "validation_batches")
    )
    training_draws = drawn(training, cells, in_epoch)

    def fresh(seed: int, epoch: int) -> Dataset[Tensor]:
        first = (seed + 1) * SEEDS_PER_RUN + epoch * in_epoch
        return replace(training_draws, seeds=range(first, first + in_epoch), varied=True)

    in_test = checks.whole_number("evaluation.cells", settings.evaluation.cells, 2, 1024)
    array = _array(training, cells) if isinstance(training, Rays) else None
    return Splits(
        fresh,
        drawn(validation, cells, in_validation),
        drawn(test, cells, in_test),
        array,
        isinstance(training, Rays),
    )


def drawn(pool: Pool, cells: Cells, count: int) -> DrawnChannels:
    """`count` realisations from a `pool`, the same in every run."""
    fixed = cells.antenna == "fixed"
    return DrawnChannels(
        pool, cells.users[0], range(count), fixed, cells.pattern, cells.user_pattern
    )


def epoch_seed(seed: int, epoch: int, process: int = 0) -> int:
    """A seed of 32 bits, which is all that Torch reads."""
    return hash((seed, epoch, process)) % 2**32


def _array(rays: Rays, cells: Cells) -> AntennaArray | None:
    return None if rays.tx_elements_m is None else antenna_array(rays, cells.pattern)
