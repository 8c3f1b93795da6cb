"""A set of patterns at a glance: a table to print, a CSV file and one sheet of plots."""

import csv
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from trihybrid_torch.patterns import Pattern
from trihybrid_torch.patterns.loaded import LoadedPattern, Source
from trihybrid_torch.patterns.sphere import spherical_angles
from trihybrid_torch.patterns.summary import StateSummary
from trihybrid_torch.reporting.plots import RANGE_DB, decibels
from trihybrid_torch.reporting.style import COLOURS, saved_figure
from trihybrid_torch.reporting.sweeps import inert_text
from trihybrid_torch.storage import atomic_path

FORMAT_VERSION = 1
MOST_STATES_SHOWN = 64
MOST_NOTES_SHOWN = 4
_ROW = "{:>5}{:>10}{:>8}{:>8}{:>10}{:>10}{:>12}  {}"


def format_summary(pattern: Pattern, summaries: Sequence[StateSummary]) -> str:
    """A line per state, and then how the states were made from their files."""
    sources = _sources(pattern)
    from_files = isinstance(pattern, LoadedPattern)
    titles = ("state", "peak dBi", "theta", "phi", "H width", "V width", "efficiency")
    lines = [_ROW.format(*titles, "source" * from_files)]
    for state, (summary, source) in enumerate(zip(summaries, sources, strict=True)):
        efficiency = source.efficiency if from_files else summary.efficiency
        widths = summary.horizontal_width_deg, summary.vertical_width_deg
        lines.append(
            _ROW.format(
                state,
                f"{summary.peak_dbi:z.2f}",
                *(f"{angle:z.1f}" for angle in (summary.theta_deg, summary.phi_deg)),
                *("-" if width is None else f"{width:.1f}" for width in widths),
                "-" if efficiency is None else f"{efficiency:.1%}",
                "".join(filter(str.isprintable, source.name)),
            )
        )
    if len(summaries) > MOST_STATES_SHOWN:
        lines[MOST_STATES_SHOWN + 1 :] = [f"All {len(summaries)} states are in summary.csv."]
    lines += [
        "",
        "Angles are in degrees, with the boresight at theta 90, phi 0; widths at half power.",
    ]
    if from_files:
        lines += _notes(sources, summaries)
    return "\n".join(line.rstrip() for line in lines)


def _notes(sources: Sequence[Source], summaries: Sequence[StateSummary]) -> list[str]:
    counts = Counter(source.note for source in sources).most_common(MOST_NOTES_SHOWN)
    notes = [f"{count} of {len(sources)} made from {note}." for note, count in counts]
    if any(
        source.efficiency is not None and abs(source.efficiency - summary.efficiency) > 0.02
        for source, summary in zip(sources, summaries, strict=True)
    ):
        notes.append(
            "The efficiency is the file's. It is normalised away, so peaks are directivities."
        )
    return notes


def save_summary(path: Path, pattern: Pattern, summaries: Sequence[StateSummary]) -> None:
    """A CSV row per state. `efficiency` is that of the pattern as used, not the file's."""
    rows = [
        {
            "state": state,
            **{name: value and round(value, 4) for name, value in asdict(summary).items()},
            "file_efficiency": source.efficiency and round(source.efficiency, 4),
            "source": inert_text(source.name),
            "made_from": source.note,
            "format_version": FORMAT_VERSION,
        }
        for state, (summary, source) in enumerate(zip(summaries, _sources(pattern), strict=True))
    ]
    with (
        atomic_path(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="replace") as file,
    ):
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def save_sheet(path: Path, pattern: Pattern, summaries: Sequence[StateSummary]) -> None:
    """The two cuts through the boresight, above a map of each state, all on one scale."""
    count = min(len(pattern), MOST_STATES_SHOWN)
    states = torch.linspace(0, len(pattern) - 1, count).round().long().tolist()
    peak_db = max(summary.peak_dbi for summary in summaries)
    columns = min(count, math.ceil(math.sqrt(count)) + (count == 3))
    rows = math.ceil(count / columns)
    heights = [3.0, rows * min(4.8 / columns, 4.0) + 0.9]
    with saved_figure(path, size_inches=(10, sum(heights))) as figure:
        halves = figure.add_gridspec(2, height_ratios=heights)
        top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        _plot_cuts(top, pattern.select(states), states, peak_db)
        _plot_maps(bottom, pattern.select(states), states, peak_db, (rows, columns))
        if count < len(pattern):
            figure.suptitle(f"{count} of {len(pattern)} states")


def _plot_cuts(figure: SubFigure, shown: Pattern, states: list[int], peak_db: float) -> None:
    angle_deg = torch.linspace(-180, 180, 721)
    few = len(states) <= len(COLOURS)
    labels = {1: "Azimuth φ in the horizontal plane (°)", 2: "Elevation in the plane φ = 0 (°)"}
    panels: Sequence[Axes] = figure.subplots(1, 2, sharey=True).tolist()
    for axes, (across, label) in zip(panels, labels.items(), strict=True):
        circle = torch.zeros(len(angle_deg), 3)
        circle[:, 0], circle[:, across] = angle_deg.deg2rad().cos(), angle_deg.deg2rad().sin()
        gain_db = decibels(shown(*spherical_angles(circle)))
        for state, curve in zip(states, gain_db.T.numpy(), strict=True):
            axes.plot(angle_deg.numpy(), curve, lw=1.4 if few else 0.5, label=f"State {state}")
        axes.set(xlabel=label, xlim=(-180, 180), xticks=range(-180, 181, 45))
    panels[0].set(ylabel="Gain (dBi)", ylim=(peak_db - RANGE_DB - 10, peak_db + 2))
    if few:
        panels[1].legend(loc="upper left", bbox_to_anchor=(1, 1))


def _plot_maps(
    figure: SubFigure, shown: Pattern, states: list[int], peak_db: float, layout: tuple[int, int]
) -> None:
    theta, phi = torch.linspace(0, math.pi, 181), torch.linspace(-math.pi, math.pi, 361)
    maps = decibels(shown(theta[:, None], phi)).movedim(-1, 0).numpy()
    panels = figure.subplots(*layout, squeeze=False)
    for index, axes in enumerate(panels.flat):
        if index >= len(states):
            axes.set_visible(False)
            continue
        image = axes.imshow(
            maps[index],
            vmin=peak_db - RANGE_DB,
            vmax=peak_db,
            extent=(-180.5, 180.5, 180.5, -0.5),
            aspect="auto",
        )
        axes.annotate(str(states[index]), (0.03, 0.95), xycoords="axes fraction", va="top", c="w")
        axes.grid(False)
        axes.set_xticks([-90, 0, 90] if index + layout[1] >= len(states) else [])
        axes.set_yticks([45, 90, 135] if index % layout[1] == 0 else [])
    figure.colorbar(image, ax=panels, label="Gain (dBi)", fraction=0.03, pad=0.01)
    figure.supxlabel("Azimuth φ (°)", fontsize="medium")
    figure.supylabel("Zenith angle θ (°)", fontsize="medium")


def _sources(pattern: Pattern) -> list[Source]:
    if isinstance(pattern, LoadedPattern):
        return pattern.sources
    return [Source("", "", None)] * len(pattern)
