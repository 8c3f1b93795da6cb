"""One iteration for coordinated stations: the duality iteration, with an uplink for each station.

All users send with their receive filters G, and station t hears them through g_t = G H_t. Its own
users are its signal, and the others stand for the interference that it would cause them. With the
prices Λ_t of its antennas' power, the precoder of its user k is

    F_k = C_t⁻¹ g_kᴴ √β_k Y_k^(-1/2),    C_t = Λ_t + g_tᴴ g_t,    Y_k = I − g_k C_t⁻¹ g_kᴴ

This is the iteration of `digital.duality`, written with the antennas' matrix C_t in place of the
streams' matrix. So no step is larger than the number of links times a station's own size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.precoding.stations.blocks import Blocks
from trihybrid_torch.precoding.tensors import TINY, cholesky, energy, eye_like, inverse

# An antenna with power to spare has the price 0. This share of the mean price stands in for that.
PRICE_FLOOR = 1e-6
# A price changes by at most this factor in one step.
LARGEST_PRICE_STEP = 4.0
# Y_k is found as a difference, which is not trusted below this.
LEAST_MSE = 1e-13


class Reception(NamedTuple):
    """What the users make of a precoder.

    Attributes:
        filters: G for users of unit weight, [B, P, C, K, X, M].
        stream_rates: In bit/s/Hz, [B, P, K, X].
    """

    filters: Tensor
    stream_rates: Tensor

    @property
    def user_rates(self) -> Tensor:
        """[B, P, K]."""
        return self.stream_rates.sum(-1)


class Uplink(NamedTuple):
    """What each station hears when the users send with their filters.

    Attributes:
        gains: g_t, [B, P, C, T, K X, A].
        own_gains: Its rows for the station's own users, [B, P, C, T, U, X, A].
        gram: g_tᴴ g_t, [B, P, C, T, A, A].
        priorities: β of the own users, [B, P, T, U].
    """

    gains: Tensor
    own_gains: Tensor
    gram: Tensor
    priorities: Tensor

    def covariance(self, prices: Tensor) -> Tensor:
        """C_t for these `prices` [B, P, T, A]."""
        return self.gram + torch.diag_embed(prices)[:, :, None]


class Transmission(NamedTuple):
    """The stations' answer to an `Uplink`. It may exceed the power limits.

    Attributes:
        f: The precoder, [B, P, C, T, A, U X].
        beams: √β_k Y_k^(-1/2), [B, P, C, T, U, X, X].
        response: C_t⁻¹, [B, P, C, T, A, A].
    """

    f: Tensor
    beams: Tensor
    response: Tensor


def receive(blocks: Blocks, channel: Tensor, f: Tensor) -> Reception:
    """The MMSE receivers under the precoder `f`, with the interference of all stations."""
    streams = blocks.size[3]
    users, ports = channel.shape[-3:-1]
    signals = (channel.flatten(-3, -2) @ f).unflatten(-2, (users, ports))
    signals = signals.movedim(-4, -2).flatten(-2).unflatten(-1, (-1, streams))  # [K, M, T U, X]
    everyone = torch.arange(users, device=f.device)
    by_sender = signals.transpose(-3, -2)
    wanted = by_sender[..., everyone, blocks.user_places, :, :]
    by_sender[..., everyone, blocks.user_places, :, :] = wanted.new_zeros(())
    interference = signals.flatten(-2)

    covariance = interference @ interference.mH
    root = cholesky(covariance + eye_like(covariance))
    whitened = torch.linalg.solve_triangular(root, wanted, upper=False)
    mse_weight = whitened.mH @ whitened
    weight_root = cholesky(mse_weight + eye_like(mse_weight))
    matched = torch.linalg.solve_triangular(root.mH, whitened, upper=True).mH
    filters = torch.linalg.solve_triangular(weight_root, matched, upper=False)
    stream_rates = 2 * weight_root.diagonal(dim1=-2, dim2=-1).real.log2().mean(2)
    return Reception(filters, stream_rates)


def uplink(blocks: Blocks, channel: Tensor, filters: Tensor, priorities: Tensor) -> Uplink:
    """For `filters` that include the root of the users' `priorities` [B, P, K]."""
    by_user = filters.unsqueeze(3) @ channel
    gains = by_user.flatten(-3, -2)
    own_priorities = priorities[..., blocks.block_users]
    return Uplink(gains, blocks.of_own_users(by_user), gains.mH @ gains, own_priorities)


def transmit(heard: Uplink, prices: Tensor) -> Transmission:
    """The precoder at these `prices`."""
    response = inverse(heard.covariance(prices))
    own_users, streams = heard.own_gains.shape[-3:-1]
    combiners = heard.own_gains.flatten(-3, -2) @ response
    combiners = combiners.unflatten(-2, (own_users, streams))
    caught = combiners @ heard.own_gains.mH
    identity = eye_like(caught)
    mse_root = cholesky(identity * (1 + LEAST_MSE) - caught)
    beams = torch.linalg.solve_triangular(mse_root, identity, upper=False).mH
    beams = beams * heard.priorities.sqrt()[:, :, None, :, :, None, None]
    return Transmission((beams.mH @ combiners).flatten(-3, -2).mH, beams, response)


def next_prices(blocks: Blocks, f: Tensor, response: Tensor, prices: Tensor) -> Tensor:
    """A step toward the prices [B, P, T, A] at which each antenna is at its limit or is free.

    The power of antenna n falls with the price of antenna m at the rate 2 Re C⁻¹_nm (F Fᴴ)_mn. The
    step counts each row of that matrix as if all prices moved against it. It is exact for a
    station of one antenna.
    """
    sensitivity = (response * (f @ f.mH).conj()).real.sum(2)
    sensitivity = blocks.pooled(sensitivity.abs().sum(-1).sqrt()).square()
    amplitudes = blocks.pooled(blocks.amplitudes(f))
    step = (amplitudes - 1) * amplitudes.square() / sensitivity.clamp_min(TINY)
    return (prices + step).clamp_min(prices / LARGEST_PRICE_STEP)


def lowest_price(blocks: Blocks, filters: Tensor) -> Tensor:
    """What stands in for a price of 0, [B, P, 1, 1]."""
    return _sum_of_prices(filters) * (PRICE_FLOOR / blocks.real_antennas.numel())


def balanced_prices(blocks: Blocks, prices: Tensor, filters: Tensor) -> Tensor:
    """`prices` with the sum that they have at an optimum, ‖G‖², and with none at 0."""
    shares = prices * blocks.real_antennas
    shares = shares / shares.sum((-2, -1), keepdim=True).clamp_min(TINY)
    return (shares * _sum_of_prices(filters)).maximum(lowest_price(blocks, filters))


def _sum_of_prices(filters: Tensor) -> Tensor:
    return energy(filters, (2, 3, 4, -1)).clamp_min(math.sqrt(TINY))[..., None, None]


def excess(blocks: Blocks, f: Tensor) -> Tensor:
    """The factor [B, P, 1, T, 1, 1] by which each station's precoder is too large, at least 1."""
    peaks = blocks.pooled(blocks.amplitudes(f)).amax(-1)
    return peaks.clamp_min(1)[:, :, None, :, None, None]
