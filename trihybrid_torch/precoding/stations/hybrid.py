"""Phase shifters for several stations, which have to keep the nulls toward their neighbours' users.

A station has fewer RF chains than there are streams to protect, so its F_BB cannot restore those
nulls. The phases have to. With C and the digital precoder F of an iteration, the objective falls as

    tr (F_RF F_BB − F)ᴴ C (F_RF F_BB − F)

C is steep toward every user and flat elsewhere, which makes gradient steps on the phases crawl. So
the phases are found by ADMM: a free F_RF minimises this exactly, in the eigenvectors of C and of
F_BB F_BBᴴ, and is drawn ever more strongly toward one that can be built.
`polishing` takes it from there.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.stations import iteration
from trihybrid_torch.precoding.stations.blocks import Blocks
from trihybrid_torch.precoding.stations.climbing import Candidates, Climber
from trihybrid_torch.precoding.stations.network import BlockDiagonal
from trihybrid_torch.precoding.stations.polishing import Spanned, closest_baseband, polished
from trihybrid_torch.precoding.tensors import TINY, energy, plain_torch, unit_phase, widened

# The rounds of the fit at effort 1, and the ADMM steps in each.
FIT_ROUNDS, STEPS_PER_ROUND = 10, 8
# The pull toward an F_RF that can be built, in the first and the last round, relative to C.
FIRST_PULL, LAST_PULL = 0.1, 10.0
# After each round, a price is multiplied by this power of its antenna's amplitude.
PRICE_STEP = 0.5
# A round of polishing at effort 1: the multiplications that it may take, and its evaluations.
WORK_PER_ROUND, FEWEST_EVALUATIONS, MOST_EVALUATIONS = 5e7, 20, 50


@plain_torch()
@torch.no_grad()
def split_stations(
    problem: Problem,
    f: Tensor,
    amplitude: Tensor,
    network: BlockDiagonal,
    effort: float,
    seed: int,
    *,
    f_rf: Tensor | None = None,
    moves_phases: bool = True,
    cost: Tensor | None = None,
) -> Hybrid:
    """A feasible hybrid precoder in √mW, with nearly the objective of a digital one.

    Args:
        problem: A batch of fixed antennas with a `cluster`.
        f: Its digital precoder, [B, N, C D].
        amplitude: √P_n, [N].
        f_rf: Phases to go on from, [B, N, N_RF].
        moves_phases: If false, those are kept.
        cost: As in `solve_stations`.
    """
    # L-BFGS needs gradients, which a tensor from a tracker's inference mode would refuse.
    blocks = Blocks(replace(problem, h=problem.h.clone()))
    climber = Climber.on(blocks, cost)
    first, exact = _first_split(blocks, f * amplitude[:, None], network, seed)
    if exact and f_rf is None:
        return first
    connected = network.connections(len(amplitude)).to(f.device)
    # Here F_RF makes the normalised precoder, so its entries have the modulus 1/√P_n.
    modulus = _chains_by_block(blocks, network, connected[None] / amplitude.double()[:, None])
    phases = _chains_by_block(blocks, network, widened(first.f_rf if f_rf is None else f_rf))

    state, channel = climber.priced_at(f)
    heard = iteration.uplink(blocks, channel, state.filters, state.priorities)
    rounds = math.ceil(FIT_ROUNDS * effort) if f_rf is None else 0
    start = _fitted(blocks, heard, state, modulus[0], unit_phase(phases[:, None]) * modulus, rounds)
    evaluations = math.ceil(effort * _affordable_evaluations(blocks))
    basis, best_f = polished(
        climber, state, channel, start, evaluations, moves_phases, network.phase_bits
    )
    return _in_full(blocks, network, basis[:, 0], best_f[:, 0], amplitude, f)


def _affordable_evaluations(blocks: Blocks) -> float:
    transmitters, antennas, users, streams = blocks.size
    work = blocks.h[0, ..., 0].numel() * users * streams + transmitters * antennas**2 * users
    return min(max(WORK_PER_ROUND / work, FEWEST_EVALUATIONS), MOST_EVALUATIONS)


def _fitted(
    blocks: Blocks,
    heard: iteration.Uplink,
    digital: Candidates,
    modulus: Tensor,
    basis: Tensor,
    rounds: int,
) -> Spanned:
    """The hybrid precoder that ADMM brings close to the `digital` one, from these phases."""
    prices, correction = digital.prices, torch.zeros_like(basis)
    covariance = heard.covariance(prices)
    wanted = covariance @ digital.best_f
    for index in range(rounds):
        pull = FIRST_PULL * (LAST_PULL / FIRST_PULL) ** (index / max(rounds - 1, 1))
        basis, correction = _moved(covariance, wanted, modulus, basis, correction, pull)
        f = basis.unsqueeze(2) @ closest_baseband(basis, covariance, wanted)
        # An antenna beyond its limit gets dearer, and the next round's phases spare it.
        overrun = blocks.pooled(blocks.amplitudes(f)).clamp(0.5, 2)
        prices = prices * overrun**PRICE_STEP
        covariance = heard.covariance(prices)
    return Spanned(basis, basis.unsqueeze(2) @ closest_baseband(basis, covariance, wanted))


def _moved(
    covariance: Tensor,
    wanted: Tensor,
    modulus: Tensor,
    basis: Tensor,
    correction: Tensor,
    pull: float,
) -> tuple[Tensor, Tensor]:
    """The steps of one round: the next F_RF, and ADMM's scaled dual variable, its `correction`."""
    steepness, directions = torch.linalg.eigh(covariance.mean(2))
    # The geometric mean over a station's real antennas. Those that it lacks come first.
    counted = (modulus > 0).any(-1).flip(-1)
    log_steepness = steepness.clamp_min(TINY).log() * counted
    typical = (log_steepness.sum(-1) / counted.sum(-1)).exp()[..., None, None]
    free = basis
    for _ in range(STEPS_PER_ROUND):
        f_bb = closest_baseband(free, covariance, wanted)
        usage, chains = torch.linalg.eigh((f_bb @ f_bb.mH).sum(2))
        weight = (pull * typical * usage.mean(-1, keepdim=True)[..., None]).clamp_min(TINY)
        slope = ((wanted - covariance @ (free.unsqueeze(2) @ f_bb)) @ f_bb.mH).sum(2)
        slope = slope + weight * (basis - correction - free)
        curvature = steepness[..., None] * usage.clamp_min(0)[..., None, :] + weight
        free = free + directions @ (directions.mH @ slope @ chains / curvature) @ chains.mH
        basis = unit_phase(free + correction) * modulus
        correction = correction + free - basis
    return basis, correction


