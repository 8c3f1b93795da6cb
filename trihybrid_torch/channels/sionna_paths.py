"""From Sionna RT's `Paths` to `Rays`: into the arrays' frames, with delays in double precision.

Paths travel here as a table [..., L, 7] of Re gain, Im gain, delay, θ_t, φ_t, θ_r and φ_r, whose
unused rows are zero, so that separate traces can be padded and joined.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S, rotation
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.sphere import spherical_angles, unit_vectors

_NO_INTERACTION, _DIFFRACTION = 0, 8  # sionna.rt.InteractionType


def rays_from_sionna(paths: Any, scene: Any) -> Rays:
    """The rays of a Sionna RT `Paths` object, from its one transmitter to all its receivers.

    `scene` must be as it was traced. Both arrays must be isotropic and single-polarised, because
    `channel_matrix` applies the patterns.
    """
    if paths.num_tx != 1 or len(scene.transmitters) != 1 or len(scene.receivers) != paths.num_rx:
        raise InputError(
            f"The paths link {paths.num_tx} transmitters to {paths.num_rx} receivers: "
            "trace one transmitter, and pass the scene unchanged."
        )
    frequency_hz = float(scene.frequency[0])
    tx_m = _isotropic_elements_m("tx_array", paths.tx_array, frequency_hz)
    rx_m = _isotropic_elements_m("rx_array", paths.rx_array, frequency_hz)
    station_m, station_frame = _poses(scene.transmitters.values())
    users_m, user_frames = _poses(scene.receivers.values())
    traced_tx_m, traced_rx_m = (
        torch.zeros_like(x[:1]) if paths.synthetic_array else x for x in (tx_m, rx_m)
    )
    table = path_table(
        paths,
        scene,
        sources_m=station_m + traced_tx_m @ station_frame[0].T,
        targets_m=(users_m[:, None] + traced_rx_m @ user_frames.mT).flatten(0, 1),
        source_frame=station_frame[0],
        target_frames=user_frames.repeat_interleave(len(traced_rx_m), 0),
    ).unflatten(0, (len(users_m), len(traced_rx_m)))
    if paths.synthetic_array:
        table = _refer_to_centres(table, tx_m[0], rx_m[0], frequency_hz)
    return rays_from_table(table, frequency_hz, tx_m, rx_m, users_m, paths.synthetic_array)


def path_table(
    paths: Any,
    scene: Any,
    sources_m: Tensor,
    targets_m: Tensor,
    source_frame: Tensor,
    target_frames: Tensor,
) -> Tensor:
    """The table [targets, sources, L, 7] of paths between exact positions [sources or targets, 3].

    Sionna's positions and delays are float32, which is worth degrees of phase at 30 GHz. So each
    length is measured again, through bounce points that are put back on their triangles. By
    Fermat's principle, the error that is left, along the surface, matters only to second order.
    """
    shape = (len(targets_m), len(sources_m), paths.tau.shape[-1])
    if shape[-1] == 0:
        return torch.zeros(*shape[:2], 1, 7, dtype=torch.float64)
    valid = _tensor(paths.valid).reshape(shape).bool()
    gain = torch.stack([_tensor(part) for part in paths.a], -1)
    gain = gain[:, 0, :, 0] if paths.synthetic_array else gain.reshape(*shape, 2)
    departure = unit_vectors(_tensor(paths.theta_t), _tensor(paths.phi_t)).reshape(*shape, 3)
    arrival = unit_vectors(_tensor(paths.theta_r), _tensor(paths.phi_r)).reshape(*shape, 3)
    columns = (
        *gain.unbind(-1),
        _lengths_m(paths, scene, sources_m, targets_m, valid) / SPEED_OF_LIGHT_M_S,
        *spherical_angles(departure @ source_frame),
        *spherical_angles(arrival @ target_frames[:, None]),
    )
    return torch.where(valid[..., None], torch.stack(columns, -1), 0)


def rays_from_table(
    table: Tensor,
    frequency_hz: float,
    tx_elements_m: Tensor,
    rx_elements_m: Tensor,
    user_positions_m: Tensor,
    synthetic: bool,
    max_paths: int | None = None,
) -> Rays:
    """Rays from a table [K, M, N, L, 7], with each link's strongest path first."""
    strength = table[..., :2].norm(dim=-1)
    order = strength.argsort(dim=-1, descending=True, stable=True)
    count = max(int((strength > 0).sum(-1).max()), 1)
    table = table.take_along_dim(order[..., : min(count, max_paths or count), None], -2)
    real, imag, delay_s, theta_t, phi_t, theta_r, phi_r = table.permute(4, 0, 3, 1, 2).contiguous()
    if not synthetic and table.shape[1:3] == (1, 1):
        # One antenna at each end reads as synthetic, but its delay has the offsets already.
        tx_elements_m, rx_elements_m = 0 * tx_elements_m, 0 * rx_elements_m
    return Rays(
        torch.complex(real, imag),
        delay_s,
        theta_t,
        phi_t,
        theta_r,
        phi_r,
        frequency_hz,
        tx_elements_m,
        rx_elements_m,
        user_positions_m,
    )


