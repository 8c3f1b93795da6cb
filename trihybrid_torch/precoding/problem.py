"""A batch of precoding problems in normalised units, and a candidate answer."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas import Antenna, Fixed
from trihybrid_torch.precoding.cluster import Cluster
from trihybrid_torch.precoding.coupling import Coupling, combined
from trihybrid_torch.precoding.objectives import Objective, SumRate
from trihybrid_torch.precoding.power import PerAntenna, PowerLimit
from trihybrid_torch.precoding.station_masks import StationMasks
from trihybrid_torch.precoding.tensors import (
    choose,
    plain_torch,
    short_repr,
    widened,
)
from trihybrid_torch.tracers import cached_unless_traced


class Precoder(NamedTuple):
    """`f` [B, N, D] in the units of a `Problem`, and pattern `weights` [B, N, S]."""

    f: Tensor
    weights: Tensor

    def __repr__(self) -> str:
        return short_repr("Precoder", self._asdict())

    def to(self, h: Tensor) -> "Precoder":
        """This precoder in the precision of `h`."""
        weights = self.weights.to(h if self.weights.is_complex() else h.real)
        return Precoder(self.f.to(h), weights)

    def where(self, keep: Tensor, other: "Precoder") -> "Precoder":
        """This precoder for the problems where `keep` [B] is true, `other` for the rest."""
        return Precoder(choose(keep, self.f, other.f), choose(keep, self.weights, other.weights))


class Outcome(NamedTuple):
    """A digital solver's answer, with the fields of the same names in `Solution`."""

    precoder: Precoder
    history: Tensor
    iterations: Tensor
    converged: Tensor

    @classmethod
    def after(cls, precoder: Precoder, history: Tensor) -> Self:
        """The outcome of a solver that always takes the steps in `history` [B, 1 + steps]."""
        iterations = torch.full_like(history[:, 0], history.shape[-1] - 1, dtype=torch.long)
        return cls(precoder, history, iterations, iterations >= 0)


class Users(NamedTuple):
    """Constants of a problem's users, in double precision. They are shared: change none.

    Attributes:
        own: [K, D], 1 where the stream belongs to the user, else 0.
        mine, others: `own` and its complement as masks of received signals, [K, 1, D].
        same_user_mask: [D, D], 1 where two streams belong to one user.
        weights: β, [K].
        priorities: β_k for each stream, [D].
    """

    own: Tensor
    mine: Tensor
    others: Tensor
    same_user_mask: Tensor
    weights: Tensor
    priorities: Tensor


@cached_unless_traced(256)
@plain_torch()
def _users(streams: tuple[int, ...], weights: tuple[float, ...], device: torch.device) -> Users:
    user_of_stream = [user for user, count in enumerate(streams) for _ in range(count)]
    own = torch.eye(len(streams), dtype=torch.float64)[:, user_of_stream]
    own, beta = own.to(device), own.new_tensor(weights).to(device)
    mine = widened(own[:, None])
    return Users(own, mine, 1 - mine, widened(own.T @ own), beta, beta @ own)


