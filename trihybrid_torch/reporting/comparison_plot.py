"""The plot of `trihybrid compare`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from matplotlib.collections import PolyCollection

from trihybrid_torch.reporting.comparison import Comparison
from trihybrid_torch.reporting.style import plain_text, saved_figure

GROUP_SEPARATOR = " / "


def save_comparison_plot(path: Path, comparisons: Sequence[Comparison]) -> None:
    """A column for each quantity, with its paired differences under it. Also saved as PDF.

    If all designs are named "GROUP / NAME" and there is a sweep, each group gets a panel.
    """
    if len(comparisons) == 1 and (groups := _groups(comparisons[0])):
        _save_groups(path, groups)
        return
    size = 4.0 + 3.0 * len(comparisons), 6.4
    with saved_figure(path, path.with_suffix(".pdf"), size_inches=size) as figure:
        panels = figure.subplots(2, len(comparisons), sharex=True, squeeze=False)
        for comparison, (values, differences) in zip(comparisons, panels.T, strict=True):
            comparison.plot(values).set_xlabel("")
            comparison.plot(differences, differences=True).set_title("Paired, cell by cell")
            for band in values.findobj(PolyCollection):  # They overlap, unlike the paired ones.
                band.set_alpha(min(0.18, 0.4 / len(comparison.results)))
        legends = [legend for axes in panels.flat if (legend := axes.get_legend())]
        if legends:
            labels = [text.get_text() for text in legends[0].texts]
            figure.legend(legends[0].legend_handles, labels, loc="outside right upper")
        for legend in legends:
            legend.remove()


def _groups(comparison: Comparison) -> dict[str, Comparison]:
    """The comparison within each group, or nothing if its designs are not grouped."""
    if comparison.setting is None or not all(GROUP_SEPARATOR in x for x in comparison.results):
        return {}
    results: dict[str, dict] = {}
    for design, points in comparison.results.items():
        group, _, name = design.partition(GROUP_SEPARATOR)
        results.setdefault(group, {})[name] = points
    return {
        group: replace(comparison, results=own, reference=next(iter(own)))
        for group, own in results.items()
    }


def _save_groups(path: Path, groups: dict[str, Comparison]) -> None:
    columns = math.ceil(math.sqrt(len(groups)))
    rows = math.ceil(len(groups) / columns)
    # Each panel has its own colours, so one legend serves only groups with the same names.
    alike = len({tuple(group.results) for group in groups.values()}) == 1
    size = 2.0 + 3.5 * columns, 0.4 + 3.0 * rows
    with saved_figure(path, path.with_suffix(".pdf"), size_inches=size) as figure:
        for place, (name, group) in enumerate(groups.items(), 1):
            first = figure.axes[0] if figure.axes else None
            axes = group.plot(figure.add_subplot(rows, columns, place, sharey=first))
            for band in axes.findobj(PolyCollection):
                band.set_alpha(min(0.18, 0.4 / len(group.results)))
            figure.suptitle(axes.get_title())
            axes.set_title(plain_text(name))
            if group.setting == "pilots.symbols":  # The first few symbols matter most.
                axes.set_xscale("log")
                axes.set_xticks(values := [*group.results[group.reference]], map(str, values))
                axes.minorticks_off()
            if alike and (legend := axes.get_legend()):
                if place == 1:
                    handles = [handle for handle in legend.legend_handles if handle]
                    labels = [text.get_text() for text in legend.texts]
                    figure.legend(handles, labels, loc="outside right center")
                legend.remove()
