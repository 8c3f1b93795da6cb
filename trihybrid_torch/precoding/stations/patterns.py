"""An antenna's next pattern, chosen for its own users' signals and for the interference it causes.

The antenna is taken out of its station's uplink, as in `digital.duality`. Put back with the weights
w and the price λ, and with the station's other antennas free to adapt, it is then worth

    ‖Σ_s w_s z_s‖² / (λ + wᴴ Q w)

The row z_s is what pattern s adds to the own users' signals. Q is what it sends toward all users,
the neighbours' included, and that the other antennas cannot cancel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas import Antenna
from trihybrid_torch.precoding.stations.blocks import Blocks
from trihybrid_torch.precoding.stations.iteration import Transmission, Uplink
from trihybrid_torch.precoding.tensors import TINY, energy, norm, widened

# Weights that are not switched take this many steps, each the best of these relative lengths.
GRADIENT_STEPS = 3
STEP_LENGTHS = (0.01, 0.04, 0.15, 0.5, 2.0)


class _Worth(NamedTuple):
    """For a antennas: `rows` z [B, P, T, a, C, U X, S], `cost` Q [B, P, T, a, C, S, S] or only its
    diagonal, and `price` λ [B, P, T, a, 1, 1]."""

    rows: Tensor
    cost: Tensor
    price: Tensor

    def of_states(self) -> Tensor:
        """The worth of each state, [B, P, T, a, S]."""
        return (energy(self.rows, -2) / (self.price + self.cost.real.clamp_min(0))).sum(-2)

    def of_weights(self, options: Tensor) -> Tensor:
        """The worth [B, P, T, a, O] of each of O `options` [B, P, T, a, O, S]."""
        columns = widened(options).mT.unsqueeze(-3)
        leakage = (columns.conj() * (self.cost @ columns)).real.sum(-2).clamp_min(0)
        return (energy(self.rows @ columns, -2) / (self.price + leakage)).sum(-2)

    def slope(self, weights: Tensor) -> Tensor:
        """The direction [B, P, T, a, S] in which the worth of these `weights` rises fastest."""
        column = widened(weights)[..., None, :, None]
        signal, leaked = self.rows @ column, self.cost @ column
        total = self.price[..., None] + (column.mH @ leaked).real.clamp_min(0)
        worth = energy(signal, -2)[..., None] / total
        return ((self.rows.mH @ signal - worth * leaked) / total).sum(-3)[..., 0]


def better_weights(
    blocks: Blocks,
    filters: Tensor,
    heard: Uplink,
    sent: Transmission,
    prices: Tensor,
    weights: Tensor,
    active: Tensor,
) -> Tensor:
    """New weights [B, P, T, a, S] for the `active` antennas [a] of every station.

    Args:
        filters: Those that are `heard`.
        sent: The answer to that at these `prices`, without a basis.
        weights: The present ones of all antennas, [B, P, T, A, S].
    """
    antenna = blocks.problem.antenna
    worth = _worth(blocks, filters, heard, sent, prices, active)
    present = weights[..., active, :]
    if antenna.switched:
        values = worth.of_states()
        # An antenna that sends nothing has no reason to switch.
        return antenna.nearest(values).to(present).where(values.amax(-1, keepdim=True) > 0, present)
    for _ in range(GRADIENT_STEPS):
        present = _best_step(antenna, worth, present)
    return present


def _best_step(antenna: Antenna, worth: _Worth, present: Tensor) -> Tensor:
    slope = antenna.tangent(present, antenna.cast(worth.slope(present)).to(present))
    unit_step = slope * (norm(present, -1) / norm(slope, -1).clamp_min(TINY))[..., None]
    steps = unit_step.unsqueeze(-2) * present.new_tensor(STEP_LENGTHS)[:, None]
    moved = antenna.move(present.unsqueeze(-2).expand_as(steps), steps)
    response = antenna.respond(worth.rows.flatten(-3, -2).to(present.dtype.to_complex()), present)
    options = torch.cat([present.unsqueeze(-2), response.unsqueeze(-2), moved], -2)
    best = worth.of_weights(options).argmax(-1)
    return options.take_along_dim(best[..., None, None], -2)[..., 0, :]


def _worth(
    blocks: Blocks,
    filters: Tensor,
    heard: Uplink,
    sent: Transmission,
    prices: Tensor,
    active: Tensor,
) -> _Worth:
    by_antenna = len(active), -1
    h = widened(blocks.h[..., active, :]).flatten(-2)[:, None]
    by_user = filters.unsqueeze(3) @ h
    gains = by_user.flatten(-3, -2)  # [B, P, C, T, K X, a S]
    overlaps = heard.gains.mH @ gains
    cancelling = sent.response @ overlaps  # What the station's antennas send against each pattern.
    rows = (sent.beams.mH @ blocks.of_own_users(by_user)).flatten(-3, -2) - sent.f.mH @ overlaps

    def per_antenna(x: Tensor) -> Tensor:
        """[B, P, C, T, Y, a S] as [B, P, T, a, C, Y, S]."""
        return x.unflatten(-1, by_antenna).permute(0, 1, 3, 5, 2, 4, 6)

    gains, overlaps, cancelling, rows = map(per_antenna, (gains, overlaps, cancelling, rows))
    # The antenna cannot help to cancel itself, so its own part in that is taken back.
    own_part = cancelling.take_along_dim(active.view(1, 1, 1, -1, 1, 1, 1), -2)
    own_response = sent.response.diagonal(dim1=-2, dim2=-1).real[..., active]
    share = own_part / own_response.movedim(2, -1)[..., None, None]
    own_row = sent.f[..., active, :].movedim(2, -2).conj()[..., None]
    rows = rows + own_row * share
    if blocks.problem.antenna.switched:
        cancelled = (overlaps.conj() * cancelling).sum(-2) - (own_part.conj() * share)[..., 0, :]
        cost = energy(gains, -2) - cancelled
    else:
        cost = gains.mH @ gains - overlaps.mH @ cancelling + own_part.mH @ share
    return _Worth(rows, cost, prices[..., active, None, None])
