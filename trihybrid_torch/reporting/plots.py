"""The parts of one cell's plots, from tensors. Each draws on the axes that it is given."""

from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from trihybrid_torch.channels import Rays
from trihybrid_torch.patterns import Pattern
from trihybrid_torch.reporting.style import RATE_LABEL, colour, marker

RANGE_DB = 30
MOST_PATHS_MARKED = 24
MOST_USERS_IN_LEGEND = 8


def decibels(field: Tensor) -> Tensor:
    """A field gain in dB, with nulls at −200."""
    return 20 * field.abs().clamp(min=1e-10).log10()


def plot_history(axes: Axes, history: Tensor, **line: Any) -> None:
    """The rate at the start and after each iteration. `line` goes to `Axes.plot`."""
    rates = history[history.isfinite()].numpy(force=True)
    axes.plot(rates, **{"marker": "o" if len(rates) < 30 else None, **line})
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Iteration", ylabel=RATE_LABEL)


def plot_gain_map(axes: Axes, pattern: Pattern) -> None:
    """The power gain over the sphere in dBi: the mean, if `pattern` holds several."""
    theta, phi = torch.linspace(0, 180, 61), torch.linspace(-180, 180, 121)
    gain_db = decibels(pattern(theta.deg2rad()[:, None], phi.deg2rad()).square().mean(-1).sqrt())
    peak_db = float(gain_db.max())
    image = axes.imshow(
        gain_db.numpy(force=True),
        extent=(-181.5, 181.5, 181.5, -1.5),
        vmin=peak_db - RANGE_DB,
        vmax=peak_db,
        cmap="bone",
        aspect="auto",
        interpolation="bilinear",
    )
    axes.figure.colorbar(image, ax=axes, label="Gain (dBi)")
    axes.grid(False)
    axes.set(xlabel="Azimuth φ (°)", xlim=(-180, 180), xticks=range(-180, 181, 90))
    axes.set(ylabel="Zenith angle θ (°)", ylim=(180, 0), yticks=range(0, 181, 45))


def plot_departures(axes: Axes, rays: Rays, element: int = 0) -> None:
    """Mark on a gain map where one cell's paths leave an element; the stronger, the larger."""
    for user, (theta, phi, strength) in enumerate(_departures(rays, element)):
        label = f"User {user + 1}" if len(rays) <= MOST_USERS_IN_LEGEND else None
        look: dict[str, Any] = {"color": colour(user), "marker": marker(user), "edgecolor": "w"}
        axes.scatter(phi, theta, 6 + 60 * strength, linewidths=0.5, label=label, **look)
    _legend(axes, loc="upper left")


def plot_weight_matrix(axes: Axes, weights: Tensor) -> None:
    """Each element's state, or its weights [N, S]: signed if real, else their magnitudes."""
    elements, choices = weights.shape
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Element", xlim=(-0.5, elements - 0.5))
    if ((weights == 0) | (weights == 1)).all() and (weights.sum(-1) == 1).all():
        axes.plot(weights.real.argmax(-1).numpy(force=True), "o", markersize=3)
        axes.set(ylabel="Chosen state", ylim=(-1, choices))
        return
    # A constant first weight, as the isotropic one, is far the largest, and would take all colour.
    constant = choices > 1 and bool((weights[:, 0] == weights[0, 0]).all())
    limit = float(weights[:, int(constant) :].abs().max()) or 1.0
    signed = not weights.is_complex()
    image = axes.imshow(
        (weights if signed else weights.abs()).T.numpy(force=True),
        vmin=-limit * signed,
        vmax=limit,
        cmap="RdBu_r" if signed else "Reds",
        aspect="auto",
        origin="lower",
        interpolation="nearest",
    )
    label = "Weight" if signed else "Magnitude of the weight"
    axes.figure.colorbar(image, ax=axes, label=label, extend="max" if constant else "neither")
    axes.grid(False)
    axes.set(ylabel="Harmonic or state")


def plot_envelopes(axes: Axes, phi: Tensor, envelopes: Tensor, rays: Rays | None = None) -> None:
    """Each user's beam from `beam_envelopes`, in dB below the peak, under marks for its paths."""
    for user, level_db in enumerate(decibels(envelopes / (envelopes.max() or 1))):
        label = f"User {user + 1}" if len(envelopes) <= MOST_USERS_IN_LEGEND else None
        axes.plot(phi.rad2deg().numpy(), level_db.numpy(), color=colour(user), label=label)
    for user, (_, azimuth, strength) in enumerate([] if rays is None else _departures(rays, 0)):
        axes.scatter(azimuth, [2] * len(azimuth), 4 + 50 * strength, colour(user), marker="v")
    axes.set(xlabel="Azimuth φ (°)", xlim=(float(phi[0].rad2deg()), float(phi[-1].rad2deg())))
    axes.set(ylabel="Normalised gain (dB)", ylim=(-RANGE_DB - 10, 4))
    _legend(axes, loc="lower center", ncols=4)


def plot_targets(axes: Axes, directions_deg: Any) -> None:
    """A line at the azimuth of each target in `directions_deg` [T, 2]."""
    for index, (_, phi) in enumerate(directions_deg):
        label = None if index else "Targets"
        axes.axvline((phi + 180) % 360 - 180, color="0.2", ls="--", lw=1, label=label)


def _departures(rays: Rays, element: int) -> list[tuple[Any, Any, Any]]:
    """For each user: θ and φ in degrees, and each path's amplitude over the user's strongest."""
    strength = rays.jones.abs().square().sum((-2, -1)).sqrt()
    theta, phi, amplitude = (
        values[..., 0, element if values.shape[-1] > 1 else 0].cpu()
        for values in (rays.theta_t.rad2deg(), rays.phi_t.rad2deg(), strength)
    )
    phi = (phi + 180) % 360 - 180
    ranks = amplitude.argsort(descending=True).argsort()
    relative = amplitude / amplitude.amax(-1, keepdim=True)
    return [
        (theta[user, used].numpy(), phi[user, used].numpy(), relative[user, used].numpy())
        for user, used in enumerate((amplitude > 0) & (ranks < MOST_PATHS_MARKED))
    ]


def _legend(axes: Axes, **options: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(**options)
