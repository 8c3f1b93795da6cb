"""From Sionna RT's `Paths` to `Rays`: into the arrays' frames, with delays in double precision.

Paths travel here as a table [..., L, 13] of delay, θ_t, φ_t, θ_r, φ_r and the real and imaginary
parts of the 2 × 2 matrix. Unused rows are zero, so that separate traces can be padded and joined.
"""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S, rotation
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.sphere import on_cpu, spherical_angles, unit_vectors

THETA_THETA = slice(5, 7)
_MATRIX = slice(5, 13)
_NO_INTERACTION, _DIFFUSE, _DIFFRACTION = 0, 2, 8  # sionna.rt.InteractionType
# As a share of the largest coordinate. Sionna's rounding leaves bounces about 1e-7 off a surface.
_MOST_OFF_SURFACE = 1e-6
_CHANGED = (
    "The scene has changed since these paths were traced: {}. Call rays_from_sionna before you "
    "change it, or trace again."
)


@on_cpu
def rays_from_sionna(paths: Any, scene: Any) -> Rays | StationRays:
    """The rays of a Sionna RT `Paths` object, to all its receivers.

    Several transmitters give `StationRays`, in the order of `scene.transmitters`.

    `scene` must be as it was traced. Both arrays must be isotropic, because `channel_matrix`
    applies the patterns. Dual-polarised arrays ("VH" or "cross") give the paths' matrices, and
    one antenna for each position. At a single-polarised end, E_θ stands for that polarisation.

    Args:
        paths: What Sionna's `PathSolver` returned.
        scene: The `Scene` that it was called with.

    Returns:
        Rays [K], with the receivers in the scene's order.
    """
    if len(scene.transmitters) != paths.num_tx or len(scene.receivers) != paths.num_rx:
        raise InputError(
            f"The paths link {paths.num_tx} transmitters to {paths.num_rx} receivers: "
            "pass the scene unchanged."
        )
    frequency_hz = float(scene.frequency[0])
    tx_m, rx_m = (
        _tensor(array.normalized_positions).T * SPEED_OF_LIGHT_M_S / frequency_hz
        for array in (paths.tx_array, paths.rx_array)
    )
    ports = len(_port_fields("rx_array", paths)), len(_port_fields("tx_array", paths))
    _check_unchanged(paths, scene)
    stations_m, station_frames = _poses(scene.transmitters.values())
    users_m, user_frames = _poses(scene.receivers.values())
    synthetic = paths.synthetic_array
    traced_tx_m, traced_rx_m = (torch.zeros_like(x[:1]) if synthetic else x for x in (tx_m, rx_m))
    tables = path_table(
        paths,
        scene,
        sources_m=(stations_m[:, None] + traced_tx_m @ station_frames.mT).flatten(0, 1),
        targets_m=(users_m[:, None] + traced_rx_m @ user_frames.mT).flatten(0, 1),
        source_frame=station_frames.repeat_interleave(len(traced_tx_m), 0),
        target_frames=user_frames.repeat_interleave(len(traced_rx_m), 0),
    ).unflatten(0, (len(users_m), len(traced_rx_m)))
    stations = []
    for station, table in enumerate(tables.split(len(traced_tx_m), 2)):
        if synthetic:
            table = _refer_to_centres(paths, station, table, tx_m, rx_m, frequency_hz)
        geometry = tx_m, rx_m, users_m
        stations.append(rays_from_table(table, frequency_hz, *geometry, synthetic, ports=ports))
    if len(stations) == 1:
        return stations[0]
    azimuths = torch.atan2(station_frames[:, 1, 0], station_frames[:, 0, 0])
    return StationRays(tuple(stations), stations_m, azimuths)


