"""What a station knows of the channel: soundings, received pilots, and estimates from them."""

from trihybrid_torch.estimation.baselines import Genie
from trihybrid_torch.estimation.estimators import estimate_channel
from trihybrid_torch.estimation.observation import Estimate, Estimator, Observation
from trihybrid_torch.estimation.options import Pilots
from trihybrid_torch.estimation.soundings import Soundings, receive_pilots
from trihybrid_torch.estimation.strategies import (
    Adaptive,
    FrontEnd,
    SoundingRound,
    SoundingStrategy,
)

__all__ = [
    "Adaptive",
    "Estimate",
    "Estimator",
    "FrontEnd",
    "Genie",
    "Observation",
    "Pilots",
    "SoundingRound",
    "SoundingStrategy",
    "Soundings",
    "estimate_channel",
    "receive_pilots",
]
