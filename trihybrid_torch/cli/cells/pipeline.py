"""Settings → channel and patterns → `Solution`, in memory. Other commands reuse this."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

from omegaconf import DictConfig, ListConfig, OmegaConf
from torch import Tensor

import trihybrid_torch
from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, StationRays
from trihybrid_torch.cli.cells.antenna_choice import (
    antenna_choice,
    channel_settings,
    shipped_channel_settings,
)
from trihybrid_torch.cli.cells.cell import Cell, build_cell, cell_sizes
from trihybrid_torch.cli.cells.channel_file import has_subcarriers
from trihybrid_torch.cli.settings.config import build, imported_target
from trihybrid_torch.cli.settings.declared import PLAIN_SETTINGS
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Genie
from trihybrid_torch.precoding.solution import Solution

SOLVE_SETTINGS = (*(each.override for each in PLAIN_SETTINGS), "start")
MOST_SUBCARRIERS = 4096


def solve_settings(
    settings: DictConfig,
    channel: Rays | StationRays | Tensor | None = None,
    progress: Callable[[float], object] | None = None,
) -> tuple[Cell, Solution]:
    """Solve the problem that `conf/solve.yaml`'s settings describe, and write nothing.

    Args:
        settings: For instance from `compose_settings("solve", ["antenna=fixed"])`.
        channel: Rays or h to use in place of `settings.channel`, to read or trace it only once.
        progress: Called with the fraction done.
    """
    cell, keywords = solve_keywords(settings, channel)
    return cell, trihybrid_torch.solve(**keywords, progress=progress)


def solve_keywords(
    settings: DictConfig, channel: Rays | StationRays | Tensor | None = None
) -> tuple[Cell, dict[str, Any]]:
    """The cell, and all keywords of `solve`, for the `settings` and `channel` of `solve_settings`.

    Every command that solves takes its keywords from here.
    """
    arguments = solve_arguments(settings)
    cell = build_cell(settings, channel)
    if cell.rays is not None and settings.pilots.estimator == "genie" and arguments["pilots"]:
        arguments["pilots"]["estimator"] = Genie.of(cell.rays)
    arguments["stations"] = stations_of_cell(settings, cell)
    return cell, {**arguments, "h": cell.h, "array": cell.array, "estimate": cell.estimate}


def solve_arguments(settings: DictConfig) -> dict[str, Any]:
    """The keywords of `solve`. What an antenna or solver leaves null, `solve` decides."""
    subcarriers = checks.whole_number("subcarriers", settings.subcarriers, 1, MOST_SUBCARRIERS)
    settings = copy.deepcopy(settings)
    for_the_cell = [*shipped_channel_settings(), *channel_settings(antenna_choice(settings).kind)]
    parts = {
        "antenna": _part(settings.antenna, "antenna", for_the_cell),
        "solver": _part(settings.solver, "solver"),
    }
    values = {key: OmegaConf.select(settings, key) for key in SOLVE_SETTINGS}
    # A setting that takes an object, such as `solver.model` or `objective`, may have a `_target_`.
    values |= {key: build(value) for key, value in values.items() if isinstance(value, DictConfig)}
    return {
        **parts,
        "power_model": _power_model(settings),
        "pilots": _pilots(settings.pilots),
        "sensing": _sensing(settings.sensing),
        "link": _link(settings.link),
        "wideband": subcarriers > 1 or has_subcarriers(settings),
        **{
            key.rpartition(".")[2]: list(value) if isinstance(value, ListConfig) else value
            for key, value in values.items()
            if value is not None or "." not in key
        },
    }


def stations_of_cell(settings: DictConfig, cell: Cell) -> dict[str, Any] | None:
    """The keyword `stations`: the fields that are set, and the sizes that the `cell` knows."""
    given: Any = OmegaConf.to_object(settings.stations)
    options = {name: value for name, value in given.items() if value is not None}
    if cell.stations:
        sizes = [cell_sizes(settings, own).antennas for own in cell.stations]
        if options.setdefault("antennas", sizes) != sizes:
            raise InputError(
                f"stations.antennas is {options['antennas']}, and the channel's stations have "
                f"{sizes}: leave it out. It is for a file of h."
            )
    elif cell.rays is not None and options:
        raise InputError(
            f"stations.{next(iter(options))} is set, and this channel has one station. Use "
            "channel=square, channel=hexagonal, several channel.bs_position_m, or a file of h."
        )
    return options or None


def _pilots(node: DictConfig) -> dict[str, Any] | None:
    """None without symbols. A user's estimator or sounding comes as a `_target_`."""
    if node.symbols is None:
        return None
    return {str(key): build(x) if isinstance(x, DictConfig) else x for key, x in node.items()}


def _sensing(node: DictConfig) -> dict[str, Any] | None:
    """The fields that are set, or None without any."""
    values: Any = OmegaConf.to_container(node, resolve=True)
    return {name: value for name, value in values.items() if value is not None} or None


def _link(node: DictConfig) -> str | dict[str, Any]:
    """The fields of `link=nr` that are set."""
    if node.name == "shannon":
        return "shannon"
    return {str(key): value for key, value in node.items() if key != "name" and value is not None}


def _power_model(settings: DictConfig) -> dict[str, Any]:
    """The fields that were set. The bandwidth is that of the subcarriers, if it is given."""
    given = {**settings.power_model, "bandwidth_hz": settings.bandwidth_hz}
    return {str(name): value for name, value in given.items() if value is not None}


def _part(node: DictConfig, group: str, for_the_cell: Sequence[str] = ()) -> Any:
    """The name of a shipped antenna or solver, or what a user's `_target_` makes.

    A class is called with the other keys. A function is the solver itself, and they are its
    keywords. Keys that the target takes are set to null in `node`. It gets those `for_the_cell`
    only if it names them.
    """
    if "_target_" not in node:
        return node.name
    target = imported_target(node, group)
    named = inspect.signature(target).parameters
    shared = {key for key in map(str, node) if f"{group}.{key}" in SOLVE_SETTINGS}
    own = [
        str(key)
        for key, value in node.items()
        if key in named or not (key in shared or key in ("name", *for_the_cell))
        if value is not None or not (key in shared or key in for_the_cell)
    ]
    later = group == "solver" and node.get("_partial_", not isinstance(target, type))
    part = build(OmegaConf.masked_copy(node, own), _partial_=later)
    if later:
        try:
            inspect.signature(target).bind(None, **part.keywords)
        except TypeError as error:
            raise InputError(f"{node._target_} cannot take these settings: {error}.") from None
    for key in shared.intersection(own):
        node[key] = None
    return part
