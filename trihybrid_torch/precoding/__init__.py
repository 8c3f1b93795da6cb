"""From a channel tensor to precoders and rates, in normalised units.

`trihybrid_torch.solve` is the way in. The types here are what a solver, an antenna or a learned
part of your own meets.
"""

from trihybrid_torch.precoding.antennas import Antenna
from trihybrid_torch.precoding.digital.duality import DualState
from trihybrid_torch.precoding.energy import PowerModel
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, HybridPrecoder
from trihybrid_torch.precoding.objectives import Objective, PrecoderObjective
from trihybrid_torch.precoding.power import PowerLimit
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.sensing.options import Sensing

__all__ = [
    "AnalogNetwork",
    "Antenna",
    "DualState",
    "HybridPrecoder",
    "Objective",
    "PowerLimit",
    "PowerModel",
    "Precoder",
    "PrecoderObjective",
    "Problem",
    "Sensing",
    "receive",
]
