"""A hybrid stage of a few layers, whose steps are trained on the hybrid rate.

The users keep the receive filters G and the target T that the digital precoder gives them. With
g = G H at ‖G‖ = 1 and prices λ that sum to 1, the weighted MSE of F = A B is

    ‖T − g F‖² + Σ_n λ_n ‖F[n, :]‖²

A layer solves for B, which restores the nulls that the last move of the phases broke. It then turns
all phases of A down their gradient, and raises the price of the antennas with the most power, since
the strongest one sets the final scale. Training sees the last layer. Without gradients, the layer
is returned whose MSE is least with the whole price on its strongest antenna.
"""

import math

import torch
from torch import Tensor, nn

from trihybrid_torch import checks
from trihybrid_torch.learning.parts import kernel_parts, stacked
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.duality import PRICE_FLOOR
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Hybrid
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import filtered, mmse_receivers
from trihybrid_torch.precoding.station_masks import StationMasks
from trihybrid_torch.precoding.tensors import TINY, energy, eye_like, norm, solved, widened

# Untrained: the phases' step and momentum, the penalty on an antenna's excess power, the prices'
# step, and what is added to a chain's curvature and to an antenna's, relative to their means.
FIRST_STEPS = (0.6, 0.5, 0.5, 0.3, 0.05, 0.3)
# A stream's second RF chain is worth this share of its first.
SECOND_CHAIN = 1 / 8
# Keeps B finite when two RF chains have the same phases.
RIDGE = 1e-5
# Of the steps' exponents and of a phase's turn, so that any parameters give a finite answer.
BOUND = 3.0


class UnfoldedHybrid(nn.Module):
    """From a digital precoder to a hybrid one, for any number of RF chains from D up.

    Args:
        layers: L, the number of steps.

    Attributes:
        steps: For each layer, the log of the factors on `FIRST_STEPS` as a linear function of four
            features, [L, 4, 6]: 1, the RF chains for each active stream, the mean rate, and how far
            F is from the unconstrained optimum.
    """

    def __init__(self, layers: int = 12) -> None:
        super().__init__()
        layers = checks.whole_number("layers", layers, 1, 64)
        self.steps = nn.Parameter(torch.zeros(layers, 4, len(FIRST_STEPS)))

    def forward(self, problem: Problem, f: Tensor, chains: int) -> Hybrid:
        """A hybrid precoder at the power limit.

        Args:
            problem: One of fixed antennas, as `Problem.frozen` gives.
            f: The normalised digital precoder, [B, N, D].
            chains: N_RF, the number of RF chains.

        Returns:
            F_RF [B, N, N_RF] and F_BB [B, N_RF, D].
        """
        usual = chains < 2 * f.shape[-1] and problem.station_masks is None
        if usual and (parts := kernel_parts(problem, f, self.steps)):
            from trihybrid_torch.kernels.unfolded_hybrid import run_hybrid

            batch, antennas, streams = f.shape
            made = Hybrid(f.new_empty(batch, antennas, chains), f.new_empty(batch, chains, streams))
            steps = self.steps.detach().double().numpy()
            constants = FIRST_STEPS, (SECOND_CHAIN, RIDGE, BOUND, PRICE_FLOOR)
            compiled.each(run_hybrid, (problem.h, f, *made), *parts[:3], steps, *constants)
            return made
        return self.unroll(problem, f, chains)

    def unroll(self, problem: Problem, f: Tensor, chains: int, best: bool | None = None) -> Hybrid:
        """`forward` in Torch, with its `problem`, `f` and `chains`.

        `best` asks for the layer of least MSE, or else the last. None is `best` without gradients.
        """
        stations = problem.station_masks
        splits_exactly = stations is None and chains >= 2 * f.shape[-1]
        if splits_exactly and (exact := AnalogNetwork(chains).exact_split(f)):
            return exact
        channel, antennas = problem.h[..., 0], f.shape[-2]
        receivers = mmse_receivers(problem, channel, f)
        size = norm(receivers.filters.flatten(1), -1).clamp_min(TINY)[:, None, None]
        gains = filtered(problem, receivers.filters / size, channel)
        target, rates = widened(receivers.target / size), receivers.stream_rates.detach()
        room = (chains / (1 + (1 - (-rates).exp2()).sum(-1))).log()
        level, first_steps = (rates.mean(-1) / 8).tanh() - 0.5, rates.new_tensor(FIRST_STEPS)

        def transmit(phases: Tensor, prices: Tensor) -> tuple[Tensor, Tensor]:
            """B, and T − g F."""
            seen = widened(gains @ phases)
            gram = seen.mH @ seen + widened(phases.mH @ (prices * phases)) / antennas
            matched = seen.mH @ target
            if stations is not None and stations.streams is not None:
                # A stream is on its own station's chains only, so each station solves alone.
                own = stations.of_chains(f)
                gram, matched = gram * (own.T @ own), matched * (own.T @ stations.streams)
            baseband = solved(gram + RIDGE * eye_like(gram), matched)
            return baseband.to(f.dtype), (target - seen @ baseband).to(f.dtype)

        # Here the phases have modulus 1, and the prices a mean of 1.
        if stations is None:
            phases = first_phases(f.detach(), chains)
        else:
            phases = _stations_first_phases(f.detach(), stations)
        prices = torch.ones_like(f.real[..., :1])
        turn = torch.zeros_like(phases.real)
        baseband, error = transmit(phases, prices)
        tried: list[tuple[Tensor, ...]] = [(phases, baseband, error)]
        for layer in self.steps.to(rates):
            # Where the phases cost nothing, gᴴ (T − g F) is Λ F.
            sent, wanted = phases @ baseband, gains.mH @ error
            power = problem.power.pooled(norm(sent, -1)).square()[..., None]
            mean = (prices * power).mean(1, keepdim=True).clamp_min(TINY)
            excess, pull = 2 * (power - mean) / (power + mean), antennas * wanted - prices * sent
            if stations is not None and stations.streams is not None:
                pull = pull * (stations.of_antennas(f).T @ stations.streams)
            misfit = ((energy(pull, -1)[..., None] / prices).mean(1, keepdim=True) / mean).detach()
            misfit = (misfit[:, 0, 0].clamp_max(1) + 1e-3).log() / 3 + 1
            exponents = stacked(torch.ones_like(room), room, level, misfit) @ layer
            steps = first_steps * exponents.clamp(-BOUND, BOUND).exp()
            step, momentum, penalty, price_step, idle, cheap = steps.T[..., None, None]

            pull = (pull - penalty * excess * sent) * ((1 + cheap) / (prices + cheap))
            curvature = energy(baseband, -1)[:, None]
            curvature = (curvature + idle * curvature.mean(-1, keepdim=True)).clamp_min(TINY)
            turn = momentum * turn + step * (pull @ baseband.mH * phases.conj()).imag / curvature
            turn = turn.clamp(-BOUND, BOUND)
            phases = phases * (1 + 1j * turn) * (1 + turn.square()).rsqrt()
            prices = prices * (price_step * excess).exp()
            prices = (prices / prices.mean(1, keepdim=True)).clamp_min(PRICE_FLOOR)
            baseband, error = transmit(phases, prices)
            tried.append((phases, baseband, error))
        if best or (best is None and not baseband.requires_grad):
            phases, baseband = _least_mse(problem, tried)
        f_rf = phases / math.sqrt(antennas)
        return Hybrid(f_rf, baseband / problem.power.peak(f_rf @ baseband).clamp_min(TINY))


