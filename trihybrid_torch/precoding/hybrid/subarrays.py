"""The refined hybrid stage for subarrays: phases, F_BB and patterns, all chosen for rate.

A subarray sends one mixture of the streams on one beam. That is far from what a digital precoder
does, so the closest fit to it is only one of the starts of a `FeedSearch`.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.feeds import FeedSearch, Stretch, solve_digital
from trihybrid_torch.precoding.digital.local_search import local_search
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.hybrid.decomposition import fit_subarrays
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.tensors import unit_phase

# Beyond either, the loss to single phases that the search has rounded badly is negligible.
LOCAL_SEARCH_BITS, LOCAL_SEARCH_ANTENNAS = 4, 256
# An update at effort 1: the iterations in which subarrays move, and then those on F_BB alone.
FOLLOW = Stretch(iterations=12, share=1 / 4, momentum=0.3)
BASEBAND_ITERATIONS = 12


def search_subarrays(
    problem: Problem,
    digital: Precoder,
    amplitude: Tensor,
    analog: AnalogNetwork,
    effort: float,
    seed: int,
) -> tuple[Hybrid, Tensor]:
    """A feasible hybrid precoder in √mW and its patterns. `amplitude` [N] is √P_n."""
    antennas, bits = len(amplitude), analog.phase_bits
    blocks, level = _wiring(problem, amplitude, analog)
    search = FeedSearch(problem, blocks * level.T / amplitude[:, None], seed)

    f_rf, f_bb = fit_subarrays(digital.f * amplitude[:, None], replace(analog, phase_bits=None))
    f = problem.power.scaled(f_bb / level)
    best = search.explore(search.standing_at(unit_phase(f_rf.sum(-1)), digital.weights, f), effort)
    if bits is not None:
        best = search.explore(search.on_grid(best, bits), effort)
    _, f, phases, weights, *_ = (x[:, 0] for x in search.settle(best, effort))
    channel = problem.channel(weights)
    if bits is not None and bits <= LOCAL_SEARCH_BITS and antennas <= LOCAL_SEARCH_ANTENNAS:
        cells = (
            _single_steps(search, *cell, bits) for cell in zip(channel, phases, f, strict=True)
        )
        phases, f = map(torch.stack, zip(*cells, strict=True))
    feeds = search.feeds(channel * phases[:, None, None])
    start = Precoder(f, feeds.common_weights())
    f = solve_digital(feeds, seed, start, None, None, effort).precoder.f
    root = math.sqrt(antennas)
    return Hybrid(phases[..., None] * blocks / root, f * level * root), weights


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
        patterns: Whether the patterns may change. They do so only together with the phases.
        phases: Whether F_RF may change.

    Returns:
        A feasible hybrid precoder in √mW, and its patterns. What may not change is returned as it
        was given.
    """
    if problem.coupling is not None:
        fixed = problem.frozen(weights)
        hybrid, _ = follow_subarrays(
            fixed,
            previous,
            fixed.common_weights(),
            amplitude,
            analog,
            effort,
            seed,
            patterns=False,
            phases=phases,
        )
        return hybrid, weights
    blocks, level = _wiring(problem, amplitude, analog)
    root = math.sqrt(len(amplitude))
    search = FeedSearch(problem, blocks * level.T / amplitude[:, None], seed)
    search.phase_bits = analog.phase_bits
    f_rf, shifts = previous.f_rf, unit_phase(previous.f_rf.sum(-1))
    f = problem.power.scaled(previous.f_bb / (level * root))
    if phases:
        stretch = FOLLOW._replace(iterations=math.ceil(FOLLOW.iterations * effort))
        best = search.follow(search.standing_at(shifts, weights, f), stretch, patterns)
        f, shifts = best.f[:, 0], best.phases[:, 0]
        f_rf = shifts[..., None] * blocks / root
        if patterns:
            weights = best.weights[:, 0]
    feeds = search.feeds(problem.channel(weights) * shifts[:, None, None])
    start = Precoder(f, feeds.common_weights())
    iterations = math.ceil(BASEBAND_ITERATIONS * effort)
    f = solve_digital(feeds, seed, start, iterations, None, effort).precoder.f
    return Hybrid(f_rf, f * level * root), weights


def _wiring(problem: Problem, amplitude: Tensor, analog: AnalogNetwork) -> tuple[Tensor, Tensor]:
    """Which chain drives each antenna, [N, N_RF], and what each of a chain's antennas sends, in
    √mW, when the chain is at its normalised limit, [N_RF, 1]."""
    blocks = analog.connections(len(amplitude)).to(amplitude)
    alone = problem.power.peak(torch.eye(analog.chains).to(blocks)[..., None])
    return blocks, (alone / problem.power.peak((blocks.T / amplitude)[..., None]))[:, 0]


def _single_steps(
    search: FeedSearch, channel: Tensor, phases: Tensor, f: Tensor, bits: int
) -> tuple[Tensor, Tensor]:
    """One cell's phases and precoder after a local search, by one step of the grid either way."""
    steps = torch.exp(1j * math.tau / 2**bits * phases.real.new_tensor([0, 1, -1][: 2**bits]))
    return local_search(
        phases[:, None] * steps, lambda many: search.feeds(channel * many[:, None, None]), f
    )
