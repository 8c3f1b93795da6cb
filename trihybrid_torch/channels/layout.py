"""Where the base station and the users of a traced scene stand, and which way they face."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import settings
from trihybrid_torch.channels.geometry import facing
from trihybrid_torch.channels.scenes import SITES, Site
from trihybrid_torch.channels.station_rays import MAX_STATIONS
from trihybrid_torch.errors import InputError

MAX_USERS = 1_000_000
_DEFAULT_USERS = 3
_DEFAULT_ORIENTATION_DEG = (0, 15, 0)
_TURNS = "[azimuth, downtilt, roll] in degrees"


@dataclass(frozen=True)
class Drop:
    """How users are scattered: outdoors, over a sector, and only where they have coverage."""

    users: int
    distance_m: tuple[float, float]
    sector: float
    height_m: float
    min_gain_db: float
    seed: int


@dataclass(frozen=True)
class Layout:
    """Positions in the scene, and orientations in radians."""

    station_m: Tensor
    orientation: Tensor
    users: Tensor | Drop
    user_orientations: Tensor | None

    @property
    def user_count(self) -> int:
        return self.users.users if isinstance(self.users, Drop) else len(self.users)

    def orientations_at(self, users_m: Tensor) -> Tensor:
        """[K, 3]: as given, or else upright and turned towards the base station."""
        if self.user_orientations is not None:
            return self.user_orientations.expand(len(users_m), 3)
        return facing(self.station_m - users_m) * torch.tensor([1, 0, 0])


def checked_drop(
    users: int | None,
    distance_m: Any,
    sector_deg: float,
    user_height_m: float,
    min_gain_db: float,
    seed: int,
) -> Drop:
    if checks.positive("sector_deg", sector_deg) > 360:
        raise InputError(f"sector_deg is {sector_deg}: give at most 360.")
    users = _DEFAULT_USERS if users is None else users
    return Drop(
        checks.whole_number("random_users", users, high=MAX_USERS),
        settings.interval("distance_m", distance_m),
        math.radians(sector_deg),
        checks.positive("user_height_m", user_height_m),
        settings.numbers("min_gain_db", min_gain_db, (), "a number of dB").item(),
        checks.whole_number("seed", seed, 0, 2**63 - 1),
    )


def checked_layouts(
    scene: str,
    position_m: Any,
    orientation_deg: Any,
    user_positions_m: Any,
    user_orientations_deg: Any,
    drop: Drop,
    drop_asked: bool,
) -> list[Layout]:
    """The `checked_layout` of one station, or of each in a list of positions."""
    users = user_positions_m, user_orientations_deg
    if not _is_table(position_m):
        return [checked_layout(scene, position_m, orientation_deg, *users, drop, drop_asked)]
    positions_m = settings.numbers("bs_position_m", position_m, (-1, 3), "[[x, y, z], ...]")
    count = checks.whole_number("The number of stations", len(positions_m), 1, MAX_STATIONS)
    form = f"{_TURNS} for each of the {count} stations of bs_position_m"
    orientations_deg = settings.numbers("bs_orientation_deg", orientation_deg, (count, 3), form)
    drop_asked = drop_asked or user_positions_m is None
    drops = [replace(drop, seed=drop.seed ^ (index << 32)) for index in range(count)]
    return [
        checked_layout(scene, position, orientation, *users, own, drop_asked)
        for position, orientation, own in zip(positions_m, orientations_deg, drops, strict=True)
    ]


def _is_table(value: Any) -> bool:
    try:
        return not isinstance(value[0], str) and len(value[0]) > 0
    except (TypeError, LookupError):
        return False


def checked_layout(
    scene: str,
    position_m: Any,
    orientation_deg: Any,
    user_positions_m: Any,
    user_orientations_deg: Any,
    drop: Drop,
    drop_asked: bool,
) -> Layout:
    """Fill what the settings leave open from the scene's site, and check the rest."""
    if position_m is None and scene not in SITES:
        raise InputError(
            f"bs_position_m is needed for the scene {scene}: give [x, y, z]. "
            f"Only {', '.join(SITES)} have a preset."
        )
    if drop_asked and user_positions_m is not None:
        raise InputError("user_positions_m and random_users are both set: give only one.")
    site = SITES.get(scene) or Site(position_m, _DEFAULT_ORIENTATION_DEG)
    position_m = site.position_m if position_m is None else position_m
    station_m = settings.numbers("bs_position_m", position_m, (3,), "[x, y, z] in metres")
    if user_positions_m is None and not drop_asked:
        user_positions_m = site.users_m
    users: Tensor | Drop = drop
    if user_positions_m is not None:
        users = settings.numbers("user_positions_m", user_positions_m, (-1, 3), "[[x, y, z], ...]")
    if orientation_deg is None and isinstance(users, Tensor):
        orientation = facing(users[0] - station_m)
    else:
        orientation_deg = site.orientation_deg if orientation_deg is None else orientation_deg
        orientation = settings.numbers(
            "bs_orientation_deg", orientation_deg, (3,), _TURNS
        ).deg2rad()
    return Layout(station_m, orientation, users, _user_orientations(user_orientations_deg, users))


def _user_orientations(degrees: Any, users: Tensor | Drop) -> Tensor | None:
    if degrees is None:
        return None
    name, form = "user_orientations_deg", f"{_TURNS}, or one such list for each of user_positions_m"
    try:
        return settings.numbers(name, degrees, (3,), form).deg2rad()
    except InputError:
        count = len(users) if isinstance(users, Tensor) else 1
        return settings.numbers(name, degrees, (count, 3), form).deg2rad()
