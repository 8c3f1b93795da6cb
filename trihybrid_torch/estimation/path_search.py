"""Finding each user's paths: sparse Bayesian learning, with directions off any grid.

Paths are added one at a time, each from the direction of a grid that raises the likelihood most.
After each, one step moves all directions (Fisher scoring) and all powers (MacKay's update), and a
path that no longer earns its place is dropped. All users go through these steps together.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.estimation.plane_waves import PlaneWaves
from trihybrid_torch.estimation.posterior import Measurements, Posterior
from trihybrid_torch.estimation.priors import Isotropic
from trihybrid_torch.precoding.tensors import TINY, energy, solved, widened

MOST_PATHS = 24
FINAL_STEPS = 3
# In nats of likelihood: what a new path needs beyond the cost of naming its direction, and what a
# path must keep. Both are lenient, since a weak path that is missed costs more than a false one.
ENTRY_MARGIN, LEAST_WORTH = -1.0, 2.0
# In beam widths: the longest step of a direction, and the step of a finite difference.
LONGEST_STEP, DIFFERENCE_STEP = 0.5, 0.003
# Levenberg–Marquardt damping, relative to the curvature.
DAMPING = 0.01
# A direction is as likely as the patterns' gain toward it, but at least this share of the best.
LEAST_PRIOR = 1e-4
# In single precision, less than this share of a response that the paths leave is rounding.
_LEAST_UNEXPLAINED = 1e-4


@dataclass(frozen=True, eq=False)
class Paths:
    """L places for each user's paths.

    Attributes:
        directions: θ and φ in radians, [K, L, 2].
        powers: γ [K, L], which is 0 in a place that is not used.
        responses: Φ [K, J, L, P], in the eigenvectors of the measurements.
        diffuse_power: δ [K].
    """

    directions: Tensor
    powers: Tensor
    responses: Tensor
    diffuse_power: Tensor

    @property
    def count(self) -> Tensor:
        """The number of each user's paths, [K]."""
        return (self.powers > 0).sum(-1)

    def scaled(self, values: Tensor) -> Tensor:
        """`values` [K, ..., L, P] of each path times its √γ, as [K, ..., L P]."""
        amplitudes = self.powers.sqrt().view(len(values), *[1] * (values.ndim - 3), -1, 1)
        return (values * amplitudes).flatten(-2)

    def posterior(self, measurements: Measurements) -> Posterior:
        """What the measurements say of the channel, if it has these paths."""
        return Posterior(measurements, self.diffuse_power, self.scaled(self.responses))


class Linearised(NamedTuple):
    """Plane waves, and how they change as their directions move along two axes.

    Attributes:
        values: [K, ..., L, P].
        slopes: [K, ..., 2, L, P], for each radian.
    """

    values: Tensor
    slopes: Tensor


