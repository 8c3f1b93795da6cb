"""What the learned parts are made of, and what they see.

Every part acts on one stream, user or state at a time, so its size does not depend on N, K or S.
Gradients pass through `stream_features`. Detached, they would hide how a step changes the steps
after it, and long training would lower the rate. `sweep_features` are detached: a sweep is a small
step, and there the added noise costs more than that bias.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.duality import Transmission
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import Receivers
from trihybrid_torch.precoding.tensors import TINY, energy, eye_like

STREAM_FEATURES, SWEEP_FEATURES = 13, 14
# The least divisor whose square, which a gradient holds, single precision still has.
_FAINT = 1e-18


class MLP(nn.Module):
    """One hidden layer, with outputs within ±`bound` that are 0 until it is trained."""

    def __init__(self, inputs: int, hidden: int, outputs: int, bound: float) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(inputs, hidden), nn.Linear(hidden, outputs)
        self.bound = bound
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, x: Tensor) -> Tensor:
        """[..., inputs] to [..., outputs], in the precision of `x`."""
        x = linear(x, self.first.weight.to(x), self.first.bias.to(x)).relu()
        return self.bound * (linear(x, self.last.weight.to(x), self.last.bias.to(x)) / 2).tanh()

    def arrays(self) -> tuple[Any, ...]:
        """The weights, biases and bound, as a kernel takes them."""
        first, last = self.first, self.last
        tensors = first.weight, first.bias, last.weight, last.bias
        return *(x.float().numpy(force=True) for x in tensors), float(self.bound)


def kernel_parts(problem: Problem, *tensors: Tensor) -> compiled.Parts | None:
    """`compiled.parts`, for the usual problems. The others are not worth another compilation."""
    usual = problem.h.dtype == torch.complex64 and problem.subcarriers == 1
    parts = compiled.parts(problem, *tensors) if usual else None
    return None if parts is None or parts.cone else parts


def stacked(*features: Tensor) -> Tensor:
    """Features that broadcast against each other, side by side along a new last axis."""
    return torch.stack(torch.broadcast_tensors(*features), -1)


def priorities(problem: Problem) -> Tensor:
    """β_k for each stream, [D]."""
    return problem.users.priorities.to(problem.h.real)


def log_share(x: Tensor) -> Tensor:
    """log(x / mean x) along the last axis, scaled to about unit range and finite at 0."""
    return (x / x.mean(-1, keepdim=True).clamp_min(TINY) + 1e-4).log() / 4


def stream_features(problem: Problem, sent: Transmission, filters: Tensor) -> Tensor:
    """How each stream fares, given the new receive `filters` at unit norm, [B, D, 13].

    In order: its uplink rate, its filter's energy, its power, and its filter's growth; by how much
    the streams that it collides with exceed it in these four; how much it collides; how far its
    filter moved; its uplink MSE; its priority; and the mean rate of all streams.
    """
    priority = priorities(problem)
    cross = energy(sent.beams.sum(1)[..., None], -1) / priority.where(priority > 0, 1)
    mse = cross.diagonal(dim1=-2, dim2=-1)
    collision = cross / (cross + mse[..., None] + _FAINT) * (1 - eye_like(cross))
    old, new = energy(sent.filters, -1), energy(filters, -1)
    both = old + new + 1e-12
    rate = -(mse + 1e-12).log() / 8
    own = stacked(rate, log_share(new), log_share(energy(sent.f, -2)), 4 * (new - old) / both)
    crowding = collision.sum(-2)
    moved = 2 * (energy(filters - sent.filters, -1) / both + 1e-12).sqrt()
    rest = stacked(crowding, moved, mse, log_share(priority), rate.mean(-1, keepdim=True))
    return torch.cat([own, collision.mT @ own - crowding[..., None] * own, rest], -1)


def overlaps(rows: Tensor) -> Tensor:
    """The squared cosine between each two different `rows` [..., D, N], as [..., D, D]."""
    directions = rows * energy(rows, -1).clamp_min(TINY).rsqrt()[..., None]
    overlap = energy((directions @ directions.mH)[..., None], -1)
    return overlap * (1 - eye_like(overlap))


@torch.no_grad()
def sweep_features(problem: Problem, f: Tensor, receivers: Receivers, gains: Tensor) -> Tensor:
    """How each stream fares under `f`, given its filtered channel `gains` [B, D, N], [B, D, 14].

    In order: its rate, the mean rate and its MSE; its channel's energy, its power and its filter's
    energy; the interference that it gets and that it causes; how well its beam fits its channel;
    its overlap with other streams, and by how much their rates exceed its own; its priority; the
    array's spare power; and the power that it takes for its worth.
    """
    received = (gains @ f).abs().square()
    leaks = received * (1 - problem.ownership.T @ problem.ownership)
    strength, power, noise = energy(gains, -1), energy(f, -2), energy(receivers.filters, -1) + TINY
    rate, mse = receivers.stream_rates / 8, (-receivers.stream_rates).exp2()
    priority, overlap = priorities(problem), overlaps(gains)
    worth, crowding = priority * (1 - mse) + 1e-12, overlap.sum(-1)
    fit = received.diagonal(dim1=-2, dim2=-1) / (strength * power + TINY)
    return stacked(
        *(rate, rate.mean(-1, keepdim=True), mse),
        *(log_share(strength), log_share(power), log_share(noise)),
        *((leaks.sum(-1) / noise).log1p() / 2, (leaks.sum(-2) / worth).log1p()),
        (fit + 1e-4).log() / 4 + 0.5,
        *(crowding.log1p(), (overlap @ rate[..., None])[..., 0] - crowding * rate),
        *(log_share(priority), 2 - 2 * power.sum(-1, keepdim=True) / f.shape[-2]),
        log_share(power / worth),
    )
