"""Arrays and their frames. θ is from the zenith, and an element's boresight is +x."""

import torch
from torch import Tensor

from trihybrid_torch.patterns.sphere import rotation as rotation
from trihybrid_torch.patterns.sphere import spherical_angles

SPEED_OF_LIGHT_M_S = 299_792_458.0


def planar_array(rows: int, columns: int, spacing_m: float) -> Tensor:
    """Positions [rows · columns, 3] in the y–z plane, centred, and numbered as Sionna RT does.

    Element row + column · rows counts from the top, and from the most negative y.
    """
    y = torch.arange(columns, dtype=torch.float64) - (columns - 1) / 2
    z = (rows - 1) / 2 - torch.arange(rows, dtype=torch.float64)
    return spacing_m * torch.cartesian_prod(y.new_zeros(1), y, z)


def facing(vector: Tensor) -> Tensor:
    """The orientation [..., 3] that points boresight along `vector` [..., 3], without roll."""
    theta, phi = spherical_angles(vector)
    return torch.stack([phi, theta - torch.pi / 2, torch.zeros_like(phi)], -1)
