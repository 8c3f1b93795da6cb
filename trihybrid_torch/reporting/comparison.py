"""The result of `compare`: each design's rates and solutions, and their paired differences."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from trihybrid_torch.confidence import confidence_interval
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.reporting.comparison_table import (
    STAGE_SUFFIXES,
    Quantity,
    format_comparison,
    save_comparison,
)
from trihybrid_torch.reporting.rates import Rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RATE = Quantity("rate", "Weighted sum rate", "bit/s/Hz")
NET_RATE = Quantity("rate_net", "Rate net of pilots", "bit/s/Hz")
EFFICIENCY = Quantity("mbit_per_joule", "Energy efficiency", "Mbit/J")
THROUGHPUT = Quantity("throughput", "Weighted throughput", "bit/RE")
_AXIS_LABELS: dict[str | None, str] = {
    "snr_db": "SNR (dB)",
    "power_dbm": "Power limit (dBm)",
    "noise_dbm": "Noise (dBm)",
    "antennas": "Antenna elements",
    "rf_chains": "RF chains",
    "pilots.symbols": "Pilot symbols",
    "sensing.eirp_dbm": "Floor on each target's EIRP (dBm)",
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """The rates of several designs. It prints as a table.

    Attributes:
        results: For each design, and for each value of `setting`, the `rate`, `rate_digital` and
            `feasible` of each realisation. Without a swept setting, the only value is None.
        reference: The design that the differences are to.
        setting: The one that was swept, if any.
        quantity: What `rate` and `rate_digital` hold.
        solutions: What the solvers made, arranged like `results`. Given precoders have none.
    """

    results: dict[str, dict[Any, Rates]]
    reference: str
    setting: str | None = None
    quantity: Quantity = RATE
    solutions: dict[str, dict[Any, Solution]] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        for name, points in self.results.items():
            for value, rates in points.items():
                cells, wanted = len(rates.feasible), len(self._reference_at(value).feasible)
                if cells != wanted:
                    raise InputError(
                        f"Design '{name}' has {cells} cell(s), and '{self.reference}' has "
                        f"{wanted}: give all designs the same cells."
                    )

    def solution(self, design: str, value: Any = None) -> Solution:
        """What a design's solver made, to plot, save or start from without solving again.

        Args:
            design: Its name.
            value: That of the swept setting, if there is one.
        """
        if design not in self.solutions:
            solved = ", ".join(self.solutions) or "none"
            raise InputError(f"No design '{design}' was solved. Those that were: {solved}.")
        points = self.solutions[design]
        value = tuple(value) if isinstance(value, list) else value
        if value in points:
            return points[value]
        if self.setting is None:
            raise InputError("No setting was swept: give only the design's name.")
        values = ", ".join(map(str, points))
        raise InputError(f"'{design}' was solved at {self.setting} = {values}: give one of these.")

    def efficiency(self) -> Self:
        """The same comparison of the designs' energy efficiency, in Mbit/J."""
        return self._of("efficiency", EFFICIENCY)

    def throughput(self) -> Self:
        """The same comparison of what 5G NR delivers, in bits for each resource element."""
        if not self.has_throughput:
            raise InputError('A design has no throughput: compare all of them with link="nr".')
        return self._of("throughput", THROUGHPUT)

    @property
    def has_throughput(self) -> bool:
        """Whether all designs were scored with `link="nr"`."""
        every = [rates for points in self.results.values() for rates in points.values()]
        return not any(x.throughput is None and x.throughput_digital is None for x in every)

    def _of(self, figure: str, quantity: Quantity) -> Self:
        """The same comparison of another `figure` of the `Rates`."""

        def swapped(rates: Rates) -> Rates:
            hybrid, digital = getattr(rates, figure), getattr(rates, f"{figure}_digital")
            return rates._replace(rate=hybrid, rate_digital=digital)

        results = {
            name: {value: swapped(rates) for value, rates in points.items()}
            for name, points in self.results.items()
        }
        return replace(self, results=results, quantity=quantity)

    def rows(self) -> list[dict[str, Any]]:
        """The rows of the CSV file. A `margin` is half the width of a 95% interval."""
        values = self.results[self.reference]
        return [self._row(name, value) for value in values for name in self.results]

    def __repr__(self) -> str:
        return format_comparison(self.rows(), self.quantity, self.setting)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write `rows()` as a CSV file.

        Args:
            path: The file.
            overwrite: Replace one that is there.
        """
        if Path(path).exists() and not overwrite:
            raise InputError(f"{path} exists: choose another name, or set overwrite=True.")
        save_comparison(path, self.rows())

    def plot(self, ax: "Axes | None" = None, *, differences: bool = False) -> "Axes":
        """Draw the rates, and return the axes.

        Args:
            ax: Where to draw, by default in a new pyplot figure.
            differences: Draw the paired differences to the reference in their place.
        """
        from trihybrid_torch.reporting.rate_curves import plot_rates
        from trihybrid_torch.reporting.style import plain_text

        curves, title = self.results, self.quantity.name
        if differences:
            title = f"Difference to {plain_text(self.reference)}"
            curves = {
                name: {value: self._paired(rates, value) for value, rates in points.items()}
                for name, points in curves.items()
            }
        if self.setting is None:
            curves = {"": {name: points[None] for name, points in curves.items()}}
        label = _AXIS_LABELS.get(self.setting, self.setting or "")
        ax = plot_rates(curves, label, ax=ax, categories=self.setting is None)
        ax.set_ylabel(f"{title} ({self.quantity.unit})")
        return ax

    def _row(self, name: str, value: Any) -> dict[str, Any]:
        rates = self.results[name][value]
        row: dict[str, Any] = {"design": name}
        if self.setting:
            row[self.setting] = value
        kinds = {self.quantity.column: rates, "difference": self._paired(rates, value)}
        for kind, figures in kinds.items():
            for suffix in STAGE_SUFFIXES.values():
                mean, margin = _interval(getattr(figures, f"rate{suffix}"))
                row |= {f"{kind}{suffix}": mean, f"{kind}{suffix}_margin": margin}
        return row | {
            "seconds_per_cell": rates.seconds,
            "cells": len(rates.feasible),
            "infeasible_cells": int((~rates.feasible).sum()),
            "broken": " and ".join(rates.broken),
            "reference": self.reference,
        }

    def _reference_at(self, value: Any) -> Rates:
        return self.results[self.reference][value]

    def _paired(self, rates: Rates, value: Any) -> Rates:
        """`rates` less the reference's in the same realisations, where both have that precoder.

        If one has only a digital precoder and the other only a hybrid one, those are paired.
        """
        base = self._reference_at(value)
        hybrid = _difference(rates.rate, base.rate)
        digital = _difference(rates.rate_digital, base.rate_digital)
        if hybrid is None and digital is None:
            hybrid = _difference(rates.rate, base.rate_digital)
            digital = _difference(rates.rate_digital, base.rate)
        return rates._replace(rate=hybrid, rate_digital=digital)


def _difference(own: np.ndarray | None, base: np.ndarray | None) -> np.ndarray | None:
    return None if own is None or base is None else own - base


def _interval(samples: np.ndarray | None) -> tuple[float | None, float | None]:
    if samples is None:
        return None, None
    mean, margin = confidence_interval(samples.tolist())
    return mean, margin if len(samples) > 1 else None
