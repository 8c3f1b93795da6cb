"""The analog networks of several stations, as one."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from trihybrid_torch.precoding.cluster import spans
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid


@dataclass
class BlockDiagonal(AnalogNetwork):
    """Each station's RF chains drive only its own antennas. A phase shifter has the modulus 1/√N,
    for the N antennas of all stations.

    Attributes:
        stations: The network of each.
        antennas: How many each has.
    """

    fully_connected = False
    stations: tuple[AnalogNetwork, ...] = ()
    antennas: tuple[int, ...] = ()

    @classmethod
    def of(cls, stations: list[AnalogNetwork], antennas: tuple[int, ...]) -> Self:
        """From the networks of `stations` with this many `antennas`."""
        chains = sum(station.chains for station in stations)
        return cls(chains, stations[0].phase_bits, tuple(stations), antennas)

    def __post_init__(self) -> None:
        """Each station has checked its own sizes."""

    @property
    def places(self) -> list[tuple[slice, slice]]:
        """The rows and the columns of F_RF that each station has."""
        chains = [station.chains for station in self.stations]
        return list(zip(spans(self.antennas), spans(chains), strict=True))

    @property
    def capacities(self) -> list[int]:
        """How many streams each station can send at once."""
        return [min(x.chains, n) for x, n in zip(self.stations, self.antennas, strict=True)]

    def connections(self, antennas: int) -> Tensor:
        blocks = zip(self.stations, self.antennas, strict=True)
        return torch.block_diag(*(station.connections(count) for station, count in blocks))

    def nearest(self, direction: Tensor) -> Tensor:
        connected = self.connections(direction.shape[-2]).to(direction.device)
        return super().nearest(direction).where(connected, 0)

    def first_phases(self, f: Tensor, seed: int) -> Tensor:
        return self.nearest(super().first_phases(f, seed))

    def invertible_split(self, f: Tensor) -> Hybrid | None:
        return None

    def exact_split(self, f: Tensor) -> Hybrid | None:
        return None

    def joined(self, parts: list[Hybrid]) -> Hybrid:
        """One precoder from each station's F_RF, of the modulus 1/√N_t, and F_BB [B, R_t, D]."""
        f_rf = parts[0].f_rf.new_zeros(len(parts[0].f_rf), sum(self.antennas), self.chains)
        shares = self._modulus_shares()
        for (rows, columns), part, share in zip(self.places, parts, shares, strict=True):
            f_rf[:, rows, columns] = part.f_rf * share
        f_bb = [part.f_bb / share for part, share in zip(parts, shares, strict=True)]
        return Hybrid(f_rf, torch.cat(f_bb, 1))

    def parts(self, hybrid: Hybrid) -> list[Hybrid]:
        """The inverse of `joined`."""
        return [
            Hybrid(hybrid.f_rf[:, rows, columns] / share, hybrid.f_bb[:, columns] * share)
            for (rows, columns), share in zip(self.places, self._modulus_shares(), strict=True)
        ]

    def _modulus_shares(self) -> list[float]:
        return [(count / sum(self.antennas)) ** 0.5 for count in self.antennas]
