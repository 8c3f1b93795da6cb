"""The files of a network, checked against each other: its ports' fields and its S-parameters."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.patterns.loaded import LoadedPattern, Source, read_ports
from trihybrid_torch.patterns.network import load_table
from trihybrid_torch.patterns.readers.finding import Paths, stated_touchstone
from trihybrid_torch.patterns.readers.settings import listing, naming, warn
from trihybrid_torch.patterns.readers.touchstone import Sweep, read_port_names, read_sweep

# Of the power fed in. Coarse grids and simulators' own errors stay below it.
POWER_TOLERANCE = 0.05
LEVELS_CURE = "Export fields in volts or realised gains, with the same power fed to each port"


class PortFiles(NamedTuple):
    """A network's files at one frequency.

    Attributes:
        ports: The fields in the order of their files.
        fields, sources: The same in the order of the Touchstone file.
        positions: In that order too, [P, 3] in wavelengths, if the files state different ones.
    """

    ports: LoadedPattern
    fields: Pattern
    sources: list[Source]
    positions: Tensor | None
    frequency_hz: float
    s: np.ndarray
    reference_ohm: np.ndarray
    touchstone: Sweep
    touchstone_path: str | Path

    @property
    def field_frequencies_hz(self) -> list[float]:
        """All at which the files have the fields, rising."""
        return sorted({self.frequency_hz, *self.ports.frequencies_hz})


def read_port_files(path: Paths, touchstone: str | Path | None, **settings: Any) -> PortFiles:
    """The files that `read_network` names, with the `settings` of `read_ports`."""
    touchstone = stated_touchstone(path) if touchstone is None else touchstone
    if not isinstance(touchstone, str | Path):
        raise InputError(
            f"patterns.touchstone is {touchstone!r}. Give one file of S-parameters, as with "
            "patterns.touchstone=antenna.s3p."
        )
    with warnings.catch_warnings():  # The Touchstone file may need it, where the patterns do not.
        warnings.filterwarnings("ignore", "patterns.frequency_hz would have no effect")
        ports, frequency_hz = read_ports(path, **settings)
    with naming(touchstone):
        wanted_hz = frequency_hz or settings.get("frequency_hz")
        sweep = read_sweep(Path(touchstone).expanduser())
        s, reference_ohm = sweep.at(wanted_hz)
        if len(s) != len(ports) or len(s) < 2:
            raise InputError(
                f"it has {len(s)} port(s), and patterns.path gives {len(ports)} pattern(s): "
                f"{listing(source.name for source in ports.sources)}. Both must hold the feed and "
                "every switch, and nothing else."
            )
        order = _port_order(ports.sources, read_port_names(Path(touchstone).expanduser()))
    return PortFiles(
        ports=ports,
        fields=ports if order == sorted(order) else ports.select(order),
        sources=[ports.sources[port] for port in order],
        positions=None if ports.origins is None else ports.origins[order],
        frequency_hz=float(wanted_hz or sweep.frequencies_hz[0]),
        s=s,
        reference_ohm=reference_ohm,
        touchstone=sweep,
        touchstone_path=touchstone,
    )


def _port_order(sources: list[Source], names: list[str]) -> list[int]:
    """Which pattern goes with each port of the Touchstone file: by their names, or else in turn."""
    # HFSS adds the number of the mode to some names and not to others.
    ours, theirs = (
        [name.strip().casefold().removesuffix(":1") for name in side]
        for side in ([source.port for source in sources], names)
    )
    if len(set(ours)) < len(ours) or sorted(ours) != sorted(theirs):
        return list(range(len(sources)))
    if ours != theirs:
        warn(
            f"the patterns are taken in the order of its ports, {listing(names)}, not in their own."
        )
    return [ours.index(name) for name in theirs]


def impedances(reactances: Any, resistances: Any, switches: int) -> list[list[complex]]:
    """Each switch's loads, from the settings `reactances_ohm` and `resistances_ohm`."""
    x, positions = _real_table("patterns.reactances_ohm", reactances, switches)
    r, counts = _real_table(
        "patterns.resistances_ohm", 0 if resistances is None else resistances, switches
    )
    if (r < 0).any() or any(n not in (1, m) for n, m in zip(counts, positions, strict=True)):
        raise InputError(
            f"patterns.resistances_ohm is {resistances!r:.80}. Give numbers of 0 or more: one for "
            "all loads, or one for each of patterns.reactances_ohm."
        )
    rows = zip(r, counts, x, positions, strict=True)
    return [torch.complex(real[:n], imaginary[:m]).tolist() for real, n, imaginary, m in rows]


def _real_table(name: str, values: Any, switches: int) -> tuple[Tensor, list[int]]:
    table, counts = load_table(name, values, switches)
    if table.is_complex() and table.imag.any():
        raise InputError(
            f"{name} is complex. Give the parts as patterns.resistances_ohm and "
            "patterns.reactances_ohm."
        )
    return table.real.double().expand(switches, -1), counts


def warn_if_levelled(overlap: Tensor, accepted: Tensor) -> bool:
    """Warn, and return true, if the ports seem to have been normalised one by one."""
    radiated, taken = overlap.diagonal().real, accepted.diagonal().real
    levelled = bool(radiated.max() < 1.01 * radiated.min() and taken.max() > 1.1 * taken.min())
    if levelled:
        warn(
            f"All ports of patterns.path radiate the same power, though they accept from "
            f"{taken.min():.0%} to {taken.max():.0%}. Were they normalised one by one? "
            f"{LEVELS_CURE}."
        )
    return levelled
