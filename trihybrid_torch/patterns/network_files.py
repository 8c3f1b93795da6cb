"""A switched network from a simulator's files: a pattern for each port, and a Touchstone file."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.loaded import Source, read_ports
from trihybrid_torch.patterns.network import SwitchedNetwork, load_table
from trihybrid_torch.patterns.readers.finding import Paths, stated_touchstone
from trihybrid_torch.patterns.readers.settings import listing, naming, warn
from trihybrid_torch.patterns.readers.touchstone import read_port_names, read_touchstone
from trihybrid_torch.patterns.sphere import on_cpu

# Of the power fed in. Coarse grids and simulators' own errors stay below it.
_POWER_TOLERANCE = 0.05


@on_cpu
def read_network(
    path: Paths,
    touchstone: str | Path | None,
    reactances_ohm: Any,
    *,
    resistances_ohm: Any = None,
    codes: Sequence[int] | None = None,
    efficiency: str | None = "normalize",
    slant_deg: float | None = None,
    **settings: Any,
) -> SwitchedNetwork:
    """The states of an antenna whose port 1 is the feed, and whose other ports switch among loads.

    Args:
        path: the ports' complex patterns, each with the other ports matched. A folder or a glob
            is taken in natural order, and a list as it is. Where HFSS's index and the Touchstone
            file name the same ports, the Touchstone file's order holds.
        touchstone: the network's parameters, which are taken at the patterns' frequency. None
            takes the file that PyAEDT's index names.
        reactances_ohm: a list for all switches, or a list of one for each. An entry is a number,
            "open" or "short".
        resistances_ohm: in series with these: one number, or lists that match theirs.
        codes: the states to offer; by default all.
        efficiency: "normalize" makes each state lossless; "keep" leaves it its realised gain.
        slant_deg, settings: those of `read_patterns`, such as `boresight` and `input_power_w`.
    """
    efficiency = checks.choice(
        "patterns.efficiency", efficiency or "normalize", ("normalize", "keep")
    )
    touchstone = stated_touchstone(path) if touchstone is None else touchstone
    if not isinstance(touchstone, str | Path):
        raise InputError(
            f"patterns.touchstone is {touchstone!r}. Give one file of S-parameters, as with "
            "patterns.touchstone=antenna.s3p."
        )
    with warnings.catch_warnings():  # The Touchstone file may need it, where the patterns do not.
        warnings.filterwarnings("ignore", "patterns.frequency_hz would have no effect")
        ports, frequency_hz = read_ports(
            path, efficiency=efficiency, slant_deg=slant_deg, **settings
        )
    with naming(touchstone):
        wanted_hz = frequency_hz or settings.get("frequency_hz")
        s, reference_ohm = read_touchstone(Path(touchstone).expanduser(), wanted_hz)
        if len(s) != len(ports) or len(s) < 2:
            raise InputError(
                f"it has {len(s)} port(s), and patterns.path gives {len(ports)} pattern(s): "
                f"{listing(source.name for source in ports.sources)}. Both must hold the feed and "
                "every switch, and nothing else."
            )
        order = _port_order(ports.sources, read_port_names(Path(touchstone).expanduser()))
    network = SwitchedNetwork(
        ports if order == sorted(order) else ports.select(order),
        s,
        _impedances(reactances_ohm, resistances_ohm, len(s) - 1),
        reference_ohm=reference_ohm,
        codes=codes,
        normalize=efficiency == "normalize",
    )
    _check_levels(network, [ports.sources[port] for port in order])
    return network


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


def _impedances(reactances: Any, resistances: Any, switches: int) -> list[list[complex]]:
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


def _check_levels(network: SwitchedNetwork, sources: list[Source]) -> None:
    """Warn of fields that cannot belong to these S-parameters: `overlap` ≤ I − Sᴴ S."""
    accepted = torch.eye(len(network.s)) - network.s.mH @ network.s
    radiated, taken = network.overlap.diagonal().real, accepted.diagonal().real
    cure = "Export fields in volts or realised gains, with the same power fed to each port"
    if radiated.max() < 1.01 * radiated.min() and taken.max() > 1.1 * taken.min():
        warn(
            f"All ports of patterns.path radiate the same power, though they accept from "
            f"{taken.min():.0%} to {taken.max():.0%}. Were they normalised one by one? {cure}."
        )
    elif (efficiency := sources[0].efficiency) is not None:
        overlap = network.overlap * (efficiency / radiated[0])
        if (excess := torch.linalg.eigvalsh(overlap - accepted).max()) > _POWER_TOLERANCE:
            warn(
                f"The ports of patterns.path radiate more than patterns.touchstone lets them "
                f"accept, by up to {excess:.0%} of the power fed in. {cure}; check their order, "
                "and patterns.input_power_w."
            )
