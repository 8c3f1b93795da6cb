"""Sets of streams, judged quickly on one fixed channel.

A user's candidate streams are its strongest receive directions. A set of them is judged by the
objective in the dual uplink, with MMSE receivers and powers in proportion to the weights. For the
chosen streams' gains G, the uplink's MSE matrix is Y = (I + G Gᴴ)⁻¹, and a stream's rate is
−log2 of its diagonal entry. A further stream g changes Y by rank one:

    c = g Gᴴ,    1 + SINR = 1 + ‖g‖² − c Y cᴴ,    Y ← Y + (c Y)ᴴ (c Y) / (1 + SINR)

So all candidates are judged at once. The best are added one by one, and then swapped.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from trihybrid_torch.precoding.digital.starts import strongest_filters
from trihybrid_torch.precoding.objectives import NO_RATE
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import filtered
from trihybrid_torch.precoding.tensors import energy, eye_like, inverse, widened

# The number of streams that each user gets.
Schedule = tuple[int, ...]

MOST_SWAP_ROUNDS = 3
# Of the sets that one more stream can make, this many are remembered.
REMEMBERED_ADDITIONS = 6


class UplinkSelection:
    """One realisation's candidate streams, and the sets of them that have been judged.

    Args:
        cell: A problem with a batch of one.
        channel: The channel on which streams are judged, [1, C K, M, N].
        most_streams: The size of the largest set.
    """

    def __init__(self, cell: Problem, channel: Tensor, most_streams: int) -> None:
        gains = filtered(cell, strongest_filters(cell, channel), channel)[0]
        self.gains = widened(gains).unflatten(0, (cell.subcarriers, -1))  # [C, D, N]
        self.strengths = energy(self.gains, -1)
        self.streams = cell.streams
        self.owner = cell.ownership.argmax(0)
        self.user_weights = cell.users.weights.to(self.strengths)
        self.objective = cell.objective

        wanted_users = int((self.user_weights > 0).sum())
        self.most_streams = most_streams
        self.fewest_streams = min(wanted_users, most_streams) if self.objective.serves_all else 1
        self._values: dict[frozenset[int], float] = {}
        self._correlations: dict[int, Tensor] = {}

    def search(self) -> list[Schedule]:
        """Build a set greedily and improve it by swaps. Returns all that was met, best first."""
        chosen: list[int] = []
        values = {}
        while len(chosen) < self.most_streams:
            stream, value = self._best_addition(chosen)
            chosen.append(stream)
            values[len(chosen)] = value
        sizes = range(self.fewest_streams, self.most_streams + 1)
        best_size = max(sizes, key=values.__getitem__)
        for size in sorted({best_size, min(best_size + 1, self.most_streams)}):
            self._swap(chosen[:size])
        return self._ranked()

    def neighbours(self, schedule: Schedule) -> list[Schedule]:
        """The schedules that replace one stream of `schedule` or add one to it, best first."""
        chosen: list[int] = []
        first_stream = 0
        for served, available in zip(schedule, self.streams, strict=True):
            chosen += range(first_stream, first_stream + served)
            first_stream += available
        self._values.clear()
        for stream in chosen:
            if self._may_leave(stream, chosen):
                self._best_addition([other for other in chosen if other != stream])
        if len(chosen) < self.most_streams:
            self._best_addition(chosen)
        return self._ranked()

    def _ranked(self) -> list[Schedule]:
        owners = self.owner.tolist()
        schedules = []
        for chosen in sorted(self._values, key=self._values.__getitem__, reverse=True):
            if len(chosen) >= self.fewest_streams:
                counts = [0] * len(self.streams)
                for stream in chosen:
                    counts[owners[stream]] += 1
                schedules.append(tuple(counts))
        return schedules

    def _swap(self, chosen: list[int]) -> None:
        """Let each stream make way for a better one, for as long as there is one."""
        for _ in range(MOST_SWAP_ROUNDS):
            before = set(chosen)
            for stream in before:
                if self._may_leave(stream, chosen):
                    rest = [other for other in chosen if other != stream]
                    chosen = [*rest, self._best_addition(rest)[0]]
            if set(chosen) == before:
                break

    def _may_leave(self, stream: int, chosen: list[int]) -> bool:
        """Whether `stream` is the weakest that its user has among those `chosen`."""
        return stream + 1 not in chosen or bool(self.owner[stream + 1] != self.owner[stream])

    def _best_addition(self, chosen: list[int]) -> tuple[int, float]:
        """The best stream to join those `chosen`, and the objective with it."""
        rates = self._stream_rates(chosen)

        # Each candidate's set has the chosen users, and one slot for a user that it adds.
        users, slots = self.owner[chosen].unique(return_inverse=True)
        same_user = self.owner[:, None] == users
        adds_user = ~same_user.any(-1, keepdim=True)
        user_rates = rates[:, :-1] @ one_hot(slots, len(users) + 1).to(rates)
        user_rates = user_rates + rates[:, -1:] * torch.cat([same_user, adds_user], -1)
        chosen_weights = self.user_weights[users].expand(len(rates), -1)
        added_weight = self.user_weights[self.owner, None] * adds_user
        user_weights = torch.cat([chosen_weights, added_weight], -1)
        if not self.objective.standard:
            places = torch.cat([users.expand(len(rates), -1), self.owner[:, None]], -1)
            nobody = rates.new_zeros(len(rates), len(self.streams))
            user_rates = nobody.scatter_add(-1, places, user_rates).clamp_min(NO_RATE)
            user_weights = nobody.scatter_add(-1, places, user_weights)
        values = self.objective.value(user_rates, user_weights)

        allowed = self._allowed(chosen, adds_user[:, 0])
        values = values.nan_to_num(torch.finfo(values.dtype).min).where(allowed, -math.inf)
        top = values.topk(min(REMEMBERED_ADDITIONS, int(allowed.sum())))
        for stream, value in zip(top.indices.tolist(), top.values.tolist(), strict=True):
            self._values[frozenset([*chosen, stream])] = value
        return int(top.indices[0]), float(top.values[0])

    def _stream_rates(self, chosen: list[int]) -> Tensor:
        """For each candidate, the rates of those `chosen` and then its own, [D, chosen + 1]."""
        subcarriers, _, antennas = self.gains.shape
        shares = self.user_weights[self.owner]
        total = shares[chosen].mean() * (len(chosen) + 1) if chosen else shares.max()
        powers = shares / total * antennas / subcarriers

        amplitudes = powers.sqrt()
        cross = self._correlations_with(chosen) * (amplitudes[:, None] * amplitudes[chosen])
        gram = cross[:, chosen]
        mse = inverse(gram + eye_like(gram))
        leak = cross @ mse
        sinr = (powers * self.strengths - (leak * cross.conj()).real.sum(-1)).clamp_min(0)
        own_mse = 1 / (1 + sinr[..., None])
        chosen_mse = mse.diagonal(dim1=-2, dim2=-1).real[:, None]
        chosen_mse = chosen_mse + (leak.real.square() + leak.imag.square()) * own_mse
        return -torch.cat([chosen_mse, own_mse], -1).log2().mean(0).clamp_max(0)

    def _correlations_with(self, chosen: list[int]) -> Tensor:
        """g Gᴴ at unit powers for every candidate g, [C, D, chosen]."""
        if not chosen:
            return self.gains[..., :0]
        known = self._correlations
        self._correlations = {
            stream: known[stream]
            if stream in known
            else (self.gains @ self.gains[:, stream, :, None].conj())
            for stream in chosen
        }
        return torch.cat(list(self._correlations.values()), -1)

    def _allowed(self, chosen: list[int], adds_user: Tensor) -> Tensor:
        """Which streams may join, [D].

        A user's streams join in order of strength. While there are others, none joins that has no
        weight, and under a fair objective none that is its user's second.
        """
        taken = torch.zeros_like(adds_user).index_fill(0, self.owner.new_tensor(chosen), True)
        is_first = self.owner.diff(prepend=self.owner.new_tensor([-1])) != 0
        allowed = ~taken & (is_first | taken.roll(1))
        preferences = [self.user_weights[self.owner] > 0]
        if self.objective.serves_all:
            preferences.append(adds_user)
        for preferred in preferences:
            if (allowed & preferred).any():
                allowed = allowed & preferred
        return allowed
