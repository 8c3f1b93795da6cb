"""From a channel tensor to precoders and rates, in normalised units.

`trihybrid_torch.solve` is the way in. The types here are what a learned part of your own meets.
"""

from trihybrid_torch.precoding.duality import DualState
from trihybrid_torch.precoding.problem import Precoder, Problem

__all__ = ["DualState", "Precoder", "Problem"]
