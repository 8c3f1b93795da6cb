"""Rate against a swept setting."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trihybrid_torch.patterns import negative_energy_ratio
from trihybrid_torch.reporting.figures import layout
from trihybrid_torch.reporting.figures.reference import Curves
from trihybrid_torch.reporting.figures.runs import Rows, Run
from trihybrid_torch.reporting.style import RATE_LABEL
from trihybrid_torch.reporting.sweep_plot import confidence_interval, plot_band

DIGITAL: dict[str, Any] = {"ls": (0, (3, 2)), "lw": 0.8, "marker": None}
STAGES = {"Hybrid": {"color": "0.4"}, "Fully digital": {"color": "0.4", **DIGITAL}}
MOST_TICKS = 8

_Points = dict[float | None, list[Run]]


@dataclass(frozen=True)
class Axis:
    """The x axis, which shows (setting − `origin`) · `scale`, and its column in the CSV."""

    column: str
    label: str
    origin: float = 0
    scale: float = 1
    bands: bool = True


def draw_rates(figure: Figure, runs: Sequence[Run], axis: Axis, reference: Curves) -> Rows:
    """The hybrid and the digital rate of each curve, as means over cells and seeds."""
    (panels,) = layout.solver_panels(figure, runs, reference, [3.2])
    _plot_rates(panels, runs, axis, reference)
    _finish(figure, panels, runs, axis)
    return _rows(runs, axis)


def draw_rho(figure: Figure, runs: Sequence[Run], axis: Axis, reference: Curves) -> Rows:
    """The rates, above the negative-energy ratio of all the elements' patterns."""
    top, bottom = layout.solver_panels(figure, runs, reference, [2.4, 1.7])
    ratios = {name: points for name, points in reference.items() if "negative" in name.lower()}
    _plot_rates(top, runs, axis, {n: points for n, points in reference.items() if n not in ratios})
    rows, looks = _rows(runs, axis), layout.curve_looks(runs)
    row = iter(rows)
    for (method, curve), points in _curves(runs, axis).items():
        values = {x: _negative_energy(found) for x, found in points.items()}
        _plot_curve(bottom[method], {x: [1e3 * y] for x, y in values.items()}, False, looks[curve])
        for ratio in values.values():
            next(row)["negative_energy_ratio"] = ratio
    if reference:
        layout.plot_reference(bottom[layout.REFERENCE], ratios)
    next(iter(bottom.values())).set(ylabel="Negative energy ($10^{-3}$)")
    _finish(figure, bottom, runs, axis)
    return rows


def _curves(runs: Sequence[Run], axis: Axis) -> dict[tuple[str, str], _Points]:
    """The runs by method and curve, then by their place on the axis."""
    curves: dict[tuple[str, str], _Points] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        x = None if run.x is None else round((run.x - axis.origin) * axis.scale, 9)
        curves[run.method, run.curve][x].append(run)
    return curves


def _samples(runs: list[Run], name: str) -> list[float]:
    return [rate for run in runs for rate in getattr(run.solution, name).flatten().tolist()]


def _negative_energy(runs: list[Run]) -> float:
    """Every element radiates the same energy, so the array's ratio is the mean of theirs."""
    return statistics.fmean(float(negative_energy_ratio(run.elements()).mean()) for run in runs)


def _plot_rates(
    panels: dict[str, Axes], runs: Sequence[Run], axis: Axis, reference: Curves
) -> None:
    looks = layout.curve_looks(runs)
    for (method, curve), points in _curves(runs, axis).items():
        for name, bands, look in ("rate_digital", False, DIGITAL), ("rate", axis.bands, {}):
            samples = {x: _samples(found, name) for x, found in points.items()}
            _plot_curve(panels[method], samples, bands, looks[curve] | look)
    if reference:
        layout.plot_reference(panels[layout.REFERENCE], reference)
    next(iter(panels.values())).set(ylabel=RATE_LABEL)


def _plot_curve(
    axes: Axes, samples: dict[Any, list[float]], bands: bool, look: dict[str, Any]
) -> None:
    means = {x: [statistics.fmean(values)] for x, values in samples.items()}
    if None in means:
        axes.axhline(means[None][0], **look | {"marker": None})
    else:
        plot_band(axes, samples if bands else means, **look)


def _finish(figure: Figure, panels: dict[str, Axes], runs: Sequence[Run], axis: Axis) -> None:
    places = {x for points in _curves(runs, axis).values() for x in points if x is not None}
    for axes in panels.values():
        axes.set(xlabel=axis.label)
        if len(places) <= MOST_TICKS and all(x == round(x) for x in places):
            axes.set_xticks(sorted(places))
    looks = layout.curve_looks(runs)
    for run in runs:
        if run.x is None:
            looks[run.curve]["marker"] = None
    layout.add_legend(figure, looks | STAGES)


def _rows(runs: Sequence[Run], axis: Axis) -> Rows:
    rows: Rows = []
    for (method, curve), points in _curves(runs, axis).items():
        for x, found in points.items():
            rates = {name: _samples(found, name) for name in ("rate", "rate_digital")}
            rows.append({"method": method, "curve": curve, axis.column: x})
            for name, samples in rates.items():
                rows[-1][name], rows[-1][f"{name}_ci95"] = confidence_interval(samples)
            rows[-1]["samples"] = len(rates["rate"])
    return rows
