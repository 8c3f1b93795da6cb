"""A channel estimator that learns where a site's paths come from.

A user's channel is a sum of Q fixed plane waves, whose gains have the variances γ. With Φ for what
the soundings make of the waves, each of the user's antennas receives y with the covariance

    C = I + Φ diag(γ) Φᴴ

A layer is one step of sparse Bayesian learning, γ_q ← γ_q mean |Φ_qᴴ C⁻¹ y|² / (Φ_qᴴ C⁻¹ Φ_q), with
a learned correction. The estimate is the posterior mean under the last γ.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Observation, Soundings
from trihybrid_torch.estimation.plane_waves import sphere_grid
from trihybrid_torch.learning.parts import MLP, stacked
from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.precoding.tensors import TINY, cholesky, energy, eye_like, norm

MOST_WAVES = 4096
# The waves are chosen from a grid that is this much finer than the classical estimator's.
OVERSAMPLING = 3
# How much more densely the waves lie where the site has more power, as an exponent of that.
DENSITY_EXPONENT = 0.7
# Paths that the waves cannot form count as noise, at first of this share of the received power.
FIRST_MISFIT = 1e-3
# Single precision needs the noise to be at least this share of the received power.
LEAST_NOISE_SHARE = 1e-5
# Keeps a combiner with two equal columns invertible.
COMBINER_RIDGE = 1e-4
# A step of Adam changes the logarithm of a power this much faster than a weight.
POWER_PACE = 4.0
_FEATURES, _HIDDEN, _PLACES = 5, 12, 24
_FAINT = 1e-6


class SiteEstimator(nn.Module):
    """Unfolded sparse Bayesian learning, on waves that `adapt` chooses for a site.

    Args:
        antennas, states: N and S.
        waves: Q.
        layers: The updates of the waves' powers.

    Attributes:
        steering, fields: Wave q has the channel `steering[q, n] * fields[q, s]`. Both are complex,
            and stored as pairs of real numbers so that `double()` and `float()` convert them.
        log_prior: The site's power in each wave.
    """

    steering: Tensor
    fields: Tensor

    def __init__(self, antennas: int, states: int, waves: int = 256, layers: int = 5) -> None:
        super().__init__()
        waves = checks.whole_number("waves", waves, 1, MOST_WAVES)
        layers = checks.whole_number("estimator_layers", layers, 0, 64)
        self.register_buffer("steering", torch.zeros(waves, antennas, 2))
        self.register_buffer("fields", torch.zeros(waves, states, 2))
        self.log_prior = nn.Parameter(torch.zeros(waves))
        self.log_misfit = nn.Parameter(torch.zeros(layers + 1))
        self.layers = nn.ModuleList(_PowerUpdate(waves) for _ in range(layers))

    @torch.no_grad()
    def adapt(self, array: AntennaArray, h: Tensor) -> None:
        """Choose the waves and their prior powers for channels `h` [X, N, S] of this `array`."""
        grid, _ = sphere_grid(array, h.device, OVERSAMPLING)
        if len(grid.samples.fields) > 1:
            raise InputError(
                "A learned estimator needs the same patterns at all elements: use pilots.estimator="
                "paths for this array."
            )
        fields = grid.samples.fields[0].flatten(0, 1).to(torch.complex64)
        steering = grid.samples.steering.repeat_interleave(grid.polarizations, 0)
        gain = norm(fields, -1).clamp_min(TINY)
        fields = fields / gain[:, None] * math.sqrt(fields.shape[-1])
        # A wave from where the patterns hear nothing explains nothing.
        power = _spectrum(steering, fields, h) * (gain / gain.median()).clamp_max(1)
        chosen = _spread_out(steering, fields, power**DENSITY_EXPONENT, len(self.log_prior))
        self.steering.copy_(torch.view_as_real(steering[chosen]))
        self.fields.copy_(torch.view_as_real(fields[chosen]))
        self.log_prior.copy_((power[chosen] / power.max() + _FAINT).log() / POWER_PACE)

    def forward(self, received: Tensor, soundings: Soundings) -> Tensor:
        """The waves' gains [B, K, M, Q], from which `channel` makes the estimate.

        Args:
            received: The despread pilots [B, K, M, T, R], in units in which z has the variance 1.
            soundings: Their combiners [(B,) T, N, R] and pattern weights [(B,) T, N, S].
        """
        y, responses = self._whitened(received, soundings)
        power = energy(y, (-2, -1))[..., None] / (y.shape[-2] * y.shape[-1]) + _FAINT
        y = y / power.sqrt()[..., None]
        log_prior = POWER_PACE * self.log_prior.to(power)
        heard = energy(responses.mT, -1) / responses.shape[-2]
        log_prior = log_prior - (log_prior.exp() * heard).sum(-1, keepdim=True).log()
        misfits = FIRST_MISFIT * (POWER_PACE * self.log_misfit.to(power)).exp()

        def posterior(log_power: Tensor, misfit: Tensor) -> tuple[Tensor, Tensor]:
            """Φ_qᴴ C⁻¹ y, [B, K, Q, M], and L⁻¹ Φ for C = L Lᴴ."""
            noise = (1 / power + misfit + LEAST_NOISE_SHARE)[..., None]
            covariance = (responses * log_power.exp()[..., None, :]) @ responses.mH
            identity = eye_like(covariance)
            root = cholesky(covariance + noise * identity)
            whitening = torch.linalg.solve_triangular(root, identity, upper=False)
            seen = whitening @ responses
            return seen.mH @ (whitening @ y), seen

        log_power = log_prior.expand(*power.shape[:-1], -1)
        for index, layer in enumerate(self.layers):
            matched, seen = posterior(log_power, misfits[index])
            found, expected = energy(matched, -1) / y.shape[-1], energy(seen.mT, -1)
            log_power = layer(log_power, log_prior, found, expected, power)
            # No wave is stronger than all that was received, which keeps C well conditioned.
            log_power = log_power.minimum(-(heard + _FAINT).log())
        matched, _ = posterior(log_power, misfits[-1])
        return (matched * (log_power.exp() * power.sqrt())[..., None]).mT

    def channel(self, gains: Tensor) -> Tensor:
        """The channel [..., N, S] of these waves' `gains` [..., Q]."""
        steering, fields = self._waves(gains)
        return (gains[..., None, :] * steering.T) @ fields

    def at_antennas(self, weights: Tensor) -> Tensor:
        """What each antenna receives of each wave with its `weights` [..., N, S]: [..., N, Q]."""
        steering, fields = self._waves(weights)
        return (weights.to(fields) @ fields.T) * steering.T

    @torch.no_grad()
    def estimate(self, observation: Observation) -> Tensor:
        """This module as a `pilots.estimator`: h [C, K, M, N, S] from an `observation`."""
        trained = self.steering.shape[1], self.fields.shape[1]
        if observation.weights.shape[1:] != trained or observation.coupled:
            raise InputError(
                f"This estimator was trained for {trained[0]} antennas of {trained[1]} pattern(s), "
                "without coupling: use it with that array, or train another."
            )
        deviation = observation.noise.sqrt()[:, None, None]
        soundings = Soundings(observation.combiners, observation.weights)
        gains = self(observation.received / deviation[..., None], soundings)
        return self.channel(gains * deviation)

    def _waves(self, like: Tensor) -> tuple[Tensor, Tensor]:
        steering, fields = (x.to(like.real) for x in (self.steering, self.fields))
        return torch.view_as_complex(steering), torch.view_as_complex(fields)

    def _whitened(self, received: Tensor, soundings: Soundings) -> tuple[Tensor, Tensor]:
        """y [B, K, J, M] and Φ [(B,) 1, J, Q] of J = T R measurements with white noise."""
        combiners = soundings.combiners.to(received).mT
        gram = combiners @ combiners.mH
        identity = eye_like(gram)
        root = cholesky(gram + COMBINER_RIDGE * identity)
        whitening = torch.linalg.solve_triangular(root, identity, upper=False)
        responses = whitening @ combiners @ self.at_antennas(soundings.weights.to(received))
        y = whitening.unsqueeze(-4) @ received.movedim(-3, -1)
        return y.flatten(-3, -2), responses.flatten(-3, -2).unsqueeze(-3)


