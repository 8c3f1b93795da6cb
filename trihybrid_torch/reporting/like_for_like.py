"""Whether a given precoder has what the solvers beside it have."""

import statistics
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from trihybrid_torch.reporting.rates import Rates, Resources

LEAST_POWER_SHARE = 0.5


def warn_of_unequal_resources(results: Mapping[str, Mapping[Any, Rates]]) -> None:
    """Defaults that differ from a precoder's own sizes would handicap one side in silence."""
    for name, points in results.items():
        found: dict[str, str] = {}
        for value, rates in points.items():
            others = (each[value] for each in results.values())
            solved = [x.resources for x in others if x.resources and x.seconds is not None]
            if solved and rates.resources and rates.seconds is None:
                found = dict(_differences(rates.resources, solved)) | found
        for cure, difference in found.items():
            warnings.warn(f"'{name}' {difference}. For like with like, set {cure}.", stacklevel=4)


def _differences(own: Resources, solved: list[Resources]) -> Iterator[tuple[str, str]]:
    """The settings that would remove each difference, and its description."""
    if all(own.streams != x.streams for x in solved):
        yield "streams", f"has {own.streams} streams, and the solvers have {solved[0].streams}"
    chains = [x.rf_chains for x in solved if x.rf_chains]
    if own.rf_chains and chains and own.rf_chains not in chains:
        yield "rf_chains", f"has {own.rf_chains} RF chains, and the solvers have {chains[0]}"
    if own.power_mw < LEAST_POWER_SHARE * (usual := statistics.median(x.power_mw for x in solved)):
        yield (
            "power_limit or power_dbm",
            f"sends {own.power_mw:.3g} mW, and the solvers {usual:.3g}",
        )
