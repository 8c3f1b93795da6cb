"""A switched network from a simulator's files: a pattern for each port, and a Touchstone file."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.array_network_files import array_from_files
from trihybrid_torch.patterns.loaded import Source
from trihybrid_torch.patterns.network import SwitchedNetwork
from trihybrid_torch.patterns.port_files import (
    LEVELS_CURE,
    POWER_TOLERANCE,
    impedances,
    read_port_files,
    warn_if_levelled,
)
from trihybrid_torch.patterns.readers.finding import Paths
from trihybrid_torch.patterns.readers.settings import warn
from trihybrid_torch.patterns.sphere import on_cpu


@on_cpu
def read_network(
    path: Paths,
    touchstone: str | Path | None,
    reactances_ohm: Any = None,
    *,
    feeds: Sequence[int] | None = None,
    switches: Sequence[Sequence[int]] | None = None,
    resistances_ohm: Any = None,
    codes: Sequence[int] | None = None,
    efficiency: str | None = "normalize",
    slant_deg: float | None = None,
    **settings: Any,
) -> Any:
    """One switched element, or with `feeds` a whole switched array, from its ports.

    Args:
        path: the ports' complex patterns, each with the other ports matched. A folder or a glob
            is taken in natural order, and a list as it is. Where HFSS's index and the Touchstone
            file name the same ports, the Touchstone file's order holds.
        touchstone: the network's parameters, which are taken at the patterns' frequency. None
            takes the file that PyAEDT's index names.
        reactances_ohm: a list for all switches, or a list of one for each. An entry is a number,
            "open" or "short". In a whole array, one feed's lists may serve all feeds.
        feeds: the driven ports of a whole array, counted from 1. Without them, the network is one
            element whose port 1 is the feed, and whose other ports are switches.
        switches: for each of the `feeds`, its loaded ports.
        resistances_ohm: in series with the reactances: one number, or lists that match theirs.
        codes: the states to offer; by default all.
        efficiency: "keep" leaves the realised gains. "normalize" makes each state of an element
            lossless. A whole array then keeps its mismatch and the losses in its loads.
        slant_deg, settings: those of `read_patterns`, such as `boresight` and `input_power_w`.

    Returns:
        A `SwitchedNetwork`; with `feeds`, an `ArrayNetwork`.
    """
    efficiency = checks.choice(
        "patterns.efficiency", efficiency or "normalize", ("normalize", "keep")
    )
    lossless = efficiency == "normalize"
    read = partial(
        read_port_files, path, touchstone, efficiency=efficiency, slant_deg=slant_deg, **settings
    )
    if feeds is not None:
        loads = reactances_ohm, resistances_ohm
        return array_from_files(read, feeds, switches, *loads, codes, lossless)
    if switches is not None:
        raise InputError(
            "patterns.switches needs the feeds that they belong to: add patterns.feeds."
        )
    if reactances_ohm is None:
        raise InputError("patterns.reactances_ohm is missing: give the loads, as [-80,open].")
    files = read()
    network = SwitchedNetwork(
        files.fields,
        files.s,
        impedances(reactances_ohm, resistances_ohm, len(files.s) - 1),
        reference_ohm=files.reference_ohm,
        codes=codes,
        normalize=lossless,
    )
    _check_levels(network, files.sources)
    return network


def _check_levels(network: SwitchedNetwork, sources: list[Source]) -> None:
    """Warn of fields that cannot belong to these S-parameters: `overlap` ≤ I − Sᴴ S."""
    accepted = torch.eye(len(network.s)) - network.s.mH @ network.s
    if warn_if_levelled(network.overlap, accepted) or sources[0].efficiency is None:
        return
    overlap = network.overlap * (sources[0].efficiency / network.overlap[0, 0].real)
    if (excess := torch.linalg.eigvalsh(overlap - accepted).max()) > POWER_TOLERANCE:
        warn(
            f"The ports of patterns.path radiate more than patterns.touchstone lets them accept, "
            f"by up to {excess:.0%} of the power fed in. {LEVELS_CURE}; check their order, and "
            "patterns.input_power_w."
        )