class PathSearch:
    """The search for the paths in some `measurements`, whose prior must be `Isotropic`."""

    def __init__(self, measurements: Measurements) -> None:
        assert isinstance(measurements.prior, Isotropic)
        self.measurements, self.prior = measurements, measurements.prior
        self.beam_width = 1 / max(self.prior.array.width_wavelengths, 1)
        offsets = measurements.eigenvalues.new_tensor([[0, 0], [1, 0], [0, 1]])
        self._offsets = DIFFERENCE_STEP * self.beam_width * offsets[:, None]

    def run(self, diffuse_power: Tensor) -> Paths:
        """All users' paths, starting from none and from this diffuse power [K]."""
        # On a CPU the time goes to the overhead of small operations, which this mode lowers.
        with torch.inference_mode() if diffuse_power.is_cpu else nullcontext():
            return self._search(diffuse_power)

    def _search(self, diffuse_power: Tensor) -> Paths:
        candidates = _Candidates(self.measurements, self.prior)
        users, count, _ = self.measurements.y.shape
        paths = Paths(
            directions=diffuse_power.new_zeros(users, 0, 2),
            powers=diffuse_power.new_zeros(users, 0),
            responses=self.measurements.y.new_zeros(users, count, 0, candidates.polarizations),
            diffuse_power=diffuse_power,
        )
        for _ in range(min(MOST_PATHS, count // 2 + 1)):
            posterior = paths.posterior(self.measurements)
            posterior = posterior.with_diffuse_power(posterior.likelier_diffuse_power())
            direction, power = candidates.best(posterior)
            if not power.any():
                break
            directions, powers = _compacted(
                torch.cat([paths.directions, direction], 1), torch.cat([paths.powers, power], 1)
            )
            paths = self.step(directions, powers, posterior.diffuse_power)
        for _ in range(FINAL_STEPS if paths.powers.any() else 0):
            diffuse_power = paths.posterior(self.measurements).likelier_diffuse_power()
            paths = self.step(paths.directions, paths.powers, diffuse_power)
        return paths

    def step(self, directions: Tensor, powers: Tensor, diffuse_power: Tensor) -> Paths:
        """These paths after one update of their directions and of all powers."""
        waves, stretch = self.waves_around(directions)
        sounded = self.sounded(waves, len(directions))
        paths = Paths(directions, powers, sounded.values, diffuse_power)
        posterior = paths.posterior(self.measurements)

        gradient, information = self.direction_terms(paths, posterior, sounded.slopes)
        moves = solved(information, gradient).unflatten(1, (2, -1))
        length = torch.hypot(*moves.unbind(1))[:, None]
        moves = moves * (LONGEST_STEP * self.beam_width / length.clamp_min(TINY)).clamp_max(1)
        directions = directions + moves.mT * stretch
        directions[..., 0].clamp_(0, math.pi)
        return Paths(
            directions,
            _without_worst(likelier_powers(paths, posterior), paths, posterior),
            sounded.values + (sounded.slopes * moves[:, None, ..., None]).sum(2),
            posterior.likelier_diffuse_power(),
        )

    def waves_around(self, directions: Tensor) -> tuple[PlaneWaves, Tensor]:
        """The waves from `directions` [K, L, 2] and from two neighbours each, in the order
        [K, 3, L], and how much θ and φ change for each radian of arc, [K, L, 2]."""
        stretch = torch.ones_like(directions)
        stretch[..., 1] = directions[..., 0].sin().clamp_min(self.beam_width / 4).reciprocal()
        points = torch.addcmul(directions[:, None], self._offsets, stretch[:, None])
        return PlaneWaves.toward(self.prior.array, points.flatten(0, 2)), stretch

    def sounded(self, waves: PlaneWaves, users: int) -> Linearised:
        """The measurements of `waves_around`."""
        responses = self.measurements.to_eigenbasis @ waves.sounded(self.prior.soundings)
        return self.linearised(responses, users)

    def linearised(self, rows: Tensor, users: int) -> Linearised:
        """Any `rows` [I, K 3 L P] that are linear in the waves of `waves_around`."""
        rows = rows.unflatten(1, (users, 3, -1, self.prior.grid.polarizations))
        rows = widened(rows.transpose(0, 1).contiguous())
        slopes = (rows[:, :, 1:] - rows[:, :, :1]) / (DIFFERENCE_STEP * self.beam_width)
        return Linearised(rows[:, :, 0], slopes)

    def direction_terms(
        self, paths: Paths, posterior: Posterior, slopes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Half the gradient [K, 2 L] of the log-likelihood in the directions, and half their
        damped Fisher information, [K, 2 L, 2 L]."""
        polarizations = slopes.shape[-1]
        slopes = paths.scaled(slopes).flatten(2)
        gains = posterior.gains.repeat(1, 2, 1)
        whitened = posterior.solve(slopes).mH

        fit = (gains.conj() * (whitened @ self.measurements.y)).real.sum(-1)
        volume = (whitened * posterior.paths.mT.repeat(1, 2, 1)).real.sum(-1)
        gradient = fit - self.measurements.columns[:, None] * volume
        information = ((whitened @ slopes) * (gains.conj() @ gains.mT)).real
        if polarizations > 1:
            gradient = gradient.unflatten(1, (-1, polarizations)).sum(-1)
            information = information.unflatten(2, (-1, polarizations)).sum(-1)
            information = information.unflatten(1, (-1, polarizations)).sum(2)
        diagonal = information.diagonal(dim1=1, dim2=2)
        diagonal.mul_(1 + DAMPING).add_((LONGEST_STEP * self.beam_width) ** -2)
        return gradient, information


def _per_path(paths: Paths, values: Tensor) -> Tensor:
    """The mean over the polarisations of `values` [K, L P]."""
    return values.view(*paths.powers.shape, -1).mean(-1)


def likelier_powers(paths: Paths, posterior: Posterior) -> Tensor:
    """MacKay's update of γ, [K, L]."""
    seen = _per_path(paths, energy(posterior.gains, -1)) / posterior.measurements.columns[:, None]
    determined = 1 - _per_path(paths, posterior.gain_variances())
    return paths.powers * seen / determined.clamp_min(1e-12)


def _without_worst(powers: Tensor, paths: Paths, posterior: Posterior) -> Tensor:
    """`powers` without each user's least useful path, if the likelihood hardly needs it."""
    worth = posterior.path_worth(paths.responses.shape[-1]).where(powers > 0, torch.inf)
    least, index = worth.min(1, keepdim=True)
    return powers.scatter(1, index, powers.gather(1, index) * (least > LEAST_WORTH))


def _compacted(directions: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    """The same paths in as few places as the user with the most needs."""
    kept = powers.argsort(dim=1, descending=True)[:, : int((powers > 0).sum(1).max())]
    return directions.take_along_dim(kept[..., None], 1), powers.gather(1, kept)


class _Candidates:
    """The directions of the prior's grid, as new paths."""

    def __init__(self, measurements: Measurements, prior: Isotropic) -> None:
        self.directions, self.polarizations = prior.grid.directions, prior.grid.polarizations
        self.columns = measurements.columns.float()[:, None]
        self.responses = measurements.to_eigenbasis @ prior.responses
        self.energies = self._per_direction(self.responses)
        gain = prior.grid.power_gain()
        chance = (gain / gain.max().clamp_min(TINY)).clamp_min(LEAST_PRIOR)
        self.log_prior = (chance / chance.sum()).log()

    def _per_direction(self, x: Tensor) -> Tensor:
        """|x|² [..., Q], summed over the polarisations of x [..., Q P]."""
        squares = x.real.square() + x.imag.square()
        if self.polarizations == 1:
            return squares
        return squares[..., 0::2] + squares[..., 1::2]

    def best(self, posterior: Posterior) -> tuple[Tensor, Tensor]:
        """Each user's best new direction [K, 1, 2], and its power [K, 1]: 0 if it is not worth it.

        With s = Φᴴ C⁻¹ Φ, a path that sees ρ times the energy that the model expects has the
        likeliest power (ρ − 1) / s, and adds ρ − 1 − ln ρ to each column's log-likelihood.
        """
        filters = torch.cat([posterior.duals, posterior.explained], -1).mH.to(self.responses)
        outputs = self._per_direction(filters @ self.responses)
        count = posterior.duals.shape[-1]
        seen, explained = outputs[:, :count].sum(1) / self.columns, outputs[:, count:].sum(1)
        alone = posterior.precision.float() @ self.energies
        expected = (alone - explained).maximum(_LEAST_UNEXPLAINED * alone).clamp_min(TINY)
        excess = (seen / expected - 1).clamp_min(0)
        score, index = (self.columns * (excess - excess.log1p()) + self.log_prior).max(1, True)
        power = (excess / expected).gather(1, index) * (score > ENTRY_MARGIN)
        return self.directions[index], power.double()


def with_fitted_powers(measurements: Measurements, paths: Paths, steps: int) -> Paths:
    """These paths after some updates of all powers, with their directions held."""
    for _ in range(steps):
        posterior = paths.posterior(measurements)
        powers, diffuse_power = (
            likelier_powers(paths, posterior),
            posterior.likelier_diffuse_power(),
        )
        paths = replace(paths, powers=powers, diffuse_power=diffuse_power)
    return paths
