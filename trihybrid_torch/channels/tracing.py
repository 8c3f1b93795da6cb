"""Ray-tracing a scene into `Rays`, once: results are cached on disk."""

import hashlib
import inspect
import json
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from trihybrid_torch import checks
from trihybrid_torch.channels import settings
from trihybrid_torch.channels.geometry import facing, rotation
from trihybrid_torch.channels.layout import Drop, Layout, checked_drop, checked_layouts
from trihybrid_torch.channels.random_cells import sector_places_m, seeded
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.channels.scenes import scene_digest, scene_file
from trihybrid_torch.channels.sionna_paths import THETA_THETA, rays_from_table
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.channels.trace_cache import cached_rays
from trihybrid_torch.channels.tracer import MAX_LANES, Propagation, Tracer, join
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.sphere import on_cpu

MAX_LINKS = 1_000_000

# Raise this when the same settings begin to give other rays, so that cached ones are not used.
_REVISION = 2
_PLACES_AT_ONCE = 4096
_MAX_MISSES_IN_A_ROW = 400


@dataclass(frozen=True)
class _Job:
    """Everything but the scene that decides the rays."""

    layout: Layout
    propagation: Propagation
    tx_elements_m: Tensor
    rx_elements_m: Tensor
    synthetic: bool
    max_paths: int | None


