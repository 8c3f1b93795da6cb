"""Moving users: each path's Doppler shift, and the rays at other times."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S, rotation
from trihybrid_torch.channels.random_cells import seeded
from trihybrid_torch.channels.rays import PATH_FIELDS, Rays
from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.patterns.sphere import unit_vectors

MAX_SPEED_M_S = 1e4
FAR_M = 1.0
# Headings have another stream of random numbers than the channel, which uses the seed itself.
_HEADING_STREAM = 0x2545F491


def doppler_hz(
    rays: Rays,
    velocity_m_s: ArrayLike | Tensor,
    orientation_deg: ArrayLike | Tensor | None = None,
) -> Tensor:
    """Each path's shift f u·v / c, [..., K, L, M, N], where u points back along the path.

    Args:
        rays: The paths to K users, [..., K].
        velocity_m_s: [3] for all users, [K, 3] or [..., K, 3], in each user's own frame.
        orientation_deg: The users' [azimuth, downtilt, roll], in one of the same shapes. With it,
            the velocities are in the scene's frame.
    """
    velocity = _per_user("velocity_m_s", velocity_m_s, rays)
    if (speed := float(velocity.detach().norm(dim=-1).max())) > MAX_SPEED_M_S:
        raise InputError(f"velocity_m_s reaches {speed:g} m/s: the limit is {MAX_SPEED_M_S:g}.")
    if orientation_deg is not None:
        frames = rotation(_per_user("orientation_deg", orientation_deg, rays).deg2rad())
        velocity = (velocity[..., None, :] @ frames)[..., 0, :]
    toward = unit_vectors(*torch.broadcast_tensors(rays.theta_r.double(), rays.phi_r.double()))
    closing_m_s = (toward * velocity[..., None, None, None, :]).sum(-1)
    return closing_m_s * (rays.frequency_hz / SPEED_OF_LIGHT_M_S)


def moved_rays(
    rays: Rays,
    velocity_m_s: ArrayLike | Tensor,
    time_s: ArrayLike | Tensor,
    orientation_deg: ArrayLike | Tensor | None = None,
) -> Rays:
    """The rays after `time_s`, which is negative for the past. T times give rays [T, ..., K].

    Only the delays change, so a path turns by exp(j 2π ν t) with the ν of `doppler_hz`. That holds
    while a user moves much less than the distance to what scatters. `user_positions_m` stay.

    Args:
        rays: The paths to K users, [..., K].
        velocity_m_s, orientation_deg: As in `doppler_hz`.
        time_s: One time, or T of them.

    Example:
        >>> from trihybrid_torch.channels import random_rays
        >>> moved_rays(random_rays(users=3), [1.5, 0, 0], time_s=[0, 1e-3]).shape
        torch.Size([2, 3])
    """
    time = _real("time_s", time_s, rays)
    if time.ndim > 1 or not time.numel():
        raise InputError(f"time_s is {list(time.shape)}: give one time or a list, in seconds.")
    shift_hz = doppler_hz(rays, velocity_m_s, orientation_deg)
    if rays.synthetic and shift_hz.shape[-2:] != (1, 1):
        raise InputError(
            "These rays have one delay for all antennas, but several angles of arrival, so they "
            "cannot move: give delays for each pair of antennas, or one angle for each path."
        )
    repeated: dict[str, Any] = {
        name: value.expand(*time.shape, *value.shape)
        for name in (*PATH_FIELDS, "polarization", "user_positions_m")
        if (value := getattr(rays, name)) is not None
    }
    cycles = time.view(*time.shape, *[1] * shift_hz.ndim) * shift_hz
    repeated["delay_s"] = rays.delay_s - cycles / rays.frequency_hz
    return replace(rays, **repeated)


def ground_velocities(rays: Rays, speed_m_s: Any, heading_deg: Any, seed: int) -> Tensor:
    """The velocities [..., K, 3] of users who move level, each in its own frame.

    Args:
        speed_m_s: A number, or one for each user.
        heading_deg: The same, from the boresight of a user's array. None draws it from the `seed`.
    """
    speed = _each_user("speed_m_s", speed_m_s, rays.shape[-1], 0, MAX_SPEED_M_S)
    if heading_deg is None:
        generator = seeded(checks.whole_number("seed", seed, 0, 2**32 - 1) ^ _HEADING_STREAM)
        heading = math.tau * torch.rand(rays.shape, dtype=torch.float64, generator=generator)
    else:
        heading = _each_user("heading_deg", heading_deg, rays.shape[-1], -360, 360).deg2rad()
    along = torch.stack([heading.cos(), heading.sin(), torch.zeros_like(heading)], -1)
    return speed[:, None] * along


def warn_if_far(velocity_m_s: Tensor, time_s: float, span: str) -> None:
    """Say so if in this `span` of time the users move too far for `moved_rays`."""
    if (moved_m := float(velocity_m_s.norm(dim=-1).max()) * time_s) > FAR_M:
        warn(
            f"Users move up to {moved_m:.3g} m in {span}, but their paths keep their gains and "
            "angles."
        )


def _each_user(name: str, value: Any, users: int, low: float, high: float) -> Tensor:
    value = value.tolist() if hasattr(value, "tolist") else value
    is_list = isinstance(value, Sequence) and not isinstance(value, str)
    values = list(value) if is_list else [value] * users
    if len(values) != users:
        raise InputError(f"{name} has {len(values)} values: give one, or one for each of {users}.")
    return torch.tensor([checks.number(name, x, low, high) for x in values], dtype=torch.float64)


def _real(name: str, value: Any, rays: Rays) -> Tensor:
    try:
        if torch.as_tensor(value).is_complex():
            raise TypeError
        numbers = torch.as_tensor(value, dtype=torch.float64, device=rays.delay_s.device)
        if numbers.isfinite().all():
            return numbers
    except (TypeError, ValueError, RuntimeError):
        pass
    raise InputError(f"{name} is {value!r:.80}: give finite, real numbers.")


def _per_user(name: str, value: Any, rays: Rays) -> Tensor:
    vectors, full = _real(name, value, rays), (*rays.shape, 3)
    if not vectors.ndim or vectors.shape != full[-vectors.ndim :]:
        raise InputError(f"{name} is {list(vectors.shape)}: give [3] for all, or {list(full)}.")
    return vectors