def _first_split(
    blocks: Blocks, f: Tensor, network: BlockDiagonal, seed: int
) -> tuple[Hybrid, bool]:
    """Each station's first phases for its part of `f` in √mW, and whether all make that exactly."""
    problem = blocks.problem
    assert problem.cluster is not None
    allowed = problem.cluster.allowed(problem.streams).repeat(1, problem.subcarriers)
    parts, all_exact = [], True
    for station, (rows, _) in zip(network.stations, network.places, strict=True):
        columns = allowed[rows.start].nonzero()[:, 0].to(f.device)
        own = f[:, rows][..., columns]
        f_bb = f.new_zeros(len(f), station.chains, f.shape[-1])
        if not len(columns):
            parts.append(Hybrid(station.nearest(f.new_ones(*own.shape[:2], station.chains)), f_bb))
        elif exact := station.exact_split(own):
            parts.append(Hybrid(exact.f_rf, f_bb.index_copy(-1, columns, exact.f_bb)))
        else:
            strongest = energy(own, -2).argsort(dim=-1, descending=True)
            own = own.take_along_dim(strongest[:, None], -1)
            parts.append(Hybrid(station.first_phases(own, seed), f_bb))
            all_exact = False
    return network.joined(parts), all_exact


def _block_places(blocks: Blocks, network: BlockDiagonal) -> list[tuple[slice, slice]]:
    if blocks.size[0] > 1:
        return network.places
    return [(slice(0, sum(network.antennas)), slice(0, network.chains))]


def _chains_by_block(blocks: Blocks, network: BlockDiagonal, f_rf: Tensor) -> Tensor:
    """F_RF [B, N, N_RF] as blocks [B, T, A, R]."""
    parts = [f_rf[:, rows, columns] for rows, columns in _block_places(blocks, network)]
    antennas, chains = blocks.size[1], max(part.shape[-1] for part in parts)
    padded = [pad(x, (0, chains - x.shape[-1], 0, antennas - x.shape[-2])) for x in parts]
    return torch.stack(padded, 1)


def _in_full(
    blocks: Blocks,
    network: BlockDiagonal,
    basis: Tensor,
    f: Tensor,
    amplitude: Tensor,
    like: Tensor,
) -> Hybrid:
    """The blocks of F_RF [B, T, A, R], and of a precoder in its span, as a `Hybrid` in √mW."""
    spanning = basis.unsqueeze(1)
    f_bb = blocks.columns(torch.linalg.pinv(spanning) @ f)
    f_rf, rows_of_f_bb = like.new_zeros(len(like), len(amplitude), network.chains), []
    for block, (rows, columns) in enumerate(_block_places(blocks, network)):
        antennas, chains = rows.stop - rows.start, columns.stop - columns.start
        f_rf[:, rows, columns] = basis[:, block, :antennas, :chains].to(like)
        rows_of_f_bb.append(f_bb[:, block, :chains])
    f_bb = torch.cat(rows_of_f_bb, 1) * math.sqrt(len(amplitude))
    return Hybrid(network.nearest(f_rf), f_bb.to(like))
