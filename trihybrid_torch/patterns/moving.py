"""Elements that move or turn. Each place or orientation is a state of Model I."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import FieldPattern, Pattern, Places, components
from trihybrid_torch.patterns.sphere import (
    on_cpu,
    rotation,
    spherical_angles,
    tangent_vectors,
    unit_vectors,
)

MOST_STATES = 4096
MOST_OFFSET_WAVELENGTHS = 100
DEFAULT_GRID, DEFAULT_STEP_WAVELENGTHS = (3, 3), 0.1
DEFAULT_AZIMUTHS_DEG, DEFAULT_DOWNTILTS_DEG = (-45, 0, 45), (-30, 0, 30)


class Movable(FieldPattern):
    """An element at one of several places: e(u) exp(j 2π u · d / λ) for the offset d.

    State p S + s is the element's state s at place p. An array in which two such elements could
    come closer than `min_spacing_wavelengths` is refused.

    Args:
        element: What moves, with its S states. It may be `Rotatable`.
        places_wavelengths: The offsets d from the element's position, [P, 3], in the array's frame.
        grid: In place of that list, [rows, columns] of places in the array's plane, centred and
            numbered as an array's elements are. By default 3 × 3.
        step_wavelengths: Between neighbours on that grid. By default 0.1.
        min_spacing_wavelengths: The least distance between any two elements.

    Example:
        >>> from trihybrid_torch.patterns import Isotropic
        >>> element = Movable(Isotropic(), grid=(1, 3), step_wavelengths=0.25)
        >>> element.state_places().offsets[:, 1].tolist()
        [-0.25, 0.0, 0.25]
    """

    @on_cpu
    def __init__(
        self,
        element: Pattern,
        places_wavelengths: ArrayLike | Tensor | None = None,
        *,
        grid: Sequence[int] | None = None,
        step_wavelengths: float | None = None,
        min_spacing_wavelengths: float = 0.25,
    ) -> None:
        if places_wavelengths is None:
            offsets = _grid(grid, step_wavelengths)
        elif grid is None and step_wavelengths is None:
            form = "a list of [x, y, z] in wavelengths"
            offsets = _table("patterns.places_wavelengths", places_wavelengths, (-1, 3), form)
        else:
            raise InputError(
                "patterns.places_wavelengths lists the places, so patterns.grid and "
                "patterns.step_wavelengths would do nothing. Give the list or the grid."
            )
        if offsets.abs().max() > MOST_OFFSET_WAVELENGTHS:
            raise InputError(
                f"A place is {offsets.abs().max():g} wavelengths from its element's position. Give "
                f"places within {MOST_OFFSET_WAVELENGTHS} wavelengths."
            )
        self._element, self._offsets = _checked_element(element, len(offsets), "places"), offsets
        self._min_spacing = checks.number(
            "patterns.min_spacing_wavelengths", min_spacing_wavelengths, 0, MOST_OFFSET_WAVELENGTHS
        )

    def __len__(self) -> int:
        return len(self._offsets) * len(self._element)

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        return self._element(theta, phi).abs().repeat(1, len(self._offsets))

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        phase = 2 * math.pi * unit_vectors(theta, phi) @ self._offsets.to(theta).T
        lead = torch.complex(phase.cos(), phase.sin())[:, :, None, None]
        return (lead * components(self._element, theta, phi)[:, None]).flatten(1, 2)

    def state_places(self) -> Places:
        own = self._element.state_places()
        if own is None:
            return Places(self._offsets.repeat_interleave(len(self._element), 0), self._min_spacing)
        offsets = (self._offsets[:, None] + own.offsets).flatten(0, 1)
        return Places(offsets, max(self._min_spacing, own.min_spacing))

    def magnitude(self) -> Pattern:
        """The element's magnitude at the same places, whose phases are kept."""
        element = self._element.magnitude()
        return Movable(element, self._offsets, min_spacing_wavelengths=self._min_spacing)

    def switch_settings(self) -> Tensor | None:
        settings = self._element.switch_settings()
        return None if settings is None else settings.repeat(len(self._offsets), 1)


