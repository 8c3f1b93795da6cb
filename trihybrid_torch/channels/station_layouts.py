"""Drops of users among several stations, and the traced layout that is shipped."""

from functools import cache
from importlib import resources

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import settings
from trihybrid_torch.channels.random_cells import seeded
from trihybrid_torch.channels.rays_file import station_rays_from_variables
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.errors import InputError
from trihybrid_torch.files.arrays import open_variables
from trihybrid_torch.patterns import TR38901
from trihybrid_torch.patterns.sphere import on_cpu

MOST_DROPS = 100_000


@on_cpu
def draw_drops(pool: StationRays, drops: int, users: int, seed: int = 0) -> StationRays:
    """Rays [drops, T × users], with as many users for each of the T stations of a `pool`.

    Args:
        pool: Rays [users].
        drops: How many independent sets of users are drawn.
        users: For each station, among those who hear it best through a TR 38.901 element. Those
            of station 0 come first.
        seed: Fixes the draw.
    """
    if len(pool.shape) != 1:
        raise InputError(
            f"These rays are already drops {list(pool.shape)}: draw from a pool of single users."
        )
    drops, users = (
        checks.whole_number("cells", drops, 1, MOST_DROPS),
        checks.whole_number("users", users),
    )
    gains = _sector_gains(pool)
    generator, chosen = seeded(seed), []
    for station in range(len(pool.stations)):
        own = ((gains.argmax(-1) == station) & (gains[:, station] > 0)).nonzero()[:, 0]
        if len(own) < users:
            raise InputError(
                f"users is {users} for each station, and only {len(own)} of the pool hear station "
                f"{station} best: ask for fewer, or trace more."
            )
        order = torch.rand(drops, len(own), generator=generator).argsort()
        chosen.append(own[order[:, :users]])
    return pool[torch.cat(chosen, -1)]


def _sector_gains(pool: StationRays) -> Tensor:
    """The power gain from a TR 38.901 element of each station to each user, [K, T]."""
    gains = [
        (rays.gain * TR38901()(*torch.broadcast_tensors(rays.theta_t, rays.phi_t))[..., 0]).abs()
        for rays in pool.stations
    ]
    return torch.stack([x.square().sum(1).mean((-2, -1)) for x in gains], -1).cpu()


@on_cpu
def square_rays(
    *,
    users: int = 3,
    cells: int | None = None,
    tx_array: settings.Array = (6, 6),
    rx_array: settings.Array = (1, 2),
    spacing_wavelengths: float = 0.5,
    seed: int = 0,
) -> StationRays:
    """Three stations that face a square in Munich, at 30 GHz. No ray tracer is needed.

    Args:
        users: For each station, from the 300 that were traced, as in `draw_drops`.
        cells: A number gives a batch of that many drops.
        tx_array, rx_array: [rows, columns], or each element's [x, y, z] in wavelengths.
        spacing_wavelengths: Between the rows and the columns.
        seed: Gives the same users whatever the arrays are.

    Returns:
        Rays [3 × users], or [cells, 3 × users].
    """
    pool = _square_pool()
    tx, rx = settings.arrays_m(tx_array, rx_array, spacing_wavelengths, pool.frequency_hz)
    rays = draw_drops(pool, 1 if cells is None else cells, users, seed)
    rays = rays.map(lambda own: own.with_elements("tx", tx).with_elements("rx", rx))
    return rays[0] if cells is None else rays


@cache
def _square_pool() -> StationRays:
    shipped = resources.files(__package__) / "data" / "munich_square.npz"
    with resources.as_file(shipped) as path, open_variables(path) as variables:
        return station_rays_from_variables(variables)
