"""The settings of `sensing=`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError

MOST_TARGETS = 256
MOST_LEVEL_DB = 300


@dataclass(frozen=True, eq=False)
class Sensing:
    """Targets that the data streams illuminate, and the least power that each must get.

    Attributes:
        eirp_dbm: The floor on the EIRP: a number, or one for each target. With None the design is
            the usual one, and the targets' figures are only reported.
        directions_deg: Each target's [θ, φ] in the array's frame, [T, 2]. θ is from the zenith,
            and boresight is [90, 0]. They need the `array`.
        targets: In place of directions, each target's row of field gains without path loss: [T, N]
            for fixed antennas, else [T, N, S].
        echo_gain_db: For the Cramér–Rao bound, the power gain of the way to a target and back,
            between isotropic antennas. The default is about that of 1 m² at 50 m and 30 GHz.
        noise_dbm, symbols: For that bound, the noise at each of the station's antennas, and how
            many symbols' echoes it collects.
    """

    eirp_dbm: ArrayLike | None = None
    directions_deg: ArrayLike | None = None
    targets: ArrayLike | Tensor | None = None
    echo_gain_db: float = -140.0
    noise_dbm: float = -90.0
    symbols: int = 1024

    def __post_init__(self) -> None:
        if (self.directions_deg is None) == (self.targets is None):
            raise InputError(
                "sensing needs its targets in one form: give sensing.directions_deg, such as "
                "[[90,30],[100,-45]], or in Python their rows as targets."
            )
        self.directions()
        checks.number("sensing.echo_gain_db", self.echo_gain_db, -MOST_LEVEL_DB, 0)
        checks.number("sensing.noise_dbm", self.noise_dbm, -MOST_LEVEL_DB, MOST_LEVEL_DB)
        checks.whole_number("sensing.symbols", self.symbols)

    def directions(self) -> NDArray[np.float64] | None:
        """`directions_deg` as an array [T, 2], if they are given."""
        if self.directions_deg is None:
            return None
        name, form = "sensing.directions_deg", "[θ, φ] of each target, as in [[90,30],[100,-45]]"
        try:
            degrees = checks.numbers(name, self.directions_deg, (2,), form)[None]
        except InputError:
            degrees = checks.numbers(name, self.directions_deg, (-1, 2), form)
        if degrees[:, 0].min() < 0 or degrees[:, 0].max() > 180:
            raise InputError(
                f"{name} has a θ outside 0° to 180°. Give [θ, φ], with θ from the zenith: "
                "boresight is [90,0]."
            )
        checks.whole_number("sensing's number of targets", len(degrees), 1, MOST_TARGETS)
        return degrees

    def floors_dbm(self, count: int) -> NDArray[np.float64] | None:
        """`eirp_dbm` for each of `count` targets, if it is given."""
        if self.eirp_dbm is None:
            return None
        name, form = "sensing.eirp_dbm", f"a number, or one for each of the {count} target(s)"
        try:
            levels = checks.numbers(name, self.eirp_dbm, (), form).repeat(count)
        except InputError:
            levels = checks.numbers(name, self.eirp_dbm, (count,), form)
        for level in levels.tolist():
            checks.number(name, level, -MOST_LEVEL_DB, MOST_LEVEL_DB)
        return levels


def sensing_of(given: Sensing | Mapping[str, Any] | None) -> Sensing | None:
    """The sensing that a user gives as such, by its fields, or not at all."""
    if given is None or isinstance(given, Sensing):
        return given
    values = checks.option_fields("sensing", given, Sensing)
    return Sensing(**values) if values else None
