"""Settings → the rays, the patterns and the channel h of a cell."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from omegaconf import DictConfig
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import (
    Rays,
    StationArrays,
    StationRays,
    antenna_array,
    channel_matrix,
    moved_rays,
)
from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.channels.ports import fit_array, for_each_station
from trihybrid_torch.channels.whole_array import at_feeds
from trihybrid_torch.cli.cells.antenna_choice import antenna_choice
from trihybrid_torch.cli.cells.channel_file import fitted_to_antenna, has_subcarriers
from trihybrid_torch.cli.cells.mounting import warn_if_crossed
from trihybrid_torch.cli.cells.moving_users import earlier_rays
from trihybrid_torch.cli.cells.pattern_groups import (
    COMMON,
    AnyPatterns,
    base_station_pattern,
    build_patterns,
    one_pattern,
)
from trihybrid_torch.cli.settings.config import build
from trihybrid_torch.errors import InputError
from trihybrid_torch.files.precoders import Sizes
from trihybrid_torch.patterns import AntennaArray, ArrayNetwork, ElementPatterns, Pattern

MOST_ENTRIES = 2**28  # 4 GiB in complex128


@dataclass(frozen=True)
class Cell:
    """What is solved: h, and the rays and base-station patterns behind it, where they are known.

    Attributes:
        rays, pattern: with one antenna for each of h's N, so two at a dual-polarised position.
            `ElementPatterns` have their phases referred to their own elements.
        channel: the rays before `antennas` and the polarisations, from which to build another cell.
        estimate: h as it was `csi_age_s` ago.
        stations: With several stations, the cell of each. `rays` and `pattern` are the first's.
        h_after: from the users' velocities and a time in seconds to h, if there are rays.
    """

    h: Tensor
    rays: Rays | None = None
    pattern: AnyPatterns | None = None
    channel: Rays | StationRays | None = None
    estimate: Tensor | None = None
    stations: tuple["Cell", ...] = ()
    h_after: Callable[[Tensor, float], Tensor] | None = None

    @property
    def array(self) -> AntennaArray | ArrayNetwork | None:
        """The base station, if its patterns and positions are known."""
        if self.stations:
            arrays = [x for cell in self.stations if isinstance(x := cell.array, AntennaArray)]
            return StationArrays(arrays) if len(arrays) == len(self.stations) else None
        if isinstance(self.pattern, ArrayNetwork):
            return self.pattern
        if self.rays is None or self.pattern is None or self.rays.tx_elements_m is None:
            return None
        return antenna_array(self.rays, self.pattern)


def build_cell(settings: DictConfig, channel: Rays | StationRays | Tensor | None = None) -> Cell:
    """The channel h for `settings.antenna`: [..., K, M, N] if fixed, else [..., K, M, N, S]."""
    if channel is None:
        channel = build(settings.channel)
        if isinstance(channel, Tensor) and "axes" in settings.channel:
            channel = fitted_to_antenna(settings, channel)
        _check_unused(settings, has_rays=not isinstance(channel, Tensor))
    if isinstance(channel, StationRays):
        return _cell_of_stations(settings, channel)
    _check_model(settings, channel)
    if isinstance(channel, Rays) and settings.snr_db is not None:
        channel = channel.without_path_loss()
    earlier = earlier_rays(settings, channel)
    if not isinstance(channel, Rays):
        return Cell(_cut_h(settings, channel))
    cell = _cell_of_rays(settings, channel)
    if earlier is None:
        return cell
    with warnings.catch_warnings(action="ignore"):  # They would repeat.
        return replace(cell, estimate=_cell_of_rays(settings, earlier).h)


def _cell_of_stations(settings: DictConfig, channel: StationRays) -> Cell:
    if settings.snr_db is not None:
        raise InputError(
            "snr_db removes the path loss, which decides how much several stations interfere: use "
            "noise_dbm."
        )
    pattern = for_each_station(base_station_pattern(settings))
    sizes = [*channel.shape, channel.stations[0].antennas[0], sum(channel.station_antennas)]
    _check_size([*sizes, len(pattern)], settings.subcarriers)
    cells = [build_cell(settings, channel.stations[0])]
    with warnings.catch_warnings(action="ignore"):  # They would repeat.
        cells += [build_cell(settings, rays) for rays in channel.stations[1:]]
    axis = -2 if antenna_choice(settings).kind.has_slices else -1
    h = torch.cat([cell.h for cell in cells], axis)
    earlier = [cell.estimate for cell in cells if cell.estimate is not None]
    estimate = torch.cat(earlier, axis) if earlier else None
    # Each station's h becomes a view, so that it is not held twice.
    views = h.split([cell.h.shape[axis] for cell in cells], axis)
    own = tuple(replace(x, h=view, estimate=None) for x, view in zip(cells, views, strict=True))

    def h_after(velocity_m_s: Tensor, time_s: float) -> Tensor:
        return torch.cat([x.h_after(velocity_m_s, time_s) for x in own if x.h_after], axis)

    return Cell(h, cells[0].rays, cells[0].pattern, channel, estimate, own, h_after)


def _cell_of_rays(settings: DictConfig, channel: Rays) -> Cell:
    pattern, user = base_station_pattern(settings), _user_pattern(settings)
    antenna = antenna_choice(settings)
    if antenna.pattern_group:
        warn_if_crossed(settings, antenna.pattern_group, pattern)
    if isinstance(pattern, ArrayNetwork):
        return _cell_of_network(settings, _on_own_array(channel, "rx", user), pattern, user)
    channel = _on_own_array(_on_own_array(channel, "tx", pattern), "rx", user)
    rays, pattern = fit_array(channel, "tx", pattern)
    count = _antenna_count(settings, rays.antennas[1])
    pattern = pattern.first_elements(count) if isinstance(pattern, ElementPatterns) else pattern
    rays, pattern = fit_array(rays.first_elements(count), "tx", pattern, settings.polarization)
    rays, user = fit_array(rays, "rx", user, settings.user_polarization)
    _check_size([*rays.shape, *rays.antennas, len(user) * len(pattern)], settings.subcarriers)
    guides = antenna.waveguides()
    cell = _with_h(settings, guides.channel if guides else channel_matrix, rays, pattern, user)
    if guides:
        rays, pattern = guides.feeds(rays, pattern)
    return replace(cell, rays=rays, pattern=pattern, channel=channel)


def _cell_of_network(
    settings: DictConfig, channel: Rays, network: ArrayNetwork, user: Pattern | ElementPatterns
) -> Cell:
    kind = antenna_choice(settings).kind
    if settings.antennas not in (None, network.feeds):
        raise InputError(
            f"antennas={settings.antennas} does not go with a whole array's network, which has its "
            f"own {network.feeds} feeds. Leave it out."
        )
    if kind.on_waveguides:
        raise InputError(
            "antenna=dma does not go with a whole array's network: use antenna=states."
        )
    rays, user = fit_array(channel, "rx", user, settings.user_polarization)
    ports = [network.feeds, len(user) * network.slices]
    _check_size([*rays.shape, rays.antennas[0], *ports], settings.subcarriers)
    offsets_hz = _subcarrier_offsets_hz(settings)
    network = antenna_array(rays, network, settings.polarization, subcarriers_hz=offsets_hz)
    cell = _with_h(settings, channel_matrix, rays, network, user)
    rays, channel = at_feeds(rays, network), at_feeds(channel, network)
    return replace(cell, rays=rays, pattern=network, channel=channel)


def _with_h(
    settings: DictConfig,
    equation: Callable[..., Tensor],
    rays: Rays,
    pattern: AnyPatterns,
    user: Pattern | ElementPatterns,
) -> Cell:
    """The cell that has only `h` and `h_after`, by an `equation` like `channel_matrix`."""
    has_slices = antenna_choice(settings).kind.has_slices
    options = {
        "normalize_paths": settings.normalize_paths,
        "subcarriers_hz": _subcarrier_offsets_hz(settings),
        "user_states": len(user) > 1,
    }

    def h_of(present: Rays) -> Tensor:
        h = equation(present, pattern, user, **options)
        return h if has_slices else h[..., 0]

    def h_after(velocity_m_s: Tensor, time_s: float) -> Tensor:
        return h_of(moved_rays(rays, velocity_m_s, time_s))

    return Cell(h_of(rays), h_after=h_after)


def cell_sizes(settings: DictConfig, cell: Cell) -> Sizes:
    """The lengths of h's axes."""
    shape = list(cell.h.shape)
    states = shape.pop() if antenna_choice(settings).kind.has_slices else None
    if states and isinstance(cell.pattern, ArrayNetwork):
        states = len(cell.pattern)
    antennas = shape.pop()
    user_states = None if settings.user_antenna.lower() == "fixed" else shape.pop()
    ports, users = shape.pop(), shape.pop()
    bands = shape.pop() if settings.subcarriers > 1 or has_subcarriers(settings) else None
    cells = math.prod(shape) if shape else None
    return Sizes(users, ports, antennas, states, user_states, cells, bands)


