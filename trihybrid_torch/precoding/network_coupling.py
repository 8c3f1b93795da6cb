"""The exact coupling of a whole array, from its S-parameters.

With G the channel of each port's field, and r the loads' reflections (0 at the feeds),

    H = G (I − diag(r) S)⁻¹ [:, feeds]

A `Problem` holds G as its h, with each feed's own ports along the last axis.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from trihybrid_torch.patterns.array_network import ArrayNetwork
from trihybrid_torch.precoding.coupling import Coupling, once_if_alike
from trihybrid_torch.precoding.tensors import energy


@dataclass(frozen=True, eq=False)
class NetworkCoupling(Coupling):
    """The coupling of a `network`, which has as many subcarriers as the problem."""

    network: ArrayNetwork
    amplitude: Tensor
    # The last weights and their waves, which a solve asks for at each stage.
    _last: list[tuple[Tensor, Tensor]] = field(default_factory=list, init=False, repr=False)

    def channel(self, h: Tensor, weights: Tensor) -> Tensor:
        between = (1,) * (weights.ndim - 3)  # The axes of several choices for one realisation.
        if len(self.network) == 1:  # Its loads are in h already.
            return (
                h[..., 0].unflatten(0, (-1, *between)).expand(-1, *weights.shape[1:-2], -1, -1, -1)
            )
        amplitude = self.amplitude.to(h.real).view(-1, *between, 1, 1, h.shape[-2])
        by_subcarrier = self.port_channels(h).unflatten(0, (-1, *between)) @ self.waves(weights)
        channel = by_subcarrier.to(h.dtype) * amplitude
        return channel.reshape(*channel.shape[:-3], *h.shape[1:-1])

    def uncoupled(self, h: Tensor) -> Tensor:
        return self.network.uncoupled(h)

    def weight_count(self, h: Tensor) -> int:
        return len(self.network)

    def port_channels(self, h: Tensor) -> Tensor:
        """G over σ_k, without the feeds' √P_n, as [B, C, K M, N Q] in double precision."""
        per_wave = h.to(torch.complex128) / self.amplitude.view(-1, 1, 1, h.shape[-2], 1)
        subcarriers = len(self.network.subcarriers)
        return per_wave.flatten(-2).unflatten(1, (subcarriers, -1)).flatten(2, 3)

    def waves(self, weights: Tensor) -> Tensor:
        """`ArrayNetwork.waves`, [1 or B, ..., C, N Q, N], for `weights` [B, ..., N, S]."""
        if weights.requires_grad:
            return self.network.waves(weights)
        weights = once_if_alike(weights)
        for known, waves in self._last[:]:
            if known.dtype == weights.dtype and torch.equal(known, weights):
                return waves
        waves = self.network.waves(weights)
        self._last[:] = [(weights.clone(), waves)]
        return waves

    def figures(self, weights: Tensor, sent: Tensor) -> dict[str, Tensor]:
        """Where the power goes, and each feed's active reflection, over all streams.

        The active reflection is the root of the power that comes back out of a feed, over the power
        that goes in. It is 0 for a feed that is given nothing.
        """
        network, real = self.network, sent.real.dtype
        size = network.port_table.shape[1]
        driven = sent.to(torch.complex128).unflatten(-1, (len(network.subcarriers), -1))
        incident = self.waves(weights)[:, None] @ driven.movedim(-2, -3)  # [B, P, C, N Q, D]
        leaving = network.s.to(sent.device) @ incident
        radiated = (incident.conj() * (network.overlap.to(sent.device) @ incident)).real
        power_in, power_out = (
            energy(x, (-3, -1)).unflatten(-1, (-1, size)) for x in (incident, leaving)
        )
        fed, reflected = power_in[..., 0], power_out[..., 0]
        supplied = fed.sum(-1).where(fed.any(-1), 1)
        figures = {
            "radiated_ratio": radiated.sum((-3, -2, -1)) / supplied,
            "reflected_ratio": reflected.sum(-1) / supplied,
            "load_loss_ratio": (power_out - power_in)[..., 1:].sum((-2, -1)).clamp_min(0)
            / supplied,
            "active_reflection": (reflected / fed.where(fed > 0, torch.inf)).sqrt(),
        }
        return {name: x.to(real) for name, x in figures.items()}
