"""Steps that no gradient can take: another state for an antenna, or another switch position.

All that is known of the allowed weights and of the allowed F_RF is their projection. So a move
pushes one entry and projects. Single moves are ranked by the loss, with the nulls restored, and the
best are then proposed alone and together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.gradient.landscape import Designs, Neighbourhood
from trihybrid_torch.precoding.receivers import filtered
from trihybrid_torch.precoding.tensors import TINY, unit_phase

# The most single moves that are ranked: in all, in entries of their tensors, and if each needs the
# integral of a coupled array.
MOST_SINGLES, MOST_ENTRIES, MOST_COUPLED_SINGLES = 512, 2**21, 32
# The best single moves that are proposed alone. As many are drawn at random.
LONE_MOVES = 8
# The share of the pushes that ignore the gradient.
SWITCHING_SHARE = 0.3
# Where there is room, an entry gets this many random pushes.
MOST_TRIES = 8
# The range of a push's length, relative to the largest entry. Short ones step along a fine grid.
SHORTEST_PUSH, LONGEST_PUSH = 0.25, 4.0
# The lengths of the steps along the whole gradient, in the same unit.
GRADIENT_STEPS = (0.03, 0.1, 0.3, 1.0, 3.0)


class _Part(NamedTuple):
    """The patterns or F_RF of one design.

    Attributes:
        present: Its value, [1, N, X].
        downhill: The negative gradient of the loss, if any value were allowed, [N, X].
        one_hot: Whether each row selects one entry.
        moved: From pushes [P, N, X] to the designs that are wanted after them.
    """

    present: Tensor
    downhill: Tensor
    one_hot: bool
    moved: Callable[[Tensor], Designs]


def proposals(around: Neighbourhood, design: Designs, generator: torch.Generator) -> Designs:
    """One `design`, and after it those that other patterns or another F_RF would give."""
    found = [design]
    for part in _parts(around, design):
        pushes = _single_pushes(around, part, generator)
        gains = _gains(around, design, part.moved(pushes))
        promising = _joint_pushes(pushes, gains)
        # The ranking leaves F as it is, and so misjudges a move that needs another F.
        changing = pushes[gains.isfinite()]
        drawn = torch.randperm(len(changing), generator=generator)[:LONE_MOVES].to(gains.device)
        found.append(part.moved(torch.cat([promising, changing[drawn], _gradient_pushes(part)])))
    joined = Designs(*map(torch.cat, zip(*found, strict=True)))
    is_new = _differs(joined, design)
    is_new[0] = True
    return joined.take(is_new)


def _parts(around: Neighbourhood, design: Designs) -> list[_Part]:
    landscape = around.landscape
    antenna, analog = landscape.problem.antenna, landscape.analog
    # What L-BFGS can reach everywhere needs no moves.
    smooth_patterns = not antenna.discrete and landscape.has_smooth_patterns(design.weights)
    smooth_phases = analog is None or (analog.has_phase_shifters() and analog.phase_bits is None)
    moves_patterns = landscape.free_patterns and not smooth_patterns
    moves_phases = landscape.free_phases and not smooth_phases
    if not (moves_patterns or moves_phases):
        return []
    with torch.enable_grad():
        weights = design.weights.detach().requires_grad_(moves_patterns)
        f_rf = design.f_rf.detach().requires_grad_(moves_phases)
        channel = landscape.channel(weights)
        loss = around.loss(around.sent(Designs(design.f, weights, f_rf), channel), channel)
        loss.sum().backward(inputs=[x for x in (weights, f_rf) if x.requires_grad])

    def copies(count: int) -> Designs:
        return Designs(*(x.expand(count, -1, -1) for x in design))

    def with_patterns(pushes: Tensor) -> Designs:
        before = copies(len(pushes))
        # A projection may round the rows that were not pushed.
        pushed = pushes.any(-1, keepdim=True)
        moved = antenna.move(before.weights, pushes).where(pushed, before.weights)
        return _in_phase(around, design, before._replace(weights=moved))

    def with_phases(pushes: Tensor) -> Designs:
        assert analog is not None
        return copies(len(pushes))._replace(f_rf=analog.built(design.f_rf + pushes))

    parts = []
    if weights.grad is not None:
        downhill = -weights.grad[0].nan_to_num()
        parts.append(_Part(design.weights, downhill, antenna.switched, with_patterns))
    if f_rf.grad is not None:
        parts.append(_Part(design.f_rf, -f_rf.grad[0].nan_to_num(), False, with_phases))
    return parts


def _in_phase(around: Neighbourhood, before: Designs, after: Designs) -> Designs:
    """`after`, with each antenna's signal turned to undo the phase that its new pattern adds."""
    landscape = around.landscape
    if landscape.problem.coupling is not None:
        return after
    old, new = (
        filtered(landscape.problem, around.filters, landscape.channel(x.weights))
        for x in (before, after)
    )
    turn = unit_phase((new.conj() * old).sum(-2))[..., None]
    if landscape.analog is None:
        return after._replace(f=after.f * turn)
    if not landscape.free_phases:
        return after
    return after._replace(f=after.f * turn, f_rf=landscape.analog.built(after.f_rf * turn))


