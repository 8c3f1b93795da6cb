"""The paths from several base stations to the same users."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.errors import InputError

MAX_STATIONS = 1024


@dataclass(frozen=True, eq=False)
class StationRays:
    """One `Rays` for each of T stations. `channel_matrix` puts their antennas side by side on N.

    The stations may differ in their arrays and numbers of paths. A user whom a station does not
    reach has paths of zero gain. Each user's frame is the same for all stations.

    Attributes:
        stations: The rays of each, all of one `shape` [..., K] and one carrier.
        positions_m: Where they stand in the scene, [T, 3], if that is known.
        azimuths: Where they face, [T] in radians from the scene's +x toward +y, if that is known.
    """

    stations: tuple[Rays, ...]
    positions_m: Tensor | None = None
    azimuths: Tensor | None = None

    def __post_init__(self) -> None:
        given = tuple(self.stations) if isinstance(self.stations, Iterable) else ()
        if isinstance(self.stations, Rays) or not all(isinstance(x, Rays) for x in given):
            raise InputError("stations is not a list of Rays: give one Rays for each station.")
        object.__setattr__(self, "stations", given)
        count = checks.whole_number("The number of stations", len(given), 1, MAX_STATIONS)
        facts = [(list(x.shape), x.antennas[0], x.frequency_hz) for x in given]
        for index, fact in enumerate(facts):
            if fact != facts[0]:
                raise InputError(
                    f"Station {index} has users, user antennas and a carrier of {fact}, and "
                    f"station 0 of {facts[0]}: give all stations the same users and carrier."
                )
        for name, shape in ("positions_m", (count, 3)), ("azimuths", (count,)):
            if (value := getattr(self, name)) is not None and tuple(value.shape) != shape:
                raise InputError(f"'{name}' is {list(value.shape)}: it must be {list(shape)}.")

    @property
    def shape(self) -> torch.Size:
        """[..., K]: the axes of the realisations, then the users."""
        return self.stations[0].shape

    @property
    def station_antennas(self) -> list[int]:
        """The positions in each station's array: `stations.antennas`, for one port at each."""
        return [rays.antennas[1] for rays in self.stations]

    @property
    def frequency_hz(self) -> float:
        """The carrier."""
        return self.stations[0].frequency_hz

    @property
    def user_positions_m(self) -> Tensor | None:
        """[..., K, 3] in the scene, if they are known."""
        return self.stations[0].user_positions_m

    @property
    def path_gains(self) -> Tensor:
        """Σ_l |gain|² between isotropic antennas, [..., K, T]."""
        gains = (rays.gain.abs().square().sum(-3).mean((-2, -1)) for rays in self.stations)
        return torch.stack(list(gains), -1)

    def __repr__(self) -> str:
        return (
            f"StationRays(shape={tuple(self.shape)}, station_antennas={self.station_antennas}, "
            f"frequency_hz={self.frequency_hz:g})"
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "StationRays":
        """Choose realisations and users, as from a tensor of `shape`. A user axis must remain."""
        return self.map(lambda rays: rays[index])

    def map(self, change: Callable[[Rays], Rays]) -> "StationRays":
        """These rays with a `change`, such as `moved_rays`, applied to each station's."""
        return replace(self, stations=tuple(map(change, self.stations)))

    def to(self, *arguments: Any, **keywords: Any) -> "StationRays":
        """These rays after `Rays.to` with these `arguments` and `keywords`."""
        return self.map(lambda rays: rays.to(*arguments, **keywords))
