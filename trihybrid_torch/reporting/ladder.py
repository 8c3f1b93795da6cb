"""The table and the plot of the payoff's ladder. Each row is one step and design."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from trihybrid_torch.reporting.style import colour, marker, saved_figure

Rows = Sequence[Mapping[str, Any]]
# The designs of one step are drawn this far apart, in steps.
DESIGN_OFFSET = 0.12


def verdict(row: Mapping[str, Any]) -> str:
    """Whether a `row`'s interval, as it is printed, lies above 0, below it or around it."""
    percent, margin = round(row["gain_percent"], 1), round(row["gain_ci95"], 1)
    if abs(percent) <= margin:
        return "gains nothing for sure"
    return "gains" if percent > 0 else "loses"


def format_ladder(rows: Rows) -> str:
    """A table for each design, with a line for each step."""
    lines = []
    for design in dict.fromkeys(row["design"] for row in rows):
        lines.append(f"{design:<30}{'rate':>7}{'fixed':>7}{'gain, %':>15}")
        for row in (row for row in rows if row["design"] == design):
            gain = f"{row['gain_percent']:+.1f} ± {row['gain_ci95']:.1f}"
            figures = f"{row['rate']:>7.2f}{row['rate_fixed']:>7.2f}{gain:>15}"
            lines.append(f"  {row['step']:<28}{figures}  {verdict(row)} ({row['fixed_elements']})")
        lines.append("")
    lines += [
        "Rates are a mean user's, in bit/s/Hz, net of the pilots. Each step keeps those above it.",
        f"In brackets: the best fixed element. Paired 95% intervals of {rows[0]['cells']} drops.",
    ]
    return "\n".join(lines)


def save_ladder_plot(path: Path, rows: Rows) -> None:
    """The rates and the gains side by side, with the steps from the top down."""
    steps, designs = (list(dict.fromkeys(row[x] for row in rows)) for x in ("step", "design"))
    with saved_figure(path, size_inches=(8.5, 1.4 + 0.45 * len(steps))) as figure:
        rates, gains = figure.subplots(1, 2, sharey=True)
        gains.axvline(0, color="0.4", lw=0.8)
        for index, design in enumerate(designs):
            own = [row for row in rows if row["design"] == design]
            offset = DESIGN_OFFSET * (index - (len(designs) - 1) / 2)
            places = [steps.index(row["step"]) + offset for row in own]
            look: dict[str, Any] = {"color": colour(index), "marker": marker(index), "ls": ""}
            rates.plot([row["rate"] for row in own], places, label=design, **look)
            fixed = [row["rate_fixed"] for row in own]
            rates.plot(fixed, places, "k|", label=None if index else "its best fixed element")
            percents, margins = ([row[x] for row in own] for x in ("gain_percent", "gain_ci95"))
            gains.errorbar(percents, places, xerr=margins, capsize=2, **look)
        rates.set(xlabel="A mean user's rate (bit/s/Hz)", xlim=(0, None))
        rates.set_yticks(range(len(steps)), steps)
        rates.invert_yaxis()
        gains.set(xlabel="Gain over the best fixed element (%)")
        figure.legend(loc="outside upper center", ncols=len(designs) + 1)