def path_table(
    paths: Any,
    scene: Any,
    sources_m: Tensor,
    targets_m: Tensor,
    source_frame: Tensor,
    target_frames: Tensor,
) -> Tensor:
    """The table [targets, sources, L, 13] of paths between exact positions, each [·, 3].

    Sionna's positions and delays are float32, which is worth degrees of phase at 30 GHz. So each
    length is measured again, through bounce points that are put back on their triangles. By
    Fermat's principle, the error that is left, along the surface, matters only to second order.
    """
    shape = (len(targets_m), len(sources_m), paths.tau.shape[-1])
    if shape[-1] == 0:
        return torch.zeros(*shape[:2], 1, 13, dtype=torch.float64)
    valid = _by_link(paths, paths.valid).bool()
    matrix = _matrices(paths)
    matrix = matrix[:, :1, :, :1] if paths.synthetic_array else matrix
    departure = unit_vectors(_by_link(paths, paths.theta_t), _by_link(paths, paths.phi_t))
    arrival = unit_vectors(_by_link(paths, paths.theta_r), _by_link(paths, paths.phi_r))
    columns = (
        _lengths_m(paths, scene, sources_m, targets_m, valid) / SPEED_OF_LIGHT_M_S,
        *spherical_angles(departure @ source_frame),
        *spherical_angles(arrival @ target_frames[:, None]),
        *torch.view_as_real(matrix).reshape(*shape, 8).unbind(-1),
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
    ports: tuple[int, int] = (2, 2),
) -> Rays:
    """Rays from a table [K, M, N, L, 13]. Each link's paths are sorted by their θθ entry.

    `ports` says how many polarisations were traced at the user and at the base station.
    """
    count = max(int(table[..., _MATRIX].any(-1).sum(-1).max()), 1)
    for columns in _MATRIX, THETA_THETA:
        order = table[..., columns].norm(dim=-1).argsort(dim=-1, descending=True, stable=True)
        table = table.take_along_dim(order[..., : min(count, max_paths or count), None], -2)
    table = table.movedim(3, 1)
    delay_s, theta_t, phi_t, theta_r, phi_r = table[..., :5].movedim(-1, 0).contiguous()
    matrix = torch.view_as_complex(table[..., _MATRIX].unflatten(-1, (2, 2, 2)).contiguous())
    # `gain` scales the whole path, so it must not vanish where the other entries do not.
    gain = matrix[..., 0, 0].where(matrix[..., 0, 0] != 0, 1e-12 * matrix.abs().amax((-2, -1)))
    matrix[..., 0, 0] = gain
    if not synthetic and table.shape[2:4] == (1, 1):
        # One antenna at each end reads as synthetic, but its delay has the offsets already.
        tx_elements_m, rx_elements_m = 0 * tx_elements_m, 0 * rx_elements_m
    return Rays(
        gain,
        delay_s,
        theta_t,
        phi_t,
        theta_r,
        phi_r,
        frequency_hz,
        tx_elements_m,
        rx_elements_m,
        user_positions_m,
        None if ports == (1, 1) else matrix[..., : ports[0], : ports[1]],
    )


def _by_link(paths: Any, values: Any, trailing: int = 1) -> Tensor:
    """One of the paths' geometric tensors as [..., targets, sources, L, ...], without ports."""
    values = _tensor(values)
    if paths.synthetic_array:
        return values
    axis = values.ndim - trailing - 4  # of the receivers
    values = values.narrow(axis + 1, 0, paths.rx_array.array_size)
    values = values.narrow(axis + 3, 0, paths.tx_array.array_size)
    return values.flatten(axis + 2, axis + 3).flatten(axis, axis + 1)


def _matrices(paths: Any) -> Tensor:
    """J [K, M, T, N, L, 2, 2] between the arrays' positions, with zeros for what was not traced."""
    rx, tx = _port_fields("rx_array", paths), _port_fields("tx_array", paths)
    gains = torch.complex(*map(_tensor, paths.a))
    gains = gains.unflatten(3, (len(tx), -1)).unflatten(1, (len(rx), -1))
    # Sionna's gains are conj(rx) J txᵀ.
    return torch.einsum("ai,kamtbnl,bj->kmtnlij", rx, gains, tx.conj())


