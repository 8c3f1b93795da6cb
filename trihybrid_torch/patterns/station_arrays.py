"""The arrays of several base stations, which are too far apart to couple."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.array import AntennaArray


class StationArrays(AntennaArray):
    """One `AntennaArray` for each station, each in its own frame.

    Args:
        arrays: In the order of the stations' antennas on the axis N of h.

    Attributes:
        antennas: How many elements each has.
    """

    arrays: tuple[AntennaArray, ...]
    antennas: tuple[int, ...]

    def __init__(self, arrays: Iterable[AntennaArray]) -> None:
        arrays = tuple(arrays)
        if not arrays or not all(type(array) is AntennaArray for array in arrays):
            raise InputError("StationArrays takes a list with one AntennaArray for each station.")
        if len({len(array.pattern) for array in arrays}) > 1:
            raise InputError("The stations' patterns differ in their states: give all as many.")
        vars(self).update(
            arrays=arrays,
            antennas=tuple(len(array.positions) for array in arrays),
            pattern=arrays[0].pattern,
            positions=torch.cat([array.positions for array in arrays]),
        )

    def __repr__(self) -> str:
        return f"StationArrays({list(self.antennas)} elements, {len(self.pattern)} patterns)"

    @property
    def embedded(self) -> bool:
        """Whether any station's patterns contain the coupling already."""
        return any(array.embedded for array in self.arrays)

    @property
    def integrable(self) -> bool:
        """Whether each array is small enough for its field to be integrated."""
        return all(array.integrable for array in self.arrays)

    def overlap(self, weights: Tensor) -> Tensor:
        """The block-diagonal R [..., N, N] of the stations' `weights` [..., N, S]."""
        self.check_overlap_memory(weights.shape[:-2].numel())
        rows, before = [], 0
        for array, own in self._each(weights):
            after = len(self.positions) - before - len(array.positions)
            rows.append(torch.nn.functional.pad(array.overlap(own), (before, after)))
            before += len(array.positions)
        return torch.cat(rows, -2)

    def radiated(self, weights: Tensor, currents: Tensor) -> Tensor:
        """What all stations radiate with these `weights` and `currents` [..., N, D], [...]."""
        powers = []
        for (array, own), (_, rows) in zip(self._each(weights), self._each(currents), strict=True):
            used = (rows != 0).flatten(0, -2).any(0)  # Most columns are other stations'.
            powers.append(array.radiated(own, rows[..., used] if used.any() else rows))
        return torch.stack(powers).sum(0)

    def _each(self, x: Tensor) -> Iterator[tuple[AntennaArray, Tensor]]:
        return zip(self.arrays, x.split(list(self.antennas), -2), strict=True)
