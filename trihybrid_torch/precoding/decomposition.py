"""F ≈ F_RF F_BB by distance alone: the paper's hybrid step, and the exact split."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.phase_grid import quantized
from trihybrid_torch.precoding.tensors import (
    TINY,
    choose,
    complex_normal,
    energy,
    eye_like,
    peak_amplitude,
    rescale,
    widened,
)


class Hybrid(NamedTuple):
    """`f_rf` [B, N, N_RF] with |entry|² = 1/N, and `f_bb` [B, N_RF, D]."""

    f_rf: Tensor
    f_bb: Tensor


def phase_shifters(direction: Tensor, otherwise: Tensor) -> Tensor:
    """Entries [B, N, X] of modulus 1/√N with the phases of `direction`, where it has any."""
    modulus = direction.shape[1] ** -0.5
    return rescale(direction[..., None], modulus, otherwise[..., None])[..., 0]


def _ridge(f: Tensor) -> float:
    """Just enough to keep F_BB finite when two RF chains have the same phases."""
    return 1e-10 if f.dtype == torch.complex128 else 1e-5


def least_squares_baseband(f: Tensor, f_rf: Tensor) -> Tensor:
    """The F_BB that brings F_RF F_BB closest to `f`."""
    wide = widened(f_rf)
    gram = wide.mH @ wide
    return torch.linalg.solve(gram + _ridge(f) * eye_like(gram), wide.mH @ widened(f)).to(f.dtype)


def first_phases(f: Tensor, rf_chains: int, seed: int) -> Tensor:
    """The phases of `f` on the first chains, and random ones on the others."""
    random = complex_normal((f.shape[1], rf_chains), seed, f).sgn() / math.sqrt(f.shape[1])
    random = random.expand(len(f), -1, -1)
    shared = min(rf_chains, f.shape[-1])
    own = phase_shifters(f[..., :shared], random[..., :shared])
    return torch.cat([own, random[..., shared:]], -1)


def fit_hybrid(f: Tensor, f_rf: Tensor, max_iterations: int, tolerance: float) -> Hybrid:
    """Reduce ‖F − F_RF F_BB‖² from the given phases, with no power limit.

    Alternates the least-squares F_BB with the exact best phases of one chain after another, until
    an iteration gains no more than `tolerance` × ‖F‖².
    """
    if compiled.applies(f, f_rf):
        from trihybrid_torch.kernels import decomposition

        fit = Hybrid(compiled.scratch(f_rf), f.new_empty(len(f), f_rf.shape[-1], f.shape[-1]))
        settings = _ridge(f), max_iterations, float(tolerance)
        compiled.each(decomposition.fit_hybrid, (f, *fit), *settings)
        return fit
    f_bb = least_squares_baseband(f, f_rf)
    error = energy(f - f_rf @ f_bb, (-2, -1))
    running = torch.ones_like(error, dtype=torch.bool)
    for _ in range(max_iterations):
        chains = list(f_rf.split(1, -1))
        residual = f - f_rf @ f_bb
        for r, row in enumerate(f_bb.split(1, -2)):
            residual = residual + chains[r] * row
            chains[r] = phase_shifters(residual @ row.mH, chains[r])
            residual = residual - chains[r] * row
        f_rf = choose(running, torch.cat(chains, -1), f_rf)
        f_bb = least_squares_baseband(f, f_rf)
        previous, error = error, energy(f - f_rf @ f_bb, (-2, -1))
        running = running & (previous - error > tolerance * energy(f, (-2, -1)))
        if not running.any():
            break
    return Hybrid(f_rf, f_bb)


def within_power(hybrid: Hybrid, amplitude: Tensor) -> Hybrid:
    """Scale F_BB down until no row of F_RF F_BB exceeds its `amplitude` limit, [N]."""
    excess = peak_amplitude(hybrid.f_rf @ hybrid.f_bb / amplitude[:, None])
    return Hybrid(hybrid.f_rf, hybrid.f_bb / excess.clamp_min(1))


def paper_hybrid(
    f: Tensor, amplitude: Tensor, rf_chains: int, phase_bits: int | None, seed: int
) -> Hybrid:
    """The paper's Section IV-C: fit at the same total power, then scale into the limits.

    The paper has continuous phases. With `phase_bits` they are rounded after the fit.
    """
    f_rf, f_bb = fit_hybrid(f, first_phases(f, rf_chains, seed), 2000, 1e-6)
    if phase_bits is not None:
        f_rf = quantized(f_rf, phase_bits)
        f_bb = least_squares_baseband(f, f_rf)
    share = energy(f, (-2, -1)).clamp_min(TINY) / energy(f_rf @ f_bb, (-2, -1)).clamp_min(TINY)
    return within_power(Hybrid(f_rf, f_bb * share.sqrt()[:, None, None]), amplitude)


def exact_hybrid(f: Tensor, rf_chains: int) -> Hybrid:
    """F = F_RF F_BB for N_RF ≥ 2D: any entry up to 2c is the sum of two of modulus c."""
    batch, antennas, streams = f.shape
    peak = f.abs().amax(-2, keepdim=True).clamp_min(TINY)
    spread = (f.abs() / peak).clamp_max(1).acos()
    idle = spread.new_zeros(batch, antennas, rf_chains - 2 * streams)
    phases = torch.cat([f.angle() + spread, f.angle() - spread, idle], -1)
    half = torch.diag_embed(peak[:, 0] * math.sqrt(antennas) / 2).to(f.dtype)
    f_bb = torch.cat([half, half, f.new_zeros(batch, rf_chains - 2 * streams, streams)], -2)
    return Hybrid(torch.exp(1j * phases) / math.sqrt(antennas), f_bb)
