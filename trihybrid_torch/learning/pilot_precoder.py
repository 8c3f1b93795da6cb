"""From received pilots to the hybrid precoder in one module, with the soundings learned too."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Pilots, SoundingRound, Soundings
from trihybrid_torch.learning.inference import run_network
from trihybrid_torch.learning.network import Unfolded
from trihybrid_torch.learning.setup import Setup, channel_tensor
from trihybrid_torch.learning.site_estimator import SiteEstimator
from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.precoding.antennas import Antenna, Fixed, make_antenna
from trihybrid_torch.precoding.digital.starts import strongest_filters
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import filtered
from trihybrid_torch.precoding.tensors import TINY, energy, norm, plain_torch
from trihybrid_torch.tracers import is_traced

MOST_SOUNDINGS = 16
# A step of Adam changes a phase this much faster than a weight, and a pattern's score this much.
PHASE_PACE, PATTERN_PACE = 8.0, 0.1
# Channels of single user antennas from which `adapt` takes a site's statistics.
ADAPTING_CHANNELS = 400


class Sounded(NamedTuple):
    """What the pilots leave.

    Attributes:
        known: The estimated problem, with the patterns held.
        weights: Those patterns, [B, N, S].
        error_cost: What the errors of all estimates are worth in bit/s/Hz, [B]. Training adds it to
            the loss, since the rate says too little of estimates whose designs pass no gradient.
    """

    known: Problem
    weights: Tensor
    error_cost: Tensor


class LearnedSoundings(nn.Module):
    """The phases [T, N, R] and patterns [T, N, S] of soundings that are the same for all users."""

    def __init__(self, count: int, antennas: int, chains: int, states: int) -> None:
        super().__init__()
        self.phases = nn.Parameter(2 * math.pi / PHASE_PACE * torch.rand(count, antennas, chains))
        self.patterns = nn.Parameter(torch.randn(count, antennas, states))

    def forward(self, antenna: Antenna) -> Soundings:
        """Soundings that the phase shifters and this `antenna` can make."""
        angles = PHASE_PACE * self.phases
        combiners = torch.complex(angles.cos(), angles.sin()) / math.sqrt(angles.shape[1])
        return Soundings(combiners, antenna.trainable().nearest(PATTERN_PACE * self.patterns))

    @torch.no_grad()
    def adapt(self, antenna: Antenna, h: Tensor) -> None:
        """Point the soundings at where the channels `h` [X, N, S] come from."""
        h = (h / norm(h.flatten(1), -1).clamp_min(TINY)[:, None, None]).to(torch.complex64)
        common = antenna.first_weights(h[None])[0, 0]
        if antenna.discrete:  # States start with the odds of their strength, so that all compete.
            strength = (energy(h, 1) + TINY).log().mean(0)
            self.patterns.mul_(0.3).add_(3 * (strength - strength.max()))
        else:
            self.patterns.copy_(common / PATTERN_PACE)
        seen = h @ common.to(h)
        seen = seen / norm(seen, -1).clamp_min(TINY)[:, None]
        count, _, chains = self.phases.shape
        strongest = torch.linalg.eigh(seen.mH @ seen).eigenvectors[:, -(count + 1) * chains :]
        mixing = torch.randn(count, strongest.shape[1], chains, dtype=h.dtype, device=h.device)
        self.phases.copy_((strongest @ mixing).angle() / PHASE_PACE)


class PilotPrecoder(nn.Module):
    """Learned soundings, a learned estimator and an unfolded precoder, for one site and array.

    The station makes its learned soundings, estimates, and designs. It then holds that design's
    patterns. Each further sounding goes through the latest design's phases, and is followed by a
    new estimate and design. Gradients pass from the last precoder to the estimator and the learned
    soundings, but not through the earlier designs.

    Args:
        network: An unfolded precoder with a hybrid stage.
        antennas, states, chains: N, S and the number of RF chains.
        learned_soundings: How many soundings are learned. Half of those that fit serves well.
        waves, estimator_layers: The size of the `SiteEstimator`.
    """

    def __init__(
        self,
        network: Unfolded,
        antennas: int,
        states: int,
        chains: int,
        learned_soundings: int = 1,
        waves: int = 256,
        estimator_layers: int = 5,
    ) -> None:
        super().__init__()
        if not isinstance(network, Unfolded) or network.hybrid is None:
            raise InputError(
                "Learned pilots need an unfolded network with a hybrid stage: set hybrid_layers=12."
            )
        antennas = checks.whole_number("antennas", antennas, 1, 2**14)
        states = checks.whole_number("states", states, 1, 2**12)
        chains = checks.whole_number("chains", chains, 1, antennas)
        count = checks.whole_number("learned_soundings", learned_soundings, 1, MOST_SOUNDINGS)
        self.network, self.antenna = network, network.antenna
        self.soundings = LearnedSoundings(count, antennas, chains, states)
        self.estimator = SiteEstimator(antennas, states, waves, estimator_layers)

    @property
    def sizes(self) -> dict[str, int]:
        """The arguments that, with a `network`, make an untrained module of this shape."""
        count, antennas, chains = self.soundings.phases.shape
        return {
            "antennas": antennas,
            "states": self.soundings.patterns.shape[-1],
            "chains": chains,
            "learned_soundings": count,
            "waves": len(self.estimator.log_prior),
            "estimator_layers": len(self.estimator.layers),
        }

    def adapt(self, array: AntennaArray, h: Tensor) -> None:
        """Set the estimator's waves and the first soundings for a site. Call it before training.

        Args:
            array: The station, from `channels.antenna_array`.
            h: Channels of some hundred training users, [..., M, N(, S)].
        """
        antenna, shape = make_antenna(self.antenna), self.soundings.patterns.shape[1:]
        h = h if antenna.has_slices else h[..., None]
        if h.ndim < 3 or not h.shape[-2:] == (len(array.positions), len(array.pattern)) == shape:
            raise InputError(
                f"This module is for {shape[0]} antennas of {shape[1]} pattern(s), h is "
                f"{list(h.shape)}, and the array is {array}: give those that belong together."
            )
        rows = h[..., 0, :, :].reshape(-1, *shape)[:ADAPTING_CHANNELS].detach()
        rows = rows.to(self.soundings.phases.device)
        self.estimator.adapt(array, rows)
        self.soundings.adapt(antenna, rows)

    @plain_torch()
    def forward(self, h: Tensor, **settings: Any) -> dict[str, Tensor]:
        """Send pilots over the true channel `h`, and design from what is received.

        The noise comes from Torch's global random numbers.

        Args:
            h: [..., K, M, N(, S)], in the units of `solve`.
            settings: As for an unfolded network. `pilots` gives the symbols and the power.

        Returns:
            `f_digital`, `f_rf`, `f_bb` and any `weights`, as from an unfolded network.
        """
        if is_traced():
            raise InputError(
                "A PilotPrecoder simulates its pilots, so it cannot be traced. Trace its estimator "
                "and its network, each alone."
            )
        h = channel_tensor(h)
        setup = Setup.of(h, self.antenna, True, settings)
        known, weights, _ = self.sound(setup, h)
        digital, hybrid = self.network.design(known, setup.chains)
        return setup.precoders(h, digital._replace(weights=weights), hybrid)

    def sound(self, setup: Setup, h: Tensor) -> Sounded:
        """All soundings of `h`, under its `setup`. Only `_received` and the error's cost read h."""
        truth = setup.problem(h)
        gain, count = self._pilot_gain(setup, truth)
        learned = self.soundings(truth.antenna)
        made = Soundings(*(x.to(truth.h).expand(len(truth.h), -1, -1, -1) for x in learned))
        received = _received(truth, gain, made)
        waves = self.estimator(received, made) / gain[..., 0]
        with torch.no_grad():
            first = replace(truth, h=self.estimator.channel(waves))
            f, weights = run_network(self.network, first).precoder
        at_antennas = self.estimator.at_antennas(weights).mT[:, None]

        def known() -> Problem:
            return replace(truth, h=(waves @ at_antennas)[..., None], antenna=Fixed())

        estimates = [known()]
        for _ in range(count - len(learned.combiners)):
            with torch.no_grad():
                if len(estimates) > 1:
                    f = run_network(self.network, estimates[-1]).precoder.f
                assert self.network.hybrid is not None
                f_rf, _ = self.network.hybrid(estimates[-1], f, setup.chains)
            through = Soundings(f_rf[:, None], weights[:, None].to(f_rf))
            received = torch.cat([received, _received(truth, gain, through)], -2)
            made = Soundings(*(torch.cat(pair, 1) for pair in zip(made, through, strict=True)))
            waves = self.estimator(received, made) / gain[..., 0]
            estimates.append(known())
        actual = truth.frozen(weights)
        costs = torch.stack([_error_cost(actual, estimate) for estimate in estimates])
        return Sounded(estimates[-1], weights, costs.sum(0))

    def as_pilots(self, pilots: Pilots) -> Pilots:
        """`pilots` with this module's soundings and estimator, for any solver of `solve`."""
        return replace(pilots, estimator=self.estimator.estimate, sounding=self._next_soundings)

    def _next_soundings(self, now: SoundingRound) -> Soundings:
        if now.made:
            return now.design(now.estimate())
        hardware = now.front_end
        self._check_hardware(hardware.antennas, hardware.states, hardware.analog.chains, now.left)
        combiners, weights = self.soundings(hardware.antenna)
        if hardware.held_weights is not None:
            weights = hardware.held_weights.expand_as(weights)
        return hardware.nearest(combiners, weights)

    def _pilot_gain(self, setup: Setup, truth: Problem) -> tuple[Tensor, int]:
        """The factor [B, K, 1, 1, 1] from `truth` to noise of variance 1, and the soundings."""
        pilots = setup.system.knowledge.pilots
        if pilots is None:
            raise InputError('A PilotPrecoder needs pilots: give pilots={"symbols": 24}.')
        others = replace(pilots, estimator=Pilots.estimator, sounding=Pilots.sounding) != pilots
        if others or setup.system.knowledge.robust:
            raise InputError(
                "A PilotPrecoder has its own soundings and estimator: leave out pilots.sounding, "
                "pilots.estimator and robust."
            )
        _, users, ports, antennas, states = truth.h.shape
        count = pilots.soundings(users * ports)
        self._check_hardware(antennas, states, setup.chains, count)
        # The downlink's noise is in `truth` already, and the users' pilots meet the same.
        each = truth.h.real.new_ones(users)
        deviation = pilots.noise_variance(each, ports * each).sqrt()
        return 1 / (deviation * setup.amplitude()[:, :1])[..., None, None, None], count

    def _check_hardware(self, antennas: int, states: int, chains: int, soundings: int) -> None:
        sizes = self.sizes
        trained = sizes["antennas"], sizes["states"], sizes["chains"]
        if (antennas, states, chains) != trained:
            raise InputError(
                "These soundings were learned for {} antennas, {} pattern(s) and {} RF chains, and "
                "there are {}, {} and {}: set rf_chains, or train again for this array.".format(
                    *trained, antennas, states, chains
                )
            )
        if not sizes["learned_soundings"] <= soundings <= MOST_SOUNDINGS:
            raise InputError(
                f"pilots.symbols gives {soundings} soundings, and this module takes from "
                f"{sizes['learned_soundings']} to {MOST_SOUNDINGS}. A sounding takes a symbol for "
                "each antenna of the users."
            )


def _error_cost(actual: Problem, estimate: Problem) -> Tensor:
    """The rate [B] that the users would lose if all of each stream's error met it as noise."""
    channel = actual.h[..., 0]
    directions = strongest_filters(actual, channel.detach())
    leaks = energy(filtered(actual, directions, estimate.h[..., 0] - channel), -1)
    return actual.sum_rate((1 + leaks).log2() @ actual.ownership.T)


def _received(truth: Problem, gain: Tensor, soundings: Soundings) -> Tensor:
    """`estimation.receive_pilots` with unit noise, where each realisation has its own soundings."""
    at_antennas = gain * torch.einsum("bkmns,btns->bkmtn", truth.h, soundings.weights)
    noise = torch.randn(at_antennas.shape, dtype=at_antennas.dtype, device="cpu").to(gain.device)
    exists = (at_antennas != 0).any(-1, keepdim=True)
    return torch.einsum("bkmtn,btnr->bkmtr", at_antennas + exists * noise, soundings.combiners)
