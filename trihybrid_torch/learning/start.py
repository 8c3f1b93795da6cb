"""What comes before the layers: how far to trust the channel, and where to begin."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from trihybrid_torch.learning.parts import (
    MLP,
    kernel_parts,
    log_share,
    overlaps,
    priorities,
    stacked,
)
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.duality import DualState
from trihybrid_torch.precoding.digital.starts import strongest_filters
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import filtered
from trihybrid_torch.precoding.tensors import TINY, energy, eye_like, norm, solved, widened
from trihybrid_torch.tracers import constant_when_compiled, is_traced, plain

TWIN_OVERLAP = 0.99


def antenna_order(problem: Problem) -> Tensor:
    """A fixed shuffle of the antennas, [N]: a regular subset of an array has grating lobes."""
    antennas = plain(problem.h.shape[-2])
    if is_traced():
        return torch.tensor(_listed_order(antennas), device=problem.h.device)
    return torch.from_numpy(_shuffle(antennas)[0]).to(problem.h.device)


@constant_when_compiled
def _listed_order(antennas: int) -> tuple[int, ...]:
    return tuple(_shuffle(antennas)[0].tolist())


@lru_cache(maxsize=16)
def _shuffle(antennas: int) -> tuple[np.ndarray, np.ndarray]:
    """The order, and each antenna's place in it.

    It is `torch.randperm` with the seed 0, on which the shipped models were trained. It is worked
    out in NumPy, since a tracer would record Torch's as a new random draw.
    """
    draws = np.random.RandomState(0).randint(2**32, size=antennas, dtype=np.uint32)
    order = np.arange(antennas)
    for place, draw in enumerate(draws.tolist()):
        other = place + draw % (antennas - place)
        order[[place, other]] = order[[other, place]]
    return order, order.argsort()


class LearnedStart(nn.Module):
    """Each antenna's first pattern, and each stream's first filter.

    The antennas are dealt out among the users, and each leans toward its own. Untrained, all take
    `Problem.common_weights` and the users take their strongest directions, as in `solver=fast`.

    Args:
        hidden: The width of its two small networks.
        twin_overlap: Of two users whose strongest directions overlap by more than this, the weaker
            takes the directions that the stronger leaves. At 1 none does.
    """

    def __init__(self, hidden: int = 24, twin_overlap: float = TWIN_OVERLAP) -> None:
        super().__init__()
        self.twin_overlap = twin_overlap
        self.patterns = MLP(3, hidden, 2, bound=4)
        self.streams = MLP(6, hidden, 1, bound=4)

    def forward(self, problem: Problem) -> DualState:
        """The state that enters the first layer, for the normalised `problem`."""
        standard = type(self.patterns) is type(self.streams) is MLP and not torch.is_grad_enabled()
        if standard and (parts := kernel_parts(problem)):
            return self._compiled(problem, parts)
        h = problem.h.detach().resolve_conj().flatten(2, 3)
        by_user = problem.antenna.trainable().first_weights(h, self._preferences)
        weights = by_user[:, antenna_order(problem).argsort() % len(problem.streams)]
        with torch.no_grad():
            channel = problem.channel(weights)
            filters = _first_filters(problem, channel, self.twin_overlap)
            features = _stream_features(problem, channel, filters)
        return DualState.at(filters * self.streams(features).exp(), weights)

    def _compiled(self, problem: Problem, parts: compiled.Parts) -> DualState:
        from trihybrid_torch.kernels.unfolded_start import learned_start

        batch, _, ports, antennas, count = problem.h.shape
        filters = problem.h.new_empty(batch, sum(problem.streams), ports)
        weights = problem.h.real.new_empty(batch, antennas, count)
        compiled.each(
            learned_start,
            (problem.h, filters, weights),
            *parts[:2],
            float(getattr(problem.antenna, "rho", 0)),
            _shuffle(antennas)[1],
            float(self.twin_overlap),
            self.patterns.arrays(),
            self.streams.arrays(),
        )
        return DualState.at(filters, weights)

    def _preferences(self, fit: Tensor, energies: Tensor) -> Tensor:
        """A user's say in all antennas' patterns, and in its own antennas', [B, K, X, 2]."""
        snr = energies.log1p() / 8
        return self.patterns(stacked(fit, snr, 2 * (snr - snr.mean(1, keepdim=True))))


def _first_filters(problem: Problem, channel: Tensor, twin_overlap: float) -> Tensor:
    """The users' strongest directions, but for twins: with equal filters those would stay equal
    in every layer, each the other's interferer."""
    filters = strongest_filters(problem, channel)
    if twin_overlap >= 1:
        return filters
    leading = filtered(problem, filters, channel)[:, problem.ownership.argmax(-1)]
    worth = energy(leading, -1) * problem.users.weights.to(leading.real)
    rank = worth.argsort(descending=True, stable=True).argsort()
    yields = (overlaps(leading) > twin_overlap) & (rank[..., None] > rank[:, None])
    # A third twin yields to what the second took. A traced program is ready for all to be twins.
    rounds = yields.sum(-1).amax(-1)[:, None, None]
    most_rounds = len(problem.streams) - 1 if is_traced() else int(rounds.max())
    taken_by = (yields.to(worth) @ problem.ownership)[..., None]
    whole = widened(channel)
    for done in range(most_rounds):
        rows = filtered(problem, widened(filters), whole)
        taken = taken_by * (rows / norm(rows, -1).clamp_min(TINY)[..., None])[:, None]
        gram = taken @ taken.mH
        left = whole - whole @ taken.mH @ solved(gram + 1e-9 * eye_like(gram), taken)
        moved = strongest_filters(problem, left)
        kept, before = (norm(filtered(problem, moved, x), -1) for x in (left, whole))
        # A stream with no direction left starts weak, but not at 0, which it could never leave.
        moved = moved * (kept / before.clamp_min(TINY)).clamp_min(1e-3)[..., None]
        filters = torch.where(done < rounds, moved, widened(filters))
    return filters.to(channel.dtype)


def _stream_features(problem: Problem, channel: Tensor, filters: Tensor) -> Tensor:
    """A stream's SNR and priority, and its overlap with other and with stronger ones, [B, D, 6]."""
    gains = filtered(problem, filters, channel)
    streams, antennas = gains.shape[-2:]
    energies, overlap = energy(gains, -1), overlaps(gains)
    snr = (energies * (antennas / streams)).log1p() / 8
    shadow = overlap * (8 * (snr[:, None] - snr[..., None])).sigmoid()
    return stacked(
        snr,
        snr.mean(-1, keepdim=True),
        log_share(priorities(problem)),
        overlap.sum(-1).log1p(),
        shadow.sum(-1).log1p(),
        2 * shadow.amax(-1),
    )


class Shrinkage(nn.Module):
    """Scales each user's estimated channel, which is to assume more or less noise there."""

    def __init__(self, hidden: int = 24) -> None:
        super().__init__()
        self.users = MLP(4, hidden, 1, bound=2)

    def forward(self, problem: Problem, csi_level: float) -> Problem:
        """The problem to design for, when the estimate had the error η = `csi_level`."""
        if not csi_level:
            return problem
        peak = problem.peak_snr
        snr, level = peak.log1p() / 8, peak.new_tensor(csi_level)
        leak = (peak * level**2 / problem.h.shape[-2]).log1p() / 4
        features = stacked(snr, snr.mean(-1, keepdim=True), leak, (5 * level).tanh())
        # The factor fades with the error, so that a tiny level is as good as none.
        gain = (self.users(features) * (20 * level).tanh()).exp()
        return replace(problem, h=problem.h * gain[..., None, None])