def _lengths_m(
    paths: Any, scene: Any, sources_m: Tensor, targets_m: Tensor, valid: Tensor
) -> Tensor:
    bounces = _bounces(paths, valid)
    points = _by_link(paths, paths.vertices, trailing=2)
    for _, here, triangles, on_edge in _surfaces(paths, scene, bounces):
        points[here] = _snap(points[here], triangles, on_edge)
    previous, length = sources_m[:, None], torch.zeros(valid.shape, dtype=torch.float64)
    for point, bounce in zip(points, bounces, strict=True):
        current = torch.where(bounce[..., None], point, previous)
        previous, length = current, length + (current - previous).norm(dim=-1)
    return length + (targets_m[:, None, None] - previous).norm(dim=-1)


def _bounces(paths: Any, valid: Tensor) -> Tensor:
    """Which steps of the paths meet an object, [depth, targets, sources, L]."""
    return valid & (_by_link(paths, paths.interactions) != _NO_INTERACTION)


def _surfaces(
    paths: Any, scene: Any, bounces: Tensor
) -> Iterator[tuple[str, Tensor, Tensor, Tensor]]:
    """Each object that is met: its name, its mask of `bounces`, and two things for each of those P.

    They are the corners [P, 3, 3] of the triangle, and whether the path bends at an edge, [P].
    """
    kinds, objects, primitives = (
        _by_link(paths, x).long() for x in (paths.interactions, paths.objects, paths.primitives)
    )
    for name, item in scene.objects.items():
        if (here := bounces & (objects == item.object_id)).any():
            faces = item.mi_mesh.faces_buffer().numpy().reshape(-1, 3)
            if primitives[here].max() >= len(faces):
                raise InputError(_CHANGED.format(f"the object '{name}' has another shape"))
            corners = item.mi_mesh.vertex_positions_buffer().numpy().reshape(-1, 3)
            triangles = _tensor(corners[faces[primitives[here].numpy()]])
            yield name, here, triangles, kinds[here] == _DIFFRACTION


def _snap(points: Tensor, triangles: Tensor, on_edge: Tensor) -> Tensor:
    """Move points [P, 3] onto their triangles' planes, or onto the nearest of their edges."""
    edges = normalize(triangles.roll(-1, 1) - triangles, dim=-1)
    offsets = points[:, None] - triangles
    normal = normalize(torch.linalg.cross(edges[:, 0], edges[:, 1]), dim=-1)
    off_plane = normal * (normal * offsets[:, 0]).sum(-1, keepdim=True)
    off_edges = offsets - edges * (edges * offsets).sum(-1, keepdim=True)
    off_edge = off_edges[torch.arange(len(points)), off_edges.norm(dim=-1).argmin(-1)]
    return points - torch.where(on_edge[:, None], off_edge, off_plane)


def _refer_to_centres(
    paths: Any, station: int, table: Tensor, tx_m: Tensor, rx_m: Tensor, frequency_hz: float
) -> Tensor:
    """Take from the matrices the phases that synthetic arrays gave to their first elements."""
    if not paths.tau.shape[-1]:
        return table
    _, theta_t, phi_t, theta_r, phi_r = table[..., :5].unbind(-1)
    lead_m = (unit_vectors(theta_t, phi_t) * tx_m[:, None]).sum(-1)
    lead_m = lead_m + (unit_vectors(theta_r, phi_r) * rx_m[:, None, None]).sum(-1)
    turn = torch.exp(-2j * torch.pi * frequency_hz / SPEED_OF_LIGHT_M_S * lead_m)
    centred = _matrices(paths)[:, :, station].flatten(-2) * turn[..., None]
    if _differ(centred, centred[:, :1, :1]):
        raise InputError(_CHANGED.format("a transmitter or a receiver has turned"))
    return torch.cat([table[..., :5], torch.view_as_real(centred[:, :1, :1]).flatten(-2)], -1)


