"""The default estimator, which finds paths, and the LMMSE estimator on which it falls back."""

import torch
from torch import Tensor

from trihybrid_torch.estimation import priors
from trihybrid_torch.estimation.observation import Estimate, Observation, Whitened
from trihybrid_torch.estimation.path_channel import PathChannel
from trihybrid_torch.estimation.path_search import PathSearch
from trihybrid_torch.estimation.posterior import Measurements, Posterior
from trihybrid_torch.precoding.tensors import TINY

# In nats of likelihood. Paths are believed once they gain this much each, on average, and the
# array's geometry is given up once a prior without it is this much likelier for all users together.
PATH_COST, GEOMETRY_MARGIN = 8.0, 8.0
# Paths that leave all the power diffuse must gain this much more: they are mostly chance.
DENSE_COST = 15.0
# Paths that gain this many nats for each measurement confirm the geometry all the same.
CONFIRMING_ADVANTAGE = 0.5
# With this many times as much, the geometry is not even tested, which saves time.
_SURE_FACTOR = 3
# A prior covers the measurements if its least eigenvalue is this share of its median one.
LEAST_COVERAGE = 0.02
# Without an array, these correlations between any two of an antenna's patterns are tried.
UNKNOWN_CORRELATIONS = (0.0, 0.5, 0.9)


def lmmse(observation: Observation) -> Estimate:
    """The linear MMSE estimate, under the covariance of isotropic scattering at the array.

    Each user's power is estimated from its pilots. Without an array, or where the pilots
    contradict it, the antennas count as independent.
    """
    whitened = observation.whitened()
    if observation.array is None:
        return _linear(observation, whitened, _without_geometry(whitened, None))
    prior = priors.Isotropic(whitened.soundings, observation.array)
    diffuse = Measurements.of(whitened, prior).without_paths()
    unplaced = _without_geometry(whitened, prior)
    contradicted = _advantage(unplaced, diffuse) > GEOMETRY_MARGIN
    return _linear(observation, whitened, unplaced if contradicted else diffuse)


def sparse_paths(observation: Observation) -> Estimate:
    """The posterior mean of a channel of a few paths and of diffuse scattering.

    A user's antennas and subcarriers share the paths' directions and powers. The estimate with
    paths and the LMMSE estimate are averaged by how likely each is, so it becomes the latter where
    no paths stand out.
    """
    if observation.array is None:
        return lmmse(observation)
    whitened = observation.whitened()
    prior = priors.Isotropic(whitened.soundings, observation.array)
    diffuse = Measurements.of(whitened, prior).without_paths()
    band = _Band(whitened) if len(observation.received) > 1 else None
    plain = diffuse if band is None else Measurements.of(band.whitened, prior).without_paths()

    search = PathSearch(plain.measurements)
    paths = search.run(plain.diffuse_power)
    if not paths.powers.any():
        return lmmse(observation)
    found = PathChannel(search, paths)
    advantage, decisive = _advantage_of_paths(found, plain)
    if not (_covers(diffuse.measurements) and advantage.sum() > _SURE_FACTOR * decisive):
        unplaced = _without_geometry(whitened, prior)
        doubt = _advantage(unplaced, diffuse)
        if doubt > GEOMETRY_MARGIN and advantage.sum() - doubt < decisive:
            return _linear(observation, whitened, unplaced)

    duals = found.paths.diffuse_power[:, None, None] * found.posterior.duals
    specular, variance = found.specular(), found.error_variance()
    if band is not None:
        duals, specular, variance = band.expanded(duals, specular, variance)
        lost_power = band.lost_energy / diffuse.measurements.eigenvalues.sum()
        variance = variance + lost_power * prior.at_probes()[1].mean()
    belief = advantage.sigmoid()
    linear_duals = diffuse.diffuse_power[:, None, None] * diffuse.duals
    h = diffuse.diffuse_channels(linear_duals + belief[:, None, None] * (duals - linear_duals))
    h += belief.float()[:, None, None, None] * specular
    if (belief < 1).any():
        variance = torch.lerp(_linear_variance(diffuse), variance, belief)
    return observation.estimate(whitened, h, variance, paths.count * (belief > 0.5))


