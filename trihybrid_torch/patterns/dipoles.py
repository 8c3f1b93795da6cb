"""A whole switched array that needs no files: thin dipoles, coupled by their mutual impedances.

Each dipole carries a sinusoidal current, so the induced-EMF method gives the impedance matrix in
closed form, at any frequency. Lengths are in wavelengths, and all dipoles lie along z.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.array_network import ArrayNetwork
from trihybrid_torch.patterns.base import FieldPattern
from trihybrid_torch.patterns.multiport import Multiport
from trihybrid_torch.patterns.sphere import on_cpu, plane_wave, unit_vectors

LENGTH, RADIUS, REFERENCE_OHM = 0.47, 0.001, 50.0
# Each parasitic dipole's x and y, seen from its driven one, and its load's reactance in ohms when
# it is switched off and on. A large load hides a dipole. Switched on, the first two are reflectors
# behind the driven one, and the others are directors in front of it.
PARASITES = (
    (-0.20, -0.12, -2000.0, 40.0),
    (-0.20, 0.12, -2000.0, 40.0),
    (0.20, -0.12, -2000.0, -100.0),
    (0.20, 0.12, -2000.0, -100.0),
)
LEAST_SPACING = 0.3
MOST_FEEDS = 256
# The sinusoidal current is a fair model within this share of the frequency, to either side.
HALF_BAND = 0.1
_WAVENUMBER = 2 * math.pi
_OHM_PER_4_PI = 29.9792458  # The impedance of free space over 4π.


@on_cpu
def dipole_array(
    rows: int = 2,
    columns: int = 4,
    spacing_wavelengths: float = 0.7,
    parasites: int = 4,
    resistance_ohm: float = 1.0,
    codes: Sequence[int] | None = None,
) -> ArrayNetwork:
    """An array of driven dipoles that faces +x, each with its own switched parasitic dipoles.

    The feeds are numbered as the elements of `tx_array=[rows, columns]` are. Bit i of a state's
    code switches parasitic dipole i on.

    Args:
        rows, columns: Of the driven dipoles, along z and y.
        spacing_wavelengths: Between them: at least 0.3, or 0.5 if there are several rows.
        parasites: For each feed, from 0 to 4. The first two reflect, and the others direct.
        resistance_ohm: The loss of a switch, in series with its load.
        codes: The states to offer; by default all.
    """
    rows = checks.whole_number("patterns.rows", rows, 1, MOST_FEEDS)
    columns = checks.whole_number("patterns.columns", columns, 1, MOST_FEEDS)
    checks.whole_number("patterns.rows times patterns.columns", rows * columns, 1, MOST_FEEDS)
    least = LEAST_SPACING if rows == 1 else 0.5
    spacing = checks.number("patterns.spacing_wavelengths", spacing_wavelengths, least, 100)
    parasites = checks.whole_number("patterns.parasites", parasites, 0, len(PARASITES))
    resistance_ohm = checks.number("patterns.resistance_ohm", resistance_ohm, 0, 1e6)

    centres = dipole_centres(rows, columns, spacing, parasites)
    feeds = range(1, len(centres) + 1, 1 + parasites)
    switches = [[feed + 1 + n for n in range(parasites)] for feed in feeds]
    loads_ohm = [[complex(resistance_ohm, x) for x in each[2:]] for each in PARASITES[:parasites]]
    band = partial(_dipoles, centres)
    network = ArrayNetwork.of(band(1.0), feeds, switches, loads_ohm, codes, band)
    network.description += f" It has {rows} × {columns} driven dipoles, {spacing:g} λ apart."
    return network


@on_cpu
def dipole_centres(rows: int, columns: int, spacing: float, parasites: int) -> Tensor:
    """The centres [P, 3] of the dipoles in port order: each driven one, and then its parasites."""
    y = torch.arange(columns, dtype=torch.float64) - (columns - 1) / 2
    z = (rows - 1) / 2 - torch.arange(rows, dtype=torch.float64)
    driven = spacing * torch.cartesian_prod(y.new_zeros(1), y, z)
    offsets = y.new_tensor([(0, 0, 0), *((*each[:2], 0) for each in PARASITES[:parasites])])
    return (driven[:, None] + offsets).flatten(0, 1)


@on_cpu
def _dipoles(centres: Tensor, frequency: float) -> Multiport:
    """The dipoles at `frequency` times the one that their lengths are given for."""
    if abs(frequency - 1) > HALF_BAND:
        raise InputError(
            f"A subcarrier is {abs(frequency - 1):.1%} from the carrier, and the model of the "
            f"dipoles holds within {HALF_BAND:.0%}: use a narrower bandwidth_hz."
        )
    centres, half_length = frequency * centres, frequency * LENGTH / 2
    offsets = centres[:, None] - centres
    distance = offsets[..., :2].norm(dim=-1).clamp_min(frequency * RADIUS)
    z_ohm = torch.from_numpy(_impedance_ohm(distance.numpy(), offsets[..., 2].numpy(), half_length))
    identity = torch.eye(len(centres))
    admittance = torch.linalg.inv(z_ohm + REFERENCE_OHM * identity)
    s = identity - 2 * REFERENCE_OHM * admittance
    fields = _DipoleFields(centres, half_length, 2 * math.sqrt(REFERENCE_OHM) * admittance)
    reference_ohm = centres.new_full((len(centres),), REFERENCE_OHM)
    return Multiport(fields, s, reference_ohm, centres, lossless=True)


def _impedance_ohm(distance: Any, stagger: Any, half_length: float) -> Any:
    """The mutual impedance of equal dipoles, whose axes are `distance` apart and whose centres
    differ by `stagger` along them. At the distance of the wire's radius it is the self impedance.

    A dipole's near field is three spherical waves, from its tips and its centre. Weighted by the
    other's current, each integrates to exponential integrals at that one's tips and centre.
    """
    from scipy.special import sici

    cosine = math.cos(_WAVENUMBER * half_length)
    three_points = np.array([1, -2 * cosine, 1])
    total = 0
    for step, weight in enumerate(np.convolve(three_points, three_points), -2):
        along = stagger + step * half_length
        reach = np.hypot(distance, along)
        for sign in (1, -1):
            sine_integral, cosine_integral = sici(_WAVENUMBER * (reach + sign * along))
            phase = np.exp(1j * sign * _WAVENUMBER * along)
            total = total + weight * phase * (cosine_integral - 1j * sine_integral)
    return _OHM_PER_4_PI / 2 * total / (1 - cosine**2)


class _DipoleFields(FieldPattern):
    """The ports' fields, where column p of `currents` flows if a unit wave enters port p."""

    def __init__(self, centres: Tensor, half_length: float, currents: Tensor) -> None:
        self._centres, self._half_length, self._currents = centres, half_length, currents

    def __len__(self) -> int:
        return len(self._centres)

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        # (cos(kh cos θ) − cos kh) / (sin θ sin kh), in a form without 0 / 0 along the axis.
        angle = _WAVENUMBER * self._half_length
        up, down = (theta / 2).cos().square(), (theta / 2).sin().square()
        shape = torch.sinc(angle / math.pi * up) * torch.sinc(angle / math.pi * down) * theta.sin()
        gain = shape * angle**2 / 2 / math.sin(angle) * math.sqrt(4 * _OHM_PER_4_PI)
        waves = 1j * gain[:, None] * plane_wave(unit_vectors(theta, phi), self._centres)
        return (waves @ self._currents.to(waves))[..., None]
