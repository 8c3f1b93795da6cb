"""Rates against a setting, as means with confidence bands."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from trihybrid_torch.confidence import confidence_interval
from trihybrid_torch.errors import InputError
from trihybrid_torch.reporting.rates import Rates
from trihybrid_torch.reporting.style import RATE_LABEL, colour, given_or_new, marker, plain_text
from trihybrid_torch.reporting.sweeps import as_number

LONGEST_LABEL = 24
_CHARACTERS_ACROSS = 60
_MOST_CHARACTERS_INSIDE = 130  # A larger legend would hide curves.
_BROKEN: dict[str, Any] = {"ls": "none", "marker": "x", "ms": 11, "color": "k", "zorder": 3}


def plot_rates(
    curves: Mapping[str, Mapping[Any, Any]],
    xlabel: str = "",
    *,
    categories: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw mean rates with their 95% intervals, and cross out those that break a constraint.

    Args:
        curves: For each name, and for each x, a `Solution`, an `Evaluation` or the cells' rates.
        xlabel: The label of the x axis.
        categories: Take the values of x for names, even if all are numbers.
        ax: Where to draw, by default in a new pyplot figure.

    Returns:
        The axes, with rates in bit/s/Hz.
    """
    if not curves or not all(isinstance(points, Mapping) for points in curves.values()):
        raise InputError("Give the curves as {name: {x: solution or rates, ...}, ...}.")
    ax = given_or_new(ax)
    texts = list(dict.fromkeys(str(x) for points in curves.values() for x in points))
    named = categories or are_categories(texts)
    places = {text: place if named else float(text) for place, text in enumerate(texts)}
    handles, broken, shown = {}, [], list[Rates]()
    for index, (name, points) in enumerate(curves.items()):
        shift = 0.4 * (index - (len(curves) - 1) / 2) / len(curves) * named
        rates = {places[str(x)] + shift: Rates.of(result) for x, result in points.items()}
        # Where curves coincide, the first, which is usually the reference, stays in sight.
        look = {"color": colour(index), "marker": marker(index), "zorder": 2 + (index == 0) / 2}
        for hollow, field in [(True, "rate_digital"), (False, "rate")]:
            samples = {x: y for x, each in rates.items() if (y := getattr(each, field)) is not None}
            if samples:
                label = plain_text(str(name))
                line = look | ({"fillstyle": "none", "ls": "--"} if hollow else {"label": label})
                apart = named or len(samples) == 1
                # Two intervals at one place would hide each other.
                bare = hollow and all(each.rate is not None for each in rates.values())
                means = {x: [y.mean()] for x, y in samples.items()} if bare else samples
                handles[label] = _plot_means(ax, means, apart, line)
                broken += [(x, y.mean()) for x, y in samples.items() if not rates[x].feasible.all()]
        shown += rates.values()
    if named:
        ticks = [*map(plain_text, short_labels(texts).values())]
        crowded = len(ticks) * max(map(len, ticks)) > _CHARACTERS_ACROSS
        slanted: dict[str, Any] = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(range(len(texts)), ticks, **slanted if crowded else {})
        ax.set_xlim(-0.5, len(texts) - 0.5)
    handles.pop("", None)
    if broken:
        (handles["breaks a constraint"],) = ax.plot(*zip(*broken, strict=True), **_BROKEN)
    if handles:
        inside = len(handles) * max(16, *map(len, handles)) <= _MOST_CHARACTERS_INSIDE
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        ax.legend(handles.values(), handles, **{} if inside else beside)
    notes = {
        "Filled: hybrid. Hollow: digital.": any(x.rate_digital is not None for x in shown),
        "Means, 95% confidence.": any(len(x.feasible) > 1 for x in shown),
    }
    title = " ".join(note for note, applies in notes.items() if applies)
    ax.set(xlabel=plain_text(xlabel), ylabel=RATE_LABEL, title=title)
    return ax


def plot_band(axes: Axes, samples: Mapping[float, Sequence[float]], **line: Any) -> Any:
    """A curve through the mean of the samples at each x, inside its 95% confidence band."""
    x = sorted(samples)
    mean, half = np.array([confidence_interval(samples[point]) for point in x]).T
    (curve,) = axes.plot(x, mean, **line)
    if half.any():
        axes.fill_between(x, mean - half, mean + half, color=curve.get_color(), alpha=0.18, lw=0)
    return curve


def _plot_means(axes: Axes, samples: Mapping[float, Any], apart: bool, line: dict[str, Any]) -> Any:
    if not apart:  # A band between categories would suggest values in between.
        return plot_band(axes, samples, **line)
    mean, half = np.array([confidence_interval(rates) for rates in samples.values()]).T
    line = line | {"ls": "none", "capsize": 3}
    return axes.errorbar([*samples], mean, half if half.any() else None, **line)


def are_categories(values: Collection[str]) -> bool:
    """Whether some are not finite numbers."""
    return not all((x := as_number(value)) is not None and math.isfinite(x) for value in values)


def short_labels(texts: Collection[str]) -> dict[str, str]:
    """Long texts keep their ends, or else their starts, unless two would then be taken for one."""
    for short in (lambda x: f"…{x[-LONGEST_LABEL:]}", lambda x: f"{x[:LONGEST_LABEL]}…"):
        labels = {text: text if len(text) <= LONGEST_LABEL else short(text) for text in texts}
        if len(set(labels.values())) == len(texts):
            return labels
    return {text: text for text in texts}
