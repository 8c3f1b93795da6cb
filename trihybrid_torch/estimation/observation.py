"""All that an estimator is given, and what it gives back."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation.soundings import Soundings, coupled_combiners
from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.precoding.tensors import TINY, energy, short_repr, widened

# A combiner's singular values below this share of its largest are repeated columns, or rounding.
_LEAST_SINGULAR_SHARE = 1e-3
# Cleaner pilots count as having this SNR, since single precision cannot model them more closely.
_MOST_SNR = 1e6
# Soundings times RF chains. The work grows with the cube of this number.
MOST_MEASUREMENTS = 2048


@dataclass(frozen=True, eq=False)
class Estimate:
    """A channel estimate.

    Attributes:
        h: [..., K, M, N, S], in the units of the received pilots.
        error_variance: The estimator's own forecast of the mean |error|² of an entry of `h`, for
            each user, [..., K]. It is None if the estimator gives none.
        paths: How many paths were found for each user, [..., K], if the estimator seeks any.
    """

    h: Tensor
    error_variance: Tensor | None = None
    paths: Tensor | None = None

    def __repr__(self) -> str:
        return short_repr("Estimate", vars(self))


class Whitened(NamedTuple):
    """An observation as J measurements with independent noise of variance 1.

    J is T R, where a run of equal soundings counts as one.

    Attributes:
        y: [K, J, X] in complex128. A user's X = C M columns are its antennas on all subcarriers.
        soundings: Those that give `y` from h / `unit`. They include any coupling.
        unit: The noise's standard deviation for each user, [K].
        present: Whether each column is of an antenna that exists, [K, X].
    """

    y: Tensor
    soundings: Soundings
    unit: Tensor
    present: Tensor


@dataclass(frozen=True, eq=False)
class Observation:
    """What a station knows after it has sounded one realisation. It holds no channel and no rays.

    Attributes:
        received: The despread pilots [C, K, M, T, R] on C subcarriers, which is 1 for a narrow
            band. An antenna that a user lacks has zeros.
        combiners: The phase shifters of each sounding, [T, N, R].
        weights: The pattern weights of each sounding, [T, N, S].
        array: The station's patterns and positions, or None if they are not known.
        noise: The variance of z for each user, [K].
        coupled: Whether the array's elements are coupled, as in `coupling="passive"`.
    """

    received: Tensor
    combiners: Tensor
    weights: Tensor
    array: AntennaArray | None
    noise: Tensor
    coupled: bool = False

    def whitened(self, most_measurements: int = MOST_MEASUREMENTS) -> Whitened:
        """The same measurements with white noise.

        Args:
            most_measurements: More different ones than this for each antenna are refused.
        """
        received, (combiners, weights), repeats = self._without_repeats()
        if (count := combiners.shape[0] * combiners.shape[2]) > most_measurements:
            raise InputError(
                f"These soundings give {count} different measurements of each antenna, and this "
                f"estimator's limit is {most_measurements}. Use fewer, or repeat some: a run of "
                "equal soundings counts as one."
            )
        # The noise comes in before the combiner, so the chains' noise is as alike as its columns.
        powers, axes = torch.linalg.eigh(combiners.mH @ combiners)
        usable = powers > _LEAST_SINGULAR_SHARE**2 * powers[:, -1:]
        whitening = axes * (usable * powers.clamp_min(TINY).rsqrt())[:, None]
        if self.coupled and self.array is not None:
            combiners = widened(
                coupled_combiners(combiners.to(self.combiners), weights, self.array)
            )

        whitening = whitening * repeats.sqrt()[:, None, None]
        y = torch.einsum("ckmtr,trq->ktqcm", received, whitening)
        y = y.flatten(3).flatten(1, 2)
        power = energy(y, (1, 2)) / y[0].numel()
        unit = torch.maximum(self.noise.to(power), power / _MOST_SNR).sqrt()
        unit = unit.where(unit > 0, 1)
        soundings = Soundings(combiners @ whitening, weights)
        return Whitened(y / unit[:, None, None], soundings, unit, (y != 0).any(1))

    def _without_repeats(self) -> tuple[Tensor, Soundings, Tensor]:
        """The mean of each run of equal soundings, its settings, and its length."""
        differs = torch.ones(len(self.combiners), dtype=torch.bool, device=self.combiners.device)
        differs[1:] = (self.combiners[1:] != self.combiners[:-1]).flatten(1).any(-1)
        differs[1:] |= (self.weights[1:] != self.weights[:-1]).flatten(1).any(-1)
        run = differs.cumsum(0) - 1
        repeats = run.bincount().double()
        received = widened(self.received)
        sums = torch.zeros_like(received[..., differs, :]).index_add_(-2, run, received)
        settings = Soundings(widened(self.combiners[differs]), self.weights[differs])
        return sums / repeats[:, None], settings, repeats

    def estimate(
        self,
        whitened: Whitened,
        columns: Tensor,
        error_variance: Tensor | None = None,
        paths: Tensor | None = None,
    ) -> Estimate:
        """The estimate in physical units.

        Args:
            whitened: The measurements that it was made from.
            columns: The channels [K, X, N, S] in the units of `whitened`, where X runs over
                subcarriers and the user's antennas.
            error_variance: That of each user, [K], in the same units.
            paths: As in `Estimate`.
        """
        unit = whitened.unit.to(self.received.real)
        h = columns.to(self.received) * unit[:, None, None, None]
        h = h.unflatten(1, (len(self.received), -1)).transpose(0, 1)
        if error_variance is not None:
            error_variance = error_variance.to(unit) * unit.square()
        return Estimate(h, error_variance, paths)


class Estimator(Protocol):
    """A channel estimator: any function or object that can be called like this."""

    def __call__(self, observation: Observation, /) -> Estimate | Tensor:
        """The channel [C, K, M, N, S], as a tensor or with its uncertainty."""
