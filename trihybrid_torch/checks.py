"""Checks of single settings. Each returns the value in a plain type, or raises `InputError`."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trihybrid_torch.errors import InputError


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) or (isinstance(value, Real) and not isinstance(value, bool))


def whole_number(name: str, value: Any, low: int = 1, high: int = 2**31 - 1) -> int:
    """The `value` of the setting `name`, if it is a whole number from `low` to `high`."""
    if not (_is_number(value) and low <= value <= high and value == int(value)):
        raise InputError(f"{name} is {value!r}. Give a whole number from {low} to {high}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float) -> float:
    """The `value` of the setting `name`, if it is a number from `low` to `high`."""
    if not _is_number(value) or not low <= float(value) <= high:
        raise InputError(f"{name} is {value!r}. Give a number from {low:g} to {high:g}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """The `value` of the setting `name`, if it is a finite number above 0."""
    if not _is_number(value) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}. Give a number above 0.")
    return float(value)


def numbers(name: str, value: Any, shape: tuple[int, ...], form: str) -> NDArray[np.float64]:
    """The `value` of the setting `name`, if it is finite numbers of `shape`.

    In that, −1 is any length. `form` describes the numbers.
    """
    try:
        # As a list, complex numbers are refused, and not cut to their real parts.
        listed = value.tolist() if hasattr(value, "tolist") else value
        array = np.array(listed, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    fits = array.ndim == len(shape) and all(
        wanted in (-1, length) for wanted, length in zip(shape, array.shape, strict=True)
    )
    if not (fits and array.size and np.isfinite(array).all()):
        raise InputError(f"{name} is {value!r:.80}: give {form}.")
    return array


def flag(name: str, value: Any) -> bool:
    """The `value` of the setting `name`, if it is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give true or false.")
    return bool(value)


def interval(name: str, value: Any, low: float, high: float) -> tuple[float, float]:
    """The `value` of the setting `name`, if it is two numbers from `low` to `high`."""
    ends = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else []
    if len(ends) != 2:
        raise InputError(f"{name} is {value!r}. Give two numbers, such as [{low:g},{high:g}].")
    first, last = (number(f"an end of {name}", end, low, high) for end in ends)
    return first, last


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """The `value` of the setting `name` in lower case, if that is one of the `options`."""
    if not isinstance(value, str) or value.lower() not in options:
        raise InputError(f"{name} is {value!r}. Choose one of: {', '.join(options)}.")
    return value.lower()


def option_fields(name: str, value: Any, options: type) -> dict[str, Any]:
    """A mapping of some fields of the dataclass `options`, without those that are None."""
    known = [field.name for field in fields(options)]
    if not isinstance(value, Mapping) or set(value) - set(known):
        raise InputError(f"{name} is {value!r:.80}: give a mapping of {', '.join(known)}.")
    return {key: given for key, given in value.items() if given is not None}
