"""The hexagonal layout of 3GPP TR 38.901, with three sectors at each site, drawn by Sionna."""

import torch

from trihybrid_torch import checks
from trihybrid_torch.channels import settings
from trihybrid_torch.channels.random_cells import seeded
from trihybrid_torch.channels.sionna_phy import import_sionna, seeded_sionna
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.channels.tr38901 import MAX_LINKS, MAX_USERS, SCENARIOS, draw_station_rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.sphere import on_cpu

_SECTORS_BY_RINGS = (3, 21, 57)


@on_cpu
def hexagonal_rays(
    scenario: str = "umi",
    *,
    rings: int = 1,
    users: int = 4,
    cells: int | None = None,
    tx_array: settings.Array = (8, 8),
    rx_array: settings.Array = (1, 2),
    spacing_wavelengths: float = 0.5,
    frequency_hz: float = 3.5e9,
    site_distance_m: float | None = None,
    indoor_probability: float = 0.0,
    seed: int = 0,
) -> StationRays:
    """Synthetic rays with path loss and shadowing from every sector to every user.

    The layout wraps around, so the outer sectors have as many neighbours as the inner ones.

    Args:
        scenario: "umi", "uma" or "rma".
        rings: Of sites around the first: 0, 1 or 2, for 3, 21 or 57 sectors.
        users: Dropped in the area of each sector. Shadowing may make another their strongest.
        cells: A number gives a batch of that many drops.
        tx_array, rx_array: [rows, columns], or each element's [x, y, z] in wavelengths.
        spacing_wavelengths: Between the rows and the columns.
        frequency_hz: The carrier.
        site_distance_m: Between neighbouring sites; by default the scenario's.
        indoor_probability: The chance that a user is in a building, of low penetration loss.
        seed: Fixes the drop and the rays.

    Returns:
        Rays [sectors × users], or [cells, sectors × users].
    """
    name = checks.choice("scenario", scenario, ("umi", "uma", "rma"))
    sectors = _SECTORS_BY_RINGS[checks.whole_number("rings", rings, 0, 2)]
    users = checks.whole_number("users", users, high=MAX_USERS // sectors)
    drops = 1 if cells is None else checks.whole_number("cells", cells)
    if (links := drops * users * sectors**2) > 2 * MAX_LINKS:
        raise InputError(
            f"These drops have {links:,} links of a sector and a user, and the limit is "
            f"{2 * MAX_LINKS:,}: use fewer cells or users in one run, and -m seed=... for more."
        )
    frequency_hz = checks.number("frequency_hz", frequency_hz, 0.5e9, SCENARIOS[name].highest_hz)
    arrays = settings.arrays_m(tx_array, rx_array, spacing_wavelengths, frequency_hz)
    if site_distance_m is not None:
        site_distance_m = checks.number("site_distance_m", site_distance_m, 100, 5000)
    inside = checks.number("indoor_probability", indoor_probability, 0, 1)

    models = import_sionna("phy.channel.tr38901", "TR 38.901 channels need")
    layouts = import_sionna("sys", "TR 38.901 channels need")
    sionna_seed = int(torch.randint(2**62, (), generator=seeded(seed)))
    with torch.random.fork_rng(devices=[]), seeded_sionna(sionna_seed):
        common = {"carrier_frequency": frequency_hz, "precision": "double", "device": "cpu"}
        layout = {"num_rings": int(rings), "isd": site_distance_m, "indoor_probability": inside}
        topology = layouts.gen_tr38901_multicell_topology(name, drops, users, **layout, **common)
        unused = models.PanelArray(1, 1, "single", "V", "omni", **common)
        walls = {} if name == "rma" else {"o2i_model": "low"}
        model = getattr(models, SCENARIOS[name].model)(
            ut_array=unused, bs_array=unused, direction="downlink", **walls, **common
        )
        model.set_topology(*topology)
        stations = draw_station_rays(model, *arrays)
    _, positions_m, _, orientations, *_ = topology
    rays = StationRays(tuple(stations), positions_m[0], orientations[0, :, 0])
    return rays[0] if cells is None else rays