def _check_unchanged(paths: Any, scene: Any) -> None:
    """Paths keep their end points but not the devices' orientations, which only the fields show."""
    from sionna.rt.path_solvers.field_calculator import FieldCalculator

    if float(paths._frequency[0]) != float(scene.frequency[0]):
        raise InputError(_CHANGED.format("it has another frequency"))
    arrays = scene.tx_array, scene.rx_array
    scene.tx_array, scene.rx_array = paths.tx_array, paths.rx_array
    try:
        sources, source_turns, *_ = scene.sources(paths.synthetic_array, True)
        targets, target_turns, *_ = scene.targets(paths.synthetic_array, True)
    finally:
        scene.tx_array, scene.rx_array = arrays
    for name, now, then in (
        ("the transmitter", sources, paths.sources),
        ("a receiver", targets, paths.targets),
    ):
        if not np.allclose(np.array(now), np.array(then), rtol=3e-7, atol=1e-6):
            raise InputError(_CHANGED.format(f"{name} has moved or turned"))
    if not (traced := paths._paths_buffer).buffer_size:
        return
    _check_objects(paths, scene)
    kinds = np.array(traced.interaction_types)
    again = FieldCalculator()(
        scene.wavelength,
        copy(traced),
        1,  # The number of samples only scales diffuse paths, which are left out below.
        bool((kinds == _DIFFRACTION).any()),
        sources,
        targets,
        source_turns,
        target_turns,
        paths.tx_array.antenna_pattern.patterns,
        paths.rx_array.antenna_pattern.patterns,
    )
    specular = torch.from_numpy(~(kinds == _DIFFUSE).any(-1))
    now, then = (
        torch.stack([_complex(entry) for row in x.a for entry in row], -1)[specular]
        for x in (again, traced)
    )
    if _differ(now, then):
        raise InputError(_CHANGED.format("a device has turned, or a material or an object differs"))


def _check_objects(paths: Any, scene: Any) -> None:
    """Each bounce must still lie on its triangle, or `path_table` would measure another path."""
    bounces = _bounces(paths, _by_link(paths, paths.valid).bool())
    if not bounces.any():
        return
    points = _by_link(paths, paths.vertices, trailing=2)
    ends = _tensor(paths.sources), _tensor(paths.targets)
    reach_m = max(float(places.abs().max()) for places in (points[bounces], *ends))
    unmatched = bounces.clone()
    for name, here, triangles, on_edge in _surfaces(paths, scene, bounces):
        off_m = (_snap(points[here], triangles, on_edge) - points[here]).norm(dim=-1)
        if (off_m > _MOST_OFF_SURFACE * triangles.abs().amax((1, 2)).clamp(min=reach_m)).any():
            raise InputError(_CHANGED.format(f"the object '{name}' has moved or changed its shape"))
        unmatched &= ~here
    if unmatched.any():
        raise InputError(_CHANGED.format("an object that they meet has been removed or replaced"))


def _differ(gains: Tensor, expected: Tensor) -> bool:
    """Whether they differ by more than Sionna's single precision explains."""
    return bool((gains - expected).norm() > 2e-3 * gains.norm())


def _port_fields(name: str, paths: Any) -> Tensor:
    """(E_θ, E_φ) of each of an isotropic array's ports, [1 or 2, 2]. They are orthonormal."""
    import mitsuba as mi

    toward = mi.Float([0.3, 1.1, 1.6, 2.5]), mi.Float([2.8, -1.3, 0.1, 0.9])
    ports = getattr(paths, name).antenna_pattern.patterns
    fields = torch.stack(
        [torch.stack([_complex(x).expand(4) for x in port(*toward)], -1) for port in ports], 1
    )
    orthonormal = np.allclose(fields @ fields.mH, np.eye(len(ports)), atol=1e-4)
    if not orthonormal or (len(ports) == 2 and not torch.allclose(fields, fields[0], atol=1e-4)):
        raise InputError(
            f"scene.{name} has a pattern of its own. Trace with pattern='iso', polarization='VH' "
            "and the default polarization_model, and give patterns to channel_matrix."
        )
    return fields[0] if len(ports) == 2 else fields.new_tensor([[1, 0]])


def _poses(devices: Any) -> tuple[Tensor, Tensor]:
    """The positions [D, 3] and frames [D, 3, 3] of radio devices."""
    poses = torch.stack(
        [torch.stack([_tensor(x.position), _tensor(x.orientation)]) for x in devices]
    )
    return poses[:, 0, :, 0], rotation(poses[:, 1, :, 0])


def _complex(values: Any) -> Tensor:
    return torch.complex(_tensor(values.real), _tensor(values.imag))


def _tensor(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values).astype(np.float64))