def untrained_hybrid(problem: Problem, digital: Precoder, chains: int) -> Hybrid:
    """The hybrid precoder of a network that has no stage of its own."""
    stage = UnfoldedHybrid().requires_grad_(False)
    return stage.unroll(problem.frozen(digital.weights), digital.f, chains, best=True)


def _least_mse(problem: Problem, tried: list[tuple[Tensor, ...]]) -> tuple[Tensor, Tensor]:
    phases, baseband, error = (torch.stack(x, 1) for x in zip(*tried, strict=True))
    mse = energy(error, (-2, -1)) + problem.power.peak(phases @ baseband)[..., 0, 0].square()
    best = torch.arange(mse.shape[0], device=mse.device), mse.nan_to_num(torch.inf).argmin(-1)
    return phases[best], baseband[best]


def _stations_first_phases(f: Tensor, stations: StationMasks) -> Tensor:
    """Each station's `first_phases` on the diagonal. Chains beyond two a stream repeat others."""
    blocks, before = [], 0
    for rows, chains in zip(f.split(list(stations.antennas), -2), stations.chains, strict=True):
        own = first_phases(rows, chains).repeat(1, 1, chains)[..., :chains]
        blocks.append(nn.functional.pad(own, (before, sum(stations.chains) - before - chains)))
        before += chains
    return torch.cat(blocks, -2)


def first_phases(f: Tensor, chains: int) -> Tensor:
    """Entries [B, N, N_RF] of modulus 1. A strong stream gets two chains, which carry it exactly, a
    weaker one the phases of its column, and one that is switched off may get none."""
    energies, sizes = energy(f, -2), f.abs()
    worth = torch.cat([energies, SECOND_CHAIN * energies], -1)
    order = worth.argsort(descending=True, stable=True)
    split = order.argsort()[:, None, f.shape[-1] :] < chains
    spread = (sizes / sizes.amax(-2, keepdim=True).clamp_min(TINY)).clamp_max(1).acos() * split
    angles = torch.cat([f.angle() + spread, f.angle() - spread], -1)
    return (1j * angles.gather(-1, order[:, None, :chains].expand(-1, f.shape[-2], -1))).exp()
