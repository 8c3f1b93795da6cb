"""Lightning's view of the cells: fresh batches in every epoch, and fixed held-out ones."""

from collections.abc import Sequence
from dataclasses import dataclass

from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.batches import Batch
from trihybrid_torch.learning.cells import Cells, Pool, split_by_location

# Batches are numbered by their seeds. Each run's seed has this many to itself.
SEEDS_PER_RUN = 2**31


@dataclass
class _Batches(Dataset[Batch]):
    cells: Cells
    pools: Sequence[Pool]
    batch_size: int
    seeds: range

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: int) -> Batch:
        return self.cells.batch(self.pools, self.batch_size, self.seeds[index])


class CellDataModule(LightningDataModule):
    """Cells drawn from `pools` of users, each from a single pool.

    Give the Trainer `reload_dataloaders_every_n_epochs=1`, or every epoch repeats the first.

    Args:
        pools: Each holds one base station's users, as rays [P] or as channels [P, M, N, S].
        cells: How cells are drawn from them.
        batch_size: Cells in a batch.
        batches: Batches in an epoch, which the processes of DDP share.
        validation_batches: Batches of held-out users. They do not depend on `seed`.
        held_out_share: The share of the locations that training never sees.
        seed: Fixes the training batches.
    """

    def __init__(
        self,
        pools: Sequence[Pool],
        cells: Cells,
        batch_size: int = 8,
        batches: int = 100,
        validation_batches: int = 10,
        held_out_share: float = 0.15,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.cells = cells
        self.batch_size = checks.whole_number("batch_size", batch_size, 1, 4096)
        self.batches = checks.whole_number("batches", batches, 1, 10**6)
        self.validation_batches = checks.whole_number(
            "validation_batches", validation_batches, 1, 10**6
        )
        self.seed = checks.whole_number("seed", seed, 0, 2**31 - 1)
        share = checks.number("held_out_share", held_out_share, 0, 1)
        splits = [split_by_location(pool, share) for pool in pools]
        for number, (kept, held_out) in enumerate(splits, 1):
            if min(len(kept), len(held_out)) < max(cells.users):
                raise InputError(
                    f"Pool {number} has {len(kept)} users for training and {len(held_out)} held "
                    f"out, and a cell needs up to {max(cells.users)}. Give more users, as from "
                    "`trihybrid trace channel.random_users=1500`, or smaller cells."
                )
        self.training_pools, self.held_out_pools = zip(*splits, strict=True)

    def train_dataloader(self) -> DataLoader[Batch]:
        """The present epoch's batches, the same ones after an interruption."""
        epoch = self.trainer.current_epoch if self.trainer else 0
        first = (self.seed + 1) * SEEDS_PER_RUN + epoch * self.batches
        return self._loader(self.training_pools, range(first, first + self.batches))

    def val_dataloader(self) -> DataLoader[Batch]:
        """The held-out batches."""
        return self._loader(self.held_out_pools, range(self.validation_batches))

    def _loader(self, pools: Sequence[Pool], seeds: range) -> DataLoader[Batch]:
        return DataLoader(_Batches(self.cells, pools, self.batch_size, seeds), batch_size=None)
