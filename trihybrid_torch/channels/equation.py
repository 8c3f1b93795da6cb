"""The channel equation: rays and patterns in, h out."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from trihybrid_torch.channels import whole_array
from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.channels.ports import fit_array, for_each_station
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import ArrayNetwork, ElementPatterns, Isotropic, Pattern
from trihybrid_torch.patterns.base import components, joined_components
from trihybrid_torch.patterns.sphere import sphere_quadrature, unit_vectors
from trihybrid_torch.precision import without_autocast

MAX_ENTRIES = 2**30  # 16 GiB in complex128

# Per-antenna patterns are evaluated for a few paths at a time, to keep memory near that of h.
_PATHS_AT_ONCE = 4
# Shared patterns take this many values at a time, or as many as h has.
_VALUES_AT_ONCE = 2**22
# Rays without matrices serve a pattern with at most this share of its power in E_φ. A sampled
# field always has a little there.
_MOST_CROSS_POLAR = 1e-3


@without_autocast()
def channel_matrix(
    rays: Rays | StationRays,
    pattern: Pattern | ElementPatterns | ArrayNetwork,
    user_pattern: Pattern | ElementPatterns | None = None,
    *,
    normalize_paths: bool = False,
    subcarriers_hz: Sequence[float] | Tensor | None = None,
    polarization: str = "single",
    user_polarization: str = "single",
    user_states: bool = False,
) -> Tensor:
    """The channel h [..., K, M, N, S], with one slice for each of `pattern`'s S states.

        h[k, m, n, s] = Σ_l e_user,m(θ_r, φ_r)ᵀ J_l e_n,s(θ_t, φ_t) · exp(−j 2π f τ)

    It has the precision and the device of the rays, and is differentiable in all of them. For an
    `ArrayNetwork`, the last two axes are its feeds and each one's ports, and `solve` needs the
    `antenna_array` too. The antennas of `StationRays` follow each other on the axis N.

    Args:
        rays: The paths to K users, [..., K].
        pattern: The base station's S states or harmonics: one set for all elements, or one for
            each.
        user_pattern: The pattern of the users' antennas; isotropic E_θ if None.
        normalize_paths: Divide by √L_k, as the paper does. Traced gains need no such factor.
        subcarriers_hz: C offsets from the carrier, for which h is [..., C, K, M, N, S].
        polarization, user_polarization: "VH" or "cross" put two ports at each position, with the
            pattern slanted by 0° and 90°, or by −45° and 45°. All first ports come first.
        user_states: Give h [..., K, M, U, N, S], for each of `user_pattern`'s U states.

    Returns:
        Complex field gains, so that the SNR is |h|² P / σ². A fixed pattern has S = 1.

    Example:
        >>> from trihybrid_torch.channels import random_rays
        >>> from trihybrid_torch.patterns import GaussianBeams
        >>> rays = random_rays(users=3, tx_array=(4, 4), rx_array=(1, 2))
        >>> channel_matrix(rays, GaussianBeams(9)).shape
        torch.Size([3, 2, 16, 9])
    """
    if isinstance(rays, StationRays):
        pattern = for_each_station(pattern)
        of_one = partial(
            channel_matrix,
            normalize_paths=normalize_paths,
            subcarriers_hz=subcarriers_hz,
            polarization=polarization,
            user_polarization=user_polarization,
            user_states=user_states,
        )
        links = rays.shape.numel() * rays.stations[0].antennas[0] * sum(rays.station_antennas)
        _check_size(links * len(pattern) * len(_frequencies_hz(rays.stations[0], subcarriers_hz)))
        return torch.cat([of_one(own, pattern, user_pattern) for own in rays.stations], -2)
    if isinstance(pattern, ArrayNetwork):
        of_users = partial(
            channel_matrix,
            user_pattern=user_pattern,
            normalize_paths=normalize_paths,
            user_polarization=user_polarization,
            user_states=user_states,
        )
        return _of_network(rays, pattern, of_users, subcarriers_hz, polarization)
    user = Isotropic() if user_pattern is None else user_pattern
    if isinstance(user, ArrayNetwork):
        raise InputError("A whole array's network is for the base station, not for user_pattern.")
    if len(user) != 1 and not user_states:
        raise InputError(
            f"The user pattern has {len(user)} states, but h is for one: choose one of them, or "
            "ask for all with user_states=True."
        )
    rays, pattern = fit_array(rays, "tx", pattern, polarization)
    rays, user = fit_array(rays, "rx", user, user_polarization)
    frequencies_hz = _frequencies_hz(rays, subcarriers_hz)
    links = len(frequencies_hz) * len(user) * math.prod((*rays.shape, *rays.antennas))
    _check_size(links * max(len(pattern), rays.gain.shape[-3]))
    shared = isinstance(pattern, Pattern) and all(
        angle.shape[-2:] == (1, 1) for angle in (rays.theta_t, rays.phi_t)
    )
    fitting = max(len(pattern), _VALUES_AT_ONCE // max(links, 1)) if shared else 0
    parts = rays.split_paths(max(fitting, _PATHS_AT_ONCE))
    h = reduce(torch.add, (_sum_paths(part, pattern, user, frequencies_hz) for part in parts))
    if normalize_paths:
        counts = rays.path_counts.clamp(min=1).to(rays.theta_t).unsqueeze(-2)
        h = h / counts.sqrt()[..., None, None, None, None]
    h = h.squeeze(-6) if subcarriers_hz is None else h
    return h.transpose(-3, -2) if user_states else h.squeeze(-2)


def _of_network(
    rays: Rays,
    network: ArrayNetwork,
    of_users: Callable[..., Tensor],
    subcarriers_hz: Sequence[float] | Tensor | None,
    polarization: str,
) -> Tensor:
    """`channel_matrix` for a `network`. `of_users` is that function with the users' settings."""
    count, cell_axes = len(_frequencies_hz(rays, subcarriers_hz)), len(rays.shape) - 1
    _check_size(count * math.prod(rays.shape) * rays.antennas[0] * network.port_table.numel())
    offsets_hz = [0.0] if subcarriers_hz is None else [float(x) for x in subcarriers_hz]

    def channel_of(at_origin: Rays, ports: Pattern, index: int) -> Tensor:
        return of_users(at_origin, ports, subcarriers_hz=[offsets_hz[index]]).squeeze(cell_axes)

    network = whole_array.on_subcarriers(rays, network, subcarriers_hz, polarization)
    h = whole_array.network_channel(rays, network, channel_of)
    h = h[0] if subcarriers_hz is None else h.movedim(0, cell_axes).contiguous()
    return whole_array.marked(h, network)


