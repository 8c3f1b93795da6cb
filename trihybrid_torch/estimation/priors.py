"""Covariances of a channel that has no paths which stand out, and the LMMSE estimate under each.

Each prior is for given soundings. With Φ for their matrix, and R for the covariance of h, it has
D = Φ R Φᴴ, the covariance of the measurements. Each user scales it by a power of its own.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from trihybrid_torch.estimation.plane_waves import PlaneWaves, sphere_grid
from trihybrid_torch.estimation.soundings import Soundings
from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.precoding.tensors import energy, widened

# The error is forecast on at least this many of the entries of h.
_LEAST_PROBES = 64


def in_single_precision(soundings: Soundings) -> Soundings:
    """The soundings as `PlaneWaves` take them. Real weights stay real, which halves the work."""
    combiners, weights = soundings
    single = torch.complex64 if weights.is_complex() else torch.float32
    return Soundings(combiners.to(torch.complex64), weights.to(single))


class Prior(ABC):
    """A covariance R of h [N, S], as J measurements through `soundings` see it."""

    def __init__(self, soundings: Soundings) -> None:
        self.soundings = in_single_precision(soundings)

    @abstractmethod
    def covariance(self) -> Tensor:
        """D = Φ R Φᴴ, [J, J]."""

    @abstractmethod
    def channels(self, duals: Tensor) -> Tensor:
        """R Φᴴ `duals`: from [K, J, X] to [K, X, N, S]."""

    @abstractmethod
    def at_probes(self) -> tuple[Tensor, Tensor]:
        """The covariance of the `probes` with the measurements, [I, J], and their variance, [I]."""

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues [J] and eigenvectors [J, J] of D."""
        values, vectors = torch.linalg.eigh(self.covariance())
        return values.clamp_min(0).double(), vectors

    @cached_property
    def probes(self) -> Tensor:
        """One-hot weights [T', N, S] that pick I = T' N entries of h, evenly over N and S."""
        weights = self.soundings.weights.real
        antennas, states = weights.shape[1:]
        rounds = min(-(-max(states, _LEAST_PROBES) // antennas), states)
        count = rounds * antennas
        # Entry i belongs to the antenna i mod N.
        chosen = torch.arange(count, device=weights.device) * states // count
        one_hot = chosen[:, None] == torch.arange(states, device=weights.device)
        return one_hot.view(rounds, antennas, states).to(weights)


class Isotropic(Prior):
    """Scattering that is equally strong from all directions, and in both polarisations.

    Attributes:
        grid: The waves whose sum stands for the integral over the sphere.
        shares: Each wave's share of the sphere, [Q P].
        responses: What the soundings make of each wave, [J, Q P].
    """

    def __init__(self, soundings: Soundings, array: AntennaArray) -> None:
        super().__init__(soundings)
        self.array = array
        self.grid, shares = sphere_grid(array, soundings.combiners.device)
        self.shares = shares.float().repeat_interleave(self.grid.polarizations)
        self.responses = self.grid.sounded(self.soundings)

    @cached_property
    def _weighted(self) -> Tensor:
        return (self.responses * self.shares).mH.resolve_conj()

    def covariance(self) -> Tensor:
        return self.responses @ self._weighted

    def channels(self, duals: Tensor) -> Tensor:
        return self.grid.channels(duals.mT.to(self.responses) @ self._weighted.T)

    def at_probes(self) -> tuple[Tensor, Tensor]:
        entries = self.grid.at_antennas(self.probes)
        return entries @ self._weighted, energy(entries * self.shares.sqrt(), -1)


class Unplaced(Prior):
    """Independent antennas, whose S patterns have the given `correlation` [S, S]."""

    def __init__(self, soundings: Soundings, correlation: Tensor) -> None:
        super().__init__(soundings)
        self.correlation = correlation.to(self.soundings.combiners)
        # How each of an antenna's patterns correlates with the one that was sounded, [T, N, S].
        self._spread = self.soundings.weights.conj().to(self.correlation) @ self.correlation.T

    def covariance(self) -> Tensor:
        combiners, weights = self.soundings
        alike = torch.einsum("tns,uns->tnu", weights.to(self._spread), self._spread)
        across = combiners.transpose(0, 1).conj()
        rows = [
            own.T @ (across * likeness[..., None]).flatten(1)
            for own, likeness in zip(combiners, alike, strict=True)
        ]
        return torch.cat(rows)

    def channels(self, duals: Tensor) -> Tensor:
        combiners = self.soundings.combiners
        duals = duals.to(combiners).unflatten(1, (len(combiners), -1))
        at_antennas = torch.einsum("ktrx,tnr->kxtn", duals, combiners.conj())
        return torch.einsum("kxtn,tns->kxns", at_antennas, self._spread)

    def at_probes(self) -> tuple[Tensor, Tensor]:
        probes = self.probes.to(self._spread)
        alike = torch.einsum("ins,tns->int", probes, self._spread)
        cross = alike[..., None] * self.soundings.combiners.transpose(0, 1).conj()
        variance = (probes @ self.correlation.diagonal()).real
        return cross.flatten(2).flatten(0, 1), variance.flatten()


def pattern_correlation(grid: PlaneWaves, shares: Tensor) -> Tensor:
    """The correlation [S, S] of an element's patterns over the sphere, with `shares` [Q P]."""
    fields = [field.flatten(0, 1) for field in grid.samples.fields]
    return widened(torch.stack([(x.T * shares) @ x.conj() for x in fields]).mean(0))


def uniform_correlation(states: int, level: float, device: torch.device) -> Tensor:
    """The correlation [S, S] of patterns of which any two correlate by `level`."""
    return level + (1 - level) * torch.eye(states, device=device)
