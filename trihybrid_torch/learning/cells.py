"""Pools of users, their split by location, and the batches of problems that are drawn from them."""

import math
import random
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, channel_matrix
from trihybrid_torch.channels.readers.axes import USUAL_AXES
from trihybrid_torch.channels.readers.channel import read_with_axes
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.batches import Batch
from trihybrid_torch.patterns import Pattern
from trihybrid_torch.precoding import inputs
from trihybrid_torch.precoding.objectives import OBJECTIVES, Objective
from trihybrid_torch.precoding.power import POWER_LIMITS, PowerLimit
from trihybrid_torch.precoding.problem import Problem

# Users of one base station: rays [P], or channels [P, M, N, S].
Pool = Rays | Tensor

SHIPPED_SCENES = ("munich", "san_francisco")
# Neighbours have nearly the same channel, so whole squares of this size are held out.
BLOCK_M = 10.0


def shipped_pools() -> list[Pool]:
    """1,500 users traced in each of two of Sionna's scenes."""
    return [shipped_pool(scene) for scene in SHIPPED_SCENES]


def shipped_pool(scene: str) -> Pool:
    """The users of one of `SHIPPED_SCENES`."""
    return read_pool(str(resources.files(__package__) / "data" / f"{scene}.npz"))


def read_pool(path: str | Path, fixed: bool = False, **reading: Any) -> Pool:
    """All users in a file of rays or of `h`, which has no S if `fixed`.

    `reading` holds the settings of `read_channel`. Of several subcarriers the middle one is kept:
    on the others, a user could meet itself in a cell, or be both trained on and held out.
    """
    h, axes = read_with_axes(path, USUAL_AXES | {4: "BKMN"} if fixed else USUAL_AXES, **reading)
    if isinstance(h, StationRays):
        raise InputError(f"{path} holds several stations, and training is for one: trace one.")
    if isinstance(h, Rays):
        return h[torch.ones(h.shape, dtype=torch.bool)].to(torch.float32)
    found = f"h in {path} is {list(h.shape)}, read as {axes}"
    if fixed and "S" in axes and h.shape[-1] > 1:
        raise InputError(
            f"{found}, but antenna=fixed has one pattern. Use antenna=states or antenna=harmonics, "
            "or give the stored order with channel.axes."
        )
    if not fixed and "S" not in axes:
        raise InputError(
            f"{found}, with no axis S. Add antenna=fixed, or point to S with channel.axes or "
            "channel.states."
        )
    if "C" in axes:
        warnings.warn(f"{found}. Training uses only its middle subcarrier.", stacklevel=1)
        h = h.select(axes.index("C"), h.shape[axes.index("C")] // 2)
    return (h if "S" in axes else h[..., None]).flatten(0, -4).to(torch.complex64)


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
    hashes = [zlib.crc32(place.tobytes()) for place in places.numpy(force=True)]
    lots = torch.tensor([number / 2**32 for number in hashes], device=places.device)
    return pool[lots >= held_out_share], pool[lots < held_out_share]


@dataclass(frozen=True)
class Cells:
    """How cells are drawn from a pool. Each batch takes one value from each list or range.

    Attributes:
        antenna, rho, noise_dbm, streams, power_limit: As in `solve`, but alike for all users.
            `streams` is by default 2, or 1 for users with one antenna.
        pattern, user_pattern: As in `channel_matrix`. A pool of h has them built in.
        users: Numbers of users.
        power_dbm: The least and the most power. Each cell draws its own.
        array_shares: Shares of the base station's antennas that are kept.
        unequal_share: The share of the batches in which users have random weights.
        csi_share: The share of the batches with CSI error.
        csi_error: The least and the most η in those.
        objective: What the layers and the loss maximise: a name from `solve`, or your own.
        spare_chains: Numbers of RF chains beyond one for each stream.
    """

    antenna: str
    pattern: Pattern
    user_pattern: Pattern | None = None
    rho: float = 0.7
    noise_dbm: float = -90.0
    streams: int | None = None
    users: Sequence[int] = (3, 8)
    power_dbm: Sequence[float] = (-15.0, 15.0)
    array_shares: Sequence[float] = (1.0,)
    unequal_share: float = 0.0
    csi_share: float = 0.0
    csi_error: Sequence[float] = (0.05, 0.25)
    power_limit: str = "antenna"
    objective: str | Objective = "sum_rate"
    spare_chains: Sequence[int] = (0, 0, 1, 2, 3, 5)

    def __post_init__(self) -> None:
        for name, check, least, most in [
            ("users", checks.whole_number, 1, 256),
            ("power_dbm", checks.number, -inputs.MAX_ABS_DBM, inputs.MAX_ABS_DBM),
            ("array_shares", checks.number, 0.01, 1),
            ("csi_error", checks.number, 0, 10),
            ("spare_chains", checks.whole_number, 0, 1024),
        ]:
            values = getattr(self, name)
            values = values if isinstance(values, list | tuple) and values else [values]
            object.__setattr__(self, name, [check(name, x, least, most) for x in values])  # type: ignore[arg-type]
        for name in ("power_dbm", "csi_error"):
            if len(ends := getattr(self, name)) > 2:
                warnings.warn(f"{name}={ends} is a range: only its ends count.", stacklevel=1)
        if self.streams is not None:
            streams = checks.whole_number("streams", self.streams, 1, 1024)
            object.__setattr__(self, "streams", streams)
        checks.number("noise_dbm", self.noise_dbm, -inputs.MAX_ABS_DBM, inputs.MAX_ABS_DBM)
        checks.number("unequal_share", self.unequal_share, 0, 1)
        checks.number("csi_share", self.csi_share, 0, 1)
        self._parts()

    def _parts(self) -> tuple[PowerLimit, Objective]:
        power = POWER_LIMITS[checks.choice("power_limit", self.power_limit, POWER_LIMITS)]
        if isinstance(self.objective, Objective):
            return power, self.objective
        # The energy efficiency is a search over powers, which the layers do not make.
        names = [name for name in OBJECTIVES if name != "energy_efficiency"]
        return power, OBJECTIVES[checks.choice("objective", self.objective, names)]

    def problem(
        self, pool: Pool, users: int, power_dbm: Sequence[float], seed: int, array_share: float = 1
    ) -> Problem:
        """A normalised `Problem` of equal users, whose h is [B, K, M, N, S].

        Args:
            pool: The users to draw from: rays [P], or channels [P, M, N, S].
            users: K, the users in a cell.
            power_dbm: The power limit in each of the B cells.
            seed: Fixes which users are drawn.
            array_share: The share of the base station's antennas that is kept.
        """
        lots = random.Random(seed)
        drawn = [lots.sample(range(len(pool)), users) for _ in power_dbm]
        h = pool[torch.tensor(drawn, device="cpu")]
        if isinstance(h, Rays):
            h = channel_matrix(h, self.pattern, self.user_pattern)
        ports, antennas, count = h.shape[-3:]
        streams = inputs.user_streams(self.streams or min(2, ports), [ports] * users, antennas)
        gain = 10 ** ((torch.tensor(power_dbm, device=h.device) - self.noise_dbm) / 20)
        kept = max(math.ceil(antennas * array_share), sum(streams))
        power, objective = self._parts()
        return Problem(
            h[..., :kept, :] * (gain.view(-1, 1, 1, 1, 1) / math.sqrt(power.group_size(kept))),
            inputs.make_antenna(self.antenna, count, self.rho, nonnegative=False),
            streams,
            inputs.priorities(None, users),
            power,
            objective,
        )

    def batch(self, pools: Sequence[Pool], cells: int, seed: int) -> Batch:
        """This many random `cells` from one of the `pools`. They depend on `seed` alone."""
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
        level = level if lots.random() < self.csi_share else 0.0
        return Batch.estimated(truth, level, seed, lots.choice(self.spare_chains))
