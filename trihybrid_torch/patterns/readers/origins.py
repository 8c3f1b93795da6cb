"""The points that files' phases refer to: an array's positions, or shifts to one common origin."""

from typing import Literal

import numpy as np
import torch
from scipy.constants import speed_of_light
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.forms import Grid
from trihybrid_torch.patterns.readers.frames import Frame, rotation
from trihybrid_torch.patterns.readers.settings import Settings


def element_positions_m(grids: list[Grid], frame: Frame) -> Tensor | None:
    """The elements' positions [N, 3] in the array's frame, if the files state them.

    A simulator's own origin counts as an element's position if it differs from file to file.
    """
    origins = [grid.origin for grid in grids if grid.origin is not None]
    if len(origins) < len(grids):
        return None
    if not all(origin.is_element for origin in origins) and not _differ(grids):
        return None
    _check_axes(grids)
    return torch.stack([_position_m(grid, frame) for grid in grids])


def element_phase_reference(
    grids: list[Grid], has_positions: bool, settings: Settings
) -> Literal["element", "array"]:
    """What the phases of an array's elements refer to, as stated or as set."""
    if all(grid.vectors is None for grid in grids):
        return "element"
    if settings.phase_reference is None and not has_positions:
        raise InputError(
            "The files of patterns.path do not state where their phases refer to. Set "
            "patterns.phase_reference=array if all refer to the array's origin, as when one model "
            "is exported port by port, or element if each refers to its own element."
        )
    return "array" if settings.phase_reference == "array" else "element"


def model_origins(grids: list[Grid], frame: Frame, settings: Settings) -> list[Tensor | None]:
    """Where the model's origin lies, seen from each grid's own, [3] in wavelengths.

    It is None where the phases need no shift: the states of one antenna, and the ports of a
    network, need only share one origin.
    """
    if settings.as_ports:
        _check_axes(grids)
    phased = [grid for grid in grids if grid.vectors is not None and grid.origin is not None]
    if not _differ(phased):
        if settings.as_ports and settings.phase_reference == "element" and not phased:
            raise InputError(
                "patterns.phase_reference is element, but the files state no positions. Put "
                "HFSS's index beside them, or export all ports with one origin."
            )
        return [None] * len(grids)
    if settings.phase_reference == "array":
        return [None] * len(grids)
    if settings.as_ports and len(phased) < len(grids):
        lacking = next(grid for grid in grids if grid.origin is None or grid.vectors is None)
        raise InputError(
            f"{lacking.names[0]} has no position or no phases, where other ports have both. "
            "Export all ports together."
        )
    return [_model_origin(grid, frame, settings) for grid in grids]


def _model_origin(grid: Grid, frame: Frame, settings: Settings) -> Tensor | None:
    if grid.vectors is None or grid.origin is None:
        return None
    if not (frequency_hz := grid.frequency_hz or settings.frequency_hz):
        raise InputError(
            f"{grid.names[0]}: its phase refers to a position of its own, but it does not state "
            "its frequency. Give it as patterns.frequency_hz."
        )
    return -_position_m(grid, frame) * frequency_hz / speed_of_light


def _position_m(grid: Grid, frame: Frame) -> Tensor:
    assert grid.origin is not None
    return rotation(grid.frame or frame) @ torch.from_numpy(grid.origin.position_m)


def _differ(grids: list[Grid]) -> bool:
    return len({tuple(grid.origin.position_m) for grid in grids if grid.origin is not None}) > 1


def _check_axes(grids: list[Grid]) -> None:
    axes = [(grid.names[0], grid.origin.axes) for grid in grids if grid.origin is not None]
    for name, own in axes[1:]:
        if not np.allclose(own, axes[0][1], atol=1e-3):
            raise InputError(
                f"{name} and {axes[0][0]} state different axes. Export all in the same frame."
            )
