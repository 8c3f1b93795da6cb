"""The setting `channel.parts`: where one real array holds a channel's real and imaginary parts."""

import warnings
from numbers import Integral

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.files.variables import complex_array

_CHOICES = ("first", "last", "interleaved", "none")


def with_parts_joined(name: str, values: np.ndarray, parts: str | int | None) -> np.ndarray:
    """An array, or each matrix of a cell, made complex as `parts` says. None warns of real ones."""
    is_axis = isinstance(parts, Integral) and not isinstance(parts, bool) and int(parts) >= 1
    if parts is not None and parts not in _CHOICES and not is_axis:
        raise InputError(
            f"channel.parts is {parts!r}. Give {', '.join(_CHOICES)}, or an axis counted from 1."
        )
    is_cell = values.dtype == object
    arrays = [x for x in values.flat if _is_numbers(x)] if is_cell else [values]
    if parts is None and arrays and not any(map(np.iscomplexobj, arrays)):
        warnings.warn(_question(name, arrays[0].shape), stacklevel=1)
    if parts is None or parts == "none":
        return values
    if not is_cell:
        return _joined(name, values, parts)
    cell = values.copy()
    for place, entry in np.ndenumerate(values):
        if _is_numbers(entry):  # The others are refused when the cell is stacked.
            cell[place] = _joined(name, entry, parts)
    return cell


def _is_numbers(entry: object) -> bool:
    return isinstance(entry, np.ndarray) and entry.dtype != object and entry.size > 0


def _joined(name: str, values: np.ndarray, parts: str | int) -> np.ndarray:
    if np.iscomplexobj(values):
        raise InputError(f"'{name}' is complex already. Remove channel.parts.")
    named_axes = {"first": 1, "last": values.ndim, "interleaved": values.ndim}
    axis = (named_axes[parts] if isinstance(parts, str) else parts) - 1
    if not 0 <= axis < values.ndim or values.shape[axis] % 2:
        raise InputError(
            f"'{name}' is {list(values.shape)}, which does not fit channel.parts={parts}. Name an "
            "axis of even length, counted from 1."
        )
    if parts == "interleaved":
        whole = complex_array(values[..., 0::2], values[..., 1::2])
    else:
        whole = complex_array(*np.split(values, 2, axis))
    return whole.squeeze(axis) if values.shape[axis] == 2 else whole


def _question(name: str, shape: tuple[int, ...]) -> str:
    """The warning for a real array, with the likeliest place of the imaginary parts."""
    pairs = [axis for axis, length in enumerate(shape, start=1) if length == 2]
    guess = "last" if not pairs or pairs[-1] == len(shape) else pairs[0]
    return (
        f"'{name}' is {list(shape)} and real, which a channel almost never is. If one axis holds "
        f"the real parts and then the imaginary ones, name it, as with channel.parts={guess} "
        "(first, last, or a number from 1; interleaved if they alternate along the last). If the "
        "channel is real, set channel.parts=none."
    )
