"""Result files, tables and plots. Only the modules that draw import Matplotlib."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from trihybrid_torch.reporting.results import Result, load_result

if TYPE_CHECKING:
    from trihybrid_torch.reporting.error_plots import plot_error_curves
    from trihybrid_torch.reporting.rate_curves import plot_rates
    from trihybrid_torch.reporting.simulations import plot_distribution, plot_over_time
    from trihybrid_torch.reporting.solution_plots import (
        plot_beams,
        plot_convergence,
        plot_pattern,
        plot_weights,
    )
    from trihybrid_torch.reporting.station_plots import plot_rate_distribution, plot_serving

__all__ = [
    "Result",
    "load_result",
    "plot_beams",
    "plot_convergence",
    "plot_distribution",
    "plot_error_curves",
    "plot_over_time",
    "plot_pattern",
    "plot_rate_distribution",
    "plot_rates",
    "plot_serving",
    "plot_weights",
]
_MODULES = {
    "plot_distribution": "simulations",
    "plot_over_time": "simulations",
    "plot_error_curves": "error_plots",
    "plot_rates": "rate_curves",
    "plot_rate_distribution": "station_plots",
    "plot_serving": "station_plots",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULES.get(name, "solution_plots")
    return getattr(import_module(f"{__name__}.{module}"), name)
