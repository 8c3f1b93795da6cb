"""The rates that are reported: how a user separates its own streams, and what that gives.

With its signal S and the covariance J of interference and noise, a user has W = I + Sᴴ J⁻¹ S.
Cancelling its streams in turn gives it log₂ det W. A linear MMSE filter alone gives stream d only
−log₂ (W⁻¹)_dd. The two are equal if W is diagonal, which `separated` brings about.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import (
    cancelling_rates,
    mse_weight_root,
    per_subcarrier,
    side_by_side,
)
from trihybrid_torch.precoding.served import ServedStreams
from trihybrid_torch.precoding.tensors import as_array, energy, eye_like, plain_torch
from trihybrid_torch.tracers import is_traced

# Beyond this many streams, zero columns are left out: memory grows with users times streams.
MANY_STREAMS = 32


class Rates(NamedTuple):
    """In bit/s/Hz: of each of the `streams`, [..., C D], and of each of the `users`, [..., K]."""

    streams: Tensor
    users: Tensor


class Receiver(ABC):
    """What a user does about its own streams.

    Attributes:
        linear: Whether its rate depends on how they are mixed.
    """

    linear: ClassVar[bool] = False

    def rates(self, problem: Problem, channel: Tensor, f: Tensor) -> Rates:
        """The rates on a `channel` [B, ..., K, M, N] under the precoder `f` [B, ..., N, D]."""
        if sum(problem.streams) <= MANY_STREAMS or is_traced():
            return self._rates(problem, channel, f)
        sending = (per_subcarrier(problem, f.detach()) != 0).flatten(1, -2).any(1).tolist()
        if all(map(all, sending)):
            return self._rates(problem, channel, f)
        each = [
            self._rates_of_served(problem, channel[index, None], f[index, None], used)
            for index, used in enumerate(sending)
        ]
        return Rates(*map(torch.cat, zip(*each, strict=True)))

    @abstractmethod
    def _rates(self, problem: Problem, channel: Tensor, f: Tensor) -> Rates:
        """`rates`, with every column taken into account."""

    def _rates_of_served(
        self, problem: Problem, channel: Tensor, f: Tensor, used: list[bool]
    ) -> Rates:
        served = ServedStreams(problem, used if any(used) else [True, *used[1:]])
        by_subcarrier = channel.unflatten(-3, (problem.subcarriers, -1))
        channel = served.of_users(by_subcarrier, -3).flatten(-4, -3)
        # Only the sizes of this problem are read.
        smaller = served.problem(problem.cells(slice(0, 1)))
        rates = self._rates(smaller, channel, served.of_streams(f))
        return Rates(served.among_streams(rates.streams), served.among_users(rates.users))


class Cancelling(Receiver):
    """Successive interference cancellation: the last stream is decoded and taken away first."""

    def _rates(self, problem: Problem, channel: Tensor, f: Tensor) -> Rates:
        return Rates(*cancelling_rates(problem, channel, f))


class Linear(Receiver):
    """An MMSE filter for each stream, to which the user's other streams are interference."""

    linear = True

    def _rates(self, problem: Problem, channel: Tensor, f: Tensor) -> Rates:
        root = mse_weight_root(problem, channel, f)
        inverse_root = torch.linalg.solve_triangular(root, eye_like(root), upper=False)
        streams = -energy(inverse_root, -2).log2().clamp_max(0)
        users = streams.mean(-2) @ problem.users.own.T
        return Rates(streams.flatten(-2).to(f.real.dtype), users.to(f.real.dtype))


RECEIVERS = {"sic": Cancelling(), "linear": Linear()}


def separated(problem: Problem, channel: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    """`f` with each user's own columns mixed so that its W is diagonal; and the users' rates.

    The mixture is unitary, so it changes no antenna's power and no user's log-det rate. A user's
    strongest stream comes first. The rates [B, K] have no gradient.

    Args:
        channel, f: H [B, K, M, N] and F [B, N, D], or else H F_RF and F_BB.
    """
    if compiled.applies(channel, f):
        return _separated_by_kernel(problem, channel, f)
    with torch.no_grad():
        root = mse_weight_root(problem, channel, f)
        to_users, padding = _user_blocks(problem.streams, f.device)
        blocks = root.mH.unsqueeze(-3) @ to_users
        # Eigenvalues come in rising order, so those of −W start with the strongest stream.
        eigenvectors = torch.linalg.eigh(padding - blocks.mH @ blocks).eigenvectors
        rotation = (to_users @ eigenvectors @ to_users.mT).sum(-3).to(f.dtype)
        stream_rates = 2 * root.diagonal(dim1=-2, dim2=-1).real.log2()
        user_rates = stream_rates.mean(-2) @ problem.users.own.T
    return side_by_side(per_subcarrier(problem, f) @ rotation), user_rates.to(f.real.dtype)


def _separated_by_kernel(problem: Problem, channel: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    from trihybrid_torch.kernels.separation import separate

    rows, columns = as_array(channel.flatten(1, 2)), as_array(f)
    turned, user_rates = columns.astype(complex, "C"), np.zeros((len(f), len(problem.streams)))
    offsets, _ = compiled.users(problem)
    for one in zip(rows.astype(complex, "C"), turned, user_rates, strict=True):
        separate(*one, offsets, channel.shape[2])
    f = torch.from_numpy(turned.astype(columns.dtype))
    return f, torch.from_numpy(user_rates.astype(columns.real.dtype))


@lru_cache(256)
@plain_torch()
def _user_blocks(streams: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """The selection [K, D, X] of each user's streams, where X is the most that one has; and the
    identity [K, X, X] on the places that a user does not fill."""
    selection = torch.zeros(len(streams), sum(streams), max(streams), dtype=torch.complex128)
    first = 0
    for user, count in enumerate(streams):
        selection[user, first : first + count, :count] = torch.eye(count)
        first += count
    padding = torch.eye(max(streams)) - selection.mT @ selection
    return selection.to(device), padding.to(device)