def _linear(observation: Observation, whitened: Whitened, posterior: Posterior) -> Estimate:
    variance = _linear_variance(posterior)
    no_paths = torch.zeros_like(variance, dtype=torch.long)
    return observation.estimate(whitened, posterior.diffuse_channels(), variance, no_paths)


def _linear_variance(posterior: Posterior) -> Tensor:
    """The error variance [K] of an LMMSE estimate. A user who is not heard may still have as much
    power as the noise can hide in typical soundings."""
    measurements = posterior.measurements
    count = measurements.columns * len(measurements.eigenvalues)
    hidden = count.rsqrt() / measurements.eigenvalues.median().clamp_min(TINY)
    return posterior.with_diffuse_power(posterior.diffuse_power.maximum(hidden)).diffuse_error()[1]


def _without_geometry(whitened: Whitened, isotropic: priors.Isotropic | None) -> Posterior:
    """The likeliest LMMSE posterior of those for which the antennas are independent."""
    states, device = whitened.soundings.weights.shape[-1], whitened.y.device
    levels = UNKNOWN_CORRELATIONS if isotropic is None and states > 1 else (0.0,)
    correlations = [priors.uniform_correlation(states, level, device) for level in levels]
    if isotropic is not None and states > 1:
        correlations.append(priors.pattern_correlation(isotropic.grid, isotropic.shares))
    options = [
        Measurements.of(whitened, priors.Unplaced(whitened.soundings, correlation)).without_paths()
        for correlation in correlations
    ]
    return max(options, key=lambda posterior: float(posterior.log_evidence().sum()))


def _advantage_of_paths(found: PathChannel, plain: Posterior) -> tuple[Tensor, Tensor]:
    """The log-odds [K] of each user's paths against none, and the sum of them that is decisive."""
    share = plain.independent_share()
    gain = share * (found.posterior.log_evidence() - plain.log_evidence())
    left_diffuse = (found.paths.diffuse_power / plain.diffuse_power).clamp_max(1)
    cost = PATH_COST * found.paths.count + DENSE_COST * left_diffuse
    witnesses = (share * plain.measurements.columns).sum() * len(plain.measurements.eigenvalues)
    return gain - cost, CONFIRMING_ADVANTAGE * witnesses


def _covers(measurements: Measurements) -> bool:
    """Whether the prior could explain any pilots. If not, false paths gain as much as true ones."""
    eigenvalues = measurements.eigenvalues
    return bool(eigenvalues[0] > LEAST_COVERAGE * eigenvalues.median())


def _advantage(posterior: Posterior, other: Posterior) -> Tensor:
    """How much likelier all users' pilots are under one model than under the other, in nats."""
    return (other.independent_share() * (posterior.log_evidence() - other.log_evidence())).sum()


class _Band:
    """A wide band's columns, reduced to the few combinations of them that rise above the noise.

    A path has one delay, so its gains on all subcarriers are one such combination. The reduction
    gathers the path's energy, and keeps a flat channel from counting as many witnesses.

    Attributes:
        whitened: The combinations that are kept.
        lost_energy: What the others hold beyond noise, for each column of the band, [K].
    """

    def __init__(self, whitened: Whitened) -> None:
        left, values, right = torch.linalg.svd(whitened.y, full_matrices=False)
        self._columns = whitened.present.sum(-1).clamp_min(1).to(values)
        noise_edge = whitened.y.shape[1] ** 0.5 + self._columns.sqrt()  # Marchenko–Pastur.
        kept = values > noise_edge[:, None]
        kept[:, 0] = True
        count = int(kept.sum(-1).max())
        self._kept, self._basis = kept.sum(-1), (right * kept[..., None])[:, :count]
        y = (left * (values * kept)[:, None])[..., :count]
        self.whitened = whitened._replace(y=y, present=kept[:, :count])
        noise = (whitened.y.shape[1] - self._kept) * (self._columns - self._kept)
        self.lost_energy = ((values * ~kept).square().sum(-1) - noise).clamp_min(0) / self._columns

    def expanded(
        self, duals: Tensor, channels: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Duals [K, J, X'], channels [K, X', N, S] and their error variance, for all X columns."""
        channels = torch.einsum("kyx,kyns->kxns", self._basis.to(channels), channels)
        return duals @ self._basis, channels, variance * self._kept / self._columns