def _user_pattern(settings: DictConfig) -> Pattern | ElementPatterns:
    """The users' one pattern, or with `user_antenna=states` all its states."""
    if checks.choice("user_antenna", settings.user_antenna, ("fixed", "states")) == "fixed":
        return _of_users(one_pattern(settings, "user_pattern"))
    pattern = _of_users(build_patterns(settings, "user_pattern"))
    if len(pattern) == 1 or settings.user_pattern.state is not None:
        raise InputError(
            "user_antenna=states needs several states to choose from: give them with, for "
            "example, user_pattern=parasitic, and no user_pattern.state."
        )
    return pattern


def _of_users(pattern: AnyPatterns) -> Pattern | ElementPatterns:
    if isinstance(pattern, ArrayNetwork):
        raise InputError("A whole array's network is for the base station, not for user_pattern.")
    return pattern


def _on_own_array(rays: Rays, end: Literal["tx", "rx"], pattern: Pattern | ElementPatterns) -> Rays:
    """The rays on the array that per-element patterns belong to, if they say which that is."""
    wavelength_m = SPEED_OF_LIGHT_M_S / rays.frequency_hz
    if not isinstance(pattern, ElementPatterns):
        return rays
    if (positions_m := pattern.positions_at(wavelength_m)) is None:
        return rays
    try:
        fit_array(rays, end, pattern)
    except InputError:
        own_m = pattern.wavelength_m or wavelength_m
        scaled = f", scaled from {SPEED_OF_LIGHT_M_S / own_m:.4g} to {rays.frequency_hz:.4g} Hz"
        note = "" if math.isclose(own_m, wavelength_m, rel_tol=1e-3) else f"{scaled},"
        array = f"The patterns' own array of {pattern.elements} elements{note}"
        warnings.warn(f"{array} replaces the channel's {end}_array.", stacklevel=1)
        return rays.with_elements(end, positions_m - positions_m.mean(0))
    return rays


