"""What the readers of all formats share: variables that load on demand, under a limit of size."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trihybrid_torch.errors import InputError

MAX_VALUES = 2**28  # 4 GiB in complex128
MAX_CELL_ENTRIES = 1_000_000

# A loader returns numbers, or a MATLAB cell as an object array of what `cell_entry` gives. The
# fields of a struct or group have dotted names, and each field of an array of structs is a cell.
Variables = dict[str, Callable[[], np.ndarray]]


class NotNumbersError(InputError):
    """A variable is sound, but holds something else than numbers."""

    def __init__(self, name: str, kind: str) -> None:
        super().__init__(f"'{name}' is {kind}: save it as a plain, dense array of numbers.")


class Budget:
    """Counts the values that a file's headers announce, before they are allocated."""

    def __init__(self) -> None:
        self._values = self._entries = 0

    def spend(self, name: str, shape: Sequence[int]) -> None:
        self._values += math.prod(max(int(length), 1) for length in shape)
        if self._values > MAX_VALUES:
            raise InputError(
                f"'{name}' is {[int(length) for length in shape]}, which passes the limit of "
                f"{MAX_VALUES:,} values for one file: split the cells over several files."
            )

    def empty_cell(self, name: str, shape: Sequence[int]) -> np.ndarray:
        self._entries += math.prod(shape)
        if self._entries > MAX_CELL_ENTRIES:
            raise InputError(
                f"'{name}' has {list(shape)} entries, which passes the limit of "
                f"{MAX_CELL_ENTRIES:,} for the cells and structs of one file: save arrays instead."
            )
        return np.empty(shape, object)


def cell_entry(load: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray | NotNumbersError:
    """Numbers, a cell, or why it is neither, which matters only to those who need this entry."""
    try:
        return load(*arguments)
    except NotNumbersError as error:
        return error.with_traceback(None)


def require_finite(name: str, values: np.ndarray) -> None:
    """Refuse NaN and infinity, naming the first place."""
    if not (finite := np.isfinite(values)).all():
        place = [int(i) for i in np.unravel_index(finite.argmin(), finite.shape)]
        raise InputError(
            f"'{name}' is {values[tuple(place)]} at index {place}, counted from 0: "
            "every value must be finite."
        )


def complex_array(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """`real` + j `imag`, in single precision or better."""
    values = real.astype(np.result_type(real, imag, np.complex64))
    values.imag = imag
    return values
