"""What every reader returns, samples or cuts, and the grid that both become."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.numbers import Table

# The field gain of a peak rE of 1 V from 1 W: √(4π |rE|² / 2ηP), with the η of free space.
GAIN_PER_VOLT = math.sqrt(2 * math.pi / 376.730313)


@dataclass(frozen=True)
class Origin:
    """Where a file, or its index, says that the pattern lies in the simulator's model.

    Attributes:
        position_m: the point [3] that the phases refer to, along the pattern's own axes.
        axes: the pattern's x, y and z in the model, as rows.
        is_element: whether that point is an element's place in an array.
        port: the name of the source that was driven, if known.
    """

    position_m: np.ndarray
    axes: np.ndarray = dataclasses.field(default_factory=lambda: np.eye(3))
    is_element: bool = False
    port: str = ""


@dataclass
class Samples:
    """S states in P directions of the file's frame, each from one of its lines.

    Attributes:
        gains: [P, S] field gains, with NaN where one is missing.
        is_gain: whether their level includes the antenna's losses.
        fields: where the file has phases, complex (E_θ, E_φ) as [P, S, 2] on any scale, or
            [P, S, 1] if it does not name the polarisation. Time runs as exp(+jωt).
        faces_x: whether the file says that the antenna faces +x.
        is_directivity: whether the level is that of the antenna without its losses.
    """

    theta_deg: np.ndarray
    phi_deg: np.ndarray
    gains: np.ndarray
    lines: np.ndarray
    names: list[str]
    is_gain: bool
    fields: np.ndarray | None = None
    frequency_hz: float | None = None
    faces_x: bool = False
    is_directivity: bool = False
    origin: Origin | None = None


@dataclass
class Cut:
    """Field gains round a circle through the boresight.

    Attributes:
        plane: "horizontal" or "vertical", if the file says.
        downward: whether its angle, in a vertical plane, rises downward.
        planning: whether it follows the radio planners: the boresight is at 0, azimuth runs
            clockwise, and steps may be of any size.
        front_only: whether a vertical cut was given only from zenith to nadir.
        is_directivity: as in `Samples`.
        fields: (E_θ, E_φ) in the file's frame, [P, 2] on any scale, where the file has them.
        own_plane: the plane that it has in that frame: "vertical" along θ, "horizontal" along φ.
    """

    angle_deg: np.ndarray
    gains: np.ndarray
    lines: np.ndarray
    name: str
    is_gain: bool
    plane: str | None = None
    downward: bool = False
    planning: bool = False
    front_only: bool = False
    file: str = ""
    is_directivity: bool = False
    fields: np.ndarray | None = None
    own_plane: str | None = None


@dataclass
class Grid:
    """Gains [A, B, S] over the whole sphere, and a note of how they were made.

    Attributes:
        frame: the grid's axes that face forward and up, where those are known.
        vectors: the fields' Cartesian components as [A, B, S, 3, 2], real and imaginary, or
            [A, B, S, 1, 2] for a field of no named polarisation.
        polarization: for gains made from cuts, the unit (E_θ, E_φ) that they have in every
            direction of the element's frame. None is vertical.
        stated_peak_dbi: for those, the peak gain or directivity that the cuts state.
    """

    theta_deg: np.ndarray
    phi_deg: np.ndarray
    gains: np.ndarray
    names: list[str]
    is_gain: bool
    note: str
    frame: tuple[str, str] | None = None
    vectors: np.ndarray | None = None
    frequency_hz: float | None = None
    origin: Origin | None = None
    polarization: tuple[complex, complex] | None = None
    stated_peak_dbi: float | None = None


def origin_from(position_m: np.ndarray, *, x_axis: np.ndarray, z_axis: np.ndarray) -> Origin:
    """The origin of a pattern whose position and axes are given in the model's frame."""
    axes = np.array([x_axis, np.cross(z_axis, x_axis), z_axis])
    if not (lengths := np.linalg.norm(axes, axis=1, keepdims=True)).all():
        raise InputError("the axes in its header are zero or parallel. Export it again.")
    return Origin(axes / lengths @ position_m, axes / lengths)


def one_field(
    theta_deg: np.ndarray,
    phi_deg: np.ndarray,
    field: np.ndarray,
    lines: np.ndarray,
    *,
    is_gain: bool,
    frequency_hz: float | None,
    name: str = "",
) -> Samples:
    """One state from its complex (E_θ, E_φ), [P, 2], whose norm is the field gain."""
    gains = np.linalg.norm(field, axis=1, keepdims=True)
    return Samples(theta_deg, phi_deg, gains, lines, [name], is_gain, field[:, None], frequency_hz)


def from_volts(table: Table, power_w: float | None, frequency_hz: float | None) -> Samples:
    """Rows of θ, φ and the peak rE_θ and rE_φ. Without the power fed in, the level is for 1 W."""
    field = complex_pairs(table.values[:, 2:6]) * GAIN_PER_VOLT / math.sqrt(power_w or 1)
    theta_deg, phi_deg = table.values[:, :2].T
    return one_field(
        theta_deg, phi_deg, field, table.lines, is_gain=bool(power_w), frequency_hz=frequency_hz
    )


def complex_pairs(parts: np.ndarray) -> np.ndarray:
    """Columns of real and imaginary parts in turn, as complex columns."""
    return parts[:, 0::2] + 1j * parts[:, 1::2]


def from_ludwig3(field: np.ndarray, phi_deg: np.ndarray) -> np.ndarray:
    """(E_θ, E_φ) as [P, ..., 2] from the components that point along x and y at θ = 0."""
    phi = np.deg2rad(phi_deg).reshape(-1, *[1] * (field.ndim - 2))
    x, y = field[..., 0], field[..., 1]
    return np.stack([x * np.cos(phi) + y * np.sin(phi), y * np.cos(phi) - x * np.sin(phi)], -1)


def from_circular(field: np.ndarray) -> np.ndarray:
    """Linear components from right- and left-hand ones, whose unit vectors are (1, ∓j) / √2."""
    return field @ np.array([[1, -1j], [1, 1j]]) / np.sqrt(2)
