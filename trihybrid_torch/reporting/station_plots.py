"""The plots of several stations: who serves whom, and the distribution of the users' rates."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from trihybrid_torch.channels import StationRays
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.reporting.style import colour, given_or_new, saved_figure

USER_RATE_LABEL = "A user's rate (bit/s/Hz)"
# A station's arrow is this share of the map's width. Its number stands at the tip.
ARROW_SHARE = 0.06


def plot_serving(
    solution: Solution, rays: StationRays | None = None, ax: Axes | None = None
) -> Axes:
    """Who serves whom, in the first realisation of a batch.

    Args:
        solution: Of several stations.
        rays: If they know the stations' and the users' places, the plot is a map, on which a user
            grows with its rate. Otherwise each user's rate stands above its station's number.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.
    """
    if solution.serving is None:
        raise InputError("This solution has one station: solve with stations=.")
    ax, users = given_or_new(ax), solution.serving.shape[-1]
    serving, rates = (
        x.numpy(force=True).reshape(-1, users)[0] for x in (solution.serving, solution.user_rates)
    )
    colours = [colour(station) for station in serving]
    if rays is None or rays.positions_m is None or rays.user_positions_m is None:
        ax.scatter(serving, rates, c=colours)
        ax.set(xlabel="Serving station", ylabel=USER_RATE_LABEL)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return ax

    stations_m = rays.positions_m.numpy(force=True)[:, :2]
    users_m = rays.user_positions_m.numpy(force=True).reshape(-1, users, 3)[0, :, :2]
    for user_m, station in zip(users_m, serving, strict=True):
        ax.plot(
            *np.stack([stations_m[station], user_m]).T, color=colour(station), lw=0.6, alpha=0.7
        )
    areas = 8 + 60 * rates / max(rates.max(), np.finfo(float).tiny)
    ax.scatter(users_m[:, 0], users_m[:, 1], s=areas, c=colours, zorder=3)
    arrow_m = ARROW_SHARE * np.ptp(np.concatenate([stations_m, users_m]), axis=0).max()
    for station, place_m in enumerate(stations_m):
        azimuth = np.pi / 2 if rays.azimuths is None else float(rays.azimuths[station])
        tip_m = place_m + arrow_m * np.array([np.cos(azimuth), np.sin(azimuth)])
        if rays.azimuths is not None:
            ax.plot(*np.stack([place_m, tip_m]).T, color=colour(station), lw=2.5)
        ax.plot(*place_m, "k^", zorder=4)
        label = {"facecolor": "white", "edgecolor": colour(station), "boxstyle": "round,pad=0.15"}
        ax.text(
            tip_m[0], tip_m[1], str(station), ha="center", va="center", size=7, bbox=label, zorder=5
        )
    ax.set(xlabel="x (m)", ylabel="y (m)", title="Who serves whom. A user grows with its rate.")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def plot_rate_distribution(solution: Solution, ax: Axes | None = None) -> Axes:
    """The share of the users below each rate, over all realisations.

    Args:
        solution: Its digital and its hybrid precoder get a curve each.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes.
    """
    ax = given_or_new(ax)
    stages = {"hybrid": solution.user_rates, "digital": solution.user_rates_digital}
    for (name, rates), style in zip(stages.items(), ("-", "--"), strict=True):
        ax.ecdf(rates.numpy(force=True).ravel(), label=name, linestyle=style)
    ax.set(xlabel=USER_RATE_LABEL, ylabel="Share of the users below it")
    ax.legend()
    return ax


def save_station_plots(folder: Path, solution: Solution, rays: StationRays | None) -> None:
    """Write `map.png` and `user_rates.png`."""
    with saved_figure(folder / "map.png", size_inches=(5.4, 5.0)) as figure:
        plot_serving(solution, rays, ax=figure.subplots())
    with saved_figure(folder / "user_rates.png") as figure:
        plot_rate_distribution(solution, ax=figure.subplots())