def _lengths_m(
    paths: Any, scene: Any, sources_m: Tensor, targets_m: Tensor, valid: Tensor
) -> Tensor:
    kinds, objects, primitives = (
        _tensor(x).long().reshape(-1, *valid.shape)
        for x in (paths.interactions, paths.objects, paths.primitives)
    )
    bounces = valid & (kinds != _NO_INTERACTION)
    points = _tensor(paths.vertices).reshape(*kinds.shape, 3)
    for item in scene.objects.values():
        if (here := bounces & (objects == item.object_id)).any():
            triangles = _triangles(item.mi_mesh, primitives[here])
            points[here] = _snap(points[here], triangles, on_edge=kinds[here] == _DIFFRACTION)
    previous, length = sources_m[:, None], torch.zeros(valid.shape, dtype=torch.float64)
    for point, bounce in zip(points, bounces, strict=True):
        current = torch.where(bounce[..., None], point, previous)
        previous, length = current, length + (current - previous).norm(dim=-1)
    return length + (targets_m[:, None, None] - previous).norm(dim=-1)


def _triangles(mesh: Any, primitives: Tensor) -> Tensor:
    """The corners [P, 3, 3] of a mesh's triangles."""
    faces = mesh.faces_buffer().numpy().reshape(-1, 3)[primitives.numpy()]
    return _tensor(mesh.vertex_positions_buffer().numpy().reshape(-1, 3)[faces])


def _snap(points: Tensor, triangles: Tensor, on_edge: Tensor) -> Tensor:
    """Move points [P, 3] onto their triangles' planes, or onto the nearest of their edges."""
    edges = normalize(triangles.roll(-1, 1) - triangles, dim=-1)
    offsets = points[:, None] - triangles
    normal = normalize(torch.linalg.cross(edges[:, 0], edges[:, 1]), dim=-1)
    off_plane = normal * (normal * offsets[:, 0]).sum(-1, keepdim=True)
    off_edges = offsets - edges * (edges * offsets).sum(-1, keepdim=True)
    off_edge = off_edges[torch.arange(len(points)), off_edges.norm(dim=-1).argmin(-1)]
    return points - torch.where(on_edge[:, None], off_edge, off_plane)


def _refer_to_centres(table: Tensor, tx_m: Tensor, rx_m: Tensor, frequency_hz: float) -> Tensor:
    """Take from the gains the phase that a synthetic array gave to its elements at these places."""
    real, imag, _, theta_t, phi_t, theta_r, phi_r = table.unbind(-1)
    lead_m = unit_vectors(theta_t, phi_t) @ tx_m + unit_vectors(theta_r, phi_r) @ rx_m
    turn = torch.exp(-2j * torch.pi * frequency_hz / SPEED_OF_LIGHT_M_S * lead_m)
    return torch.cat([torch.view_as_real(torch.complex(real, imag) * turn), table[..., 2:]], -1)


def _isotropic_elements_m(name: str, array: Any, frequency_hz: float) -> Tensor:
    import mitsuba as mi

    first, *others = array.antenna_pattern.patterns
    fields = first(mi.Float([0.3, 1.1, 1.6, 2.5]), mi.Float([2.8, -1.3, 0.1, 0.9]))
    power = sum(_tensor(x.real) ** 2 + _tensor(x.imag) ** 2 for x in fields)
    if others or not np.allclose(power, 1, atol=1e-4):
        raise InputError(
            f"scene.{name} has a pattern of its own, or two polarisations. Trace with "
            "pattern='iso' and polarization='V' or 'H', and give patterns to channel_matrix."
        )
    return _tensor(array.normalized_positions).T * SPEED_OF_LIGHT_M_S / frequency_hz


def _poses(devices: Any) -> tuple[Tensor, Tensor]:
    """The positions [D, 3] and frames [D, 3, 3] of radio devices."""
    poses = torch.stack(
        [torch.stack([_tensor(x.position), _tensor(x.orientation)]) for x in devices]
    )
    return poses[:, 0, :, 0], rotation(poses[:, 1, :, 0])


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values).astype(np.float64))
