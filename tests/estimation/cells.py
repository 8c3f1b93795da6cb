"""Small sounded cells for the estimators' tests."""

import torch

from trihybrid_torch.channels import antenna_array, channel_matrix
from trihybrid_torch.estimation import FrontEnd, receive_pilots
from trihybrid_torch.precoding.antennas import Fixed, States
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def cell(rays, pattern, polarization="single", **options):
    """h [..., K, M, N, S] with a mean power of 1 for each user, and its array."""
    h = channel_matrix(rays, pattern, polarization=polarization, **options)
    return unit_power(h), antenna_array(rays, pattern, polarization)


def unit_power(h):
    return h / h.abs().square().mean((-3, -2, -1), keepdim=True).sqrt()


def sounded(h, array, count, noise, *, antenna=None, chains=6, seed=0, coupled=False):
    """The arguments of `estimate_channel` for `count` random soundings."""
    antennas, states = h.shape[-2:]
    antenna = antenna or (States() if states > 1 else Fixed())
    generator = seeded(seed)
    front_end = FrontEnd(antenna, AnalogNetwork(chains), antennas, states, array)
    soundings = front_end.random(count, generator)
    received = receive_pilots(h, *soundings, noise, generator, coupled=array if coupled else None)
    return received, *soundings, array, noise


def squared_error(estimate, h):
    """The mean |error|² of an entry, for each user."""
    return (estimate.h - h).abs().square().mean((-3, -2, -1))


def error_db(estimate, h):
    return float(10 * (squared_error(estimate, h).mean() / h.abs().square().mean()).log10())
