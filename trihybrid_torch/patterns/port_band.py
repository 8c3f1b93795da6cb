"""A simulated array at other frequencies than its own.

The Touchstone file gives S there. The ports' fields are often known at fewer frequencies, and they
follow S's resonances, so a straight line between them is poor. What changes slowly is the field of
the `Excitation` that stays near its own port, such as a unit current in a wire. So that field is
carried over, and the new S says how strongly each wave excites it.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.patterns.base import FieldPattern, Pattern, components
from trihybrid_torch.patterns.multiport import Multiport
from trihybrid_torch.patterns.port_fields import Excitation
from trihybrid_torch.patterns.readers.touchstone import Sweep
from trihybrid_torch.patterns.sphere import on_cpu, plane_wave, unit_vectors

_SAME_FREQUENCY = 1e-6
# S is interpolated through this many samples. One fewer may change an entry by at most this much.
SWEEP_STENCIL, MOST_DOUBT = 4, 0.05


@dataclass(frozen=True, eq=False)
class SimulatedBand:
    """From a frequency, relative to `frequency_hz`, to the ports at that frequency.

    Attributes:
        parameters: S and the reference resistances, at any frequency of their band.
        field_frequencies_hz: Those at which the fields are known, rising.
        at_field_frequency: The ports at one of these.
        excitation: The one whose fields change slowly.
    """

    frequency_hz: float
    parameters: Callable[[float], tuple[Tensor, Tensor]]
    field_frequencies_hz: Sequence[float]
    at_field_frequency: Callable[[float], Multiport]
    excitation: Excitation
    _warnings: set[str] = field(default_factory=set, init=False)

    @on_cpu
    def __call__(self, relative_frequency: float) -> Multiport:
        wanted_hz, known_hz = relative_frequency * self.frequency_hz, self.field_frequencies_hz
        s, reference_ohm = self.parameters(wanted_hz)
        nearest_hz = min(known_hz, key=lambda hertz: abs(hertz - wanted_hz))
        nearest = self.at_field_frequency(nearest_hz)
        if math.isclose(nearest_hz, wanted_hz, rel_tol=_SAME_FREQUENCY):
            return nearest

        above = bisect.bisect(known_hz, wanted_hz)
        if 0 < above < len(known_hz):
            low_hz, high_hz = known_hz[above - 1 : above + 1]
            share = (wanted_hz - low_hz) / (high_hz - low_hz)
            shares = {low_hz: 1 - share, high_hz: share}
        else:
            shares = {nearest_hz: 1.0}
            self._warn_of_estimate()
        drive = self.excitation.of_waves(s)
        parts = [self._carried(hertz, wanted_hz, share * drive) for hertz, share in shares.items()]
        centres = nearest.centres * wanted_hz / nearest_hz
        carried = Multiport(_Sum(parts), s, reference_ohm, centres)
        return carried if len(parts) > 1 else carried.with_efficiency(nearest.efficiency)

    def _carried(self, known_hz: float, wanted_hz: float, drive: Tensor) -> Pattern:
        known = self.at_field_frequency(known_hz)
        slow = known.fields.combine(torch.linalg.inv(self.excitation.of_waves(known.s)).T)
        # In wavelengths, the array grows with the frequency.
        return _Carried(slow, (wanted_hz / known_hz - 1) * known.centres, drive)

    def _warn_of_estimate(self) -> None:
        low, high = (f"{self.field_frequencies_hz[end]:.7g}" for end in (0, -1))
        message = (
            f"The ports' fields are known at {low if low == high else f'{low} to {high}'} Hz. On "
            "subcarriers beyond that they are estimated from the S-parameters. For an exact "
            "result, export the fields over the band too."
        )
        if message not in self._warnings:
            self._warnings.add(message)
            warn(message)


def parameters_at(sweep: Sweep, excitation: Excitation, hertz: float) -> tuple[Any, Any]:
    """S and the reference impedances at any frequency within the band of a `sweep`.

    S turns quickly near a resonance, where the impedances of wires and the admittances of slots
    are nearly straight. So a polynomial is laid through those of the nearest samples.
    """
    sweep.check_covers(hertz)
    distances_hz = np.abs(sweep.frequencies_hz - hertz)
    nearest = distances_hz.argsort()[:SWEEP_STENCIL]
    if distances_hz.min() <= _SAME_FREQUENCY * hertz or len(nearest) == 1:
        return sweep.s[nearest[0]], sweep.reference_ohm[nearest[0]]
    identity, sign = np.eye(sweep.s.shape[-1]), excitation.value
    smooth = np.linalg.inv(identity + sign * sweep.s[nearest]) if sign else sweep.s[nearest]

    def through(count: int) -> tuple[Any, Any]:
        offsets = sweep.frequencies_hz[nearest[:count]] / hertz - 1
        shares = np.linalg.inv(np.vander(offsets / np.abs(offsets).max(), increasing=True))[0]
        value = np.tensordot(shares, smooth[:count], 1)
        s = sign * (np.linalg.inv(value) - identity) if sign else value
        return s, shares @ sweep.reference_ohm[nearest[:count]]

    (s, reference_ohm), (rougher, _) = through(len(nearest)), through(len(nearest) - 1)
    if (doubt := np.abs(s - rougher).max()) > MOST_DOUBT:
        raise InputError(
            f"its frequencies are too far apart for a subcarrier at {hertz:.7g} Hz, where S is "
            f"uncertain by {doubt:.2g}. Export it in finer steps."
        )
    return s, reference_ohm


class _Carried(FieldPattern):
    """The `slow` fields moved by `growth` [P, 3], of which a unit wave excites the `drive`."""

    def __init__(self, slow: Pattern, growth: Tensor, drive: Tensor) -> None:
        self._slow, self._growth, self._drive = slow, growth, drive

    def __len__(self) -> int:
        return len(self._drive)

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        phases = plane_wave(unit_vectors(theta, phi), self._growth)
        slow = components(self._slow, theta, phi) * phases[..., None]
        return (slow.mT @ self._drive.to(slow)).mT


class _Sum(FieldPattern):
    def __init__(self, parts: Sequence[Pattern]) -> None:
        self._parts = parts

    def __len__(self) -> int:
        return len(self._parts[0])

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        return torch.stack([components(part, theta, phi) for part in self._parts]).sum(0)
