"""The solvers by name: each turns a problem into a `Design`, which is then scored on the truth."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.precoding.bound import capacity_bound
from trihybrid_torch.precoding.decomposition import (
    Hybrid,
    exact_hybrid,
    paper_hybrid,
    within_power,
)
from trihybrid_torch.precoding.fast import solve_fast
from trihybrid_torch.precoding.paper import solve_paper
from trihybrid_torch.precoding.phase_grid import quantized
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import mmse_receivers, per_subcarrier
from trihybrid_torch.precoding.refinement import refine_hybrid
from trihybrid_torch.precoding.robust import denoised
from trihybrid_torch.precoding.settings import Settings
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.precoding.tensors import peak_amplitude
from trihybrid_torch.precoding.zero_forcing import solve_zero_forcing


class Design(NamedTuple):
    """A solver's whole answer for a batch: an `Outcome` and a `Hybrid` in √mW, laid flat."""

    f: Tensor
    weights: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    f_rf: Tensor
    f_bb: Tensor

    @classmethod
    def of(cls, digital: Outcome, hybrid: Hybrid) -> Self:
        """The design of these two stages."""
        return cls(
            *digital.precoder, digital.history, digital.iterations, digital.converged, *hybrid
        )

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """One design for the parts of a batch."""
        longest = max(part.history.shape[-1] for part in parts)
        parts = [
            part._replace(
                history=pad(part.history, (0, longest - part.history.shape[-1]), value=torch.nan)
            )
            for part in parts
        ]
        return cls(*map(torch.cat, zip(*parts, strict=True)))


def _with_paper_hybrid(digital: Outcome, settings: Settings) -> Design:
    f = digital.precoder.f * settings.amplitude[:, None]
    chains, bits = settings.rf_chains, settings.phase_bits
    return Design.of(digital, paper_hybrid(f, settings.amplitude, chains, bits, settings.seed))


def _paper(problem: Problem, settings: Settings, start: Precoder | None) -> Design:
    stop = settings.max_iterations, settings.tolerance
    return _with_paper_hybrid(solve_paper(problem, settings.seed, start, *stop), settings)


def _zero_forcing(problem: Problem, settings: Settings, start: Precoder | None) -> Design:
    weights = start.weights if start else problem.common_weights()
    return _with_paper_hybrid(solve_zero_forcing(problem, weights), settings)


def _expected(problem: Problem, settings: Settings) -> Problem:
    level = settings.error_level
    return denoised(problem, level, settings.amplitude) if level else problem


@torch.no_grad()
def _fast(problem: Problem, settings: Settings, start: Precoder | None) -> Design:
    problem = _expected(problem, settings)
    working = problem.in_working_precision()
    stop = settings.max_iterations, settings.tolerance
    begin = start and start.to(working.h)
    digital = solve_fast(working, settings.seed, begin, *stop, settings.effort)
    return _with_refined_hybrid(problem, working, digital, settings, settings.effort)


def _with_refined_hybrid(
    problem: Problem, working: Problem, digital: Outcome, settings: Settings, effort: float
) -> Design:
    """Add the hybrid stage to an outcome of the `working` problem, and restore the precision."""
    amplitude, chains, bits = settings.amplitude, settings.rf_chains, settings.phase_bits
    f, weights = digital.precoder.to(problem.h)
    precoder = Precoder(f / peak_amplitude(f).clamp_min(1), problem.antenna.exact(weights))
    if bits is None and chains >= 2 * f.shape[-1]:
        hybrid = exact_hybrid(precoder.f * amplitude[:, None], chains)
    else:
        limit = amplitude.to(working.h.real.dtype)
        hybrid = refine_hybrid(
            working, digital.precoder, limit, chains, bits, effort, settings.seed
        )
        f_rf = hybrid.f_rf.to(f).sgn() / math.sqrt(len(amplitude))
        hybrid = Hybrid(f_rf if bits is None else quantized(f_rf, bits), hybrid.f_bb.to(f))
    hybrid = within_power(hybrid, amplitude)
    if settings.max_iterations is None:
        # A hybrid precoder is a digital one too, and at high SNR it can be the better one.
        refined = Precoder(hybrid.f_rf @ hybrid.f_bb / amplitude[:, None], precoder.weights)
        channel = problem.channel(precoder.weights)[:, None]
        rates = mmse_receivers(problem, channel, torch.stack([refined.f, precoder.f], 1)).rate
        precoder = refined.where(rates[:, 0] > rates[:, 1], precoder)
    return Design.of(
        digital._replace(precoder=precoder, history=digital.history.to(weights)), hybrid
    )


def _unfolded(problem: Problem, settings: Settings, start: Precoder | None) -> Design:
    from trihybrid_torch.learning.inference import solve_unfolded

    problem = _expected(problem, settings)
    working = problem.in_working_precision()
    begin = start and start.to(working.h)
    digital = solve_unfolded(working, settings.checkpoint, begin, settings.error_level)
    # The first fit takes no notice of the limits, so it is a good start only if they are alike.
    alike = settings.amplitude.max() < 2 * settings.amplitude.min()
    effort = settings.effort / 10 if alike else settings.effort
    return _with_refined_hybrid(problem, working, digital, settings, effort)


SOLVERS: dict[str, Callable[[Problem, Settings, Precoder | None], Design]] = {
    "fast": _fast,
    "paper": _paper,
    "zf": _zero_forcing,
    "unfolded": _unfolded,
}


class Score(NamedTuple):
    """A design's rates on the true channel, with the fields of the same names in `Solution`."""

    rate: Tensor
    rate_digital: Tensor
    user_rates: Tensor
    user_rates_digital: Tensor
    upper_bound: Tensor | None


def score(truth: Problem, design: Design, settings: Settings, bounded: bool) -> Score:
    """What the users really get."""
    channel = truth.channel(design.weights)
    digital = mmse_receivers(truth, channel, design.f)
    hybrid = mmse_receivers(truth, channel, design.f_rf @ design.f_bb / settings.amplitude[:, None])
    bound = capacity_bound(truth) if bounded else None
    return Score(hybrid.rate, digital.rate, hybrid.user_rates, digital.user_rates, bound)


def assemble(
    truth: Problem,
    parts: list[tuple[Design, Score]],
    settings: Settings,
    batch: tuple[int, ...],
    wideband: bool,
    began: float,
) -> Solution:
    """The parts of a batch as one solution, in the user's units and batch shape."""

    def shaped(x: Tensor) -> Tensor:
        return x.reshape((*batch, *x.shape[1:]))

    def precoder(f: Tensor) -> Tensor:
        return shaped(per_subcarrier(truth, f) if wideband else f)

    design = Design.joined([design for design, _ in parts])
    columns = zip(Score._fields, zip(*(scored for _, scored in parts), strict=True), strict=True)
    rates: dict[str, Any] = {
        name: None if column[0] is None else shaped(torch.cat(column)) for name, column in columns
    }
    weights = None if isinstance(truth.antenna, Fixed) else shaped(design.weights)
    return Solution(
        f_digital=precoder(design.f * settings.amplitude[:, None]),
        f_rf=shaped(design.f_rf),
        f_bb=precoder(design.f_bb),
        weights=weights,
        weights_digital=weights,
        history=shaped(design.history),
        iterations=shaped(design.iterations),
        converged=shaped(design.converged),
        seconds=time.perf_counter() - began,
        **rates,
    )