class Rotatable(FieldPattern):
    """An element in one of several orientations. Its polarisation turns with it.

    State o S + s is the element's state s in orientation o. An orientation is [azimuth, downtilt,
    roll] in the array's frame, with the rotation Rz Ry Rx of 3GPP TR 38.901 and Sionna.

    Args:
        element: What turns, with its S states. If it is `Movable`, its places turn too.
        orientations_deg: A list of orientations, [O, 3].
        azimuths_deg, downtilts_deg, rolls_deg: In place of that list, a grid of all their
            combinations, in which the azimuth changes most slowly. One that is left out is 0. With
            none at all, the azimuths are 0° and ±45°, and the downtilts 0° and ±30°.

    Attributes:
        orientations_deg: That of each state, [O S, 3].

    Example:
        >>> from trihybrid_torch.patterns import TR38901
        >>> Rotatable(TR38901(), rolls_deg=[0, 90]).orientations_deg.tolist()
        [[0.0, 0.0, 0.0], [0.0, 0.0, 90.0]]
    """

    @on_cpu
    def __init__(
        self,
        element: Pattern,
        orientations_deg: ArrayLike | Tensor | None = None,
        *,
        azimuths_deg: Sequence[float] | None = None,
        downtilts_deg: Sequence[float] | None = None,
        rolls_deg: Sequence[float] | None = None,
    ) -> None:
        axes: dict[str, Any] = {
            "azimuths_deg": azimuths_deg,
            "downtilts_deg": downtilts_deg,
            "rolls_deg": rolls_deg,
        }
        given = {name: angles for name, angles in axes.items() if angles is not None}
        if orientations_deg is None:
            default = {"azimuths_deg": DEFAULT_AZIMUTHS_DEG, "downtilts_deg": DEFAULT_DOWNTILTS_DEG}
            degrees = _combinations({name: (given or default).get(name, [0]) for name in axes})
        elif not given:
            form = "a list of [azimuth, downtilt, roll] in degrees"
            degrees = _table("patterns.orientations_deg", orientations_deg, (-1, 3), form)
        else:
            raise InputError(
                f"patterns.orientations_deg lists the orientations, so patterns.{min(given)} would "
                "do nothing. Give the list or the grid."
            )
        self._element = _checked_element(element, len(degrees), "orientations")
        self._rotations = rotation(degrees.deg2rad())
        self._stays_upright = not degrees[:, 1:].any()
        self.orientations_deg = degrees.repeat_interleave(len(element), 0)

    def __len__(self) -> int:
        return len(self.orientations_deg)

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        rotations = self._rotations.to(theta)
        own_angles = spherical_angles((unit_vectors(theta, phi) @ rotations).transpose(0, 1))
        field = components(self._element, *own_angles)
        if self._stays_upright and field.shape[-1] == 1:
            return field.flatten(1, 2)

        # The element's own θ̂ and φ̂, turned, along those of the array: [P, O, 2, 2].
        turned_axes = tangent_vectors(*own_angles) @ rotations.mT
        change = turned_axes @ tangent_vectors(theta, phi)[:, None].mT
        parts = field[..., None] * change[:, :, None, : field.shape[-1]]
        return parts.sum(-2).flatten(1, 2)

    def state_places(self) -> Places | None:
        own = self._element.state_places()
        if own is None:
            return None
        return own._replace(offsets=(own.offsets @ self._rotations.mT).flatten(0, 1))

    def switch_settings(self) -> Tensor | None:
        settings = self._element.switch_settings()
        return None if settings is None else settings.repeat(len(self._rotations), 1)


def _table(name: str, value: Any, shape: tuple[int, ...], form: str) -> Tensor:
    return torch.from_numpy(checks.numbers(name, value, shape, form))


def _grid(grid: Sequence[int] | None, step_wavelengths: float | None) -> Tensor:
    """Offsets [rows · columns, 3] in the y–z plane, from the top and from the most negative y."""
    sizes = _table("patterns.grid", DEFAULT_GRID if grid is None else grid, (2,), "[rows, columns]")
    rows, columns = (checks.whole_number("a side of patterns.grid", x) for x in sizes.tolist())
    _check_count(rows * columns, f"{rows} × {columns} places")
    step = DEFAULT_STEP_WAVELENGTHS if step_wavelengths is None else step_wavelengths
    y = torch.arange(columns, dtype=torch.float64) - (columns - 1) / 2
    z = (rows - 1) / 2 - torch.arange(rows, dtype=torch.float64)
    places = torch.cartesian_prod(y.new_zeros(1), y, z)
    return checks.positive("patterns.step_wavelengths", step) * places


def _combinations(axes: dict[str, Any]) -> Tensor:
    """Every choice of one angle from each of the `axes`, as rows."""
    form = "a list of angles in degrees"
    lists = [_table(f"patterns.{name}", x, (-1,), form).tolist() for name, x in axes.items()]
    count = math.prod(map(len, lists))
    _check_count(count, f"{count} orientations")
    return torch.tensor(list(itertools.product(*lists)), dtype=torch.float64)


def _checked_element(element: Pattern, count: int, what: str) -> Pattern:
    if not isinstance(element, Pattern):
        raise InputError(
            f"The element is {element!r:.60}: give the `Pattern` of one element. Embedded patterns "
            "and a whole array's network hold only while no element moves or turns."
        )
    _check_count(count * len(element), f"{count} {what} of {len(element)} state(s)")
    return element


def _check_count(states: int, origin: str) -> None:
    if states > MOST_STATES:
        raise InputError(
            f"{origin} make {states:,} states, and the limit is {MOST_STATES:,}. Give fewer."
        )
