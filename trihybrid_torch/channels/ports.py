"""Patterns fitted to the rays' arrays: one for each element, or two ports at each position."""

from collections.abc import Sequence
from typing import Literal, overload

from torch import Tensor

from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.channels.whole_array import on_subcarriers
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import AntennaArray, ArrayNetwork, ElementPatterns, Pattern
from trihybrid_torch.patterns.spacing import check_spacing, moves
from trihybrid_torch.patterns.station_arrays import StationArrays

# Sionna's names and order.
SLANTS_DEG = {"single": (), "VH": (0, 90), "cross": (-45, 45)}


def fit_array(
    rays: Rays,
    end: Literal["tx", "rx"],
    pattern: Pattern | ElementPatterns,
    polarization: str = "single",
) -> tuple[Rays, Pattern | ElementPatterns]:
    """Rays with an antenna for each port of one end, and those ports' patterns.

    Each pattern's phase then refers to its own element.
    """
    name = "polarization" if end == "tx" else "user_polarization"
    if not isinstance(polarization, str) or polarization not in SLANTS_DEG:
        raise InputError(f"{name} is {polarization!r}. Choose from: {', '.join(SLANTS_DEG)}.")
    count = rays.antennas[end == "tx"]
    if isinstance(pattern, ElementPatterns):
        wavelength_m = SPEED_OF_LIGHT_M_S / rays.frequency_hz
        pattern = pattern.placed(count, getattr(rays, f"{end}_elements_m"), wavelength_m)
    if moves(pattern):
        if polarization != "single":
            raise InputError(
                f"{name}={polarization} would let the two ports of an element move apart. Use "
                f"movable patterns with {name}=single."
            )
        _check_room(rays, end, pattern)
    if polarization == "single":
        return rays, pattern
    if not isinstance(pattern, ElementPatterns):
        pattern = ElementPatterns([pattern] * count, embedded=False)
    if pattern.embedded:
        raise InputError(
            f"{name}={polarization} would add ports that the embedded patterns' array does not "
            f"have. Give a pattern for each of its ports, with {name}=single."
        )
    ports = [x for slant in SLANTS_DEG[polarization] for x in pattern.slanted(slant).patterns]
    return rays.with_two_ports(end), ElementPatterns(ports, embedded=False)


def for_each_station(
    pattern: Pattern | ElementPatterns | ArrayNetwork,
) -> Pattern | ElementPatterns:
    """The `pattern`, if several stations can have it."""
    if isinstance(pattern, ArrayNetwork):
        raise InputError(
            "A whole array's network (patterns.feeds) does not go with several stations: use "
            "one element's patterns, with coupling=passive."
        )
    return pattern


@overload
def antenna_array(
    rays: Rays | StationRays,
    pattern: Pattern | ElementPatterns,
    polarization: str = ...,
    *,
    subcarriers_hz: Sequence[float] | Tensor | None = ...,
) -> AntennaArray: ...


@overload
def antenna_array(
    rays: Rays,
    pattern: ArrayNetwork,
    polarization: str = ...,
    *,
    subcarriers_hz: Sequence[float] | Tensor | None = ...,
) -> ArrayNetwork: ...


def antenna_array(
    rays: Rays | StationRays,
    pattern: Pattern | ElementPatterns | ArrayNetwork,
    polarization: str = "single",
    *,
    subcarriers_hz: Sequence[float] | Tensor | None = None,
) -> AntennaArray | ArrayNetwork:
    """The base station's patterns and positions, for `array=` of `solve` and `evaluate`.

    Args:
        rays, pattern, polarization, subcarriers_hz: Those that `channel_matrix` got for the same h.
            Only a whole array's network changes with the subcarriers.

    Returns:
        The N antennas of that h, with their positions in wavelengths.
    """
    if isinstance(rays, StationRays):
        pattern = for_each_station(pattern)
        return StationArrays(antenna_array(own, pattern, polarization) for own in rays.stations)
    if isinstance(pattern, ArrayNetwork):
        return on_subcarriers(rays, pattern, subcarriers_hz, polarization)
    rays, pattern = fit_array(rays, "tx", pattern, polarization)
    if rays.tx_elements_m is None:
        raise InputError("These rays do not say where the antennas are: add tx_elements_m.")
    return AntennaArray(pattern, rays.tx_elements_m * (rays.frequency_hz / SPEED_OF_LIGHT_M_S))


def _check_room(rays: Rays, end: str, pattern: Pattern | ElementPatterns) -> None:
    """Refuse movable patterns for which the array of this `end` is too dense, or not known."""
    elements_m = getattr(rays, f"{end}_elements_m")
    if elements_m is not None:
        check_spacing(pattern, elements_m * (rays.frequency_hz / SPEED_OF_LIGHT_M_S))
    elif rays.antennas[end == "tx"] > 1:
        raise InputError(
            "Movable elements must keep their distance, and these rays do not say where the "
            f"antennas are: add {end}_elements_m."
        )
