"""A whole array from a simulator's files: a field for each port, and one Touchstone file."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.array_network import ArrayNetwork, load_rows, port_table
from trihybrid_torch.patterns.multiport import Multiport
from trihybrid_torch.patterns.port_band import SimulatedBand, parameters_at
from trihybrid_torch.patterns.port_fields import Excitation, interpolated
from trihybrid_torch.patterns.port_files import (
    POWER_TOLERANCE,
    PortFiles,
    impedances,
    warn_if_levelled,
)
from trihybrid_torch.patterns.readers.settings import naming, warn

# A relative error of the fields above this spoils a null of 40 dB.
MOST_INTERPOLATION_ERROR = 0.01
# Making the array lossless is worth a warning if it changes the power by more than this share.
_NOTABLE_LOSS = 0.03
# Fields that cannot be scaled up to this efficiency may not belong to the S-parameters.
_LEAST_LOSSLESS_EFFICIENCY = 0.9
_MISMATCH_CAUSES = (
    "the files' order, that their angles are fine enough, and that the fields refer to one "
    "origin or state their own."
)


def array_from_files(
    read: Callable[..., PortFiles],
    feeds: Sequence[int],
    switches: Sequence[Sequence[int]] | None,
    reactances_ohm: Any,
    resistances_ohm: Any,
    codes: Sequence[int] | None,
    lossless: bool,
) -> ArrayNetwork:
    """The array of `read_network`.

    Args:
        read: It reads the files. With `frequency_hz=`, it takes another of their frequencies.
        lossless: Whether to scale all fields by one factor, so that the antenna has no losses.
    """
    files = read()
    is_switch = port_table(feeds, switches, len(files.s))[:, 1:] < len(files.s)
    loads_ohm = _loads(reactances_ohm, resistances_ohm, is_switch)
    multiport, excitation = _multiport(files, lossless)

    @cache
    def at_field_frequency(frequency_hz: float) -> Multiport:
        if frequency_hz == files.frequency_hz:
            return multiport
        with warnings.catch_warnings(action="ignore"):  # They would repeat.
            return _multiport(read(frequency_hz=frequency_hz), lossless)[0]

    def parameters(frequency_hz: float) -> tuple[Tensor, Tensor]:
        with naming(files.touchstone_path):
            return _as_tensors(*parameters_at(files.touchstone, excitation, frequency_hz))

    known_hz = [x for x in files.field_frequencies_hz if files.touchstone.covers(x)]
    band = SimulatedBand(files.frequency_hz, parameters, known_hz, at_field_frequency, excitation)
    network = ArrayNetwork.of(multiport, feeds, switches, loads_ohm, codes, band)
    origin = "one origin" if files.positions is None else "their ports' positions"
    network.description += (
        f" It is read from {Path(files.touchstone_path).name} at {files.frequency_hz:.7g} Hz. The "
        f"fields refer to {origin}, and the antenna's own losses are "
        f"{'left out' if lossless else 'kept'}."
    )
    return network


def _loads(reactances_ohm: Any, resistances_ohm: Any, is_switch: Tensor) -> Any:
    if not is_switch.any():
        if reactances_ohm is not None or resistances_ohm is not None:
            warn("patterns.reactances_ohm and resistances_ohm have no effect without switches.")
        return None
    if reactances_ohm is None:
        raise InputError("patterns.reactances_ohm is missing: give the loads, as [-80,open].")
    reactances = load_rows("patterns.reactances_ohm", reactances_ohm, is_switch)
    if resistances_ohm is not None:
        resistances_ohm = load_rows("patterns.resistances_ohm", resistances_ohm, is_switch)
    return impedances(reactances, resistances_ohm, len(reactances))


def _multiport(files: PortFiles, lossless: bool) -> tuple[Multiport, Excitation]:
    """The ports, and the excitation whose fields are the smoothest."""
    assert files.ports.grid is not None
    with naming(files.touchstone_path):
        s, reference_ohm = _as_tensors(files.s, files.reference_ohm)
    fields, excitation, centres, error = interpolated(
        files.fields, files.ports.grid, s, files.positions
    )
    if error > MOST_INTERPOLATION_ERROR:
        warn(
            f"Between the angles of patterns.path, the fields are uncertain by about {error:.0%}, "
            "which limits the depth of a null. Export them in finer steps."
        )
    multiport = Multiport(fields, s, reference_ohm, centres)
    warn_if_levelled(multiport.overlap, multiport.accepted)
    return _lossless(multiport, files) if lossless else _passive(multiport), excitation


def _lossless(multiport: Multiport, files: PortFiles) -> Multiport:
    if multiport.accepted.trace().real <= 0:
        raise InputError("By patterns.touchstone, the ports accept no power. Export it again.")
    scaled = multiport.with_efficiency(1)
    if scaled.efficiency < _LEAST_LOSSLESS_EFFICIENCY:
        warn(
            f"At the highest level that patterns.touchstone allows, the fields of patterns.path "
            f"hold only {scaled.efficiency:.0%} of the accepted power. Unless the antenna is that "
            f"lossy, check {_MISMATCH_CAUSES}"
        )
    elif (stated := files.sources[0].efficiency) is not None:
        change = float(scaled.overlap[0, 0].real) / stated
        if abs(change - 1) > _NOTABLE_LOSS:
            warn(
                f"Made lossless, the array radiates {change:.2f} times the power that the files of "
                "patterns.path state. Set patterns.efficiency=keep for their own levels."
            )
    return scaled


def _passive(multiport: Multiport) -> Multiport:
    if multiport.excess > POWER_TOLERANCE:
        raise InputError(
            "The ports of patterns.path radiate more than patterns.touchstone lets them accept, by "
            f"up to {multiport.excess:.0%} of the power fed in. Check patterns.input_power_w, "
            f"{_MISMATCH_CAUSES}"
        )
    return multiport


def _as_tensors(s: Any, reference_ohm: Any) -> tuple[Tensor, Tensor]:
    if reference_ohm.imag.any():
        raise InputError("its reference impedances are complex. Renormalise the ports to 50 Ω.")
    return torch.tensor(s, device="cpu"), torch.tensor(reference_ohm.real, device="cpu")
