"""The antennas themselves: cuts through their states, and their spherical harmonics."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from trihybrid_torch.patterns import Harmonics, Pattern
from trihybrid_torch.patterns.sphere import mean_square
from trihybrid_torch.reporting import plots
from trihybrid_torch.reporting.figures.layout import WIDTH_INCHES
from trihybrid_torch.reporting.figures.runs import Rows
from trihybrid_torch.reporting.style import colour, marker

SHOWN_DEGREE = 4
HIGHEST_DEGREE = 10
MAP_STEP_DEG = 5


def draw_cuts(figure: Figure, sets: Mapping[str, Pattern], fixed: Pattern, fixed_name: str) -> Rows:
    """A polar plot for each set of states: its left, middle and right one, and the fixed one."""
    figure.set_size_inches(WIDTH_INCHES, 4.1)
    panels = figure.subplots(1, len(sets), squeeze=False, subplot_kw={"projection": "polar"})[0]
    phi_deg = torch.arange(-180.0, 181.0)
    horizon = torch.tensor(torch.pi / 2), phi_deg.deg2rad()
    peak = max(float(each(*horizon).abs().max()) for each in (fixed, *sets.values()))
    top_db = 3 * math.ceil(20 * math.log10(max(peak, 1)) / 3)
    rows: Rows = []
    for axes, (name, pattern) in zip(panels, sets.items(), strict=True):
        curves = {f"State {state}": pattern.select(state) for state in _steered_states(pattern)}
        cuts = {
            label: _gain_db(each, torch.tensor(90.0), phi_deg)
            for label, each in (curves | {fixed_name: fixed}).items()
        }
        _plot_cuts(axes, phi_deg, cuts, top_db)
        axes.set_title(f"{_capital(name)}: gain in dBi against azimuth")
        rows += [
            {"patterns": name, "curve": label, "phi_deg": angle, "gain_dbi": gain}
            for label, cut in cuts.items()
            for angle, gain in zip(phi_deg.tolist(), cut.tolist(), strict=True)
        ]
    return rows


def draw_harmonics(figure: Figure, sets: Mapping[str, Pattern]) -> Rows:
    """One state of the first set with its coefficients and truncation, and each set's error."""
    figure.set_size_inches(WIDTH_INCHES, 5.0)
    (whole, spectrum), (truncated, errors) = figure.subplots(2, 2)
    name, states = next(iter(sets.items()))
    state = _steered_states(states)[-1]
    pattern = states.select(state)
    series = Harmonics(SHOWN_DEGREE).truncate(pattern)
    plots.plot_gain_map(whole, pattern)
    plots.plot_gain_map(truncated, series)
    truncated.images[0].set_clim(whole.images[0].get_clim())
    whole.set(title=f"(a) State {state} of the {name}")
    truncated.set(title=f"(c) Truncated at $U$ = {SHOWN_DEGREE}")
    return [
        *gain_rows(pattern, panel="a", patterns=name),
        *_plot_coefficients(spectrum, pattern),
        *gain_rows(series, panel="c", patterns=name),
        *_plot_errors(errors, sets),
    ]


def truncation_errors(pattern: Pattern, degree: int) -> Tensor:
    """‖G − G_U‖ / ‖G‖ over the sphere for U = 0 … `degree`, [S, degree + 1], by Parseval."""
    kept = Harmonics(degree).decompose(pattern).square().cumsum(-1)
    kept = kept[:, torch.arange(1, degree + 2).square() - 1]
    return (1 - kept / (4 * torch.pi * mean_square(pattern, 96)[:, None])).clamp(min=0).sqrt()


def gain_rows(pattern: Pattern, **names: str) -> Rows:
    """A row for each direction of a coarse map of one pattern."""
    steps = torch.arange(0.0, 181, MAP_STEP_DEG), torch.arange(-180.0, 181, MAP_STEP_DEG)
    theta, phi = torch.cartesian_prod(*steps).T
    table = torch.stack([theta, phi, _gain_db(pattern, theta, phi)], -1).tolist()
    return [{**names, "theta_deg": t, "phi_deg": p, "gain_dbi": gain} for t, p, gain in table]


