"""The wires of `patterns=dipoles` in NEC-2, as the full-wave truth. It needs PyNEC.

One metre is one wavelength. Nothing here uses the network's equations: the loads are put in place,
and NEC-2 gives the field in each direction that is asked for.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.channels import Rays, channel_matrix
from trihybrid_torch.patterns import FieldPattern
from trihybrid_torch.patterns.dipoles import (
    LENGTH,
    PARASITES,
    RADIUS,
    REFERENCE_OHM,
    dipole_centres,
)

FREQUENCY_HZ = 299.8e6  # NEC-2's own speed of light, over one metre.
SEGMENTS = 9
SWITCH_OHM = 1.0
# Behind the reference resistance, this peak voltage offers one watt.
VOLTS = math.sqrt(8 * REFERENCE_OHM)
GAIN_PER_VOLT = math.sqrt(2 * math.pi / 376.730313)


class NecArray:
    """`rows` × `columns` driven dipoles, each followed in port order by its `parasites`."""

    def __init__(self, rows: int, columns: int, spacing: float, parasites: int) -> None:
        self.centres = dipole_centres(rows, columns, spacing, parasites).numpy()
        self.parasites = parasites
        self.feeds = list(range(1, len(self.centres) + 1, 1 + parasites))
        self.switches = [[feed + 1 + n for n in range(parasites)] for feed in self.feeds]
        self.reactances_ohm = [list(each[2:]) for each in PARASITES[:parasites]]

    def settings(self) -> dict[str, Any]:
        """The keywords of `read_network` for the files of `save`."""
        return {
            "feeds": self.feeds,
            "switches": self.switches,
            "reactances_ohm": self.reactances_ohm,
            "resistances_ohm": SWITCH_OHM,
            "boresight": "+x",
        }

    def loads_ohm(self, states: Sequence[int]) -> list[complex]:
        """The impedance at each port, with the feeds in these `states`."""
        loads: list[complex] = []
        for state in states:
            loads.append(REFERENCE_OHM)
            for bit, choices in enumerate(self.reactances_ohm):
                loads.append(complex(SWITCH_OHM, choices[state >> bit & 1]))
        return loads

    def context(self, loads_ohm: Sequence[complex], frequency: float = 1.0) -> Any:
        """NEC-2 with these loads, at `frequency` times the design's, before any source is set."""
        import PyNEC

        context = PyNEC.nec_context()
        half = np.array([0, 0, LENGTH / 2])
        for tag, centre in enumerate(self.centres, 1):
            context.get_geometry().wire(tag, SEGMENTS, *centre - half, *centre + half, RADIUS, 1, 1)
        context.geometry_complete(0)
        middle = SEGMENTS // 2 + 1
        for tag, load in enumerate(map(complex, loads_ohm), 1):
            context.ld_card(4, tag, middle, middle, load.real, load.imag, 0)
        context.fr_card(0, 1, frequency * FREQUENCY_HZ / 1e6, 0)
        return context

    def ports(self, step_deg: int, frequency: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """rE in volts for one watt into each port, [P, θ, φ, 2], and S."""
        count, rows, columns = len(self.centres), 180 // step_deg + 1, 360 // step_deg
        context = self.context([REFERENCE_OHM] * count, frequency)
        fields, currents = [], []
        for port in range(count):
            drive(context, {port + 1: VOLTS})
            context.rp_card(0, rows, columns, 0, 0, 0, 0, 0, 0, step_deg, step_deg, 0, 0)
            fields.append(_volts(context, port).reshape(columns, rows, 2).swapaxes(0, 1))
            currents.append(port_currents(context, port))
        return np.array(fields), np.eye(count) - 2 * REFERENCE_OHM / VOLTS * np.array(currents).T

    def save(
        self,
        folder: Path,
        step_deg: int = 10,
        field_frequencies: Sequence[float] = (1.0,),
        s_frequencies: Sequence[float] = (),
    ) -> tuple[Path, Path]:
        """Write an .ffd file for each port and one Touchstone file, and return their paths."""
        solved = {x: self.ports(90, x) for x in s_frequencies}
        solved |= {x: self.ports(step_deg, x) for x in field_frequencies}
        (folder / "ports").mkdir(parents=True)
        for port in range(len(self.centres)):
            with (folder / f"ports/port{port + 1}.ffd").open("w") as file:
                file.write(f"0 180 {180 // step_deg + 1}\n0 {360 - step_deg} {360 // step_deg}\n")
                file.write(f"Frequencies {len(field_frequencies)}\n")
                for frequency in field_frequencies:
                    file.write(f"Frequency {frequency * FREQUENCY_HZ:.10g}\n")
                    table = np.ascontiguousarray(solved[frequency][0][port]).reshape(-1, 2)
                    np.savetxt(file, table.view(float), "%.7e")
        touchstone = folder / f"array.s{len(self.centres)}p"
        with touchstone.open("w") as file:
            file.write(f"# Hz S RI R {REFERENCE_OHM}\n")
            for frequency, (_, s) in sorted(solved.items()):
                file.write(f"{frequency * FREQUENCY_HZ:.10g} ")
                np.savetxt(file, np.ascontiguousarray(s).view(float), "%.9e")
        return folder / "ports", touchstone

    def channel(self, rays: Rays, states: Sequence[int], frequency: float = 1.0) -> Tensor:
        """H [K, M, N] with the loads of these `states` in place, at this relative `frequency`."""
        at_origin = rays.with_elements("tx", torch.zeros(1, 3))
        fields = _LoadedFields(self, self.loads_ohm(states), frequency)
        offset_hz = (frequency - 1) * rays.frequency_hz
        return channel_matrix(at_origin, fields, subcarriers_hz=[offset_hz])[0, ..., 0, :]


def drive(context: Any, volts: dict[int, complex]) -> None:
    """Put these sources at the ports, which count from 1, in place of any earlier ones."""
    for port, value in volts.items():
        context.ex_card(0, port, SEGMENTS // 2 + 1, 0, value.real, value.imag, 0, 0, 0, 0)


def port_currents(context: Any, run: int) -> np.ndarray:
    """The current at each port, for the sources of this `run`."""
    return np.array(context.get_structure_currents(run).get_current())[SEGMENTS // 2 :: SEGMENTS]


def _volts(context: Any, index: int) -> np.ndarray:
    pattern = context.get_radiation_pattern(index)
    return np.stack([pattern.get_e_theta(), pattern.get_e_phi()], -1)


class _LoadedFields(FieldPattern):
    """The field of each feed, with all loads in place."""

    def __init__(self, array: NecArray, loads_ohm: list[complex], frequency: float) -> None:
        self.array, self.loads_ohm, self.frequency = array, loads_ohm, frequency

    def __len__(self) -> int:
        return len(self.array.feeds)

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        context = self.array.context(self.loads_ohm, self.frequency)
        angles, places = torch.stack([theta, phi], 1).rad2deg().unique(dim=0, return_inverse=True)
        for feed in self.array.feeds:
            drive(context, {feed: VOLTS})
            for zenith, azimuth in angles.tolist():
                context.rp_card(0, 1, 1, 0, 0, 0, 0, zenith, azimuth, 0, 0, 0, 0)
        volts = np.array([_volts(context, index) for index in range(len(self) * len(angles))])
        fields = torch.from_numpy(volts).view(len(self), len(angles), 2).transpose(0, 1)
        return GAIN_PER_VOLT * fields[places, :, :1]
