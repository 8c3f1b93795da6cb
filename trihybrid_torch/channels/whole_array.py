"""The channel of a whole array's network, from the channels of its ports' fields."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import ArrayNetwork, Pattern

# The attribute by which `solve` notices that it has been given a network's h without the network.
_PORTS_MARK = "holds_ports"


def on_subcarriers(
    rays: Rays,
    network: ArrayNetwork,
    subcarriers_hz: Sequence[float] | Tensor | None,
    polarization: str,
) -> ArrayNetwork:
    """The `network` at these offsets from the carrier.

    On rays of another frequency than its own it is a scale model, and so is its band.
    """
    if polarization != "single":
        raise InputError(
            f"polarization={polarization} would add ports that the whole array's network does not "
            "have. Make each polarisation a feed of it, with polarization=single."
        )
    if subcarriers_hz is None:
        return network if network.subcarriers == [network.multiport] else network.in_band([1.0])
    return network.in_band([1 + float(offset) / rays.frequency_hz for offset in subcarriers_hz])


def network_channel(
    rays: Rays, network: ArrayNetwork, channel_of: Callable[[Rays, Pattern, int], Tensor]
) -> Tensor:
    """h [C, ..., N, Q] of a `network` that is `on_subcarriers`.

    The fields are the whole array's far fields. So each path reaches it as a plane wave, whatever
    array the rays were made for.

    Args:
        channel_of: `channel_matrix` for some rays and a pattern, on the subcarrier of that index.
    """
    at_origin = rays.with_elements("tx", rays.theta_t.new_zeros(1, 3))
    fields = [multiport.fields for multiport in network.subcarriers]
    of_ports = torch.stack([channel_of(at_origin, x, index) for index, x in enumerate(fields)])
    h = pad(of_ports[..., 0, :], (0, 1))[..., network.port_table.to(of_ports.device)]
    if len(network) > 1:
        return h
    waves = network.waves(torch.ones(network.feeds, 1, device=h.device))
    return torch.einsum("c...p,cpn->c...n", h.flatten(-2), waves.to(h))[..., None]


def at_feeds(rays: Rays, network: ArrayNetwork) -> Rays:
    """The `rays` of an array with an element at each of the network's feeds."""
    return rays.with_elements("tx", network.positions * SPEED_OF_LIGHT_M_S / rays.frequency_hz)


def marked(h: Tensor, network: ArrayNetwork) -> Tensor:
    """`h`, for which `holds_ports` is then true unless the `network` has only one state."""
    setattr(h, _PORTS_MARK, len(network) > 1)
    return h


def holds_ports(h: Tensor) -> bool:
    """Whether `h` is known to hold a network's ports. A copy or a part of it is not known to."""
    return getattr(h, _PORTS_MARK, False)
