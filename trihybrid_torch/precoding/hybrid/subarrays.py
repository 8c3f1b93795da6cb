"""The refined hybrid stage for subarrays: phases, F_BB and patterns, all chosen for rate.

A subarray sends one mixture of the streams on one beam. That is far from what a digital precoder
does, so the closest fit to it is only one of the starts of a search in a `FeedSpace`.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.fast import solve_digital
from trihybrid_torch.precoding.digital.feeds import FeedSpace
from trihybrid_torch.precoding.digital.local_search import local_search
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.hybrid.decomposition import fit_subarrays
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.search.driver import resume
from trihybrid_torch.precoding.search.schedules.feeds import following, generations, settling
from trihybrid_torch.precoding.tensors import unit_phase

# Beyond either, the loss to single phases that the search has rounded badly is negligible.
LOCAL_SEARCH_MAX_BITS = 4
LOCAL_SEARCH_MAX_ANTENNAS = 256
# At effort 1, an update ends with this many iterations on F_BB alone.
BASEBAND_ITERATIONS = 12


class _Wiring(NamedTuple):
    """The RF chains as feeds with a power limit of 1.

    Attributes:
        connections: 1 where a chain drives an antenna, else 0, [N, N_RF].
        chain_amplitude: What each antenna of a chain at its limit sends, in √mW, [N_RF, 1].
        feed_gains: The same in the units of a `Problem`, and 0 off the connections, [N, N_RF].
    """

    connections: Tensor
    chain_amplitude: Tensor
    feed_gains: Tensor

    @classmethod
    def of(cls, problem: Problem, amplitude: Tensor, analog: AnalogNetwork) -> Self:
        """For antennas whose limits are `amplitude` [N], in √mW."""
        connections = analog.connections(len(amplitude)).to(amplitude)
        # If one chain alone sends 1: its load on the feeds' limit, and on the antennas'.
        feed_load = problem.power.peak(torch.eye(analog.chains).to(connections)[..., None])
        antenna_load = problem.power.peak((connections.T / amplitude)[..., None])
        chain_amplitude = (feed_load / antenna_load)[:, 0]
        feed_gains = connections * chain_amplitude.T / amplitude[:, None]
        return cls(connections, chain_amplitude, feed_gains)

    def f_rf(self, phases: Tensor) -> Tensor:
        """F_RF [B, N, N_RF] for the antennas' `phases` [B, N]."""
        return phases[..., None] * self.connections / math.sqrt(len(self.connections))

    def f_bb(self, f: Tensor) -> Tensor:
        """F_BB in √mW for the feeds' precoder `f` [B, N_RF, D]."""
        return f * self.chain_amplitude * math.sqrt(len(self.connections))


def search_subarrays(
    problem: Problem,
    digital: Precoder,
    amplitude: Tensor,
    analog: AnalogNetwork,
    effort: float,
    seed: int,
) -> tuple[Hybrid, Tensor]:
    """The best hybrid precoder and patterns that the search finds.

    Args:
        problem: A batch without coupling.
        digital: Its digital precoder, whose closest fit is the first candidate.
        amplitude: √P_n, [N].
        analog: The subarrays.
        effort: Scales the work.
        seed: For the random candidates and the order of the subarrays.

    Returns:
        A feasible hybrid precoder in √mW, and its patterns [B, N, S].
    """
    chains, users, bits = analog.chains, len(problem.streams), analog.phase_bits
    wiring = _Wiring.of(problem, amplitude, analog)
    space = FeedSpace(problem, wiring.feed_gains, seed)
    fit = fit_subarrays(digital.f * amplitude[:, None], replace(analog, phase_bits=None))
    f = problem.power.scaled(fit.f_bb / wiring.chain_amplitude)
    standing = space.standing_at(unit_phase(fit.f_rf.sum(-1)), digital.weights, f)

    standing = resume(space, generations(chains, users, effort), standing)
    if bits is not None:
        standing = space.move_to_grid(standing, bits)
        standing = resume(space, generations(chains, users, effort, warm=True), standing)
    best = resume(space, [settling(chains, effort)], standing).best

    channel, phases, f = problem.channel(best.weights), best.phases, best.f
    coarse = bits is not None and bits <= LOCAL_SEARCH_MAX_BITS
    if coarse and len(amplitude) <= LOCAL_SEARCH_MAX_ANTENNAS:
        realisations = zip(channel, phases, f, strict=True)
        stepped = [_step_single_phases(space, *realisation) for realisation in realisations]
        phases, f = map(torch.stack, zip(*stepped, strict=True))
    f = _best_baseband(space.feed_problem(channel, phases), f, seed, None, effort)
    return Hybrid(wiring.f_rf(phases), wiring.f_bb(f)), best.weights


def follow_subarrays(
    problem: Problem,
    previous: Hybrid,
    weights: Tensor,
    amplitude: Tensor,
    analog: AnalogNetwork,
    effort: float,
    seed: int,
    *,
    patterns: bool,
    phases: bool,
) -> tuple[Hybrid, Tensor]:
    """A short update of the last slot's design, for a channel that has changed a little.

    Args:
        problem: The new channel.
        previous: The last hybrid precoder, in √mW.
        weights: Its patterns, [B, N, S].
        amplitude: √P_n, [N].
        analog: The subarrays.
        effort: Scales the number of iterations.
        seed: For the order of the subarrays, and the rounding of their phases.
        patterns: Whether the patterns may change. They do so only together with the phases, and
            never on a coupled array.
        phases: Whether F_RF may change.

    Returns:
        A feasible hybrid precoder in √mW, and its patterns. What may not change is returned as it
        was given.
    """
    given_weights = weights
    hold_patterns = not (patterns and phases) or problem.coupling is not None
    if hold_patterns:
        problem = problem.frozen(weights)
        weights = problem.common_weights()
    wiring = _Wiring.of(problem, amplitude, analog)
    space = FeedSpace(problem, wiring.feed_gains, seed, phase_bits=analog.phase_bits)
    f_rf, antenna_phases = previous.f_rf, unit_phase(previous.f_rf.sum(-1))
    f = problem.power.scaled(previous.f_bb / wiring.chain_amplitude)
    if phases:
        standing = space.standing_at(antenna_phases, weights, f)
        best = resume(space, [following(analog.chains, effort)], standing).best
        f, antenna_phases, weights = best.f, best.phases, best.weights
        f_rf = wiring.f_rf(antenna_phases)
    feeds = space.feed_problem(problem.channel(weights), antenna_phases)
    f = _best_baseband(feeds, f, seed, math.ceil(BASEBAND_ITERATIONS * effort), effort)
    return Hybrid(f_rf, wiring.f_bb(f)), given_weights if hold_patterns else weights


def _best_baseband(
    feeds: Problem, f: Tensor, seed: int, max_iterations: int | None, effort: float
) -> Tensor:
    """The precoder [B, N_RF, D] of the `feeds` that the digital stage reaches from `f`."""
    start = Precoder(f, feeds.common_weights())
    return solve_digital(feeds, seed, start, max_iterations, None, effort).precoder.f


def _step_single_phases(
    space: FeedSpace, channel: Tensor, phases: Tensor, f: Tensor
) -> tuple[Tensor, Tensor]:
    """One realisation's `phases` [N] and `f` after a local search, by one grid step either way."""
    assert space.phase_bits is not None
    levels = 2**space.phase_bits
    steps = [0, 1, -1] if levels > 2 else [0, 1]
    rotations = torch.exp(1j * math.tau / levels * phases.real.new_tensor(steps))
    options = phases[:, None] * rotations
    return local_search(options, lambda trials: space.feed_problem(channel, trials), f)
