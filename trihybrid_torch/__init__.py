"""Tri-hybrid multi-user MIMO precoding: digital, analog and antenna patterns, designed together."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from trihybrid_torch.errors import InputError

if TYPE_CHECKING:
    from trihybrid_torch.api import (
        ErrorCurves,
        Evaluation,
        Plan,
        Solution,
        Stations,
        Tracked,
        Tracker,
        error_curves,
        evaluate,
        prepare,
        solve,
    )
    from trihybrid_torch.reporting.comparing import compare
    from trihybrid_torch.reporting.comparison import Comparison
    from trihybrid_torch.simulation import Simulation, simulate

__all__ = [
    "Comparison",
    "ErrorCurves",
    "Evaluation",
    "InputError",
    "Plan",
    "Simulation",
    "Solution",
    "Stations",
    "Tracked",
    "Tracker",
    "compare",
    "error_curves",
    "evaluate",
    "prepare",
    "simulate",
    "solve",
]
_OUTSIDE_API = {
    "Comparison": "reporting.comparison",
    "compare": "reporting.comparing",
    "Simulation": "simulation",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    # Torch takes seconds to import, and `trihybrid --help` does not need it.
    if name in __all__:
        module = _OUTSIDE_API.get(name, "api")
        return getattr(import_module(f"{__name__}.{module}"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("trihybrid-torch")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
