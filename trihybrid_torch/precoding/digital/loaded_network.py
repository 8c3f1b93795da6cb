"""One realisation on a whole array's network, and what other states would make of its channel.

With M = (I − diag(r) S)⁻¹, let U = G M be the ports' channels with the loads in place, and B = S M
the waves that leave the ports. If the reflections of some ports J change by Δ, then exactly

    U′ = U + U[:, J] T B[J, :],    B′ = B + B[:, J] T B[J, :],    T = (I − Δ B[J, J])⁻¹ Δ

So a change costs a system of the size of J, and not one of all ports.
"""

from dataclasses import replace

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.precoding.network_coupling import NetworkCoupling
from trihybrid_torch.precoding.problem import Problem


class LoadedNetwork:
    """The network of a `single` realisation, with its feeds in the `states` [N]."""

    def __init__(self, single: Problem, states: Tensor) -> None:
        coupling = single.coupling
        assert isinstance(coupling, NetworkCoupling)
        self.problem, self.states = single, states
        self._amplitude = coupling.amplitude.to(single.h.real)
        self._reflections = coupling.network.reflections.to(states.device)
        self._own_ports = self._reflections.shape[-1]

        s = coupling.network.s.to(states.device)
        all_feeds = torch.arange(len(states), device=states.device)
        loop = self._reflections[:, all_feeds, states].flatten(1)[..., None] * s
        identity = torch.eye(s.shape[-1], device=s.device)
        rows = torch.cat([coupling.port_channels(single.h)[0], s], 1)
        # U above B, [C, K M + N Q, N Q], since both change alike.
        self._responses = torch.linalg.solve_ex(identity - loop, rows, left=False).result
        self._channel_rows = rows.shape[1] - s.shape[-1]

    def fixed(self) -> Problem:
        """The problem of fixed antennas that the present states leave."""
        return self._problems(self._responses[None, :, : self._channel_rows, :: self._own_ports])

    def trials(self, feeds: Tensor, states: Tensor) -> Problem:
        """The batch of fixed-antenna problems if the `feeds` [T, n] took the `states` [T, n]."""
        ports, change = self._change(feeds, states)
        channels = self._responses[:, : self._channel_rows]
        from_feeds = self._responses[:, self._channel_rows :, :: self._own_ports]
        added = channels[:, :, ports].movedim(2, 1) @ change @ from_feeds[:, ports]
        return self._problems(channels[..., :: self._own_ports] + added.movedim(1, 0))

    def switch(self, feeds: Tensor, states: Tensor) -> None:
        """Put the `feeds` [n] in the `states` [n]."""
        (ports,), change = self._change(feeds[None], states[None])
        leaving = self._responses[:, self._channel_rows + ports]
        self._responses.baddbmm_(self._responses[..., ports] @ change[:, 0], leaving)
        self.states = self.states.index_copy(0, feeds, states)

    def _change(self, feeds: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """J as [T, j] and T as [C, T, j, j], for each of T trials."""
        switches = torch.arange(1, self._own_ports, device=feeds.device)
        ports = (feeds[..., None] * self._own_ports + switches).flatten(1)
        steps = (
            self._reflections[:, feeds, states] - self._reflections[:, feeds, self.states[feeds]]
        )
        steps = steps[..., 1:].flatten(2)
        among = self._responses[:, self._channel_rows + ports[..., None], ports[:, None]]
        system = torch.eye(ports.shape[1], device=feeds.device) - steps[..., None] * among
        return ports, torch.linalg.solve_ex(system, torch.diag_embed(steps)).result

    def _problems(self, channels: Tensor) -> Problem:
        """From `channels` [T, C, K M, N] without √P_n. One that resonates without loss is 0."""
        h = self.problem.h
        scaled = (channels.to(h.dtype) * self._amplitude).nan_to_num(0, 0, 0)
        fixed = scaled.reshape(-1, *h.shape[1:-1], 1)
        return replace(self.problem, h=fixed, antenna=Fixed(), coupling=None)
