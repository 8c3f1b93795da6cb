"""Pools of users, their split by location, and the batches of problems that are drawn from them."""

import math
import random
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from trihybrid_torch.channels import (
    Rays,
    add_csi_error,
    channel_matrix,
    load_rays,
    read_arrays,
    read_channel,
)
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Pattern
from trihybrid_torch.precoding import inputs
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.robust import denoised

# Users of one base station: rays [P], or channels [P, M, N, S].
Pool = Rays | Tensor

SHIPPED_SCENES = ("munich", "san_francisco")
# Neighbours have nearly the same channel, so whole squares of this size are held out.
BLOCK_M = 10.0


def shipped_pools() -> list[Pool]:
    """1,500 users traced in each of two of Sionna's scenes."""
    folder = resources.files(__package__) / "data"
    return [read_pool(str(folder / f"{scene}.npz")) for scene in SHIPPED_SCENES]


def read_pool(path: str | Path, fixed: bool = False) -> Pool:
    """All users in a file of rays, or of `h` [cells, K, M, N, S], which has no S if `fixed`."""
    shapes = {name: list(array.shape) for name, array in read_arrays(path).items()}
    if "h" not in shapes:
        rays = load_rays(path)
        return rays[torch.ones(rays.shape, dtype=torch.bool)].to(torch.float32)
    axes = "BKMN" if fixed else "BKMNS"
    if len(shapes["h"]) != len(axes):
        raise InputError(
            f"{path}: h is {shapes['h']}. Training needs [cells, K, M, N] for antenna=fixed, "
            "and [cells, K, M, N, S] for antenna=states or harmonics."
        )
    h = torch.as_tensor(read_channel(path, axes=axes), dtype=torch.complex64).flatten(0, 1)
    return h[..., None] if fixed else h


def split_by_location(pool: Pool, held_out_share: float) -> tuple[Pool, Pool]:
    """The users for training, and those held out.

    The place alone decides, so it falls on the same side in every file and run. Where positions
    are not known, users with identical channels count as one place.
    """
    if not isinstance(pool, Rays):
        places = pool
    elif pool.user_positions_m is None:
        places = pool.delay_s
    else:
        places = (pool.user_positions_m[:, :2] / BLOCK_M).floor().long()
    lots = torch.tensor([zlib.crc32(place.numpy().tobytes()) / 2**32 for place in places])
    return pool[lots >= held_out_share], pool[lots < held_out_share]


@dataclass
class Batch:
    """Problems of one size: the `truth`, and what is `known` at the CSI error `csi_level`."""

    truth: Problem
    known: Problem
    csi_level: float

    @classmethod
    def estimated(cls, truth: Problem, csi_level: float, seed: int) -> Self:
        """The batch in which the base station knows a denoised estimate of `truth`."""
        if not csi_level:
            return cls(truth, truth, 0.0)
        return cls(truth, denoised(estimate(truth, csi_level, seed), csi_level), csi_level)

    def to(self, device: torch.device, **_: Any) -> Self:
        """This batch on a device."""
        truth, known = (replace(x, h=x.h.to(device)) for x in (self.truth, self.known))
        return type(self)(truth, known, self.csi_level)


def estimate(truth: Problem, csi_level: float, seed: int) -> Problem:
    """`truth` with the paper's CSI error."""
    return replace(truth, h=add_csi_error(truth.h, csi_level, torch.Generator().manual_seed(seed)))


@dataclass(frozen=True)
class Cells:
    """How cells are drawn from a pool. Each batch takes one value from each list or range.

    Attributes:
        antenna, rho, noise_dbm, streams: As in `solve`, but one number for all users.
        pattern, user_pattern: As in `channel_matrix`. A pool of h has them built in.
        users: Numbers of users.
        power_dbm: The least and the most power. Each cell draws its own.
        array_shares: Shares of the base station's antennas that are kept.
        unequal_share: The share of the batches in which users have random weights.
        csi_share: The share of the batches with CSI error.
        csi_error: The least and the most η in those.
    """

    antenna: str
    pattern: Pattern
    user_pattern: Pattern | None = None
    rho: float = 0.7
    noise_dbm: float = -90.0
    streams: int = 2
    users: Sequence[int] = (3, 8)
    power_dbm: Sequence[float] = (-15.0, 15.0)
    array_shares: Sequence[float] = (1.0,)
    unequal_share: float = 0.0
    csi_share: float = 0.0
    csi_error: Sequence[float] = (0.05, 0.25)

    def __post_init__(self) -> None:
        for name, check, least, most in [
            ("users", inputs.whole_number, 1, 256),
            ("power_dbm", inputs.number, -inputs.MAX_ABS_DBM, inputs.MAX_ABS_DBM),
            ("array_shares", inputs.number, 0.01, 1),
            ("csi_error", inputs.number, 0, 10),
        ]:
            values = getattr(self, name)
            values = values if isinstance(values, list | tuple) and values else [values]
            object.__setattr__(self, name, [check(name, x, least, most) for x in values])  # type: ignore[arg-type]
        inputs.whole_number("streams", self.streams, 1, 1024)
        inputs.number("noise_dbm", self.noise_dbm, -inputs.MAX_ABS_DBM, inputs.MAX_ABS_DBM)
        inputs.number("unequal_share", self.unequal_share, 0, 1)
        inputs.number("csi_share", self.csi_share, 0, 1)

    def problem(
        self, pool: Pool, users: int, power_dbm: Sequence[float], seed: int, array_share: float = 1
    ) -> Problem:
        """One cell of `users` equal users for each entry of `power_dbm`."""
        lots = random.Random(seed)
        h = pool[torch.tensor([lots.sample(range(len(pool)), users) for _ in power_dbm])]
        if isinstance(h, Rays):
            h = channel_matrix(h, self.pattern, self.user_pattern)
        ports, antennas, count = h.shape[-3:]
        streams = inputs.user_streams(self.streams, [ports] * users, antennas)
        gain = 10 ** ((torch.tensor(power_dbm) - self.noise_dbm) / 20)
        kept = max(math.ceil(antennas * array_share), sum(streams))
        return Problem(
            h[..., :kept, :] * gain.view(-1, 1, 1, 1, 1),
            inputs.make_antenna(self.antenna, count, self.rho, nonnegative=False),
            streams,
            inputs.priorities(None, users),
        )

    def batch(self, pools: Sequence[Pool], cells: int, seed: int) -> Batch:
        """A random batch, which depends on `seed` alone."""
        lots = random.Random(f"batch {seed}")
        users = lots.choice(self.users)
        powers = [lots.uniform(min(self.power_dbm), max(self.power_dbm)) for _ in range(cells)]
        truth = self.problem(
            lots.choice(pools), users, powers, seed, lots.choice(self.array_shares)
        )
        if lots.random() < self.unequal_share:
            weights = [lots.uniform(0.1, 1) for _ in range(users)]
            truth = replace(truth, user_weights=tuple(x / sum(weights) for x in weights))
        level = lots.uniform(min(self.csi_error), max(self.csi_error))
        return Batch.estimated(truth, level if lots.random() < self.csi_share else 0.0, seed)
