"""The shipped antennas by name."""

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.precoding.antennas.base import Antenna
from trihybrid_torch.precoding.antennas.fixed import Fixed
from trihybrid_torch.precoding.antennas.harmonics import HarmonicSphere
from trihybrid_torch.precoding.antennas.metasurface import Metasurface
from trihybrid_torch.precoding.antennas.nonnegative import Nonnegative
from trihybrid_torch.precoding.antennas.states import States

ANTENNAS: dict[str, type[Antenna]] = {
    "fixed": Fixed,
    "states": States,
    "harmonics": HarmonicSphere,
    "dma": Metasurface,
}
DEFAULT_RHO = HarmonicSphere.rho


def make_antenna(
    antenna: str | Antenna, rho: float = DEFAULT_RHO, nonnegative: bool = False
) -> Antenna:
    """The antenna of this name, or a user's own as it is. The settings are those of `solve`."""
    if not isinstance(antenna, str | Antenna):
        raise InputError(
            f"antenna is {antenna!r:.60}: give one of {', '.join(ANTENNAS)}, or an instance of a "
            "subclass of trihybrid_torch.precoding.Antenna."
        )
    if isinstance(antenna, Antenna):
        _check_unread(antenna.name, rho, nonnegative)
        return antenna
    name = checks.choice("antenna", antenna, ANTENNAS)
    kind = ANTENNAS[name]
    if "rho" not in kind.own_settings:
        _check_unread(name, rho, nonnegative)
        return kind()
    if not checks.flag("nonnegative", nonnegative):
        return kind.from_settings(rho=rho)
    if rho != DEFAULT_RHO:
        warn("antenna.rho has no effect with nonnegative.")
    return Nonnegative()


def _check_unread(name: str, rho: float, nonnegative: bool) -> None:
    """Model II's settings, beside an antenna that does not read them."""
    if checks.flag("nonnegative", nonnegative):
        raise InputError(f"nonnegative is for antenna=harmonics, not antenna={name}: drop it.")
    if rho != DEFAULT_RHO:
        warn(f"antenna.rho has no effect with antenna={name}: it is for antenna=harmonics.")
