"""Seeded random cells: from a simple multipath model, or from a pool of traced users."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import settings
from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.sphere import on_cpu, spherical_angles

MAX_RANDOM_PATHS = 20_000_000

_HEIGHT_ABOVE_USERS_M = 25.0
_SECTOR = math.radians(120)
_AZIMUTH_SPREAD = math.radians(25)
_ZENITH_SPREAD = math.radians(8)
_MEAN_EXCESS_DELAY_S = 100e-9


@on_cpu
def random_rays(
    *,
    users: int = 3,
    paths: int = 8,
    cells: int | None = None,
    tx_array: settings.Array = (10, 10),
    rx_array: settings.Array = (2, 2),
    spacing_wavelengths: float = 0.5,
    frequency_hz: float = 30e9,
    distance_m: Sequence[float] = (30.0, 120.0),
    rician_factor_db: float = 6.0,
    cross_polar_ratio_db: float = 8.0,
    seed: int = 0,
) -> Rays:
    """Synthetic rays [K], or [cells, K], to users spread over a 120° sector.

    Path 0 is the direct one, with the free-space gain. The others have Rayleigh gains, together
    `rician_factor_db` weaker on average; they leave near the direct path and arrive from anywhere.
    Their φφ entry is as strong as the θθ one, and the other two are `cross_polar_ratio_db` weaker,
    each with a random phase, as in 3GPP TR 38.901. The direct path keeps its polarisation.

    Args:
        users: K, the users in a cell.
        paths: L, for each user, with the direct one.
        cells: The number of independent realisations. None gives one, without a batch axis.
        tx_array, rx_array: The base station's and each user's array: [rows, columns], or the [x, y,
            z] of each element in wavelengths.
        spacing_wavelengths: Between the elements of a planar array.
        frequency_hz: The carrier.
        distance_m: The users' [least, most] distance along the ground.
        seed: Fixes the random numbers.

    Example:
        >>> rays = random_rays(users=4, cells=10, tx_array=(8, 8))
        >>> rays.shape, rays.antennas
        (torch.Size([10, 4]), (4, 64))
    """
    paths = checks.whole_number("paths", paths)
    shape = (*cell_shape(cells, users), paths)
    checks.whole_number("cells × users × paths", math.prod(shape), high=MAX_RANDOM_PATHS)
    tx, rx = settings.arrays_m(tx_array, rx_array, spacing_wavelengths, frequency_hz)
    rician_db = settings.numbers("rician_factor_db", rician_factor_db, (), "a number of dB")
    ratio_db = checks.number("cross_polar_ratio_db", cross_polar_ratio_db, -100, 200)
    generator = seeded(seed)

    def uniform() -> Tensor:
        return torch.rand(shape, dtype=torch.float64, generator=generator)

    def normal() -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    distances = settings.interval("distance_m", distance_m)
    places = sector_places_m(shape[:-1], distances, _SECTOR, 0, generator)
    positions = torch.nn.functional.pad(places, (0, 1), value=-_HEIGHT_ABOVE_USERS_M)
    theta, phi = spherical_angles(positions[..., None, :])
    range_m = positions.norm(dim=-1, keepdim=True)
    scattered = torch.arange(paths) > 0
    fading = torch.complex(normal(), normal()) * 10 ** (-rician_db / 20)
    fading = torch.where(scattered, fading / math.sqrt(2 * max(paths - 1, 1)), 1)
    gain = fading * SPEED_OF_LIGHT_M_S / (4 * math.pi * frequency_hz * range_m)
    delay_s = range_m / SPEED_OF_LIGHT_M_S - scattered * (-uniform()).log1p() * _MEAN_EXCESS_DELAY_S
    fields = (
        gain,
        delay_s,
        (theta + scattered * normal() * _ZENITH_SPREAD).clamp(0, math.pi),
        phi + scattered * normal() * _AZIMUTH_SPREAD,
        # A user's array is upright, and turned towards the base station.
        torch.where(scattered, (2 * uniform() - 1).acos(), math.pi - theta),
        scattered * (2 * uniform() - 1) * math.pi,
    )
    gain, delay_s, theta_t, phi_t, theta_r, phi_r = (x[..., None, None] for x in fields)
    cross = 10 ** (-ratio_db / 20)
    sizes = torch.tensor([1, cross, cross, 1], dtype=torch.float64)
    turns = torch.stack([torch.zeros(shape), uniform(), uniform(), uniform()], -1)
    # Arrays that face each other have the same θ̂, and opposite φ̂.
    direct = torch.tensor([1, 0, 0, -1])
    matrix = torch.where(scattered[:, None], torch.polar(sizes, 2 * math.pi * turns), direct)
    angles = theta_t, phi_t, theta_r, phi_r
    polarization = matrix.view(*shape, 1, 1, 2, 2)
    return Rays(gain, delay_s, *angles, float(frequency_hz), tx, rx, positions, polarization)


@on_cpu
def draw_cells(pool: Rays, cells: int, users: int, seed: int = 0) -> Rays:
    """Rays [cells, users] of users drawn at random. No user appears twice in one cell.

    Args:
        pool: The rays of single users, [P].
        cells: The number of realisations.
        users: K, the users in a cell.
        seed: Fixes the random numbers.
    """
    if len(pool.shape) != 1:
        raise InputError(
            f"These rays are already cells {list(pool.shape)}: draw from a pool of single users."
        )
    users = checks.whole_number("users", users, high=len(pool))
    most = MAX_RANDOM_PATHS // (users * pool.gain[0].numel() or 1)
    cells = checks.whole_number("cells", cells, 1, most)
    generator = seeded(seed)
    chosen = [torch.randperm(len(pool), generator=generator)[:users].clone() for _ in range(cells)]
    return pool[torch.stack(chosen)]


def cell_shape(cells: int | None, users: int) -> tuple[int, ...]:
    """[K], or [cells, K]."""
    batch = () if cells is None else (checks.whole_number("cells", cells),)
    return *batch, checks.whole_number("users", users)


def seeded(seed: int) -> torch.Generator:
    """A generator on the CPU with this `seed`, after checking it."""
    return torch.Generator().manual_seed(checks.whole_number("seed", seed, 0, 2**63 - 1))


def sector_places_m(
    shape: tuple[int, ...],
    distance_m: tuple[float, float],
    width: float,
    azimuth: float,
    generator: torch.Generator,
) -> Tensor:
    """Places [..., 2] that are uniform over the area of a sector about the origin."""
    area, turn = torch.rand((2, *shape), dtype=torch.float64, generator=generator)
    near, far = distance_m
    radius = (near**2 + area * (far**2 - near**2)).sqrt()
    return torch.view_as_real(torch.polar(radius, azimuth + (turn - 0.5) * width))
