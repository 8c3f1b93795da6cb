"""Precoding under CSI error: the channel to design for, given an estimate and its error level.

The expected rate is at least the rate on the channel's conditional mean, with the error that is
left counted as noise. Nearly all of the gain lies in that mean. A channel is a few rays, and so of
low rank along the patterns and under shifts of a regular array, while the error is white. Whatever
does not rise above the spectrum of white noise is dropped; where no structure shows, all stays.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import fold, unfold

from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.tensors import energy, widened

# Sub-arrays have at most this many elements a side, which also caps the rays that are told apart.
WINDOW = 6
# Overlapping sub-arrays share their noise, which lifts its largest eigenvalue by about this much.
OVERLAP_MARGIN = 1.3
# Any channel has a few weak dimensions by chance. Only a rank below this share counts as structure.
MOST_KEPT = 0.3


def _signal_directions(x: Tensor, rows: Tensor, variance: Tensor) -> Tensor:
    """The right singular vectors of `x` [U, X, Y] that white noise in `rows` of its rows cannot
    explain (the Marchenko–Pastur edge), as columns [U, Y, R], filled up with zeros."""
    values, vectors = torch.linalg.eigh(widened(x.mH @ x))
    edge = variance * (rows.sqrt() + math.sqrt(x.shape[-1])).square()
    keep = values > edge[:, None]
    keep[:, -1] = True
    return (vectors * keep[:, None]).to(x.dtype)[..., -int(keep.sum(-1).max()) :]


def _rank(directions: Tensor) -> Tensor:
    return energy(directions, (-2, -1)).round()


def _shift_invariant(
    x: Tensor, shape: tuple[int, int], count: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """One Cadzow step on the `count` non-zero responses in `x` [U, X, N] of an array of this
    `shape`. Returns them, and the share of the dimensions that was kept."""
    short = min(shape[0] // 2 + 1, WINDOW)
    window = short, min(shape[1] // 2 + 1, WINDOW**2 // short)
    patches = unfold(x.reshape(-1, 1, *shape), window).mT
    hankel = patches.reshape(len(x), -1, patches.shape[-1])
    directions = _signal_directions(hankel, count * patches.shape[1], OVERLAP_MARGIN * variance)
    kept = (hankel @ directions @ directions.mH).reshape(patches.shape).mT
    overlaps = fold(torch.ones_like(kept[:1].real), shape, window)
    return (fold(kept, shape, window) / overlaps).reshape(x.shape), _rank(directions) / math.prod(
        window
    )


def _best_array_shape(x: Tensor, count: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """`_shift_invariant` for the shape of least risk (Mallows' Cp), since h does not tell it."""
    antennas = x.shape[-1]
    best, share = x, torch.ones_like(variance)
    least = 2 * variance * count * antennas
    for rows in (rows for rows in range(1, antennas // 2 + 1) if antennas % rows == 0):
        cleaned, kept = _shift_invariant(x, (rows, antennas // rows), count, variance)
        risk = energy(cleaned - x, (-2, -1)) + 2 * variance * count * antennas * kept
        better = (risk < least) & (kept <= MOST_KEPT)
        least = risk.where(better, least)
        best, share = cleaned.where(better[:, None, None], best), kept.where(better, share)
    return best, share


def denoised(problem: Problem, level: float | Tensor, amplitude: Tensor | None = None) -> Problem:
    """The problem whose rate bounds the expected one, if `problem` has the CSI error η = `level`.

    The level is one number, or each user's, [1 or B, K].
    `amplitude` [N] is √P_n where the antennas differ in power: the error is white without it.
    """
    ports, antennas, patterns = problem.h.shape[2:]
    amplitude = problem.h.real.new_ones(antennas) if amplitude is None else amplitude
    h = (problem.h / amplitude[:, None]).flatten(0, 1)
    if isinstance(level, Tensor):
        level = level[:, None].expand(len(problem.h), problem.subcarriers, -1).flatten()
    present = (h != 0).flatten(2).any(-1).sum(-1).clamp_min(1).to(amplitude)
    variance = energy(h, (1, 2, 3)) / (present * antennas * patterns) * level**2 / (1 + level**2)

    basis = _signal_directions(h.flatten(1, 2), present * antennas, variance)
    responses = (h @ basis[:, None]).mT.flatten(1, 2)
    responses, share = _best_array_shape(responses, present * _rank(basis), variance)
    h = responses.unflatten(1, (ports, -1)).mT @ basis.mH[:, None]

    radiated = energy(amplitude, 0) * energy(problem.common_weights(), -1).mean()
    noise = 1 + variance * share * _rank(basis) / patterns * radiated / problem.subcarriers
    h = h * amplitude[:, None] / noise.sqrt()[:, None, None, None]
    return replace(problem, h=h.reshape(problem.h.shape))
