"""Moving users over many slots: pilots, tracking, scheduling and link adaptation together."""

from trihybrid_torch.simulation.result import Simulation as Simulation
from trihybrid_torch.simulation.running import simulate as simulate
