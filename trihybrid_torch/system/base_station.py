"""The settings `array` and `coupling`, checked against the antenna and the channel's shape."""

from dataclasses import replace

from torch import Tensor

from trihybrid_torch.channels.whole_array import holds_ports
from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.patterns import AntennaArray, ArrayNetwork
from trihybrid_torch.precoding.antennas import Antenna
from trihybrid_torch.precoding.coupling import Passive, Reactive
from trihybrid_torch.system.settings import DesignSettings, SystemSettings
from trihybrid_torch.system.shape import Shape


def checked_array(
    settings: SystemSettings, antenna: Antenna, h: Tensor, shape: Shape
) -> tuple[AntennaArray | ArrayNetwork | None, Shape]:
    """The base station of a `System`, and the `shape` of `h` as that reads it."""
    array, coupled = settings.array, settings.coupling is not None
    if isinstance(array, ArrayNetwork):
        _check_network(array, coupled, antenna, shape)
        return array, replace(shape, slices=len(array), feed_ports=array.slices)
    check_array_is_given(settings, h)
    return _checked_elements(array, settings.coupling, antenna, shape), shape


def check_array_is_given(settings: SystemSettings, h: Tensor) -> None:
    """Refuse the `h` of a whole array's network without that network."""
    if holds_ports(h) and not isinstance(settings.array, ArrayNetwork):
        raise InputError(
            "h was made from a whole array's network, and holds the channels of its ports, not of "
            "its states: add array=antenna_array(rays, network)."
        )


def check_soundable(settings: SystemSettings, design: DesignSettings) -> None:
    """Refuse pilots through an array whose coupling the estimators do not know."""
    if design.pilots is None:
        return
    if isinstance(settings.array, ArrayNetwork):
        raise InputError(
            "pilots do not go with a whole array's network, whose soundings are not linear in the "
            "states: use csi_error, or give an estimate."
        )
    if settings.coupling is Reactive:
        raise InputError("pilots do not go with coupling=reactive: use coupling=passive.")


def _check_network(network: ArrayNetwork, coupled: bool, antenna: Antenna, shape: Shape) -> None:
    if coupled:
        raise InputError(
            "A whole array's network contains its exact coupling already: use coupling=none."
        )
    if not antenna.discrete and (antenna.has_slices or len(network) > 1):
        raise InputError(
            f"antenna={antenna.name} does not go with a whole array's network of {len(network)} "
            "state(s): use antenna=states, or select one state for antenna=fixed."
        )
    if (network.feeds, network.slices) != (shape.antennas, shape.slices):
        raise InputError(
            f"array is a network whose h ends in {[network.feeds, network.slices]}, and this h in "
            f"{[shape.antennas, shape.slices]}: make h with channel_matrix(rays, network)."
        )
    if len(network.subcarriers) != shape.subcarriers:
        raise InputError(
            f"array is a network on {len(network.subcarriers)} subcarrier(s), and h has "
            f"{shape.subcarriers}: give antenna_array the subcarriers_hz that h was made with."
        )


def _checked_elements(
    array: AntennaArray | None, coupling: type[Passive] | None, antenna: Antenna, shape: Shape
) -> AntennaArray | None:
    coupled = coupling is not None
    if coupling and not antenna.one_element:
        raise InputError(
            f"coupling={coupling.name} is a model of one element for each source, and a feed of "
            f"antenna={antenna.name} drives several: use coupling=none."
        )
    if array is None and coupling:
        raise InputError(
            f"coupling={coupling.name} needs the elements' patterns and positions, and this "
            "channel does not give them. Use rays with tx_elements_m; in Python, add "
            "array=antenna_array(rays, pattern)."
        )
    if array is None:
        return None
    if (len(array.positions), len(array.pattern)) != (shape.antennas, shape.slices):
        raise InputError(
            f"array has {len(array.positions)} elements of {len(array.pattern)} pattern(s), and h "
            f"has {shape.antennas} of {shape.slices}: give the array that h was made with."
        )
    if coupled and array.embedded:
        raise InputError("Embedded patterns contain their coupling already: use coupling=none.")
    if array.integrable:
        return array
    cause = "The array is too many wavelengths wide for its field to be integrated"
    if coupled:
        raise InputError(f"{cause}: use coupling=none, or a smaller array.")
    warn(f"{cause}, so no radiated power is reported.")
    return None
