"""Cells from a pool of traced users, with an array, a spread and an orientation of one's choice."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays
from trihybrid_torch.channels.settings import Array, elements_m
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.sphere import spherical_angles, tangent_vectors, unit_vectors

MOST_SIDE = 32


@dataclass(frozen=True)
class Layout:
    """What distinguishes the cells of one point of a study.

    Attributes:
        side: The base station has side × side elements.
        spacing: Between them, in wavelengths.
        spread_deg: A cell's users have their strongest paths within a sector this wide.
        tilt_deg: Each user is turned by up to this angle, about a random axis.
    """

    side: int = 6
    spacing: float = 0.5
    spread_deg: float = 120
    tilt_deg: float = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "side", checks.whole_number("side", self.side, 1, MOST_SIDE))
        checks.number("spacing", self.spacing, 0.05, 4)
        checks.number("spread_deg", self.spread_deg, 1, 360)
        checks.number("tilt_deg", self.tilt_deg, 0, 180)

    def cells(
        self, pool: Rays, cells: int, users: int, seed: int, tx_array: Array | None = None
    ) -> Rays:
        """Rays [cells, users]. Layouts of one spread get the same users from a seed.

        Args:
            tx_array: In place of the square: [rows, columns] at this layout's spacing, or the
                [x, y, z] of each element in wavelengths.
        """
        generator = torch.Generator().manual_seed(seed)
        rays = pool[_neighbours(pool, cells, users, math.radians(self.spread_deg), generator)]
        array = (self.side, self.side) if tx_array is None else tx_array
        positions_m = elements_m("tx_array", array, self.spacing, pool.frequency_hz)
        checks.whole_number("tx_array's number of elements", len(positions_m), 1, MOST_SIDE**2)
        rays = rays.with_elements("tx", positions_m)
        if not self.tilt_deg:
            return rays
        axes = torch.randn(cells, users, 3, generator=generator)
        angles = torch.rand(cells, users, 1, generator=generator) * math.radians(self.tilt_deg)
        return turn_users(rays, axes / axes.norm(dim=-1, keepdim=True) * angles)


def turn_users(rays: Rays, turns: Tensor) -> Rays:
    """The rays after each user has turned by a rotation vector [..., K, 3] of its own frame."""
    if not rays.synthetic or rays.jones.shape[-2] != 2:
        raise InputError(
            "Turning users needs plane waves with their polarisation: trace the pool again with "
            "`trihybrid trace channel.random_users=1500`."
        )
    turns = turns.to(rays.theta_r)[..., None, None, None, None, :]
    skew = torch.linalg.cross(*torch.broadcast_tensors(torch.eye(3).to(turns), turns))
    axes = torch.linalg.matrix_exp(skew)  # Its columns are the new axes.
    toward = unit_vectors(rays.theta_r, rays.phi_r)[..., None, :] @ axes
    theta, phi = spherical_angles(toward[..., 0, :])
    change = tangent_vectors(theta, phi) @ (tangent_vectors(rays.theta_r, rays.phi_r) @ axes).mT
    jones = change.to(rays.gain) @ rays.jones
    return replace(rays, theta_r=theta, phi_r=phi, gain=jones[..., 0, 0], polarization=jones)


def _neighbours(
    pool: Rays, cells: int, users: int, width: float, generator: torch.Generator
) -> Tensor:
    """Indices [cells, users] of users in sectors of this width, each centred on its first user."""
    strongest = pool.gain[..., 0, 0].abs().argmax(-1, keepdim=True)
    azimuth = pool.phi_t[..., 0, 0].gather(-1, strongest)[:, 0].cpu()
    chosen = []
    for centre in torch.randperm(len(pool), generator=generator).tolist():
        near = ((azimuth - azimuth[centre]).cos() >= math.cos(width / 2)).float()
        near[centre] = 0
        if near.sum() >= users - 1:
            others = (near * torch.rand(len(pool), generator=generator)).topk(users - 1).indices
            chosen.append([centre, *others.tolist()])
        if len(chosen) == cells:
            return torch.tensor(chosen)
    raise InputError(
        f"The pool's {len(pool)} users make only {len(chosen)} cells of {users} within "
        f"{math.degrees(width):g}°: ask for fewer cells, or trace more users."
    )