def _check_model(settings: DictConfig, channel: Rays | Tensor) -> None:
    """Refuse what would change the meaning of a textbook channel, or of `snr_db`."""
    if str(settings.channel.get("_target_")).endswith(".iid_channel"):
        ports = {settings.polarization, settings.user_polarization}
        has_choices = antenna_choice(settings).kind.has_slices or settings.user_antenna != "fixed"
        if has_choices or ports != {"single"}:
            raise InputError(
                "channel=iid has no directions, so it serves only antenna=fixed, with no other "
                "user_antenna or polarization. For those, use channel=rayleigh or channel=rician."
            )
    if isinstance(channel, Rays) and settings.normalize_paths and settings.snr_db is not None:
        raise InputError("normalize_paths would change the unit gain of snr_db: drop one of them.")


def _check_unused(settings: DictConfig, has_rays: bool) -> None:
    """Refuse ports on a bare h, and warn of changes to patterns that are not used."""
    for name in "polarization", "user_polarization":
        if not has_rays and settings[name] != "single":
            raise InputError(
                f"{name}={settings[name]} needs rays, and this channel is a bare h, which has its "
                "ports already. Leave it out."
            )
    if not has_rays and settings.user_antenna != "fixed":
        raise InputError(
            f"user_antenna={settings.user_antenna} needs rays here. From Python, `solve` also "
            "takes an h with an axis of the users' states."
        )
    antenna = antenna_choice(settings)
    used = {
        "patterns": antenna.pattern_group == "patterns",
        "fixed_pattern": antenna.pattern_group == "fixed_pattern" or settings.baseline,
        "user_pattern": True,
    }
    reason = f"with antenna={antenna.name}" if has_rays else "on a file of h"
    for group, key in itertools.product(used, COMMON):
        if settings[group].get(key) and not (has_rays and used[group]):
            warnings.warn(f"{group}.{key} has no effect {reason}.", stacklevel=1)


def _check_size(shape: list[int], subcarriers: int) -> None:
    if (entries := math.prod(shape) * subcarriers) > MOST_ENTRIES:
        raise InputError(
            f"h would be {shape} on {subcarriers} subcarrier(s): {entries:.1e} entries, and the "
            f"limit is {MOST_ENTRIES:.1e}. Use fewer cells, subcarriers or states in one run, "
            "and -m for many runs."
        )


def _subcarrier_offsets_hz(settings: DictConfig) -> Tensor | None:
    """The centres of equal sub-bands, as offsets from the carrier."""
    count, bandwidth_hz = settings.subcarriers, settings.bandwidth_hz
    if count == 1:
        return None
    if type(bandwidth_hz) not in (int, float) or not bandwidth_hz > 0:
        raise InputError(
            f"subcarriers={count} needs a positive bandwidth. Add, for example, bandwidth_hz=400e6."
        )
    return (torch.arange(count, dtype=torch.float64) - (count - 1) / 2) * bandwidth_hz / count


def _cut_h(settings: DictConfig, h: Tensor) -> Tensor:
    """A bare h, cut to `settings.antennas` elements."""
    axis = -2 if antenna_choice(settings).kind.has_slices else -1
    if settings.subcarriers not in (1, h.shape[axis - 3] if has_subcarriers(settings) else 1):
        raise InputError(
            "subcarriers needs rays, which have delays, and this channel is a bare h. Leave it "
            "out: the letter C in channel.axes marks an axis of subcarriers, and all are used."
        )
    return (
        h
        if settings.antennas is None
        else h.narrow(axis, 0, _antenna_count(settings, h.shape[axis]))
    )


def _antenna_count(settings: DictConfig, available: int) -> int:
    wanted = settings.antennas
    return available if wanted is None else checks.whole_number("antennas", wanted, 1, available)
