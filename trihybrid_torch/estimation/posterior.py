"""The Gaussian model of the measurements, and what it says of the channel once they are in.

Each of a user's columns y is independent, with the covariance

    C = I + δ D + Σ_l γ_l Φ_l Φ_lᴴ

of noise, of diffuse scattering of power δ, and of L paths of power γ_l and response Φ_l [J, P].
Everything here is in the eigenvectors of D, where I + δ D is diagonal. With no paths, the
posterior mean is the LMMSE estimate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from trihybrid_torch.estimation.observation import Whitened
from trihybrid_torch.estimation.priors import Prior
from trihybrid_torch.precoding.tensors import TINY, cholesky, energy, eye_like, solved, widened

# One update changes the diffuse power by at most this factor.
_MOST_CHANGE = 30.0
# The LMMSE estimate's power is the likeliest of these multiples of the received one, in decades.
_POWER_DECADES = (-1.5, 1.5, 121)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Whitened measurements, in the eigenvectors of a prior's covariance D.

    Attributes:
        prior: The diffuse part of the channel.
        y: [K, J, X].
        columns: How many of each user's columns are in use, [K]. The others are zero.
        eigenvalues: Of D, [J].
        to_eigenbasis: The unitary matrix [J, J] that was applied to the measurements.
    """

    prior: Prior
    y: Tensor
    columns: Tensor
    eigenvalues: Tensor
    to_eigenbasis: Tensor

    @classmethod
    def of(cls, whitened: Whitened, prior: Prior) -> Self:
        """Those of `whitened`."""
        eigenvalues, vectors = prior.spectrum
        to_eigenbasis = vectors.mH.resolve_conj()
        columns = whitened.present.sum(-1).clamp_min(1).to(eigenvalues)
        return cls(prior, widened(to_eigenbasis) @ whitened.y, columns, eigenvalues, to_eigenbasis)

    def without_paths(self) -> "Posterior":
        """The LMMSE posterior, with each user's likeliest power."""
        users, count, _ = self.y.shape
        received = energy(self.y, -1) / self.columns[:, None]
        # Less than the noise's own fluctuation cannot be told from nothing.
        excess = (received.sum(-1) - count).maximum((count / self.columns).sqrt())
        factors = torch.logspace(*_POWER_DECADES, dtype=received.dtype, device=received.device)
        powers = factors * (excess / self.eigenvalues.sum().clamp_min(TINY))[:, None]
        variances = 1 + powers[..., None] * self.eigenvalues
        misfit = (received[:, None] / variances + variances.log()).sum(-1)
        power = powers.gather(1, misfit.argmin(1, keepdim=True))[:, 0]
        return Posterior(self, power, self.y.new_zeros(users, count, 0))


