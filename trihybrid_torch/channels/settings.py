"""Checks of the settings that describe a cell. Each returns the value in a plain type."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S, planar_array
from trihybrid_torch.errors import InputError

MAX_ELEMENTS = 65_536

# [rows, columns] of a planar array, or the [x, y, z] of each element in wavelengths.
Array = Sequence[int] | Sequence[Sequence[float]]


def carrier_hz(name: str, value: Any) -> float:
    """The `value` of the setting `name`, if it can be a carrier in Hz."""
    if checks.positive(name, value) < 1e3:
        raise InputError(f"{name} is {value:g}: give the carrier in Hz, such as 30e9.")
    return float(value)


def numbers(name: str, value: Any, shape: tuple[int, ...], form: str) -> Tensor:
    """`checks.numbers`, as a tensor."""
    return torch.from_numpy(checks.numbers(name, value, shape, form))


def interval(name: str, value: Any) -> tuple[float, float]:
    """The `value` of the setting `name`, if it is [least, most] with both above 0."""
    low, high = numbers(name, value, (2,), "[least, most]").tolist()
    if not 0 < low <= high:
        raise InputError(f"{name} is {value!r}: give [least, most], both above 0.")
    return low, high


def arrays_m(
    tx_array: Array, rx_array: Array, spacing_wavelengths: float, frequency_hz: float
) -> tuple[Tensor, Tensor]:
    """The positions of the base station's elements, and of a user's."""
    tx_m = elements_m("tx_array", tx_array, spacing_wavelengths, frequency_hz)
    rx_m = elements_m("rx_array", rx_array, spacing_wavelengths, frequency_hz)
    if spacing_wavelengths != 0.5 and not (is_planar(tx_array) or is_planar(rx_array)):
        warnings.warn("spacing_wavelengths has no effect on lists of positions.", stacklevel=1)
    return tx_m, rx_m


def is_planar(array: Any) -> bool:
    """Whether an `Array` is given as [rows, columns]."""
    return isinstance(array, Sequence) and len(array) == 2 and isinstance(array[0], Real)


def elements_m(name: str, array: Array, spacing_wavelengths: float, frequency_hz: float) -> Tensor:
    """The positions [elements, 3] of an `Array`, in its own frame."""
    wavelength_m = SPEED_OF_LIGHT_M_S / carrier_hz("frequency_hz", frequency_hz)
    spacing_m = checks.positive("spacing_wavelengths", spacing_wavelengths) * wavelength_m
    if is_planar(array):
        rows = checks.whole_number(f"{name}'s rows", array[0])
        columns = checks.whole_number(f"{name}'s columns", array[1])
        checks.whole_number(f"{name}'s number of elements", rows * columns, high=MAX_ELEMENTS)
        return planar_array(rows, columns, spacing_m)
    form = "[rows, columns], or a list of [x, y, z] in wavelengths"
    positions = numbers(name, array, (-1, 3), form)
    checks.whole_number(f"{name}'s number of elements", len(positions), high=MAX_ELEMENTS)
    return wavelength_m * positions
