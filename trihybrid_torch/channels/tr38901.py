"""The system-level channels of 3GPP TR 38.901 as polarised rays, drawn by Sionna's own models."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import settings
from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S, facing, rotation
from trihybrid_torch.channels.random_cells import cell_shape, sector_places_m, seeded
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.channels.sionna_phy import import_sionna, seeded_sionna
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.sphere import on_cpu, spherical_angles, tangent_vectors, unit_vectors

# Sionna correlates the users of a cell with dense matrices, and a user has some 400 rays.
MAX_USERS, MAX_LINKS = 500, 10_000
# Table 7.5-5: the rays of the two strongest clusters are late by these multiples of 1.28 c_DS.
_SUB_CLUSTERS = (0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 1, 1, 0, 0)


class _Scenario(NamedTuple):
    model: str
    bs_height_m: float
    user_height_m: float
    distance_m: tuple[float, float]
    valid_distance_m: tuple[float, float]
    highest_hz: float = 100e9


SCENARIOS = {
    "uma": _Scenario("UMa", 25, 1.5, (35, 250), (10, 5000)),
    "umi": _Scenario("UMi", 10, 1.5, (10, 100), (10, 5000)),
    "rma": _Scenario("RMa", 35, 1.5, (35, 850), (10, 5000), 30e9),
    "indoor": _Scenario("InH", 3, 1, (2, 25), (0, 150)),
}


@on_cpu
def tr38901_rays(
    scenario: str = "uma",
    *,
    users: int = 3,
    cells: int | None = None,
    tx_array: settings.Array = (10, 10),
    rx_array: settings.Array = (2, 2),
    spacing_wavelengths: float = 0.5,
    frequency_hz: float = 30e9,
    distance_m: Sequence[float] | None = None,
    bs_orientation_deg: Sequence[float] | None = None,
    user_orientation_deg: Sequence[float] | None = None,
    los: bool | None = None,
    indoor_probability: float = 0.0,
    high_loss: bool = False,
    seed: int = 0,
) -> Rays:
    """Synthetic rays [K], or [cells, K], with path loss and shadowing, to users in a 120° sector.

    Args:
        scenario: "uma", "umi", "rma", or "indoor" for the open office.
        users: K, the users in a cell.
        cells: The number of independent realisations. None gives one, without a batch axis.
        tx_array, rx_array: The base station's and each user's array: [rows, columns], or the [x, y,
            z] of each element in wavelengths.
        spacing_wavelengths: Between the elements of a planar array.
        frequency_hz: The carrier.
        distance_m: [least, most] along the ground; by default the scenario's.
        bs_orientation_deg: [azimuth, downtilt, roll]. By default the array faces the middle of the
            sector, which lies along +x.
        user_orientation_deg: The same for all users. By default they are upright, and turned
            towards the base station.
        los: Whether outdoor users have a line of sight. By default the scenario draws that.
        indoor_probability: The chance that a user of an outdoor scenario is in a building.
        high_loss: Those buildings have the high penetration loss, in "uma" and "umi".
        seed: Fixes the random numbers.
    """
    name = checks.choice("scenario", scenario, SCENARIOS)
    site, shape = SCENARIOS[name], cell_shape(cells, users)
    checks.whole_number("users", users, high=MAX_USERS)
    checks.whole_number("cells × users", math.prod(shape), high=MAX_LINKS)
    checks.number(f"frequency_hz of {name}", frequency_hz, 0.5e9, site.highest_hz)
    arrays = settings.arrays_m(tx_array, rx_array, spacing_wavelengths, frequency_hz)
    distances = settings.interval(
        "distance_m", site.distance_m if distance_m is None else distance_m
    )
    checks.interval(f"distance_m of {name}", distances, *site.valid_distance_m)
    inside = checks.number("indoor_probability", indoor_probability, 0, 1)
    if inside and name == "indoor":
        raise InputError("indoor_probability is for the outdoor scenarios: leave it out.")
    urban = name in ("uma", "umi")
    if checks.flag("high_loss", high_loss) and not (urban and inside):
        raise InputError("high_loss needs scenario=uma or umi, and an indoor_probability above 0.")
    if name == "rma" and frequency_hz > 7e9:
        warnings.warn("TR 38.901 gives the clusters of RMa for up to 7 GHz only.", stacklevel=3)

    generator, links = seeded(seed), (math.prod(shape[:-1]), shape[-1])
    places = sector_places_m(links, distances, math.radians(120), 0, generator)
    users_m = torch.nn.functional.pad(places, (0, 1), value=site.user_height_m)
    station_m = users_m.new_tensor([0, 0, site.bs_height_m])
    middle_m = users_m.new_tensor([sum(distances) / 2, 0, site.user_height_m])
    station = _turned("bs_orientation_deg", bs_orientation_deg, facing(middle_m - station_m))
    upright = facing(station_m - users_m) * torch.tensor([1, 0, 0])
    indoors = torch.rand(links, dtype=torch.float64, generator=generator) < inside
    topology = {
        "ut_loc": users_m,
        "bs_loc": station_m.repeat(links[0], 1, 1),
        "ut_orientations": _turned("user_orientation_deg", user_orientation_deg, upright),
        "bs_orientations": station.repeat(links[0], 1, 1),
        "ut_velocities": torch.zeros_like(users_m),
        "in_state": indoors | (name == "indoor"),
        "los": None if los is None else checks.flag("los", los),
        **({"in_car": torch.zeros_like(indoors)} if name == "rma" else {}),
    }
    models = import_sionna("phy.channel.tr38901", "TR 38.901 channels need")
    sionna_seed = int(torch.randint(2**62, (), generator=generator))
    with torch.random.fork_rng(devices=[]), seeded_sionna(sionna_seed):
        common = {"carrier_frequency": float(frequency_hz), "precision": "double", "device": "cpu"}
        unused = models.PanelArray(1, 1, "single", "V", "omni", **common)
        walls = {"o2i_model": "high" if high_loss else "low"} if urban else {}
        model = getattr(models, site.model)(
            ut_array=unused, bs_array=unused, direction="downlink", **walls, **common
        )
        model.set_topology(**topology)
        rays = draw_rays(model, *arrays)
    return rays[0] if cells is None else rays


def draw_rays(model: Any, tx_m: Tensor, rx_m: Tensor) -> Rays:
    """`draw_station_rays` for a `model` with one base station."""
    return draw_station_rays(model, tx_m, rx_m)[0]


def draw_station_rays(model: Any, tx_m: Tensor, rx_m: Tensor) -> list[Rays]:
    """The rays [cells, K] of the downlink that a call of `model` would draw, for each station.

    Sionna returns neither the phases nor the direct path, and would sum the rays for its own
    antennas. So steps 11 and 12 of the standard are done here, up to those antennas.
    """
    scenario, large_scale = model._scenario, model._lsp
    drawn = model._ray_sampler(large_scale)
    phases = model._cir_sampler._step_10(drawn.aoa.shape)
    cross, ones = drawn.xpr.rsqrt(), torch.ones_like(drawn.xpr)
    factor = (large_scale.k_factor * scenario.los)[..., None]
    sizes = (drawn.powers / (factor + 1) / len(_SUB_CLUSTERS)).sqrt()[..., None, None]
    scattered = torch.polar(sizes * torch.stack([ones, cross, cross, ones], -1), phases)
    frequency_hz = float(scenario.carrier_frequency)
    cycles = scenario.distance_3d[..., None] * frequency_hz / SPEED_OF_LIGHT_M_S
    direct = torch.polar((factor / (factor + 1)).sqrt(), -2 * math.pi * cycles)
    direct = direct * torch.tensor([1, 0, 0, -1])
    strongest = torch.zeros_like(drawn.delays).scatter(-1, drawn.strongest_cluster_indices, 1)
    step_s = 1.28e-9 * scenario.get_param("cDS")[..., None] * strongest
    late_s = drawn.delays[..., None] + step_s[..., None] * torch.tensor(_SUB_CLUSTERS)

    def of_station(station: int) -> Rays:
        def joined(first: Tensor, clusters: Tensor) -> Tensor:
            """[cells, T, K, ...] and [cells, T, K, clusters, rays, ...] as [cells, K, L, ...]."""
            return torch.cat(
                [first[:, station].unsqueeze(2), clusters[:, station].flatten(2, 3)], 2
            )

        delay_s = joined(drawn.delays.amin(-1), late_s)
        zod, aod, zoa, aoa = (
            joined(getattr(scenario, f"los_{name}").deg2rad(), getattr(drawn, name))
            for name in ("zod", "aod", "zoa", "aoa")
        )
        theta_t, phi_t, sent = _in_frame(zod, aod, scenario.bs_orientations[:, station, None])
        theta_r, phi_r, taken = _in_frame(zoa, aoa, scenario.ut_orientations)
        level = (10 ** (-large_scale.pathloss / 20) * large_scale.sf.sqrt())[:, station, :, None]
        # Sionna's coefficients hold the carrier's phase, which the channel equation adds again.
        level = level * torch.exp(2j * math.pi * frequency_hz * delay_s)
        jones = (joined(direct, scattered) * level[..., None]).unflatten(-1, (2, 2))
        jones = (taken.mT @ jones @ sent)[..., None, None, :, :]
        delay_s, theta_t, phi_t, theta_r, phi_r = (
            x[..., None, None] for x in (delay_s, theta_t, phi_t, theta_r, phi_r)
        )
        fields = jones[..., 0, 0], delay_s, theta_t, phi_t, theta_r, phi_r
        return Rays(*fields, frequency_hz, tx_m, rx_m, scenario.ut_loc, jones)

    return [of_station(station) for station in range(drawn.delays.shape[1])]


def _in_frame(theta: Tensor, phi: Tensor, orientation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The scene's angles [..., L] as an array sees them, and what takes its fields to the scene."""
    frame = rotation(orientation)
    own = spherical_angles(unit_vectors(theta, phi) @ frame)
    turn = tangent_vectors(theta, phi) @ frame[..., None, :, :] @ tangent_vectors(*own).mT
    return *own, turn.to(torch.complex128)


def _turned(name: str, degrees: Any, default: Tensor) -> Tensor:
    if degrees is None:
        return default
    given = settings.numbers(name, degrees, (3,), "[azimuth, downtilt, roll] in degrees")
    return given.deg2rad().expand_as(default).clone()
