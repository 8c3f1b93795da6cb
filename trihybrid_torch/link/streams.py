"""What a linear MMSE receiver makes of each stream, and turns of a user's streams among themselves.

User k's error covariance is E_k = (I + F_kᴴ H_kᴴ Q_k⁻¹ H_k F_k)⁻¹, where Q_k is that of noise and
other users' streams. Stream d has the SINR 1 / E_dd − 1. Multiplying F_k by a unitary matrix turns
E_k, and changes no antenna's power and nothing for the other users.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import per_subcarrier, side_by_side
from trihybrid_torch.precoding.tensors import TINY, energy, eye_like, inverse, norm, solved, widened


class Reception(NamedTuple):
    """The users' view of a precoder on C subcarriers, in double precision.

    Attributes:
        information: blkdiag(E_k⁻¹ − I), [B, C, D, D].
        filters: The rows of every F_kᴴ H_kᴴ Q_k⁻¹, [B, C, D, M]. Where `information` is
            diagonal, they have the directions of the MMSE filters.
    """

    information: Tensor
    filters: Tensor


def received_gains(problem: Problem, precoder: Precoder) -> Tensor:
    """H_k F: from each stream to each antenna of each user, [B, C, K, M, D]."""
    channel = widened(problem.channel(precoder.weights)).unflatten(1, (problem.subcarriers, -1))
    return channel @ per_subcarrier(problem, widened(precoder.f))[:, :, None]


def reception(problem: Problem, precoder: Precoder) -> Reception:
    """How the users of `problem` receive `precoder`."""
    received = received_gains(problem, precoder)
    signal, interference = received * problem.users.mine, received * problem.users.others
    covariance = interference @ interference.mH
    filters = solved(covariance + eye_like(covariance), signal).mH
    return Reception(torch.einsum("bckdm,bckme->bcde", filters, signal), filters.sum(2))


def stream_sinrs(problem: Problem, precoder: Precoder) -> Tensor:
    """The SINRs after linear MMSE receivers, [B, C, K, most streams of a user].

    They are 0 for a column of zeros, and where a user has fewer streams.
    """
    information = reception(problem, precoder).information
    errors = inverse(information + eye_like(information)).diagonal(dim1=-2, dim2=-1).real
    sinrs = (1 / errors - 1).clamp_min(0)
    by_user = sinrs.new_zeros(*sinrs.shape[:-1], len(problem.streams), max(problem.streams))
    for user, own in enumerate(sinrs.split(list(problem.streams), -1)):
        by_user[..., user, : own.shape[-1]] = own
    return by_user


class Eigenmodes(NamedTuple):
    """A precoder whose streams do not interfere within a user. Each user's strongest come first.

    Attributes:
        turn: What makes them of the precoder's columns, [B, C, D, D].
        sinrs: [B, C, D].
        powers: The shares of the power, [B, D].
        filters: Receive filters of unit length, [B, C, D, M].
    """

    turn: Tensor
    sinrs: Tensor
    powers: Tensor
    filters: Tensor


def eigenmodes(problem: Problem, precoder: Precoder) -> Eigenmodes:
    """The streams of `precoder`, separated."""
    information, filters = reception(problem, precoder)
    turn, sinrs = torch.zeros_like(information), torch.zeros_like(information.real[..., 0])
    for own in user_columns(problem.streams):
        values, vectors = torch.linalg.eigh(information[..., own, own])
        sinrs[..., own], turn[..., own, own] = values.flip(-1).clamp_min(0), vectors.flip(-1)
    powers = energy(mixed(problem, widened(precoder.f), turn), -2)
    powers = powers.unflatten(-1, (problem.subcarriers, -1)).sum(-2)
    powers = powers / powers.sum(-1, keepdim=True).clamp_min(TINY)
    filters = turn.mH @ filters
    return Eigenmodes(turn, sinrs, powers, filters / norm(filters, -1).clamp_min(TINY)[..., None])


def equalising_turn(streams: tuple[int, ...], counts: tuple[int, ...]) -> Tensor:
    """The matrix [D, D] that keeps `counts` of each user's eigenmodes, and gives them equal SINRs.

    It is a DFT for each user. With the best powers before it, no linear precoder has a higher
    least SINR (Palomar, Cioffi and Lagunas, 2003).
    """
    turn = torch.zeros(sum(streams), sum(streams), dtype=torch.complex128)
    for own, count in zip(user_columns(streams), counts, strict=True):
        kept, index = slice(own.start, own.start + count), torch.arange(count, dtype=torch.float64)
        turn[kept, kept] = torch.exp(2j * math.pi * index.outer(index) / count) / math.sqrt(count)
    return turn


def mixed(problem: Problem, f: Tensor, mixing: Tensor) -> Tensor:
    """A precoder [B, X, C D] times `mixing` [..., D, D′] on each subcarrier, [B, X, C D′]."""
    return side_by_side(per_subcarrier(problem, f) @ mixing.to(f))


def user_columns(streams: tuple[int, ...]) -> list[slice]:
    """Each user's part of the stream axis."""
    return [slice(sum(streams[:user]), sum(streams[: user + 1])) for user in range(len(streams))]
