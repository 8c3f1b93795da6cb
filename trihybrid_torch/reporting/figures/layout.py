"""The arrangement that figures of rates share: a panel for each solver, and one legend."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from trihybrid_torch.reporting.figures.reference import Curves
from trihybrid_torch.reporting.figures.runs import Run
from trihybrid_torch.reporting.style import colour, marker, plain_text

WIDTH_INCHES = 7.16  # Two columns of an IEEE journal.
LEGEND_INCHES = 2.4
REFERENCE = "Reference"
LONGEST_LABEL = 44

# A design has one look in every figure. Its second curve, such as zero forcing, takes the second.
_LOOKS = {
    "harmonics": [(1, "o"), (4, "o")],
    "harmonics_smooth": [(4, "P")],
    "states": [(0, "s"), (5, "D")],
    "fixed": [(6, "v"), (7, "X")],
    "parasitic": [(2, "^")],
    "parasitic_fixed": [(3, "D")],
}


def curve_looks(runs: Sequence[Run]) -> dict[str, dict[str, Any]]:
    """The colour and marker of each curve, in the order of the legend."""
    looks = {}
    for design, choices in _LOOKS.items():
        curves = dict.fromkeys(run.curve for run in runs if run.design == design)
        for index, curve in enumerate(curves):
            shade, shape = choices[index % len(choices)]
            looks[curve] = {"color": colour(shade), "marker": shape}
    return looks


def solver_panels(
    figure: Figure, runs: Sequence[Run], reference: Curves, heights_inches: Sequence[float]
) -> list[dict[str, Axes]]:
    """Rows of panels by title: one for each method, and one for the reference if there is any."""
    titles = [*dict.fromkeys(run.method for run in runs), *[REFERENCE] * bool(reference)]
    width = WIDTH_INCHES * max(len(titles) / 3, 1) + LEGEND_INCHES * bool(reference)
    figure.set_size_inches(width, sum(heights_inches) + 0.7)
    grid = figure.subplots(
        len(heights_inches),
        len(titles),
        sharex=True,
        sharey="row",
        squeeze=False,
        height_ratios=heights_inches,
    )
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set(title=title)
    return [dict(zip(titles, row, strict=True)) for row in grid]


def plot_reference(axes: Axes, curves: Curves) -> None:
    """Someone else's curves, with their own legend beside the panel."""
    lines = []
    for index, points in enumerate(curves.values()):
        look: dict[str, Any] = {"color": colour(index), "lw": 1.0, "markersize": 3}
        x, y = zip(*sorted(points), strict=True)
        lines += axes.plot(x, y, marker=marker(index) if len(x) < 30 else None, **look)
    if lines:
        names = [plain_text(name[:LONGEST_LABEL]) for name in curves]
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        axes.legend(lines, names, fontsize=7, labelspacing=0.3, **beside)


def add_legend(figure: Figure, looks: dict[str, dict[str, Any]]) -> None:
    """One legend under all panels."""
    handles = [Line2D([], [], label=label, **look) for label, look in looks.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
