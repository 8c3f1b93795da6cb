"""What a file of rays does not hold: a scene's buildings, and the points where its paths turn."""

from dataclasses import dataclass, field

import numpy as np

from trihybrid_torch.channels import Rays
from trihybrid_torch.channels.llvm import import_sionna
from trihybrid_torch.channels.scenes import scene_file

SAMPLES = 300_000
MOST_USERS = 8


@dataclass(frozen=True)
class City:
    """A scene, as far as it is known, in metres.

    Attributes:
        station_m: The base station's x, y and z.
        triangles_m: The faces of all meshes, [F, 3, 3].
        paths_m: For each user, each path's points from the base station on, [P, 3].
    """

    station_m: list[float]
    triangles_m: np.ndarray = field(default_factory=lambda: np.empty((0, 3, 3)))
    paths_m: list[list[np.ndarray]] = field(default_factory=list)


def trace_city(
    name: str,
    station_m: list[float],
    rays: Rays,
    max_depth: int = 3,
    refraction: bool = False,
    diffraction: bool = False,
) -> City:
    """Trace again, between the arrays' centres, to the first few users of `rays`."""
    assert rays.user_positions_m is not None
    users_m = rays.user_positions_m[:MOST_USERS].tolist()
    rt = import_sionna()
    scene = rt.load_scene(str(scene_file(name)))
    scene.frequency = rays.frequency_hz
    antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = scene.rx_array = antenna
    scene.add(rt.Transmitter("trihybrid-tx", station_m))
    for user, position_m in enumerate(users_m):
        scene.add(rt.Receiver(f"trihybrid-rx{user}", position_m))
    effects = {"max_depth": max_depth, "refraction": refraction, "diffraction": diffraction}
    paths = rt.PathSolver(deterministic=True)(scene, samples_per_src=SAMPLES, **effects)
    valid, turns, points = (x.numpy() for x in (paths.valid, paths.interactions, paths.vertices))
    paths_m = [
        [
            np.vstack([station_m, points[:, user, 0, path][turns[:, user, 0, path] != 0], end_m])
            for path in np.flatnonzero(valid[user, 0])
        ]
        for user, end_m in enumerate(users_m)
    ]
    triangles = [
        mesh.vertex_positions_buffer().numpy().reshape(-1, 3)[mesh.faces_buffer().numpy()]
        for mesh in scene.mi_scene.shapes()
    ]
    return City(station_m, np.vstack([np.empty((0, 3)), *triangles]).reshape(-1, 3, 3), paths_m)
