"""A sweep's rates, as means over seeds with confidence bands."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from trihybrid_torch.reporting.rate_curves import are_categories, plot_rates, short_labels
from trihybrid_torch.reporting.rates import Rates
from trihybrid_torch.reporting.style import saved_figure
from trihybrid_torch.reporting.sweeps import OK, Row

MOST_CURVES = 12


def save_sweep_plot(path: Path, rows: Sequence[Row]) -> None:
    """Plot rate against the numeric setting with most values, with a curve for each of the rest."""
    x_name, jobs = _curves(rows)
    curves = {
        label: {x: _rates(seeds) for x, seeds in points.items()} for label, points in jobs.items()
    }
    with saved_figure(path, size_inches=(7.0, 4.0)) as figure:
        axes = plot_rates(curves, x_name, ax=figure.subplots())
        if any(row.aim == "throughput" for row in rows):
            axes.set_ylabel("Weighted throughput (bit/RE)")


def _rates(jobs: list[Row]) -> Rates:
    if jobs[0].aim == "throughput":
        return Rates.of(np.array([row.metrics["throughput"] for row in jobs]))
    hybrid, digital, feasible = (
        np.array([row.metrics.get(name, default) for row in jobs])
        for name, default in [("rate", math.nan), ("rate_digital", math.nan), ("feasible", 1)]
    )
    return Rates(hybrid, digital, feasible == 1)


def _curves(rows: Sequence[Row]) -> tuple[str, dict[str, dict[str, list[Row]]]]:
    """The name of the x axis, and the finished jobs by curve and by x."""
    names = dict.fromkeys(name for row in rows for name in row.overrides)
    values = {name: {row.overrides.get(name, "") for row in rows} for name in names}
    swept = [name for name in names if len(values[name]) > 1]
    axes = [name for name in swept if name.rpartition(".")[2] != "seed"]
    x_name = max(axes, key=lambda n: (not are_categories(values[n]), len(values[n])), default="")
    labels = {name: short_labels(values[name]) for name in axes}
    curves: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row.status == OK:
            others = (f"{n}={labels[n][row.overrides.get(n, '')]}" for n in axes if n != x_name)
            curves[", ".join(others)][row.overrides.get(x_name, "all jobs")].append(row)
    if len(curves) > MOST_CURVES or len(curves) == len(rows) > 1:  # A search, and not a grid.
        return "Job", {"": {str(n): [row] for n, row in enumerate(rows, 1) if row.status == OK}}
    return x_name, curves
