"""Errors and warnings that mean "the input is wrong", as opposed to "the program is wrong"."""

import inspect
import warnings

# Frames of these modules lie between a user's call and the code that warns.
_OUR_FRAMES = ("trihybrid_torch.", "contextlib", "torch.utils._contextlib")


class InputError(ValueError):
    """A file or setting cannot be used. The message names it, the cause and the cure."""


def warn(message: str) -> None:
    """Warn at the line of the user's code that called this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