def _frequencies_hz(rays: Rays, offsets_hz: Sequence[float] | Tensor | None) -> Tensor:
    """[C, 1, 1, 1, 1], to broadcast against [..., 1, K, L, M, N]."""
    offsets = torch.as_tensor(
        [0.0] if offsets_hz is None else offsets_hz, dtype=torch.float64, device="cpu"
    )
    if offsets.ndim != 1 or not len(offsets) or not (offsets.abs() < rays.frequency_hz).all():
        raise InputError(
            "subcarriers_hz must be a list of offsets from the carrier, each smaller than its "
            f"{rays.frequency_hz:g} Hz, such as [-50e6, 0, 50e6]."
        )
    return (rays.frequency_hz + offsets).to(rays.delay_s.device).view(-1, 1, 1, 1, 1)


def _check_size(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(
            f"This channel needs {entries:,} values at once, and the limit is {MAX_ENTRIES:,}: "
            "use fewer cells, users, paths, antennas or subcarriers."
        )


def _phasor(cycles: Tensor, like: Tensor) -> Tensor:
    """exp(j 2π cycles). Whole cycles are dropped before the precision falls to that of `like`."""
    phase = 2 * torch.pi * cycles.frac().to(like.dtype.to_real())
    return torch.complex(phase.cos(), phase.sin())


def _steering(
    elements_m: Tensor | None, theta: Tensor, phi: Tensor, frequencies_hz: Tensor, axis: int
) -> list[Tensor]:
    """The phases of plane waves at the elements, which lie along `axis` of [..., C, K, L, M, N]."""
    if elements_m is None:
        return []
    elements_m = elements_m.to(theta) if axis == -1 else elements_m.to(theta)[:, None]
    lead_m = torch.einsum("...x,...x->...", unit_vectors(theta, phi), elements_m)
    cycles_per_m = (frequencies_hz / SPEED_OF_LIGHT_M_S).to(theta)
    return [_phasor(cycles_per_m * lead_m.unsqueeze(-5), theta)]


def _sum_paths(
    rays: Rays,
    pattern: Pattern | ElementPatterns,
    user: Pattern | ElementPatterns,
    frequencies_hz: Tensor,
) -> Tensor:
    """The equation, as [..., C, K, M, N, U, S]."""
    sent = _fields(pattern, rays, "tx", rays.theta_t, rays.phi_t)
    taken = _fields(user, rays, "rx", rays.theta_r, rays.phi_r)
    rows, columns = taken.shape[-1], sent.shape[-1]
    if rows == columns == 1:
        taken = taken * rays.gain[..., None, None]
    else:
        taken = (taken[..., None] * rays.jones[..., None, :rows, :columns]).sum(-2)
    phasors = [_phasor(-frequencies_hz * rays.delay_s.unsqueeze(-5), taken)]
    if rays.synthetic:
        phasors += _steering(rays.rx_elements_m, rays.theta_r, rays.phi_r, frequencies_hz, axis=-2)
        phasors += _steering(rays.tx_elements_m, rays.theta_t, rays.phi_t, frequencies_hz, axis=-1)
    links = reduce(torch.mul, (x[..., None, None] for x in phasors), taken.unsqueeze(-7))
    sent = sent.to(links.dtype)
    if sent.shape[-4:-2] != (1, 1):
        return torch.einsum("...cklmnup,...klmnsp->...ckmnus", links, sent)
    terms = links.movedim(-1, -4).flatten(-3).flatten(-3, -2)
    h = terms.mT @ sent[..., 0, 0, :, :].mT.flatten(-3, -2).unsqueeze(-4)
    return h.unflatten(-2, links.shape[-4:-1])


def _fields(
    pattern: Pattern | ElementPatterns, rays: Rays, end: str, theta: Tensor, phi: Tensor
) -> Tensor:
    """One end's `components` [..., M, N, S, 1 or 2], for angles [..., M, N] that may be shared."""
    if isinstance(pattern, Pattern):
        parts = components(pattern, theta, phi)
        known = (1, 1) if rays.polarization is None else rays.polarization.shape[-2:]
        if parts.shape[-1] > known[end == "tx"]:
            _require_only_e_theta(pattern, end)
            return parts[..., :1]
        return parts
    axis = theta.ndim - (1 if end == "tx" else 2)
    angles = torch.broadcast_tensors(theta, phi)
    groups, order = [], []
    for alike, elements in pattern.groups():
        index = torch.tensor(elements, device=theta.device)
        toward = (x if x.shape[axis] == 1 else x.index_select(axis, index) for x in angles)
        parts = _fields(alike, rays, end, *toward)
        groups.append(parts.expand(*parts.shape[:axis], len(index), *parts.shape[axis + 1 :]))
        order += elements
    joined = joined_components(groups, axis)
    if order == sorted(order):
        return joined
    return joined.index_select(axis, torch.tensor(order, device=theta.device).argsort())


def _require_only_e_theta(pattern: Pattern, end: str) -> None:
    theta, phi, area = sphere_quadrature(12)
    power = (components(pattern, theta, phi).detach().abs().square() * area[:, None, None]).sum(0)
    if (share := (power[:, 1] / power.sum(1)).nan_to_num().max()) > _MOST_CROSS_POLAR:
        whose, group = ("base station's", "patterns") if end == "tx" else ("users'", "user_pattern")
        raise InputError(
            f"The {whose} pattern has up to {share:.1%} of its power in E_φ, but these rays lack "
            "each path's 2 × 2 polarisation matrix, and so say nothing of E_φ at that end. Trace "
            "them again with `trihybrid trace` (in Sionna, with polarization='VH' at both ends), "
            f"or keep one polarisation and only the magnitudes: {group}.magnitude=true"
            f"{' or fixed_pattern.magnitude=true' * (end == 'tx')}, or `.magnitude()` in Python."
        )
