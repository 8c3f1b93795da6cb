from pathlib import Path

import numpy as np

from trihybrid_torch.errors import InputError


def read_arrays(path: str | Path) -> dict[str, np.ndarray]:
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


def require_finite(name: str, values: np.ndarray) -> None:
    """Refuse NaN and infinity, naming the first place."""
    if not (finite := np.isfinite(values)).all():
        place = [int(i) for i in np.unravel_index(finite.argmin(), finite.shape)]
        raise InputError(
            f"'{name}' is {values[tuple(place)]} at index {place}, counted from 0: "
            "every value must be finite."
        )
