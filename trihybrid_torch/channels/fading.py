"""The textbook channels: Rayleigh, Rician and clustered, each with a mean power gain of 1."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import settings
from trihybrid_torch.channels.equation import channel_matrix
from trihybrid_torch.channels.random_cells import MAX_RANDOM_PATHS, cell_shape, seeded
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Isotropic
from trihybrid_torch.patterns.sphere import on_cpu, spherical_angles, unit_vectors

MAX_IID_ENTRIES = 2**28  # 4 GiB


@on_cpu
def rayleigh_rays(
    *,
    users: int = 3,
    paths: int = 256,
    cells: int | None = None,
    tx_array: settings.Array = (10, 10),
    rx_array: settings.Array = (2, 2),
    spacing_wavelengths: float = 0.5,
    frequency_hz: float = 30e9,
    delay_spread_s: float = 100e-9,
    seed: int = 0,
) -> Rays:
    """Rich scattering: rays [K], or [cells, K], that leave and arrive uniformly over the sphere.

    The four entries of a path's matrix are independent and Gaussian. So the correlation of two
    elements, or of two states, is the overlap of their fields.

    Args:
        users: K, the users in a cell.
        paths: L, for each user.
        cells: The number of independent realisations. None gives one, without a batch axis.
        tx_array, rx_array: The base station's and each user's array: [rows, columns], or the [x, y,
            z] of each element in wavelengths.
        spacing_wavelengths: Between the elements of a planar array.
        frequency_hz: The carrier.
        delay_spread_s: The mean, and the standard deviation, of the exponential delays.
        seed: Fixes the random numbers.

    Returns:
        Rays whose mean power gain is 1, for use with `snr_db`.
    """
    draw = _Draw(cell_shape(cells, users), seeded(seed))
    arrays = settings.arrays_m(tx_array, rx_array, spacing_wavelengths, frequency_hz)
    return _rays(draw.scattered(paths, delay_spread_s), frequency_hz, arrays)


@on_cpu
def rician_rays(
    *,
    users: int = 3,
    paths: int = 256,
    cells: int | None = None,
    tx_array: settings.Array = (10, 10),
    rx_array: settings.Array = (2, 2),
    spacing_wavelengths: float = 0.5,
    frequency_hz: float = 30e9,
    delay_spread_s: float = 100e-9,
    rician_factor_db: float = 6.0,
    sector_deg: Sequence[float] = (120.0, 60.0),
    seed: int = 0,
) -> Rays:
    """A direct path, then the `paths` of `rayleigh_rays`, which are `rician_factor_db` weaker.

    The direct path leaves within `sector_deg`, the widths in azimuth and in zenith angle about
    boresight. It has a random phase, and reaches an upright array that is turned towards it.

    Args:
        users: K, the users in a cell.
        paths: The scattered paths of each user.
        cells: The number of independent realisations. None gives one, without a batch axis.
        tx_array, rx_array: The base station's and each user's array: [rows, columns], or the [x, y,
            z] of each element in wavelengths.
        spacing_wavelengths: Between the elements of a planar array.
        frequency_hz: The carrier.
        delay_spread_s: The mean, and the standard deviation, of the exponential delays.
        seed: Fixes the random numbers.

    Returns:
        Rays [K], or [cells, K], whose mean power gain is 1, for use with `snr_db`.
    """
    draw = _Draw(cell_shape(cells, users), seeded(seed))
    arrays = settings.arrays_m(tx_array, rx_array, spacing_wavelengths, frequency_hz)
    share = _direct_share(rician_factor_db)
    jones, *rest = draw.scattered(paths, delay_spread_s)
    both = zip(draw.direct(share, sector_deg), [jones * math.sqrt(1 - share), *rest], strict=True)
    return _rays([torch.cat(pair, len(draw.shape)) for pair in both], frequency_hz, arrays)


@on_cpu
def clustered_rays(
    *,
    users: int = 3,
    clusters: int = 5,
    rays_per_cluster: int = 10,
    cells: int | None = None,
    tx_array: settings.Array = (10, 10),
    rx_array: settings.Array = (2, 2),
    spacing_wavelengths: float = 0.5,
    frequency_hz: float = 30e9,
    angle_spread_deg: float = 10.0,
    sector_deg: Sequence[float] = (360.0, 180.0),
    delay_spread_s: float = 100e-9,
    cross_polar_ratio_db: float = 8.0,
    seed: int = 0,
) -> Rays:
    """The Saleh–Valenzuela channel of hybrid precoding: equal clusters of rays with Gaussian gains.

    A cluster's mean azimuth and zenith angle are uniform: within the widths `sector_deg` about
    the base station's boresight, and over their whole range at the user. Its rays share a delay,
    and each of their angles is Laplacian, with the standard deviation `angle_spread_deg`.

    Args:
        users: K, the users in a cell.
        clusters, rays_per_cluster: For each user. Their product is the number of paths.
        cells: The number of independent realisations. None gives one, without a batch axis.
        tx_array, rx_array: The base station's and each user's array: [rows, columns], or the [x, y,
            z] of each element in wavelengths.
        spacing_wavelengths: Between the elements of a planar array.
        frequency_hz: The carrier.
        delay_spread_s: The mean, and the standard deviation, of the exponential delays.
        cross_polar_ratio_db: A ray's co-polar power over its cross-polar power.
        seed: Fixes the random numbers.

    Returns:
        Rays [K], or [cells, K], whose mean power gain is 1, for use with `snr_db`.
    """
    draw = _Draw(cell_shape(cells, users), seeded(seed))
    arrays = settings.arrays_m(tx_array, rx_array, spacing_wavelengths, frequency_hz)
    clusters = checks.whole_number("clusters", clusters)
    size = checks.whole_number("rays_per_cluster", rays_per_cluster)
    paths = draw.checked_paths(clusters * size)
    scale = math.radians(checks.number("angle_spread_deg", angle_spread_deg, 0, 180)) / math.sqrt(2)
    cross = 10 ** (-checks.number("cross_polar_ratio_db", cross_polar_ratio_db, -100, 200) / 20)
    angles: list[Tensor] = []
    for widths_deg in sector_deg, (360, 180):
        theta, phi = (
            mean.repeat_interleave(size, -1)
            + scale * (draw.exponential(paths) - draw.exponential(paths))
            for mean in draw.in_sector(clusters, widths_deg)
        )
        angles += spherical_angles(unit_vectors(theta, phi))  # A ray may have crossed a pole.
    sizes = torch.tensor([[1, cross], [cross, 1]], dtype=torch.float64) / math.sqrt(paths)
    delay_s = draw.delays_s(clusters, delay_spread_s).repeat_interleave(size, -1)
    return _rays([draw.gaussian(paths, 2, 2) * sizes, delay_s, *angles], frequency_hz, arrays)


@on_cpu
def iid_channel(
    *,
    users: int = 3,
    cells: int | None = None,
    tx_array: settings.Array = (10, 10),
    rx_array: settings.Array = (2, 2),
    spacing_wavelengths: float = 0.5,
    rician_factor_db: float | None = None,
    sector_deg: Sequence[float] = (120.0, 60.0),
    seed: int = 0,
) -> Tensor:
    """h [K, M, N], or [cells, K, M, N], of independent CN(0, 1) entries, for fixed antennas.

    With `rician_factor_db`, they share the power with the direct path of `rician_rays`.

    Args:
        users: K, the users in a cell.
        cells: The number of independent realisations. None gives one, without a batch axis.
        tx_array, rx_array: The base station's and each user's array: [rows, columns], or the [x, y,
            z] of each element in wavelengths.
        spacing_wavelengths: Between the elements of a planar array. Only the direct path depends on
            it.
        sector_deg: Where the direct path leaves: the widths in azimuth and in zenith angle.
        seed: Fixes the random numbers.

    Example:
        >>> h = iid_channel(users=2, cells=500, tx_array=(2, 4), rx_array=(1, 1))
        >>> h.shape, round(float(h.abs().square().mean()), 1)
        (torch.Size([500, 2, 1, 8]), 1.0)
    """
    draw, frequency_hz = _Draw(cell_shape(cells, users), seeded(seed)), 30e9  # Any carrier does.
    tx_m, rx_m = settings.arrays_m(tx_array, rx_array, spacing_wavelengths, frequency_hz)
    entries = math.prod(draw.shape) * len(rx_m) * len(tx_m)
    checks.whole_number("cells × users × pairs of antennas", entries, high=MAX_IID_ENTRIES)
    h = draw.gaussian(len(rx_m), len(tx_m))
    if rician_factor_db is None:
        return h
    share = _direct_share(rician_factor_db)
    direct = _rays(draw.direct(share, sector_deg), frequency_hz, (tx_m, rx_m))
    return channel_matrix(direct, Isotropic())[..., 0] + math.sqrt(1 - share) * h


@dataclass(frozen=True)
class _Draw:
    """Random numbers for each user. Paths are lists of J, τ and the four angles, as in `Rays`."""

    shape: tuple[int, ...]
    generator: torch.Generator

    def uniform(self, count: int) -> Tensor:
        return torch.rand(*self.shape, count, dtype=torch.float64, generator=self.generator)

    def exponential(self, count: int) -> Tensor:
        return -(-self.uniform(count)).log1p()

    def gaussian(self, *sizes: int) -> Tensor:
        return torch.randn(*self.shape, *sizes, dtype=torch.complex128, generator=self.generator)

    def checked_paths(self, paths: int) -> int:
        paths = checks.whole_number("paths", paths)
        total = math.prod(self.shape) * paths
        checks.whole_number("cells × users × paths", total, high=MAX_RANDOM_PATHS)
        return paths

    def delays_s(self, count: int, spread_s: float) -> Tensor:
        return checks.number("delay_spread_s", spread_s, 0, 1e-3) * self.exponential(count)

    def in_sector(self, count: int, sector_deg: Sequence[float]) -> tuple[Tensor, Tensor]:
        """θ and φ, each uniform about boresight."""
        form = "the widths [azimuth, zenith angle], from [0, 0] to [360, 180]"
        wide, high = settings.numbers("sector_deg", sector_deg, (2,), form).tolist()
        if not (0 <= wide <= 360 and 0 <= high <= 180):
            raise InputError(f"sector_deg is {sector_deg!r}: give {form}.")
        theta = math.pi / 2 + math.radians(high) * (self.uniform(count) - 0.5)
        return theta, math.radians(wide) * (self.uniform(count) - 0.5)

    def scattered(self, paths: int, delay_spread_s: float) -> list[Tensor]:
        paths = self.checked_paths(paths)
        fields = [self.gaussian(paths, 2, 2) / math.sqrt(paths)]
        fields.append(self.delays_s(paths, delay_spread_s))
        for _ in "tx", "rx":
            fields += (2 * self.uniform(paths) - 1).acos(), math.pi * (2 * self.uniform(paths) - 1)
        return fields

    def direct(self, power: float, sector_deg: Sequence[float]) -> list[Tensor]:
        theta, phi = self.in_sector(1, sector_deg)
        gain = math.sqrt(power) * torch.exp(2j * math.pi * self.uniform(1))
        # Arrays that face each other have the same θ̂, and opposite φ̂.
        jones = gain[..., None, None] * torch.tensor([[1, 0], [0, -1]])
        return [jones, 0 * phi, theta, phi, math.pi - theta, 0 * phi]


def _direct_share(rician_factor_db: float) -> float:
    return 1 / (1 + 10 ** (-checks.number("rician_factor_db", rician_factor_db, -200, 200) / 10))


def _rays(paths: list[Tensor], frequency_hz: float, arrays_m: tuple[Tensor, Tensor]) -> Rays:
    jones = paths[0][..., None, None, :, :]
    delay_s, theta_t, phi_t, theta_r, phi_r = (x[..., None, None] for x in paths[1:])
    fields = jones[..., 0, 0], delay_s, theta_t, phi_t, theta_r, phi_r
    return Rays(*fields, float(frequency_hz), *arrays_m, polarization=jones, unit_gain=True)