class _PowerUpdate(nn.Module):
    """MacKay's update of the waves' powers, with two corrections that are 0 until trained.

    One acts on each wave alone. The other sees all waves, and so can learn that a path from one
    direction comes with its reflection from another.
    """

    def __init__(self, waves: int) -> None:
        super().__init__()
        self.each = MLP(_FEATURES, _HIDDEN, 1, bound=4)
        self.places = nn.Parameter(torch.randn(_PLACES, waves) / 4)
        self.echoes = nn.Parameter(torch.zeros(waves, _PLACES))

    def forward(
        self, log_power: Tensor, log_prior: Tensor, found: Tensor, expected: Tensor, power: Tensor
    ) -> Tensor:
        log_ratio = ((found + _FAINT) / (expected + _FAINT)).log()
        certainty = log_power.exp() * expected  # From 0, for a wave that explains nothing, to 1.
        features = stacked(
            log_ratio,
            (certainty + _FAINT).log() / 4 + 1,
            (log_power - log_prior) / 4,
            certainty.sum(-1, keepdim=True) / 4 - 1,
            power.log1p() / 4 - 1,
        )
        place = linear(certainty * log_ratio.exp(), self.places.to(power)).tanh()
        echoes = linear(place, self.echoes.to(power))
        return log_power + log_ratio + self.each(features)[..., 0] + echoes


def _spectrum(steering: Tensor, fields: Tensor, h: Tensor) -> Tensor:
    """The mean share of a channel's energy that lies along each wave, up to a factor, [Q]."""
    h = (h / norm(h.flatten(1), -1).clamp_min(TINY)[:, None, None]).to(fields)
    # The patterns of a site span few dimensions, and only those need to be matched.
    rows = h.flatten(0, 1)
    values, vectors = torch.linalg.eigh(rows.mH @ rows)
    basis = vectors[:, values > 1e-3 * values[-1]]
    h, fields = h @ basis, (fields @ basis).conj()
    power = torch.zeros_like(fields.real[:, 0])
    for one in h:
        power += ((steering.conj() @ one) * fields).sum(-1).abs().square()
    return power


def _spread_out(steering: Tensor, fields: Tensor, worth: Tensor, count: int) -> list[int]:
    """`count` waves, each in turn the one of most `worth` times distance from those before."""
    size = steering.shape[-1] * fields.shape[-1]
    distance, chosen = torch.ones_like(worth), []
    for _ in range(count):
        chosen.append(best := int((worth * distance).argmax()))
        overlap = (steering @ steering[best].conj()) * (fields @ fields[best].conj()) / size
        distance = distance.minimum(1 - overlap.abs().square())
    return chosen
