"""`channel=traced`: cells of the shipped pools of traced users, on arrays of one's choice."""

import torch

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, draw_cells, settings
from trihybrid_torch.learning.cells import SHIPPED_SCENES, shipped_pools


def traced_rays(
    *,
    scene: str = "munich",
    users: int = 3,
    cells: int | None = None,
    tx_array: settings.Array = (10, 10),
    rx_array: settings.Array = (2, 2),
    spacing_wavelengths: float = 0.5,
    seed: int = 0,
) -> Rays:
    """Rays [K], or [cells, K], of users drawn from the 1,500 that were traced in `scene`.

    The scenes are "munich" and "san_francisco", at 30 GHz. No ray tracer is needed. A seed gives
    the same users whatever the arrays are.

    Args:
        users: K, the users in a cell.
        cells: The number of independent realisations. None gives one, without a batch axis.
        tx_array, rx_array: The base station's and each user's array: [rows, columns], or the [x, y,
            z] of each element in wavelengths.
        spacing_wavelengths: Between the elements of a planar array.
        seed: Fixes which users are drawn.

    Example:
        >>> rays = traced_rays(scene="san_francisco", users=4, cells=10, tx_array=(4, 4))
        >>> rays.shape, rays.antennas
        (torch.Size([10, 4]), (4, 16))
    """
    pool = shipped_pools()[SHIPPED_SCENES.index(checks.choice("scene", scene, SHIPPED_SCENES))]
    assert isinstance(pool, Rays)
    tx, rx = settings.arrays_m(tx_array, rx_array, spacing_wavelengths, pool.frequency_hz)
    rays = draw_cells(pool, 1 if cells is None else cells, users, seed).to(torch.float64)
    rays = rays.with_elements("tx", tx).with_elements("rx", rx)
    return rays[0] if cells is None else rays