class Posterior:
    """The model with the diffuse power δ [K], and the paths' responses times √γ, [K, J, L P].

    Attributes:
        precision: The diagonal of (I + δ D)⁻¹, [K, J].
        explained: E [K, J, L P], for which C⁻¹ = diag(`precision`) − E Eᴴ.
        duals: C⁻¹ y, [K, J, X].
    """

    def __init__(self, measurements: Measurements, diffuse_power: Tensor, paths: Tensor) -> None:
        self.measurements, self.diffuse_power, self.paths = measurements, diffuse_power, paths
        self.precision = (1 + diffuse_power[:, None] * measurements.eigenvalues).reciprocal()
        self._weighted = self.precision[..., None] * paths
        gram = paths.mH @ self._weighted
        identity = eye_like(gram)
        self._root = torch.linalg.solve_triangular(cholesky(gram + identity), identity, upper=False)
        self.explained = self._weighted @ self._root.mH
        self.duals = self.solve(measurements.y)

    def solve(self, x: Tensor) -> Tensor:
        """C⁻¹ x, for x [K, J, ...]."""
        return self.precision[..., None] * x - self.explained @ (self.explained.mH @ x)

    @cached_property
    def gains(self) -> Tensor:
        """The paths' mean gains over √γ, [K, L P, X]."""
        return self.paths.mH @ self.duals

    def gain_variances(self) -> Tensor:
        """The variance of each of `gains`, [K, L P]: 1 where the measurements say nothing."""
        return energy(self._root.mT, -1)

    def path_worth(self, polarizations: int) -> Tensor:
        """What the log-likelihood would lose without each path, [K, L]."""
        columns = self.measurements.columns[:, None]
        if polarizations == 1:
            variances = self.gain_variances()
            return energy(self.gains, -1) / variances + columns * variances.log()
        roots = self._root.mT.unflatten(1, (-1, polarizations))
        covariances = roots.conj() @ roots.mT
        gains = self.gains.unflatten(1, (-1, polarizations))
        fit = (gains.conj() * solved(covariances, gains)).real.sum((2, 3))
        return fit + columns * torch.linalg.slogdet(covariances).logabsdet

    def independent_share(self) -> Tensor:
        """The share [K] of a user's columns that count as independent witnesses.

        The model takes all columns for independent. But antennas that hear one strong path say
        the same, and a likelihood then overstates the evidence by their number.
        """
        y, columns = self.measurements.y, self.measurements.columns
        gram = y.mH @ self.duals
        likeness = energy(gram, (1, 2)) / gram.diagonal(0, 1, 2).real.sum(-1).square().clamp_min(
            TINY
        )
        # Independent columns of J entries are alike by 1 / J through chance alone.
        likeness = (likeness - (1 - likeness) / y.shape[1]).maximum(1 / columns)
        return 1 / (likeness * columns)

    def log_evidence(self) -> Tensor:
        """The logarithm of each user's likelihood, up to a constant, [K]."""
        log_determinant = -self.precision.log().sum(-1)
        log_determinant -= 2 * self._root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
        misfit = (self.measurements.y.conj() * self.duals).real.sum((1, 2))
        return -misfit - self.measurements.columns * log_determinant

    def likelier_diffuse_power(self) -> Tensor:
        """MacKay's update of δ, [K]: times the diffuse energy that is seen over that expected."""
        eigenvalues = self.measurements.eigenvalues
        seen = energy(self.duals, -1) @ eigenvalues / self.measurements.columns
        expected = (self.precision - energy(self.explained, -1)) @ eigenvalues
        ratio = seen / expected.clamp_min(TINY)
        return self.diffuse_power * ratio.clamp(1 / _MOST_CHANGE, _MOST_CHANGE)

    def with_diffuse_power(self, diffuse_power: Tensor) -> "Posterior":
        """The same paths with another δ."""
        return Posterior(self.measurements, diffuse_power, self.paths)

    def diffuse_channels(self, duals: Tensor | None = None) -> Tensor:
        """The mean of the channel's diffuse part, [K, X, N, S], or that for δ C⁻¹ y = `duals`."""
        duals = self.diffuse_power[:, None, None] * self.duals if duals is None else duals
        to_eigenbasis = self.measurements.to_eigenbasis
        return self.measurements.prior.channels(to_eigenbasis.mH @ duals.to(to_eigenbasis))

    def diffuse_error(self) -> tuple[Tensor, Tensor]:
        """The diffuse part's covariance with the measurements at the prior's probes, [K, I, J],
        and its mean error variance there if the paths were known, [K]."""
        cross, variance = self.measurements.prior.at_probes()
        cross = widened(cross @ self.measurements.to_eigenbasis.mH)
        learned = self.precision @ energy(cross.mT, -1) / len(cross)
        left = (variance.mean() - self.diffuse_power * learned).clamp_min(0)
        return self.diffuse_power[:, None, None] * cross, self.diffuse_power * left

    def gain_error(self, cross: Tensor, at_probes: Tensor) -> Tensor:
        """The mean error variance [K] that the paths' gains add, where the paths times √γ have
        the values `at_probes` [K, I, L P]. `cross` is that of `diffuse_error`."""
        unseen = (at_probes - cross @ self._weighted) @ self._root.mH
        return energy(unseen, (1, 2)) / unseen.shape[1]
