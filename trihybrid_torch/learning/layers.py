"""One classical iteration each, as a module. Untrained, a layer is exactly that iteration."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.compiled_sweep import swept
from trihybrid_torch.learning.parts import MLP, STREAM_FEATURES, stream_features, sweep_features
from trihybrid_torch.precoding.digital.duality import (
    STEP_BOUND,
    DualState,
    Steps,
    Transmission,
    iterate,
)
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.hybrid.decomposition import fit_hybrid
from trihybrid_torch.precoding.power import POWER_LIMITS, PowerLimit
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import filtered, mmse_receivers
from trihybrid_torch.precoding.tensors import TINY


class DualLayer(nn.Module):
    """`precoding.digital.duality.iterate`, with learned steps.

    Args:
        hidden: The width of the standard `steps`.
        steps, score: Modules of your own for these attributes.

    Attributes:
        steps: Maps `stream_features` [B, D, 13] to three numbers for each stream, [B, D, 3]: the
            log of a gain on its receive filter, how far the filter overshoots its MMSE update, and
            the log of its emphasis when antennas choose their patterns.
        score: For Model I, maps each state's value to each emphasised stream, complex
            [B, n, D, S], to scores [B, n, S]. None takes the log of the energy.
        price_step: How far an antenna's price overshoots.
        pattern_step: How far Model II's coefficients overshoot, before they return to the sphere.
    """

    def __init__(
        self, hidden: int = 24, steps: nn.Module | None = None, score: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.steps = MLP(STREAM_FEATURES, hidden, 3, STEP_BOUND) if steps is None else steps
        self.score = score
        self.price_step = nn.Parameter(torch.zeros(()))
        self.pattern_step = nn.Parameter(torch.zeros(()))

    def forward(
        self, problem: Problem, state: DualState, channel: Tensor, turn: Tensor
    ) -> tuple[DualState, Tensor, Precoder]:
        """One iteration.

        Args:
            problem: The normalised channel [B, K, M, N, S], with its users, antenna and limits.
            state: The filters, prices and pattern weights so far.
            channel: That of `state.weights`, [B, K, M, N].
            turn: The indices of the antennas that choose their pattern anew.

        Returns:
            The next state and its channel, and the feasible precoder for the present patterns.
        """

        def streams(sent: Transmission, filters: Tensor) -> Tensor:
            return self.steps(stream_features(problem, sent, filters))

        problem = replace(problem, antenna=problem.antenna.trainable(self.score))
        steps = Steps(streams, self.price_step, self.pattern_step)
        return iterate(problem, state, channel, turn, steps)[:3]


class SweepLayer(nn.Module):
    """One iteration of the paper's Algorithm 1 or 2, with learned steps.

    Attributes:
        steps: If given, maps `sweep_features` [B, D, 14] to four numbers for each stream,
            [B, D, 4]. The first scales its weight in the cost, and so in the states' scores. The
            next two set by how much the sweep is to raise its signal, which in the paper is by its
            MSE. The last scales its column of the precoder before the sweep.
        row_step: How far the precoder overshoots, before its rows return into the power limit.
        pattern_step: As in `DualLayer`.
    """

    def __init__(self, steps: nn.Module | None = None) -> None:
        super().__init__()
        self.steps = steps
        self.row_step = nn.Parameter(torch.zeros(()))
        self.pattern_step = nn.Parameter(torch.zeros(()))

    def forward(self, problem: Problem, precoder: Precoder) -> Precoder:
        """The next feasible precoder after `precoder`, for the normalised `problem`."""
        if problem.station_masks is not None:
            raise InputError("The paper's sweep is for one station: use model.iteration=fast.")
        problem = replace(problem, antenna=problem.antenna.trainable())
        (f, weights), channel = precoder, problem.channel(precoder.weights)
        receivers = mmse_receivers(problem, channel, f)
        gains = filtered(problem, receivers.filters, channel)
        if self.steps is not None:
            steps = self.steps(sweep_features(problem, f, receivers, gains))
            weight, exponent, reach, column = steps.split(1, -1)
            weight, column = weight.exp(), (column.mT / 4).exp()
            log_mse = -math.log(2) * receivers.stream_rates[..., None]
            aim = 1 - log_mse.exp() + (reach + log_mse * (1 - exponent / 2)).exp()
            receivers = receivers._replace(
                filters=weight * receivers.filters, target=weight * aim * receivers.target * column
            )
            f, gains = f * column, weight * gains
        f, weights = swept(problem, Precoder(f, weights), receivers, gains, self.pattern_step)
        return Precoder(problem.power.projected(f + self.row_step * (f - precoder.f)), weights)


class HybridLayer(nn.Module):
    """The paper's F ≈ F_RF F_BB, unrolled so that gradients pass through it.

    Args:
        spare_chains: The RF chains beyond one for each stream.
        iterations: Those of the fit.
    """

    def __init__(self, spare_chains: int = 3, iterations: int = 4) -> None:
        super().__init__()
        self.spare_chains, self.iterations = spare_chains, iterations

    def forward(self, f: Tensor, power: PowerLimit = POWER_LIMITS["antenna"]) -> Hybrid:
        """A fit to the normalised `f` [B, N, D] on D + `spare_chains` RF chains, at the limit
        `power`.

        Returns:
            F_RF [B, N, N_RF] and F_BB [B, N_RF, D].
        """
        phases = AnalogNetwork(f.shape[-1] + self.spare_chains).first_phases(f, seed=0)
        f_rf, f_bb = fit_hybrid(f, phases, self.iterations, tolerance=0)
        return Hybrid(f_rf, f_bb / power.peak(f_rf @ f_bb).clamp_min(TINY))
