"""Data sets of whole realisations in physical units: read from files, or drawn from a pool."""

import math
import random
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, channel_matrix
from trihybrid_torch.channels.readers.axes import USUAL_AXES, arranged, checked_axes
from trihybrid_torch.channels.readers.channel import read_with_axes, variable_name
from trihybrid_torch.errors import InputError
from trihybrid_torch.files.stored_array import StoredArray, stored_array
from trihybrid_torch.learning.cells import Pool
from trihybrid_torch.patterns import Pattern

# An h that had to be read whole goes to a temporary file if it has more bytes than this.
MOST_BYTES_KEPT = 2**24
# The standard deviations by which `DrawnChannels` varies a path.
AZIMUTH_SPREAD_DEG, ZENITH_SPREAD_DEG, GAIN_SPREAD_DB = 3.0, 1.5, 2.0


class ChannelFile(Dataset[Tensor]):
    """The realisations of a file, each as h [K, M, N(, S)], for a `DataLoader`.

    A complex h in an .npy, uncompressed .npz, .pt, HDF5 or MATLAB v7.3 file stays on disk, and may
    have any size. Any other h is read once, within the limit of `read_channel`, and a large one is
    then kept in a temporary file. Of several subcarriers the middle one is taken.

    Args:
        path: A file of h with an axis B, or of rays [B, K].
        antenna: As in `solve`. With "fixed", h has no axis S.
        pattern, user_pattern: For rays, as in `channel_matrix`.
        reading: `key`, `axes`, `states` and `parts`, as in `read_channel`.

    Attributes:
        rays: The file's rays, or None if it holds h.

    Example:
        >>> np.save("channels.npy", np.ones((100, 3, 2, 16), np.complex64))
        >>> data = ChannelFile("channels.npy", "fixed")
        >>> len(data), data[7].shape
        (100, torch.Size([3, 2, 16]))
    """

    def __init__(
        self,
        path: str | Path,
        antenna: str = "states",
        pattern: Pattern | None = None,
        user_pattern: Pattern | None = None,
        **reading: Any,
    ) -> None:
        self.path, self._fixed = Path(path).expanduser(), antenna == "fixed"
        self._patterns, self._states = (pattern, user_pattern), reading.get("states")
        usual = USUAL_AXES | {4: "BKMN"} if self._fixed else USUAL_AXES
        self.rays: Rays | None = None
        self._h: StoredArray | np.ndarray
        if on_disk := self._left_on_disk(usual, reading):
            self._h, self._letters = on_disk
        else:
            self._read_whole(usual, reading)
        self[0]  # Refuses a wrong shape at once.
        if "C" in self._letters:
            warnings.warn(f"Training uses only the middle subcarrier of {path}.", stacklevel=1)

    def __len__(self) -> int:
        return len(self.rays) if self.rays is not None else self._h.shape[self._letters.index("B")]

    def __getitem__(self, index: int) -> Tensor:
        index = range(len(self))[index]
        if self.rays is not None:
            pattern, user_pattern = self._patterns
            assert pattern is not None
            h, letters = channel_matrix(self.rays[index], pattern, user_pattern), "KMNS"
        else:
            values = _slice_of(self._h, index, self._letters.index("B"))
            if not np.isfinite(values).all():
                raise InputError(
                    f"{self.path}: realisation {index}, counted from 0, has NaN or infinity: mend "
                    "or remove it."
                )
            h, letters = arranged("h", values, self._letters, self._states, {})
            h = h[0, h.shape[1] // 2] if "C" in letters else h[0]
        if self._fixed and "S" in letters and h.shape[-1] == 1:
            return h[..., 0]
        if self._fixed == ("S" in letters):
            cure = "use antenna=states or harmonics" if self._fixed else "add antenna=fixed"
            raise InputError(
                f"A realisation in {self.path} is {list(h.shape)}, which does not fit the antenna: "
                f"{cure}, or give the stored order with channel.axes."
            )
        return h

    def _left_on_disk(
        self, usual: dict[int, str], reading: dict[str, Any]
    ) -> tuple[StoredArray, str] | None:
        """h and its letters. Whatever is unusual or wrong is left to the whole file's reader."""
        if any(reading.get(name) is not None for name in ("parts", "users", "cells")):
            return None
        stored, key = None, reading.get("key")
        with suppress(Exception):  # Parsers raise a dozen types on a damaged file.
            # The plain name comes first, since a .pt file is read whole to list its variables.
            stored = stored_array(self.path, key or "h")
            if stored is None and (name := variable_name(self.path, key)):
                stored = stored_array(self.path, name)
        if stored is None or 0 in stored.shape:
            return None
        axes = reading.get("axes")
        letters = usual.get(len(stored.shape), "") if axes is None else checked_axes(axes)
        if len(letters) != len(stored.shape) or "B" not in letters:
            return None
        if axes is None and stored.shape[letters.index("M")] > stored.shape[letters.index("N")]:
            return None
        return stored, letters

    def _read_whole(self, usual: dict[int, str], reading: dict[str, Any]) -> None:
        h, self._letters = read_with_axes(self.path, usual, **reading)
        if not isinstance(h, Rays | Tensor):
            raise InputError(
                f"{self.path} holds the rays of several stations: save their channel_matrix as h, "
                "and give that with stations.antennas."
            )
        if len(h.shape) != 2 if isinstance(h, Rays) else "B" not in self._letters:
            raise InputError(
                f"{self.path} holds {list(h.shape)}, which is one realisation or a pool of users. "
                "Give a file with an axis B of realisations, and name it in channel.axes. From a "
                "pool of rays, channel.users and channel.cells draw some."
            )
        if isinstance(h, Rays):
            if self._patterns[0] is None:
                raise InputError(f"{self.path} holds rays: give the pattern that makes h of them.")
            self.rays = h.to(torch.float32)
            return
        self._h = h.numpy()
        if h.nbytes > MOST_BYTES_KEPT:
            with tempfile.TemporaryFile() as scratch:  # It lasts as long as it is mapped.
                self._h.tofile(scratch)
                self._h = np.memmap(scratch, self._h.dtype, "r", 0, self._h.shape)


def _slice_of(h: StoredArray | np.ndarray, index: int, axis: int) -> np.ndarray:
    return np.take(h, [index], axis) if isinstance(h, np.ndarray) else h.take(index, axis)


def split_in_order(data: ChannelFile, shares: Any) -> list[Subset[Tensor]]:
    """The first realisations for training, the next for validation and the last for the test."""
    if not isinstance(shares, Sequence) or len(shares) != 3:
        raise InputError(f"data.split is {shares!r}: give three shares, such as [0.8,0.1,0.1].")
    shares = [checks.number("a share of data.split", share, 0, 1) for share in shares]
    if abs(sum(shares) - 1) > 1e-6:
        raise InputError(f"data.split adds up to {sum(shares):g}: give shares that add up to 1.")
    ends = [0, *(round(share * len(data)) for share in accumulate(shares))]
    return [Subset(data, range(first, last)) for first, last in pairwise(ends)]


@dataclass
class DrawnChannels(Dataset[Tensor]):
    """Realisations h [K, M, N(, S)] of this many `users` from a `pool`, one for each of `seeds`.

    If `varied`, each user's rays are changed as if it stood at another place nearby, so that a
    model learns the site and not its few hundred users.
    """

    pool: Pool
    users: int
    seeds: range
    fixed: bool
    pattern: Pattern
    user_pattern: Pattern | None = None
    varied: bool = False

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: int) -> Tensor:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: list[int]) -> list[Tensor]:
        """A whole batch, whose channels are quicker to work out together."""
        everyone = range(len(self.pool))
        drawn = [random.Random(self.seeds[i]).sample(everyone, self.users) for i in indices]
        h = self.pool[torch.tensor(drawn, device="cpu")]
        if isinstance(h, Rays):
            rays = _nearby(h, seed=hash(tuple(map(tuple, drawn))) % 2**32) if self.varied else h
            h = channel_matrix(rays, self.pattern, self.user_pattern)
        return list(h[..., 0] if self.fixed else h)


def _nearby(rays: Rays, seed: int) -> Rays:
    """`rays` with other departures, strengths and phases."""
    generator = torch.Generator().manual_seed(seed)

    def normal(paths: int) -> Tensor:
        return torch.randn(*rays.shape, paths, 1, 1, generator=generator, device="cpu").to(
            rays.phi_t
        )

    def turn(spread_deg: float) -> Tensor:
        """A user's paths mostly turn together."""
        return math.radians(spread_deg) * (normal(1) + normal(paths) / 2)

    paths = rays.gain.shape[-3]
    factor = torch.polar(10 ** (GAIN_SPREAD_DB * normal(paths) / 20), 2 * math.pi * normal(paths))
    return replace(
        rays,
        gain=rays.gain * factor,
        theta_t=(rays.theta_t + turn(ZENITH_SPREAD_DEG)).clamp(0, math.pi),
        phi_t=rays.phi_t + turn(AZIMUTH_SPREAD_DEG),
    )
