"""Designs tried on the same realisations: the loop under `compare`, the studies and the figures."""

from trihybrid_torch.trials.loop import Design as Design
from trihybrid_torch.trials.loop import Trial as Trial
from trihybrid_torch.trials.loop import naming_design as naming_design
from trihybrid_torch.trials.loop import run_designs as run_designs
