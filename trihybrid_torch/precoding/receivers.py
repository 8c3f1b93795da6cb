"""What the users make of a precoder: their rates, MMSE filters and MSE weights."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.compiled_forms import form_of
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.tensors import as_array, cholesky, eye_like, widened


class Receivers(NamedTuple):
    """The paper's U_k and W_k, in the factored form β_k W_k = L_k L_kᴴ.

    The weighted MSE is ‖target − G H F‖² + ‖G‖², where G is the block-diagonal matrix of filters.

    Attributes:
        filters: The rows of every L_kᴴ U_kᴴ, stacked, [..., D, M].
        target: blkdiag(L_kᴴ), [..., D, D].
        stream_rates: In bit/s/Hz, if a user decodes and cancels its last stream first, [..., D].
        user_rates: R_k, [..., K].
        rate: The objective, [...].
    """

    filters: Tensor
    target: Tensor
    stream_rates: Tensor
    user_rates: Tensor
    rate: Tensor


def per_subcarrier(problem: Problem, f: Tensor) -> Tensor:
    """A precoder [..., N, C D] as [..., C, N, D]."""
    return f.unflatten(-1, (problem.subcarriers, -1)).transpose(-3, -2)


def side_by_side(f: Tensor) -> Tensor:
    """The inverse of `per_subcarrier`."""
    return f.transpose(-3, -2).flatten(-2)


def _whitened(problem: Problem, channel: Tensor, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The root of each user's interference-plus-noise covariance J, its signal S whitened by that,
    and the root of blkdiag(W_k).

    W_k is formed as I + Sᴴ J⁻¹ S, in double precision: the paper's (I − Uᴴ S)⁻¹ cancels to nothing
    at high SNR.
    """
    users, bands = problem.users, problem.subcarriers
    channel = channel.unflatten(-3, (bands, -1))
    received = widened(channel.flatten(-3, -2) @ per_subcarrier(problem, f))
    received = received.unflatten(-2, channel.shape[-3:-1])
    interference = received * users.others
    covariance = interference @ interference.mH
    root = cholesky(covariance + eye_like(covariance))
    signal = torch.linalg.solve_triangular(root, received * users.mine, upper=False)
    stacked = signal.flatten(-3, -2)
    mse_weight = stacked.mH @ stacked
    return root, signal, cholesky(mse_weight + eye_like(mse_weight))


def _rates(problem: Problem, weight_root: Tensor) -> tuple[Tensor, Tensor]:
    stream_rates = 2 * weight_root.diagonal(dim1=-2, dim2=-1).real.log2()
    return stream_rates, stream_rates.mean(-2) @ problem.users.own.T


def _compiled(problem: Problem, channel: Tensor, f: Tensor, fields: slice) -> list[Tensor]:
    """These `fields` of the sum rate's `Receivers`, from its kernel."""
    from trihybrid_torch.kernels.receivers import receive

    bands, (offsets, user_weights) = problem.subcarriers, compiled.users(problem)
    h, sent = as_array(channel), as_array(f)
    sent = np.conj(sent.mT, order="C").reshape(*sent.shape[:-2], bands, 1, -1, sent.shape[-2])
    received = np.vecdot(sent, h.reshape(*h.shape[:-3], bands, -1, 1, h.shape[-1]))
    leading, cases = received.shape[:-3], received.reshape(-1, *received.shape[-3:])
    streams = *cases.shape[:2], cases.shape[-1]
    filters, targets = (np.empty((*streams, x), complex) for x in (h.shape[-2], streams[-1]))
    rates, own = np.empty(streams), np.zeros((len(cases), len(user_weights)))
    receive(cases.astype(complex, "C"), offsets, user_weights, filters, targets, rates, own)
    arrays: tuple[tuple[Any, ...], ...] = (
        (filters, (-1, h.shape[-2]), sent),
        (targets, (-1, streams[-1]), sent),
        (rates, (-1,), sent.real),
        (own, (-1,), sent.real),
        (own @ user_weights, (), sent.real),
    )
    return [
        torch.from_numpy(x.reshape(leading + shape).astype(like.dtype))
        for x, shape, like in arrays[fields]
    ]


def mse_weight_root(problem: Problem, channel: Tensor, f: Tensor) -> Tensor:
    """The lower Cholesky factor of blkdiag(W_k), [..., C, D, D], in double precision."""
    return _whitened(problem, channel, f)[2]


def cancelling_rates(problem: Problem, channel: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    """The `stream_rates` and `user_rates` of `mmse_receivers`, at half its cost."""
    if compiled.applies(channel, f):
        of_streams, of_users = _compiled(problem, channel, f, slice(2, 4))
        return of_streams, of_users
    of_streams, of_users = _rates(problem, mse_weight_root(problem, channel, f))
    return of_streams.flatten(-2).to(f.real.dtype), of_users.to(f.real.dtype)


def user_rates(problem: Problem, channel: Tensor, f: Tensor) -> Tensor:
    """Each user's rate, [..., K]."""
    return cancelling_rates(problem, channel, f)[1]


def mmse_receivers(problem: Problem, channel: Tensor, f: Tensor) -> Receivers:
    """The best receivers for the `channel` [..., K, M, N] and the precoder `f` [..., N, D]."""
    if compiled.applies(channel, f) and form_of(problem.objective) is not None:
        return Receivers(*_compiled(problem, channel, f, slice(None)))
    root, signal, weight_root = _whitened(problem, channel, f)
    own, user_weights = problem.users.own, problem.users.weights
    matched = torch.linalg.solve_triangular(root.mH, signal, upper=True).sum(-3).mH
    filters = torch.linalg.solve_triangular(weight_root, matched, upper=False)

    stream_rates, user_rates = _rates(problem, weight_root)
    priority = (problem.objective.slope(user_rates, user_weights) @ own).sqrt()[..., None, :, None]
    return Receivers(
        filters=(priority * filters).flatten(-3, -2).to(f.dtype),
        target=(priority * weight_root.mH).flatten(-3, -2).to(f.dtype),
        stream_rates=stream_rates.flatten(-2).to(f.real.dtype),
        user_rates=user_rates.to(f.real.dtype),
        rate=problem.objective.value(user_rates, user_weights).to(f.real.dtype),
    )


def receive(problem: Problem, precoder: Precoder) -> Receivers:
    """The receivers and rates that a precoder and its patterns give.

    Args:
        problem: The normalised channel [B, K, M, N, S], with its users, antenna and limits.
        precoder: Its `f` [B, N, D], in units of the power limit, and its `weights` [B, N, S].

    Returns:
        The MMSE `filters`, the `user_rates` [B, K] in bit/s/Hz, and the objective as `rate` [B].
    """
    return mmse_receivers(problem, problem.channel(precoder.weights), precoder.f)


def filtered(problem: Problem, filters: Tensor, channel: Tensor) -> Tensor:
    """G H: `channel` [..., K, M, X] as each stream's receive filter sees it, [..., D, X]."""
    filters = filters.unflatten(-2, (problem.subcarriers, -1)).split(list(problem.streams), -2)
    users = channel.unflatten(-3, (problem.subcarriers, -1)).unbind(-3)
    blocks = [own @ user for own, user in zip(filters, users, strict=True)]
    return torch.cat(blocks, -2).flatten(-3, -2)
