"""An upper bound on the weighted sum rate of fixed antennas, from uplink–downlink duality."""

import math

import torch
from torch import Tensor

from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.tensors import TINY, eye_like, widened

ITERATIONS = 16
# This share of the mean price is added to each, so that none becomes 0.
PRICE_MARGIN = 1e-4


def capacity_bound(problem: Problem) -> Tensor:
    """A rate that no scheme exceeds, dirty-paper coding with any number of streams included.

    For any antenna prices Λ of trace 1, equal where antennas share their power, the capacity is at
    most that of the uplink with noise Λ and a total power of 1:

        max over Q of  log det(I + H Λ⁻¹ Hᴴ Q),    Q = blkdiag(Q_k) ⪰ 0,  tr Q = 1

    That function of the users' covariances Q is concave, so its tangent at any Q bounds it. Every
    iterate is thus a bound: the iterations, which lower it in Λ and move Q toward the maximum, only
    tighten it.

    Args:
        problem: A batch of fixed antennas.

    Returns:
        The bound on the weighted sum rate in bit/s/Hz, [B].
    """
    batch, _, user_antennas, antennas, _ = problem.h.shape
    users, subcarriers = len(problem.streams), problem.subcarriers
    channel, group_weights = _nested_groups(problem)

    prices = group_weights.new_full((batch, antennas), 1 / antennas)
    identity = torch.eye(user_antennas).to(channel).expand(batch, subcarriers, users, -1, -1)
    covariance = identity / (subcarriers * users * user_antennas)  # Q_k, [B, C, K, M, M]
    bound = torch.full_like(prices[:, 0], torch.inf)
    matrix_weights = group_weights[..., None, None]
    for _ in range(ITERATIONS):
        gram = (channel / prices[:, None, None, None]) @ channel.mH
        joint_covariance = _block_diagonal(covariance)[:, None]
        inverse = torch.linalg.inv(eye_like(gram) + gram @ joint_covariance)
        nats = -(group_weights * torch.linalg.slogdet(inverse).logabsdet).sum((1, 2))

        # The tangent is highest with all the power on the slope's strongest eigenvector.
        slope = _user_blocks((matrix_weights * inverse @ gram).sum(1), users)
        eigenvalues, eigenvectors = torch.linalg.eigh(slope)
        slope_along_q = (slope * covariance.conj()).real.sum((1, 2, 3, 4))
        bound = torch.minimum(bound, nats + eigenvalues.amax((1, 2, 3)) - slope_along_q)

        root = (eigenvectors * eigenvalues.clamp_min(0).sqrt()[..., None, :]) @ eigenvectors.mH
        covariance = root @ covariance @ root
        covariance = covariance / slope_along_q.clamp_min(TINY)[:, None, None, None, None]
        # The slope in λ_n is −demand_n / λ_n². It is alike for all antennas at λ_n ∝ √demand_n.
        demand = (channel.conj() * (matrix_weights * joint_covariance @ inverse @ channel)).real
        prices = problem.power.pooled(demand.sum((1, 2, 3)).clamp_min(TINY).sqrt())
        prices = prices + PRICE_MARGIN * prices.mean(-1, keepdim=True)
        prices = prices / prices.sum(-1, keepdim=True)
    return (bound / (subcarriers * math.log(2))).to(problem.h.real.dtype)


def _nested_groups(problem: Problem) -> tuple[Tensor, Tensor]:
    """A weighted sum rate as a sum over L groups: the users whose weight is at least each level.

    Returns:
        Each group's channel, with zeros for the other users, [B, L, C, K M, N], and the weight of
        its sum rate, [L, 1].
    """
    batch, _, user_antennas, antennas, _ = problem.h.shape
    channel = widened(problem.h.detach()).reshape(batch, 1, problem.subcarriers, -1, antennas)
    weights = problem.users.weights.to(channel.real)
    levels = weights.new_tensor(sorted(set(problem.user_weights)))
    in_group = (weights >= levels[:, None]).repeat_interleave(user_antennas, 1)
    group_weights = levels.diff(prepend=levels.new_zeros(1))[:, None]
    return channel.where(in_group[:, None, :, None], 0), group_weights


def _user_blocks(matrix: Tensor, users: int) -> Tensor:
    """The diagonal blocks [..., K, M, M] of [..., K M, K M]."""
    blocks = matrix.unflatten(-1, (users, -1)).unflatten(-3, (users, -1))
    return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def _block_diagonal(blocks: Tensor) -> Tensor:
    """The inverse of `_user_blocks`."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)
