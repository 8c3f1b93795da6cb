"""Numbers that may differ between antennas or users, and between the realisations of a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.inputs import MAX_ABS_DBM, one_for_each

# [R, X] for X antennas or users. R is 1 if all realisations are alike, and else B.
Levels = NDArray[np.float64]
_ARRAYS = (np.ndarray, np.generic, Tensor)


def levels(
    name: str,
    value: Any,
    batch: tuple[int, ...],
    count: int,
    things: str,
    limits: tuple[float, float],
) -> Levels:
    """A user's number, list of `count` numbers, or array [..., count or 1], checked.

    A list is always one for each of the `things`. Only an array of two or more axes has the `batch`
    axes first, so that the meaning never depends on whether two sizes happen to be equal.
    """
    if isinstance(value, _ARRAYS):
        value = value.tolist()
    if type(value) in (int, float) or not _is_list(value):
        return np.full((1, count), checks.number(name, value, *limits))
    if not any(map(_is_list, value)):
        if len(value) != count and batch == (len(value),):
            raise InputError(
                f"{name} has {len(value)} values, and there are {count} {things}: give one number "
                f"for all, one for each, or one for each realisation as [{len(value)}, 1]."
            )
        given = one_for_each(name, value, count, things)
        return np.array([[checks.number(name, x, *limits) for x in given]])
    table = _table(name, value, (*batch, count))
    for extreme in (table.min(), table.max()):
        checks.number(name, float(extreme), *limits)
    return table[:1] if (table == table[:1]).all() else table


def amplitudes(name: str, dbm: Any, batch: tuple[int, ...], count: int, things: str) -> Levels:
    """The `levels` of powers in dBm, as amplitudes in √mW."""
    return 10 ** (levels(name, dbm, batch, count, things, (-MAX_ABS_DBM, MAX_ABS_DBM)) / 20)


def as_tensor(table: Levels, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`table` on a device. Equal entries are not copied there, since a copy is waited for."""
    if device.type != "cpu" and table.min() == table.max():
        return torch.full(table.shape, table.item(0), dtype=dtype, device=device)
    return torch.from_numpy(table).to(device, dtype)


def of_realisations(table: Any, part: slice) -> Any:
    """The rows of a table [R, X] for a `part` of the batch."""
    return table if len(table) == 1 else table[part]


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray | Tensor):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str)


def _table(name: str, value: Sequence[Any], shape: tuple[int, ...]) -> Levels:
    try:
        given = np.array(value)
        if given.dtype.kind not in "iuf":
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of real numbers: give one.") from None
    try:
        return np.broadcast_to(given, shape).reshape(-1, shape[-1]).astype(float)
    except ValueError:
        raise InputError(
            f"{name} has the shape {list(given.shape)}: give {list(shape)}, in which any axis may "
            "have the length 1."
        ) from None
