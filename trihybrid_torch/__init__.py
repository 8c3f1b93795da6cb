"""Tri-hybrid multi-user MIMO precoding: digital, analog and antenna patterns, designed together."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from trihybrid_torch.errors import InputError

if TYPE_CHECKING:
    from trihybrid_torch.api import Solution, solve

__all__ = ["InputError", "Solution", "solve"]


def __getattr__(name: str) -> Any:
    # Torch takes seconds to import, and `trihybrid --help` does not need it.
    if name in __all__:
        return getattr(import_module("trihybrid_torch.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
