"""Estimators to compare with: least squares, simultaneous OMP, and a genie."""

from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.channels import Rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation.observation import Estimate, Observation
from trihybrid_torch.estimation.path_channel import PathChannel
from trihybrid_torch.estimation.path_search import Paths, PathSearch, with_fitted_powers
from trihybrid_torch.estimation.plane_waves import sphere_grid
from trihybrid_torch.estimation.posterior import Measurements
from trihybrid_torch.estimation.priors import Isotropic, in_single_precision
from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.precoding.tensors import TINY, cholesky, energy, widened

# Relative to the mean diagonal. It makes the solve a pseudo-inverse where soundings are dependent.
_RIDGE = 1e-10
# OMP's grid is this many times finer in each angle than the default estimator's first search.
OMP_OVERSAMPLING = 3
_OMP_MOST_PATHS = 32
# OMP's dictionary leaves out what the patterns hardly receive: it would give it enormous gains.
_OMP_LEAST_GAIN = 1e-2
_GENIE_STEPS = 20
# The most that least squares takes: enough for 128 antennas of 64 states.
LEAST_SQUARES_MEASUREMENTS = 8192


def least_squares(observation: Observation) -> Estimate:
    """The h that fits the pilots best, and of all such the one of least norm.

    It needs N S / R soundings to see every entry, and gives no error variance.
    """
    whitened = observation.whitened(LEAST_SQUARES_MEASUREMENTS)
    combiners, weights = map(widened, whitened.soundings)
    count = len(combiners)
    # Row (t, r) of the sounding matrix is A_t[n, r] w_t[n, s]. It is never formed.
    across = combiners.transpose(0, 1).conj()
    rows = []
    for combiner, own in zip(combiners, weights, strict=True):
        alike = torch.einsum("ns,tns->nt", own, weights.conj())
        rows.append(combiner.T @ (across * alike[..., None]).flatten(1))
    gram = torch.cat(rows)
    gram.diagonal().add_(_RIDGE * gram.diagonal().real.mean().clamp_min(TINY))
    y = whitened.y.transpose(0, 1)
    duals = torch.cholesky_solve(y.flatten(1), cholesky(gram)).reshape(count, -1, *y.shape[1:])
    at_antennas = torch.einsum("trkx,tnr->kxtn", duals, combiners.conj())
    h = torch.einsum("kxtn,tns->kxns", at_antennas, weights.conj())
    return observation.estimate(whitened, h)


def simultaneous_omp(observation: Observation) -> Estimate:
    """Simultaneous orthogonal matching pursuit on a grid of directions.

    Each step adds the wave whose correlations with the residuals of a user's antennas and
    subcarriers have the largest absolute sum, and fits all gains by least squares. It stops when
    the residual is no more than noise. It gives no error variance.
    """
    whitened = observation.whitened()
    grid, _ = sphere_grid(_array_of(observation, "omp"), whitened.y.device, OMP_OVERSAMPLING)
    responses = widened(grid.sounded(in_single_precision(whitened.soundings)))
    strength = torch.stack([energy(field, -1) for field in grid.samples.fields]).sum(0).flatten()
    visible = strength > _OMP_LEAST_GAIN * strength.max()
    atoms = responses * (visible * energy(responses.T, -1).clamp_min(TINY).rsqrt())

    users, count, columns = whitened.y.shape
    gains = responses.new_zeros(users, columns, responses.shape[1])
    for y, present, own_gains in zip(whitened.y, whitened.present, gains, strict=True):
        residual, chosen = y, []
        for _ in range(min(_OMP_MOST_PATHS, count // 4 + 1)):
            chosen.append(int((atoms.mH @ residual).abs().sum(-1).argmax()))
            fitted = torch.linalg.pinv(responses[:, chosen]) @ y
            residual = y - responses[:, chosen] @ fitted
            if energy(residual, (0, 1)) <= count * present.sum():
                break
        own_gains.index_add_(1, torch.tensor(chosen, device=y.device), fitted.T)
    return observation.estimate(whitened, grid.channels(gains), paths=gains.any(1).sum(-1))


@dataclass(frozen=True, eq=False)
class Genie:
    """A reference that no station can be: it is told the paths' directions, and fits their gains.

    Attributes:
        directions: θ and φ of each user's paths in the station's frame, in radians,
            [..., K, L, 2]. A place without a path holds NaN.
    """

    directions: Tensor

    @classmethod
    def of(cls, rays: Rays) -> "Genie":
        """The genie of `rays` [..., K]. Where the antennas' rays differ, it knows a middle one."""

        def middle(x: Tensor) -> Tensor:
            return x[..., 0, x.shape[-1] // 2]

        directions = torch.stack([middle(rays.theta_t), middle(rays.phi_t)], -1)
        exists = middle((rays.jones != 0).flatten(-2).any(-1))
        return cls(directions.detach().where(exists[..., None], torch.nan))

    def realisation(self, index: int, count: int) -> "Genie":
        """The genie of number `index` of a batch's `count` realisations, along all its axes."""
        each = self.directions.reshape(-1, *self.directions.shape[-3:])
        if len(each) not in (1, count):
            raise InputError(
                f"The genie knows the paths of {len(each)} realisations, but there are {count}. "
                "Make it from the rays of this channel."
            )
        return Genie(each[index % len(each)])

    def __call__(self, observation: Observation) -> Estimate:
        whitened = observation.whitened()
        users = len(whitened.y)
        if self.directions.shape[:-2] != (users,):
            raise InputError(
                f"The genie knows the paths of {list(self.directions.shape[:-2])} users, but the "
                f"pilots are of {users}. Make it from the rays of this channel."
            )
        prior = Isotropic(whitened.soundings, _array_of(observation, "genie"))
        measurements = Measurements.of(whitened, prior)
        search = PathSearch(measurements)
        directions = self.directions.to(measurements.eigenvalues)
        exists, directions = directions.isfinite().all(-1), directions.nan_to_num(1.0)
        responses = search.sounded(search.waves_around(directions)[0], users).values

        power = measurements.without_paths().diffuse_power
        powers = exists * (power / exists.sum(-1).clamp_min(1))[:, None]
        paths = Paths(directions, powers, responses, power)
        found = PathChannel(search, with_fitted_powers(measurements, paths, _GENIE_STEPS))
        h = found.specular() + found.posterior.diffuse_channels()
        variance = found.error_variance(directions_known=True)
        return observation.estimate(whitened, h, variance, exists.sum(-1))


def _array_of(observation: Observation, name: str) -> AntennaArray:
    if observation.array is None:
        raise InputError(
            f"pilots.estimator={name} needs the station's patterns and positions, which a bare h "
            "lacks. Give rays or array=, or use pilots.estimator=paths."
        )
    return observation.array