@dataclass(frozen=True, repr=False)
class Problem:
    """Maximise an objective with unit noise at each user and unit power for each antenna.

    With C subcarriers, each has its own users and streams: the user axis of `h` is C K long and the
    stream axis of a precoder C D, subcarrier by subcarrier. Rates are means over the subcarriers.

    Attributes:
        h: Channel per state or harmonic, times √P_n / σ_k, [B, K, M, N, S].
        antenna: Which pattern weights are allowed.
        streams: D_k for each user.
        user_weights: β_k for each user.
        power: Which antennas share their power.
        objective: What is maximised.
        coupling: What the antennas do to each other, if anything. It is in `channel`, not in `h`.
            On a whole array's network, the last axis of `h` is each feed's ports.
        user_choices: U, if each user antenna has that many states, as consecutive rows of `h`.
            A solver gets the problem that `with_user_states` leaves.
        cluster: With several stations, whose antennas and users they are.
        station_masks: In its place, the same as unfolded layers take it.
    """

    h: Tensor
    antenna: Antenna
    streams: tuple[int, ...]
    user_weights: tuple[float, ...]
    power: PowerLimit = field(default_factory=PerAntenna)
    objective: Objective = field(default_factory=SumRate)
    coupling: Coupling | None = None
    user_choices: int = 1
    cluster: Cluster | None = None
    station_masks: StationMasks | None = None

    def __repr__(self) -> str:
        kinds = {"antenna": self.antenna.name, "power": type(self.power).__name__}
        return short_repr("Problem", {"h": self.h, "streams": self.streams, **kinds})

    @property
    def subcarriers(self) -> int:
        """C."""
        return self.h.shape[1] // len(self.streams)

    @property
    def weight_count(self) -> int:
        """S, the weights of an antenna."""
        return self.h.shape[-1] if self.coupling is None else self.coupling.weight_count(self.h)

    @property
    def has_choices(self) -> bool:
        """Whether there are patterns to choose."""
        return not isinstance(self.antenna, Fixed)

    @property
    def users(self) -> Users:
        """Constants that are made once for a device, since each copy to it would be waited for."""
        return _users(tuple(self.streams), tuple(self.user_weights), self.h.device)

    @property
    def ownership(self) -> Tensor:
        """[K, D]: 1 where the stream belongs to the user, else 0."""
        return self.users.own.to(self.h.real.dtype, copy=True)

    @cached_property
    def peak_snr(self) -> Tensor:
        """[B, K]: about the SNR at a user's best antenna if the whole array served it alone."""
        batch, _, ports, antennas, _ = self.h.shape
        parts = torch.view_as_real(self.h.detach().resolve_conj())
        parts = parts.reshape(batch, self.subcarriers, len(self.streams), ports, antennas, -1)
        return torch.maximum(parts.amax(-1), -parts.amin(-1)).sum(-1).amax((1, 3)).square()

    @cached_property
    def working_dtype(self) -> torch.dtype:
        """Single precision if the SNRs are from −40 to 80 dB, and else double."""
        moderate = all(1e-4 < max(cell) < 1e8 for cell in self.peak_snr.tolist())
        return torch.complex64 if moderate else torch.complex128

    def in_working_precision(self, like: "Problem | None" = None) -> Self:
        """This problem in its `working_dtype`, or in that of one with SNRs `like` its own."""
        dtype = (like or self).working_dtype
        return self if dtype == self.h.dtype else replace(self, h=self.h.to(dtype))

    def channel(self, weights: Tensor) -> Tensor:
        """H_k[:, n] = h[k, :, n, :] · w_n, as [B, ..., K, M, N], for `weights` [B, ..., N, S]."""
        if self.coupling is None:
            return combined(self.h, weights)
        return self.coupling.channel(self.h, weights)

    def uncoupled(self) -> Self:
        """The nearest problem in which a pattern changes only its own antenna's channel."""
        if self.coupling is None:
            return self
        return replace(self, h=self.coupling.uncoupled(self.h), coupling=None)

    def value(self, user_rates: Tensor) -> Tensor:
        """The objective, [...], at these `user_rates` [..., K] in bit/s/Hz."""
        return self.objective.value(user_rates, self.users.weights.to(user_rates.dtype))

    def sum_rate(self, user_rates: Tensor) -> Tensor:
        """Σ β_k R_k, [...], of the `user_rates` [..., K], whatever the objective."""
        return (user_rates * self.users.weights.to(user_rates.dtype)).sum(-1)

    def common_weights(self) -> Tensor:
        """One good pattern, the same for every antenna, [B, N, S]."""
        h = self.uncoupled().h.detach().resolve_conj()
        weights = self.antenna.first_weights(h.flatten(2, 3))
        return weights[:, :1].expand(-1, self.h.shape[-2], -1)

    def cells(self, part: slice) -> Self:
        """The problem of this `part` of the batch."""
        h = self.h[part]
        return self if len(h) == len(self.h) else replace(self, h=h)

    def frozen(self, weights: Tensor) -> Self:
        """The fixed-antenna problem that is left when the pattern `weights` [B, N, S] are kept."""
        return replace(self, h=self.channel(weights)[..., None], antenna=Fixed(), coupling=None)

    def with_user_states(self, states: Tensor) -> Self:
        """The problem that is left when the users' antennas are in these `states` [B, K, M]."""
        cells, users, ports = (torch.arange(n, device=states.device) for n in self.h.shape[:3])
        rows = ports[:: self.user_choices] + states.repeat(1, self.subcarriers, 1)
        return replace(self, h=self.h[cells[:, None, None], users[:, None], rows], user_choices=1)
