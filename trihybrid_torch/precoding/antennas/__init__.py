"""Which pattern weights w_n an antenna allows, in H_k[:, n] = h[k, :, n, :] · w_n."""

from trihybrid_torch.precoding.antennas.base import Antenna as Antenna
from trihybrid_torch.precoding.antennas.base import combine as combine
from trihybrid_torch.precoding.antennas.fixed import Fixed as Fixed
from trihybrid_torch.precoding.antennas.harmonics import HarmonicSphere as HarmonicSphere
from trihybrid_torch.precoding.antennas.metasurface import Metasurface as Metasurface
from trihybrid_torch.precoding.antennas.names import ANTENNAS as ANTENNAS
from trihybrid_torch.precoding.antennas.names import make_antenna as make_antenna
from trihybrid_torch.precoding.antennas.nonnegative import Nonnegative as Nonnegative
from trihybrid_torch.precoding.antennas.states import States as States
