"""Deep-unfolded precoders: the layers, their data, and their training with Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from trihybrid_torch.learning.cells import Cells, shipped_pools
from trihybrid_torch.learning.checkpoints import load_network, save_network
from trihybrid_torch.learning.hybrid import UnfoldedHybrid
from trihybrid_torch.learning.inference import run_network
from trihybrid_torch.learning.layers import DualLayer, HybridLayer, SweepLayer
from trihybrid_torch.learning.network import SweepStart, UnfoldedPrecoder, UnfoldedSweeps
from trihybrid_torch.learning.pilot_precoder import PilotPrecoder
from trihybrid_torch.learning.realisations import ChannelFile
from trihybrid_torch.learning.start import LearnedStart

if TYPE_CHECKING:
    from trihybrid_torch.learning.datamodule import CellDataModule
    from trihybrid_torch.learning.training import KeepBest, RateMaximizer

__all__ = [
    "CellDataModule",
    "Cells",
    "ChannelFile",
    "DualLayer",
    "HybridLayer",
    "KeepBest",
    "LearnedStart",
    "PilotPrecoder",
    "RateMaximizer",
    "SweepLayer",
    "SweepStart",
    "UnfoldedHybrid",
    "UnfoldedPrecoder",
    "UnfoldedSweeps",
    "load_network",
    "run_network",
    "save_network",
    "shipped_pools",
]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, and solving does not need it.
    modules = {"CellDataModule": "datamodule", "KeepBest": "training", "RateMaximizer": "training"}
    if module := modules.get(name):
        return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
