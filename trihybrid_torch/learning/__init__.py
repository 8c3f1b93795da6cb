"""Deep-unfolded precoders. `learning.training` and `learning.datamodule` add Lightning."""

from trihybrid_torch.learning.checkpoints import load_network, save_network
from trihybrid_torch.learning.layers import DualLayer, HybridLayer, SweepLayer
from trihybrid_torch.learning.network import UnfoldedPrecoder
from trihybrid_torch.learning.start import LearnedStart

__all__ = [
    "DualLayer",
    "HybridLayer",
    "LearnedStart",
    "SweepLayer",
    "UnfoldedPrecoder",
    "load_network",
    "save_network",
]
