"""A cell from above, and the direction, delay and strength of each of its paths."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from trihybrid_torch.channels import Rays
from trihybrid_torch.reporting.figures.city import City
from trihybrid_torch.reporting.figures.layout import WIDTH_INCHES
from trihybrid_torch.reporting.figures.runs import Rows
from trihybrid_torch.reporting.plots import MOST_USERS_IN_LEGEND
from trihybrid_torch.reporting.style import colour, marker

COLUMNS = ("gain_db", "delay_ns", "theta_deg", "phi_deg")
MARGIN_M = 12


def draw_scene(figure: Figure, rays: Rays, city: City | None) -> Rows:
    """The paths of the first pair of antennas, beside a map if the users' positions are known."""
    mapped = rays.user_positions_m is not None
    figure.set_size_inches(WIDTH_INCHES, 4.1 if mapped else 2.9)
    mosaic: Any = [["map", "phi"], ["map", "delay"]] if mapped else [["phi", "delay"]]
    panels = figure.subplot_mosaic(mosaic, width_ratios=[1.4 if mapped else 1, 1])
    paths = _paths(rays)
    floor_db = min(user[:, 0].min(initial=0) for user in paths) - 5
    for name, column, label in ("phi", 3, "Azimuth of departure φ (°)"), ("delay", 1, "Delay (ns)"):
        axes = panels[name]
        for user, table in enumerate(paths):
            axes.vlines(table[:, column], floor_db, table[:, 0], color=colour(user), lw=0.7)
            look: dict[str, Any] = {"color": colour(user), "marker": marker(user), "ls": "none"}
            named = name == "phi" and len(paths) <= MOST_USERS_IN_LEGEND
            axes.plot(table[:, column], table[:, 0], label=f"User {user + 1}" * named, **look)
        axes.set(xlabel=label, ylabel="Path gain (dB)", ylim=(floor_db, None))
    if rays.user_positions_m is not None:
        _plot_map(panels["map"], rays.user_positions_m.numpy(), city)
    if len(paths) <= MOST_USERS_IN_LEGEND or city:
        figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return [
        {"user": user + 1, **dict(zip(COLUMNS, path, strict=True)), **_position(rays, user)}
        for user, table in enumerate(paths)
        for path in table.tolist()
    ]


def _paths(rays: Rays) -> list[np.ndarray]:
    """For each user a table [L, COLUMNS]."""
    gain, delay_s, theta, phi = (
        values[..., 0, 0] for values in (rays.gain.abs(), rays.delay_s, rays.theta_t, rays.phi_t)
    )
    columns = 20 * gain.log10(), 1e9 * delay_s, theta.rad2deg(), (phi.rad2deg() + 180) % 360 - 180
    tables = zip(torch.stack(columns, -1), gain > 0, strict=True)
    return [table[used].numpy() for table, used in tables]


def _position(rays: Rays, user: int) -> dict[str, float]:
    if rays.user_positions_m is None:
        return {}
    position = rays.user_positions_m[user].tolist()
    return dict(zip(("user_x_m", "user_y_m", "user_z_m"), position, strict=True))


def _plot_map(axes: Axes, users_m: np.ndarray, city: City | None) -> None:
    shown = [users_m]
    if city:
        for user, paths in enumerate(city.paths_m):
            for points in paths:
                direct = len(points) == 2
                axes.plot(*points.T[:2], color=colour(user), lw=1.6 if direct else 0.6, alpha=0.9)
            shown += paths
        axes.plot(*city.station_m[:2], "k*", markersize=11, mec="w", mew=0.5, label="Base station")
        shown.append(np.array([city.station_m]))
    for user, position in enumerate(users_m):
        axes.plot(*position[:2], marker(user), color=colour(user), markersize=7, mec="w")
    places = np.vstack(shown)[:, :2]
    centre, reach = (places.min(0) + places.max(0)) / 2, np.ptp(places, axis=0).max() / 2 + MARGIN_M
    if city and len(city.triangles_m):
        _plot_roofs(axes, city.triangles_m, centre, reach)
    axes.set(xlabel="x (m)", xlim=(centre[0] - reach, centre[0] + reach), aspect="equal")
    axes.set(ylabel="y (m)", ylim=(centre[1] - reach, centre[1] + reach))


def _plot_roofs(axes: Axes, triangles_m: np.ndarray, centre: np.ndarray, reach: float) -> None:
    """The faces in view, the highest on top and darkest."""
    offsets = triangles_m[..., :2] - centre
    faces = triangles_m[((offsets.min(1) < reach) & (offsets.max(1) > -reach)).all(-1)]
    faces = faces[faces[..., 2].mean(-1).argsort()]
    heights = faces[..., 2].mean(-1)
    # The scale goes beyond the roofs, so that even the highest stays lighter than the paths.
    scale = Normalize(heights.min(initial=0), 2.5 * heights.max(initial=1))
    roofs = PolyCollection(faces[..., :2], array=heights, cmap="Greys", norm=scale, zorder=0)
    roofs.set(edgecolor="face", linewidth=0.2)
    axes.add_collection(roofs)
    axes.grid(False)
