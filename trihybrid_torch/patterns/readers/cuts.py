"""Whole patterns, reconstructed from one or two principal cuts."""

from dataclasses import dataclass, replace

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import grid
from trihybrid_torch.patterns.readers.grid import Grid
from trihybrid_torch.patterns.readers.settings import Settings, check_size

# Levels are added in decibels, so nulls need a floor.
_FLOOR = 1e-5


@dataclass
class Cut:
    """Field magnitudes round a circle through the boresight, which is at angle 0.

    The angle rises towards +y in a horizontal cut, and upward in a vertical one.
    """

    angle_deg: np.ndarray
    field: np.ndarray
    lines: np.ndarray
    name: str
    is_gain: bool

    def at(self, angle_deg: np.ndarray | float) -> np.ndarray:
        return np.interp(angle_deg, self.angle_deg, self.field, period=360)

    def mirrored(self) -> "Cut":
        return replace(self, angle_deg=-self.angle_deg)

    def closed(self, settings: Settings) -> "Cut":
        """The same cut with each angle once, and no gaps."""
        grid.check_samples(self.angle_deg[:, None], self.field[:, None], self.lines)
        angles, index = grid.cluster(self.angle_deg, grid.tolerance(self.angle_deg))
        field = grid.average(index, self.field[:, None], len(angles))[:, 0]
        angles, field = grid.close_circle(angles, field, settings, f"the angles of {self.name}")
        return replace(self, angle_deg=angles, field=field)


def reconstruct(cuts: list[Cut], settings: Settings, *, downward: bool) -> list[Grid]:
    """A table's cuts as the states that `settings.cuts` says they are."""
    planes = str(settings.cuts).split("_")
    if len(cuts) % len(planes):
        raise InputError(
            f"patterns.cuts={settings.cuts} takes columns in pairs, but there are {len(cuts)}. "
            "Choose them with patterns.columns."
        )
    origin_deg = _boresight_deg(cuts, settings)
    states = []
    for first in range(0, len(cuts), len(planes)):
        state = {}
        for plane, cut in zip(planes, cuts[first:], strict=False):
            cut = replace(cut, angle_deg=cut.angle_deg - origin_deg)
            if plane == "symmetric":
                cut = _two_sided(cut)
            reverse = downward if plane == "vertical" else settings.clockwise
            state[plane] = cut.closed(settings).mirrored() if reverse else cut.closed(settings)
        states.append(add_cuts(**state) if len(state) == 2 else _revolve(*state.popitem()))
    return states


def add_cuts(horizontal: Cut, vertical: Cut) -> Grid:
    """H(φ) + V(θ) − H(0) in decibels; behind the antenna, V passes over into its rear half."""
    theta_deg = _knots(np.abs((90 - vertical.angle_deg + 180) % 360 - 180), 0, 180)
    phi_deg = _knots(horizontal.angle_deg % 360, 0, 360)[:-1]
    check_size(len(theta_deg) * len(phi_deg))

    def level(cut: Cut, angle_deg: np.ndarray | float) -> np.ndarray:
        return np.log(np.maximum(cut.at(angle_deg), max(_FLOOR * cut.field.max(), 1e-30)))

    front = level(vertical, 90 - theta_deg) - level(horizontal, 0)
    rear = level(vertical, 90 + theta_deg) - level(horizontal, 180)
    behind = np.cos(np.deg2rad(phi_deg)).clip(max=0) ** 2
    levels = level(horizontal, phi_deg) + np.outer(front, 1 - behind) + np.outer(rear, behind)
    return Grid(
        theta_deg,
        phi_deg,
        np.exp(levels, dtype=np.float32)[..., None],
        names=[f"{horizontal.name} + {vertical.name}"],
        is_gain=horizontal.is_gain and vertical.is_gain,
        note="a horizontal and a vertical cut, added in dB",
        frame=("+x", "+z"),
    )


def _revolve(plane: str, cut: Cut) -> Grid:
    """Turn a cut about the boresight, which is the grid's pole, blending its halves in power."""
    theta_deg = _knots(np.abs((cut.angle_deg + 180) % 360 - 180), 0, 180)
    phi_deg = np.arange(0.0, 360, 5)
    share = (1 + np.cos(np.deg2rad(phi_deg)) * (plane != "symmetric")) / 2
    power = np.outer(cut.at(theta_deg) ** 2, share) + np.outer(cut.at(-theta_deg) ** 2, 1 - share)
    return Grid(
        theta_deg,
        phi_deg,
        np.sqrt(power).astype(np.float32)[..., None],
        names=[cut.name],
        is_gain=cut.is_gain,
        note=f"one {plane} cut, turned about the boresight",
        frame=("+z", "+x" if plane == "vertical" else "+y"),
    )


def _knots(angles_deg: np.ndarray, low: int, high: int) -> np.ndarray:
    """A cut's own angles, so that it is met exactly, and at least one every 5°."""
    return np.unique(np.append(angles_deg, np.arange(low, high + 1, 5)).round(6))


def _two_sided(cut: Cut) -> Cut:
    if cut.angle_deg.min() < 0 or cut.angle_deg.max() > 180.1:
        return cut
    both = np.append(cut.angle_deg, -cut.angle_deg)
    return replace(cut, angle_deg=both, field=np.tile(cut.field, 2), lines=np.tile(cut.lines, 2))


def _boresight_deg(cuts: list[Cut], settings: Settings) -> float:
    if settings.cut_boresight_deg is not None:
        return settings.cut_boresight_deg
    pull = sum(
        np.sum(cut.field.astype(float) ** 4 * np.exp(1j * np.deg2rad(cut.angle_deg)))
        for cut in cuts
    )
    if abs(facing_deg := np.angle(pull, deg=True)) > 45:
        raise InputError(
            f"its cuts face about {facing_deg:.0f}°, not 0°. Give the angle at which the boresight "
            "lies, as patterns.cut_boresight_deg."
        )
    return 0.0
