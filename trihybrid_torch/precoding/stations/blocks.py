"""A problem as equal blocks, one for each transmitter, so that all are worked on at once.

A transmitter is a station, or under joint transmission all stations together. Each of the T blocks
has A antennas and U users, and each user has X streams. What a smaller one lacks is zero. Tensors
begin with the axes [B, P], for P candidates of each realisation, and are in double precision.
"""

import torch
from torch import Tensor

from trihybrid_torch.precoding.cluster import Cluster, spans
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.tensors import norm, widened


def _padded_indices(groups: list[list[int]], device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For `groups` that share out the indices: a table [groups, longest] of them, whether each
    entry is real, and each index's place in the flattened table."""
    longest = max(map(len, groups))
    table = torch.tensor([group + [-1] * (longest - len(group)) for group in groups])
    places = table.flatten().argsort(stable=True)[int((table < 0).sum()) :]
    return table.clamp_min(0).to(device), (table >= 0).to(device), places.to(device)


class Blocks:
    """The blocks of a `problem` that has a `cluster` and no coupling.

    Attributes:
        h: The channel in the problem's precision, [B, C, T, K, M, A, S].
        real_antennas, real_users, real_streams: False for the padding, [T, A], [T, U] and [K, X].
        real_columns: The same for the columns of a precoder's blocks, [T, 1, U X].
        block_users: The index of each block's users, [T, U].
        user_places: Each user's place among the T U.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.cluster is not None and problem.coupling is None
        self.problem, device = problem, problem.h.device
        cluster, users = problem.cluster, len(problem.streams)
        if cluster.joint:
            cluster = Cluster((sum(cluster.antennas),), (0,) * users)
        self.transmitters = cluster
        stations = range(len(cluster.antennas))

        antennas = [list(range(x.start, x.stop)) for x in spans(cluster.antennas)]
        self._antennas, self.real_antennas, self._antenna_places = _padded_indices(antennas, device)
        own_users = [cluster.users_of(station) for station in stations]
        self.block_users, self.real_users, self.user_places = _padded_indices(own_users, device)
        streams = [list(range(x.start, x.stop)) for x in spans(problem.streams)]
        self._streams, self.real_streams, self._stream_places = _padded_indices(streams, device)
        used = self.real_streams[self.block_users] & self.real_users[..., None]
        self.real_columns = used.flatten(-2)[:, None]
        self._serving = torch.tensor(cluster.serving).to(device)

        h = problem.h.detach().resolve_conj().unflatten(1, (problem.subcarriers, -1))
        self.h = self.by_block(h, -2).movedim(-3, 2).contiguous()

    @property
    def size(self) -> tuple[int, int, int, int]:
        """T, A, U and X."""
        transmitters, antennas = self.real_antennas.shape
        return (transmitters, antennas, self.real_users.shape[1], self.real_streams.shape[1])

    def by_block(self, x: Tensor, dim: int = -1) -> Tensor:
        """`x` with its axis of N antennas, `dim` < 0, as two axes [T, A]."""
        if self.real_antennas.numel() == x.shape[dim]:
            return x.unflatten(dim, self.real_antennas.shape)
        padded = x.index_select(dim, self._antennas.flatten()).unflatten(dim, self._antennas.shape)
        return padded * self.real_antennas.view(*self._antennas.shape, *[1] * (-1 - dim))

    def by_antenna(self, x: Tensor, dim: int = -1) -> Tensor:
        """The inverse of `by_block`."""
        return x.flatten(dim - 1, dim).index_select(dim, self._antenna_places)

    def of_own_users(self, x: Tensor) -> Tensor:
        """From `x` [..., T, K, X, Y], the entries of each block's own users, [..., T, U, X, Y]."""
        blocks = torch.arange(len(self.block_users), device=x.device)[:, None]
        return x[..., blocks, self.block_users, :, :] * self.real_users[..., None, None]

    def channel(self, weights: Tensor, antennas: Tensor | None = None) -> Tensor:
        """H [B, P, C, T, K, M, a] for the `weights` [B, P, T, a, S] of some or all `antennas`."""
        h = self.h if antennas is None else self.h[..., antennas, :]
        return widened(torch.einsum("bctkmas,bptas->bpctkma", h, weights.to(h.dtype)))

    def pooled(self, amplitudes: Tensor) -> Tensor:
        """`amplitudes` [..., T, A], pooled over the antennas that share a power limit."""
        return self.by_block(self.problem.power.pooled(self.by_antenna(amplitudes)))

    def amplitudes(self, f: Tensor) -> Tensor:
        """Of each antenna under a precoder [B, P, C, T, A, U X], as [B, P, T, A]."""
        return norm(norm(f, -1), 2)

    def split(self, f: Tensor) -> Tensor:
        """A precoder [B, N, C D] as blocks, [B, 1, C, T, A, U X]. The rest of it is dropped."""
        f = self.by_block(widened(f.detach()), -2).unflatten(-1, (self.problem.subcarriers, -1))
        by_user = f[..., self._streams] * self.real_streams  # [B, T, A, C, K, X]
        own = self.of_own_users(by_user.permute(0, 3, 1, 4, 5, 2))
        return own.flatten(-3, -2).mT[:, None]

    def columns(self, blocked: Tensor) -> Tensor:
        """Blocks [B, C, T, rows, U X] with the columns of all users, as [B, T, rows, C D]."""
        blocks, _, users, streams = self.size
        by_place = blocked.unflatten(-1, (users, streams)).permute(0, 3, 1, 2, 4, 5).flatten(3, 4)
        by_user = by_place[..., self.user_places, :]  # [B, rows, C, K, X]
        is_own = torch.arange(blocks, device=blocked.device)[:, None] == self._serving
        spread = by_user[:, None] * is_own[:, None, None, :, None]
        return spread.flatten(-2)[..., self._stream_places].flatten(-2)

    def joined(self, blocked: Tensor) -> Tensor:
        """The inverse of `split`, for blocks without the axis P."""
        return self.by_antenna(self.columns(blocked), -2)