def _steered_states(pattern: Pattern) -> list[int]:
    """The states with most gain on the horizon at −45°, 0° and 45°."""
    gains = pattern(torch.tensor(torch.pi / 2), torch.tensor([-45.0, 0, 45]).deg2rad())
    return list(dict.fromkeys(gains.abs().argmax(-1).tolist()))


def _capital(name: str) -> str:
    return name[0].upper() + name[1:]


def _gain_db(pattern: Pattern, theta_deg: Tensor, phi_deg: Tensor) -> Tensor:
    return plots.decibels(pattern(theta_deg.deg2rad(), phi_deg.deg2rad())[..., 0])


def _plot_cuts(axes: Any, phi_deg: Tensor, cuts: Mapping[str, Tensor], top_db: int) -> None:
    """As seen from above. The last cut is the fixed pattern's."""
    floor = top_db - plots.RANGE_DB
    for index, (label, cut) in enumerate(cuts.items(), 1):
        look = {"color": "k", "ls": "--", "lw": 1.0} if index == len(cuts) else {}
        axes.plot(phi_deg.deg2rad().numpy(), cut.clamp(min=floor).numpy(), label=label, **look)
    axes.set(theta_zero_location="N", rlim=(floor, top_db), rlabel_position=-110, axisbelow=False)
    angles = range(0, 360, 30)
    axes.set_thetagrids(angles, [f"{180 - (180 - a) % 360}°".replace("-", "−") for a in angles])
    axes.set_rticks([tick for tick in range(floor + 1, top_db) if tick % 10 == 0])
    for tick in axes.get_yticklabels():
        tick.set(fontsize=7, ha="center", va="center", bbox={"fc": "w", "lw": 0, "pad": 1})
    axes.grid(color="k", alpha=0.12, lw=0.6)
    axes.tick_params("x", pad=5)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2, frameon=False)


def _plot_coefficients(axes: Axes, pattern: Pattern) -> Rows:
    top = HIGHEST_DEGREE
    coefficients = Harmonics(top).decompose(pattern)[0].tolist()
    indices = [(u, q) for u in range(top + 1) for q in range(-u, u + 1)]
    scale = LogNorm(1e-3, (4 * torch.pi) ** 0.5)
    table = torch.full((top + 1, 2 * top + 1), torch.nan)
    rows: Rows = []
    for (u, q), value in zip(indices, coefficients, strict=True):
        table[u, top + q] = max(abs(value), 1e-3)
        rows.append({"panel": "b", "degree": u, "order": q, "coefficient": value})
    extent = (-top - 0.5, top + 0.5, top + 0.5, -0.5)
    image = axes.imshow(table.numpy(), "YlGnBu", scale, extent=extent, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="$|c_{uq}|$", extend="min")
    axes.grid(False)
    axes.set(title="(b) Its coefficients", xlabel="Order $q$", ylabel="Degree $u$")
    return rows


def _plot_errors(axes: Axes, sets: Mapping[str, Pattern]) -> Rows:
    degrees = range(HIGHEST_DEGREE + 1)
    rows: Rows = []
    for index, (name, pattern) in enumerate(sets.items()):
        errors = truncation_errors(pattern, HIGHEST_DEGREE)
        mean, least, most = (x.tolist() for x in (errors.mean(0), errors.amin(0), errors.amax(0)))
        shade = colour(2 - 2 * index)
        axes.plot(degrees, mean, color=shade, marker=marker(2 - index), label=_capital(name))
        axes.fill_between(degrees, least, most, color=shade, alpha=0.18, lw=0)
        rows += [
            {"panel": "d", "patterns": name, "degree": u, "error": mean[u]}
            | {"least_error": least[u], "most_error": most[u]}
            for u in degrees
        ]
    axes.set(title="(d) Truncation error", xlabel="Highest degree $U$", ylabel="Relative error")
    axes.set(yscale="log", ylim=(1e-3, 1.2), xticks=degrees[::2])
    axes.legend(loc="upper right")
    return rows