@on_cpu
def trace(
    scene: str | Path = "munich",
    *,
    bs_position_m: Sequence[float] | Sequence[Sequence[float]] | None = None,
    bs_orientation_deg: Sequence[float] | Sequence[Sequence[float]] | None = None,
    user_positions_m: Sequence[Sequence[float]] | None = None,
    user_orientations_deg: Sequence[float] | Sequence[Sequence[float]] | None = None,
    random_users: int | None = None,
    distance_m: Sequence[float] = (20.0, 200.0),
    sector_deg: float = 120.0,
    user_height_m: float = 1.5,
    min_gain_db: float = -125.0,
    tx_array: settings.Array = (10, 10),
    rx_array: settings.Array = (2, 2),
    spacing_wavelengths: float = 0.5,
    frequency_hz: float = 30e9,
    synthetic: bool = True,
    max_depth: int = 3,
    refraction: bool = False,
    diffraction: bool = False,
    samples: int = 300_000,
    max_paths: int | None = None,
    seed: int = 0,
    cache: bool = True,
) -> Rays | StationRays:
    """Trace a built-in scene, or a Mitsuba XML file, with Sionna RT. Returns rays [K].

    Args:
        scene: The name of a scene of Sionna RT, or the path of your own.
        bs_position_m: [x, y, z] of the array's centre. By default the city's preset.
        bs_orientation_deg: [azimuth, downtilt, roll]. By default it faces the first given user.
        user_positions_m: [x, y, z] of each user.
        user_orientations_deg: One for all users, or one for each. By default they are upright, and
            turned towards the base station.
        distance_m, sector_deg, user_height_m: Where random users lie: their [least, most] distance
            along the ground, the sector's width, and their height above the terrain.
        min_gain_db: The weakest total path gain that counts as coverage.
        tx_array, rx_array: The base station's and each user's array: [rows, columns], or the
            [x, y, z] of each element in wavelengths.
        spacing_wavelengths: Between the elements of a planar array.
        frequency_hz: The carrier.
        synthetic: Trace from the arrays' centres, and take each path for a plane wave.
        max_depth: The most interactions along a path.
        refraction, diffraction: Include these, besides the direct path and reflections.
        samples: The rays launched from each antenna. More find more of the weak paths.
        max_paths: Keep only this many of the strongest. None keeps all.
        seed: Fixes the places of random users.
        cache: Reuse an earlier trace with the same settings.

    The users are `user_positions_m`, or `random_users` outdoor places with coverage. With
    `synthetic=False` every pair of antennas is traced. docs/tracing.md explains each setting.

    A list of positions in `bs_position_m` gives `StationRays`. Then `random_users` are for each
    station, and a user needs a path from only one of them.
    """
    path = scene_file(scene)
    drop = checked_drop(random_users, distance_m, sector_deg, user_height_m, min_gain_db, seed)
    poses = (bs_position_m, bs_orientation_deg, user_positions_m, user_orientations_deg)
    depth = checks.whole_number("max_depth", max_depth, 0, 20)
    layouts = checked_layouts(str(scene), *poses, drop, drop_asked=random_users is not None)
    job = _Job(
        layouts[0],
        Propagation(
            settings.carrier_hz("frequency_hz", frequency_hz),
            depth,
            checks.flag("refraction", refraction),
            checks.flag("diffraction", diffraction),
            checks.whole_number("samples", samples, high=MAX_LANES // max(depth, 1)),
        ),
        *settings.arrays_m(tx_array, rx_array, spacing_wavelengths, frequency_hz),
        checks.flag("synthetic", synthetic),
        None if max_paths is None else checks.whole_number("max_paths", max_paths),
    )
    if not isinstance(job.layout.users, Drop):
        _warn_of_unused(
            distance_m=drop.distance_m,
            sector_deg=sector_deg,
            user_height_m=user_height_m,
            min_gain_db=min_gain_db,
        )
    links = job.layout.user_count * len(job.tx_elements_m) * len(job.rx_elements_m)
    links *= len(layouts) ** (2 if isinstance(job.layout.users, Drop) else 1)
    if not synthetic and links > MAX_LINKS:
        raise InputError(
            f"synthetic=false would trace {links:,} pairs of antennas, and the limit is "
            f"{MAX_LINKS:,}: use synthetic=true, or fewer users."
        )
    checks.flag("cache", cache)
    if len(layouts) > 1:
        return _trace_stations(path, [replace(job, layout=each) for each in layouts], cache)
    rays = _traced(path, job, cache)
    _check_reached(path, rays, rays.path_counts)
    return rays


def _traced(path: Path, job: _Job, cache: bool) -> Rays:
    key = _cache_key(path, job)
    return cached_rays(key, lambda: _run(path, job)) if cache else _run(path, job)


def _trace_stations(path: Path, jobs: list[_Job], cache: bool) -> StationRays:
    """The rays of each job's station to all users, who by default face their own station.

    That is the one that they were dropped around, or else the nearest.
    """
    stations_m, layout = torch.stack([job.layout.station_m for job in jobs]), jobs[0].layout
    if isinstance(layout.users, Drop):
        drops = [_traced(path, replace(job, synthetic=True), cache) for job in jobs]
        users_m = torch.cat([x.user_positions_m for x in drops if x.user_positions_m is not None])
        own_station_m = stations_m.repeat_interleave(layout.user_count, 0)
    else:
        users_m = layout.users
        own_station_m = stations_m[torch.cdist(users_m, stations_m).argmin(-1)]
    orientations = layout.user_orientations
    if orientations is None:
        orientations = facing(own_station_m - users_m) * torch.tensor([1, 0, 0])

    stations = []
    for job in jobs:
        to_all = replace(job.layout, users=users_m, user_orientations=orientations)
        stations.append(_traced(path, replace(job, layout=to_all), cache))
    _check_reached(path, stations[0], torch.stack([x.path_counts for x in stations]).sum(0))
    azimuths = torch.stack([job.layout.orientation[0] for job in jobs])
    return StationRays(tuple(stations), stations_m, azimuths)


def _check_reached(path: Path, rays: Rays, path_counts: Tensor) -> None:
    assert rays.user_positions_m is not None
    if len(unreached := rays.user_positions_m[path_counts == 0]):
        raise InputError(
            f"No path reaches the user at {unreached[0].tolist()} in {path.name}. Move it, or the "
            "base station, out of any building; or raise max_depth, or set diffraction=true."
        )


def _warn_of_unused(**drop_settings: object) -> None:
    defaults = inspect.signature(trace).parameters
    for name, value in drop_settings.items():
        if value != defaults[name].default:
            message = f"{name} has no effect on users at given positions: add random_users=N."
            warnings.warn(message, stacklevel=1)


def _cache_key(path: Path, job: _Job) -> str:
    facts = [_REVISION, version("sionna-rt"), scene_digest(path), asdict(job)]
    return hashlib.sha256(json.dumps(facts, default=Tensor.tolist).encode()).hexdigest()[:32]


def _run(path: Path, job: _Job) -> Rays:
    tracer, users = Tracer(path, job.propagation), job.layout.users
    if isinstance(users, Drop):
        users_m, table = _drop_users(tracer, job, users)
        table = table if job.synthetic else _link_table(tracer, job, users_m)
    else:
        users_m, table = users, _link_table(tracer, job, users)
    arrays = (job.tx_elements_m, job.rx_elements_m)
    frequency_hz = job.propagation.frequency_hz
    rays = rays_from_table(table, frequency_hz, *arrays, users_m, job.synthetic, job.max_paths)
    # Gains and angles were float32 in Sionna, so this loses nothing, and files compress by half.
    rounded = rays.to(torch.float32).to(torch.float64)
    return replace(
        rounded,
        tx_elements_m=rays.tx_elements_m,
        rx_elements_m=rays.rx_elements_m,
        user_positions_m=users_m,
    )


def _link_table(tracer: Tracer, job: _Job, users_m: Tensor) -> Tensor:
    """The path table [K, M, N, L, 13], in which M = N = 1 for synthetic arrays."""
    layout, centre = job.layout, users_m.new_zeros(1, 3)
    tx_m, rx_m = (centre, centre) if job.synthetic else (job.tx_elements_m, job.rx_elements_m)
    orientations = layout.orientations_at(users_m)
    sources_m = layout.station_m + tx_m @ rotation(layout.orientation).T
    targets_m = (users_m[:, None] + rx_m @ rotation(orientations).mT).flatten(0, 1)
    orientations = orientations.repeat_interleave(len(rx_m), 0)
    tables = [
        tracer.paths(source_m, layout.orientation, targets_m, orientations)
        for source_m in tqdm(
            sources_m, "tracing", unit="antenna", disable=job.synthetic or None, leave=False
        )
    ]
    return join(tables, dim=1).unflatten(0, (len(users_m), len(rx_m)))


def _drop_users(tracer: Tracer, job: _Job, drop: Drop) -> tuple[Tensor, Tensor]:
    """Positions [K, 3] with coverage, and their synthetic path table."""
    places, tables, found, misses = [], [], 0, 0
    with tqdm(desc="tracing", total=drop.users, unit="user", disable=None, leave=False) as bar:
        for users_m in _outdoor_places(tracer, job.layout, drop):
            table = _link_table(tracer, replace(job, synthetic=True), users_m)
            gain_db = 10 * table[..., THETA_THETA].square().flatten(1).sum(1).log10()
            covered = (gain_db >= drop.min_gain_db).nonzero()[: drop.users - found, 0]
            places.append(users_m[covered])
            tables.append(table[covered])
            bar.update(len(covered))
            found, misses = found + len(covered), 0 if len(covered) else misses + len(users_m)
            if found == drop.users:
                return torch.cat(places), join(tables, dim=0)
            if misses >= _MAX_MISSES_IN_A_ROW:
                break
    raise InputError(
        f"Only {found} of {drop.users} random users were found on open ground with a path gain of "
        f"min_gain_db={drop.min_gain_db:g} or more. Check bs_position_m, bs_orientation_deg and "
        "distance_m, lower min_gain_db, or give user_positions_m."
    )


def _outdoor_places(tracer: Tracer, layout: Layout, drop: Drop) -> Iterator[Tensor]:
    """Groups of random positions [P, 3] above open ground, for as long as there are any."""
    generator, azimuth = seeded(drop.seed), float(layout.orientation[0])
    while True:
        offsets_m = sector_places_m(
            (_PLACES_AT_ONCE,), drop.distance_m, drop.sector, azimuth, generator
        )
        places_m = layout.station_m[:2] + offsets_m
        heights_m = tracer.ground_height_m(places_m) + drop.height_m
        outdoors = torch.cat([places_m, heights_m[:, None]], -1)[heights_m.isfinite()]
        if not len(outdoors):
            return
        yield from outdoors.split(tracer.targets_at_once)
