"""The table and the plot of `trihybrid payoff`. Each row is one layout, coupling and design."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from trihybrid_torch.reporting.style import colour, marker, saved_figure

Rows = Sequence[Mapping[str, Any]]
AXES = {
    "side": "Elements along a side",
    "spacing": "Spacing (wavelengths)",
    "spread_deg": "Users' spread (°)",
    "tilt_deg": "Users' tilt, up to (°)",
}
MODELS = {
    "none": "The paper's model",
    "passive": "Passive array",
    "reactive": "Passive array with reactances",
    "network": "Exact network",
}


def format_payoff(rows: Rows, base: Mapping[str, float]) -> str:
    """A table for each model, with a line for each layout and a column for each design."""
    names, lines = _distinct(rows, "design"), []
    bases = [row for row in rows if base.items() <= row.items()]
    for model in _distinct(rows, "coupling"):
        by_layout: dict[str, list[str]] = {}
        for row in (row for row in rows if row["coupling"] == model):
            layout = ", ".join(f"{x}={row[x]:g}" for x in base if row[x] != base[x]) or "base"
            # The mark goes by the figures as shown, since a rounded 0.0 is no gain to a reader.
            percent, margin = round(row["gain_percent"], 1), round(row["gain_ci95"], 1)
            doubtful = " " if abs(percent) > margin else "*"
            gain = f"{percent:+.1f} ± {margin:.1f}{doubtful}"
            by_layout.setdefault(layout, []).append(gain)
        lines += [f"{MODELS[model]}: gain over the best fixed element, in per cent"]
        lines += [
            f"{title:<16}" + "".join(f"{cell:>15}" for cell in cells)
            for title, cells in {"": [f"{name} " for name in names], **by_layout}.items()
        ]
        lines += [*map(_rates_line, (x for x in bases if x["coupling"] == model)), ""]
    note = f"95% intervals over {rows[0]['cells']} cells. *: the interval includes 0."
    return "\n".join([*lines, note])


def _rates_line(row: Mapping[str, Any]) -> str:
    """What a gain is made of. A loss may be that of a lossy antenna to an ideal element."""
    elements = " or ".join(dict.fromkeys(row["fixed_elements"].split("; ")))
    return (
        f"base, {row['design']}: {row['rate']:.2f} bit/s/Hz, radiating {row['radiated_ratio']:.2f} "
        f"of the power given; fixed ({elements}): {row['rate_fixed']:.2f}"
    )


def save_payoff_plot(path: Path, rows: Rows, base: Mapping[str, float]) -> None:
    """A row of panels for each model, and a column for each quantity that is varied."""
    models = _distinct(rows, "coupling")
    varied = [name for name in base if len(_distinct(rows, name)) > 1] or [next(iter(base))]
    with saved_figure(path, size_inches=(2 + 2.2 * len(varied), 0.8 + 2.3 * len(models))) as figure:
        panels = figure.subplots(len(models), len(varied), sharex="col", sharey=True, squeeze=False)
        for model, line in zip(models, panels, strict=True):
            line[0].set(ylabel=f"{MODELS[model]}\nGain over the best fixed (%)")
            for name, axes in zip(varied, line, strict=True):
                held = {**{x: base[x] for x in base if x != name}, "coupling": model}
                _plot_panel(axes, name, [row for row in rows if held.items() <= row.items()])
        for name, axes in zip(varied, panels[-1], strict=True):
            axes.set(xlabel=AXES[name], xticks=sorted(_distinct(rows, name)))
        figure.legend(
            *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4
        )


def _plot_panel(axes: Any, x_name: str, rows: Rows) -> None:
    axes.axhline(0, color="0.4", lw=0.8)
    for index, design in enumerate(_distinct(rows, "design")):
        own = (row for row in rows if row["design"] == design)
        points = sorted((row[x_name], row["gain_percent"], row["gain_ci95"]) for row in own)
        look = {"color": colour(index), "marker": marker(index), "label": design, "capsize": 2}
        axes.errorbar(*zip(*points, strict=True), **look)


def _distinct(rows: Rows, name: str) -> list[Any]:
    return list(dict.fromkeys(row[name] for row in rows))