def _single_pushes(around: Neighbourhood, part: _Part, generator: torch.Generator) -> Tensor:
    """Pushes [X, N, columns] of one entry each."""
    present, downhill = part.present[0], part.downhill
    coupled = around.landscape.problem.coupling is not None
    most = MOST_COUPLED_SINGLES if coupled else MOST_SINGLES
    most = max(min(most, MOST_ENTRIES // present.numel()), 2 * LONE_MOVES)
    if part.one_hot:
        promise = downhill - (downhill * present).sum(-1, keepdim=True)
        entries = _shortlist(promise.flatten(), most, generator)
        steps = present.new_full(entries.shape, LONGEST_PUSH)
    else:
        entries = _shortlist(downhill.abs().flatten(), most, generator)
        entries = entries.repeat(min(most // len(entries), MOST_TRIES))
        draws = torch.rand(2, len(entries), generator=generator).to(present.real)
        lengths = SHORTEST_PUSH * (LONGEST_PUSH / SHORTEST_PUSH) ** draws[0]
        # A switch is blind to the gradient's phase. So some pushes only turn an entry on or off.
        switching = torch.where(present.flatten()[entries] == 0, 1, -1)
        directions = downhill.flatten()[entries].sgn().where(draws[1] > SWITCHING_SHARE, switching)
        steps = directions * lengths * present.abs().max()
    pushes = present.new_zeros(len(entries), present.numel())
    return pushes.scatter(1, entries[:, None], steps[:, None]).unflatten(1, present.shape)


def _shortlist(promise: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` indices: half those of the highest `promise`, and half at random."""
    best, rest = promise.argsort(descending=True).tensor_split([count // 2])
    drawn = torch.randperm(len(rest), generator=generator)[: count // 2]
    return torch.cat([best, rest[drawn.to(rest.device)]])


def _gains(around: Neighbourhood, design: Designs, moved: Designs) -> Tensor:
    """By how much each of the `moved` designs lowers the loss, [X]. −∞ if it is nothing new."""
    gains = torch.full_like(moved.f.real[:, 0, 0], -math.inf)
    is_new = _differs(moved, design)
    both = Designs(*map(torch.cat, zip(design, moved.take(is_new), strict=True)))
    channel = around.landscape.channel(both.weights)
    losses = around.loss(around.sent(both, channel), channel)
    gains[is_new] = (losses[0] - losses[1:]).nan_to_num(-math.inf)
    # Different pushes often end in the same design.
    repeated = torch.isclose(gains[:, None], gains, rtol=1e-9, atol=0).tril(-1).any(-1)
    return gains.masked_fill(repeated, -math.inf)


def _joint_pushes(pushes: Tensor, gains: Tensor) -> Tensor:
    """The best few `pushes` alone, and the best 2, 4, 8, ... on different antennas together."""
    ranked = pushes[gains.argsort(descending=True)]
    antennas = ranked.abs().sum(-1).argmax(-1).tolist()
    first_of_antenna: dict[int, int] = {}
    for place, antenna in enumerate(antennas):
        first_of_antenna.setdefault(antenna, place)
    sums = ranked[list(first_of_antenna.values())].cumsum(0)
    counts = [2**power for power in range(1, len(sums).bit_length())]
    return torch.cat([ranked[:LONE_MOVES], sums[[count - 1 for count in counts]]])


def _gradient_pushes(part: _Part) -> Tensor:
    unit = part.present.abs().max() / part.downhill.abs().max().clamp_min(TINY)
    return unit * unit.new_tensor(GRADIENT_STEPS)[:, None, None] * part.downhill


def _differs(designs: Designs, design: Designs) -> Tensor:
    """Whether the patterns or F_RF of each of the `designs` are not those of `design`, [P]."""
    same_patterns = torch.isclose(designs.weights, design.weights).flatten(1).all(1)
    same_phases = torch.isclose(designs.f_rf, design.f_rf).flatten(1).all(1)
    return ~(same_patterns & same_phases)
