"""One classical iteration each, as a module. Untrained, a layer is exactly that iteration."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from trihybrid_torch.learning.parts import STREAM_FEATURES, Perceptron, select, stream_features
from trihybrid_torch.precoding.antennas import Antenna, States, best_rows, combine
from trihybrid_torch.precoding.decomposition import Hybrid, first_phases, fit_hybrid
from trihybrid_torch.precoding.duality import DualState, feasible, pattern_values, transmit
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import evaluate, mmse_receivers
from trihybrid_torch.precoding.tensors import TINY, energy, norm, peak_amplitude
from trihybrid_torch.precoding.wmmse import sweep

STEP_BOUND = 2.0


class DualLayer(nn.Module):
    """`precoding.duality.iterate`, with learned steps.

    Attributes:
        steps: Maps `stream_features` [B, D, 13] to three numbers for each stream, [B, D, 3]: the
            log of a gain on its receive filter, how far the filter overshoots its MMSE update, and
            the log of its emphasis when antennas choose their patterns.
        score: For Model I, maps what each state is worth to each emphasised stream, complex
            [B, n, D, S], to scores [B, n, S]. None takes the log of the energy.
        price_step: How far an antenna's price overshoots.
        pattern_step: How far Model II's coefficients overshoot, before they return to the sphere.
    """

    def __init__(
        self, hidden: int = 24, steps: nn.Module | None = None, score: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.steps = Perceptron(STREAM_FEATURES, hidden, 3, STEP_BOUND) if steps is None else steps
        self.score = score
        self.price_step = nn.Parameter(torch.zeros(()))
        self.pattern_step = nn.Parameter(torch.zeros(()))

    def forward(
        self, problem: Problem, state: DualState, channel: Tensor, turn: Tensor
    ) -> tuple[DualState, Tensor, Precoder]:
        """The next state and its channel, and the feasible precoder for the present patterns.

        `channel` [B, K, M, N] is that of `state.weights`. The antennas in `turn` choose anew.
        """
        sent = transmit(problem, channel, state.filters, state.prices)
        precoder = Precoder(feasible(sent.f), state.weights)
        filters = mmse_receivers(problem, channel, precoder.f).filters
        filters = filters / norm(filters.flatten(-2), -1).clamp_min(TINY)[:, None, None]
        gain, overshoot, emphasis = self.steps(stream_features(problem, sent, filters)).split(1, -1)
        filters = gain.exp() * (filters + overshoot * (filters - sent.filters))

        worth, weights = sent.worth, state.weights
        if len(turn) and weights.shape[-1] > 1:
            values = pattern_values(problem, sent, turn)
            emphasised = values * emphasis.exp()[:, None]
            chosen = self._choose(problem.antenna, emphasised, weights[:, turn])
            worth = worth.index_copy(1, turn, norm(combine(values, chosen)[..., 0], -1))
            weights = weights.index_copy(1, turn, chosen)
            columns = replace(problem, h=problem.h[..., turn, :]).channel(chosen)
            channel = channel.index_copy(-1, turn, columns)
        power = energy(sent.f, -1)
        prices = worth * (self.price_step * (power - 1) / (power + 1)).exp()
        return DualState(filters, prices, weights), channel, precoder

    def _choose(self, antenna: Antenna, values: Tensor, weights: Tensor) -> Tensor:
        if not isinstance(antenna, States):
            return _overshoot(antenna, antenna.respond(values, weights), weights, self.pattern_step)
        if self.score is None:
            return select((energy(values, -2) + TINY).log())
        return select(self.score(values))


class SweepLayer(nn.Module):
    """One iteration of the paper's Algorithm 1 or 2, `precoding.wmmse.sweep`, with learned steps.

    Attributes:
        row_step: How far the precoder overshoots, before its rows return into the power limit.
        pattern_step: As in `DualLayer`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.row_step = nn.Parameter(torch.zeros(()))
        self.pattern_step = nn.Parameter(torch.zeros(()))

    def forward(self, problem: Problem, precoder: Precoder) -> Precoder:
        """The next feasible precoder."""
        step = partial(self._step, problem.antenna)
        (f, weights), _ = sweep(problem, precoder, evaluate(problem, precoder), step)
        f = f + self.row_step * (f - precoder.f)
        return Precoder(f / norm(f, -1).clamp_min(1)[..., None], weights)

    def _step(
        self, antenna: Antenna, gains: Tensor, residual: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        if isinstance(antenna, States):
            rows, cost = best_rows(gains, residual)
            chosen = select((TINY - cost).log())
            return (chosen[..., None] * rows).sum(-2), chosen
        row, chosen = antenna.step(gains, residual, weights)
        return row, _overshoot(antenna, chosen, weights, self.pattern_step)


class HybridLayer(nn.Module):
    """The paper's F ≈ F_RF F_BB, unrolled so that gradients pass through it."""

    def __init__(self, spare_chains: int = 3, iterations: int = 4) -> None:
        super().__init__()
        self.spare_chains, self.iterations = spare_chains, iterations

    def forward(self, f: Tensor) -> Hybrid:
        """A fit to `f` [B, N, D] on D + `spare_chains` RF chains, at the power limit."""
        phases = first_phases(f, f.shape[-1] + self.spare_chains, seed=0)
        f_rf, f_bb = fit_hybrid(f, phases, self.iterations, tolerance=0)
        return Hybrid(f_rf, f_bb / peak_amplitude(f_rf @ f_bb).clamp_min(TINY))


def _overshoot(antenna: Antenna, new: Tensor, old: Tensor, step: Tensor) -> Tensor:
    return antenna.nearest(new + step * (new - old))
