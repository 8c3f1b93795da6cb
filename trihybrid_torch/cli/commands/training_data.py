"""What `trihybrid train` reads: its files, and the pools of users in them."""

import warnings
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, random_rays
from trihybrid_torch.cli.cells.antenna_choice import antenna_choice, channel_settings
from trihybrid_torch.cli.cells.pattern_groups import base_station_pattern, one_pattern, shared
from trihybrid_torch.cli.settings.config import build
from trihybrid_torch.cli.settings.hints import Note
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.cells import (
    SHIPPED_SCENES,
    Cells,
    Pool,
    read_pool,
    shipped_pool,
    shipped_pools,
)
from trihybrid_torch.precoding.objectives import PrecoderObjective

RANDOM_USERS = 4000
SOURCES = ("traced", "random", *SHIPPED_SCENES)


def plain(node: DictConfig) -> Any:
    """`node` as a dict."""
    return OmegaConf.to_object(node)


def cells_of(settings: DictConfig) -> Cells:
    """The antennas, their patterns, and how cells are drawn."""
    if "_target_" in settings.antenna:
        raise InputError("Training is for the shipped antennas: choose one with antenna=.")
    if settings.antenna.get("nonnegative"):
        raise InputError("antenna.nonnegative is beyond the unfolded precoder: leave it out.")
    own = objective_of(settings)
    return Cells(
        settings.antenna.name,
        shared(base_station_pattern(settings)),
        shared(one_pattern(settings, "user_pattern")),
        settings.antenna.get("rho", Cells.rho),
        **plain(settings.cells),
        power_limit=settings.power_limit,
        objective=own.guide if isinstance(own, PrecoderObjective) else own,
    )


def objective_of(settings: DictConfig) -> Any:
    """The objective's name, or the user's own, which `+objective._target_=` names."""
    node = settings.objective
    return build(node) if isinstance(node, DictConfig) and "_target_" in node else node


def files_of(settings: DictConfig) -> tuple[list[str], dict[str, Any]]:
    """The paths of the user's files, if any, and the settings of `read_channel` for them."""
    reading, data_path = plain(settings.channel), plain(settings.data)["path"]
    if not reading.pop("_target_").endswith(".read_channel"):
        raise InputError(
            "Training reads users from files: channel=file is its only channel. Write one with "
            "`trihybrid trace`, or use data.source=random."
        )
    path = reading.pop("path")
    if data_path not in (None, path):
        raise InputError("data.path and channel.path are the same setting: leave one of them out.")
    source = checks.choice("data.source", settings.data.source, SOURCES)
    if path is None:
        if given := [name for name, x in reading.items() if x is not None and name != "seed"]:
            raise InputError(f"channel.{given[0]} says how to read a file: add data.path=FILE.")
        return [], reading
    if source == "random":
        raise InputError("data.source=random reads no data.path: leave one of them out.")
    return [str(each) for each in (path if isinstance(path, list) and path else [path])], reading


def pools_of(settings: DictConfig) -> list[Pool]:
    """The users of each of the user's files, or else of `data.source`."""
    paths, reading = files_of(settings)
    if not paths:
        source = settings.data.source.lower()
        if source == "random":
            return [random_rays(users=RANDOM_USERS).to(torch.float32)]
        return shipped_pools() if source == "traced" else [shipped_pool(source)]
    fixed = not antenna_choice(settings).kind.has_slices
    pools = [read_pool(path, fixed, **reading) for path in paths]
    for path, pool in zip(paths, pools, strict=True):
        if not isinstance(pool, Rays):
            _note_axes(settings, path, pool)
    return pools


def _note_axes(settings: DictConfig, path: str, pool: torch.Tensor) -> None:
    if settings.channel.axes is None and settings.channel.states is None:
        users, ports, antennas, count = pool.shape
        kind = antenna_choice(settings).kind
        patterns = f"{count} {kind.slice_name}" if kind.has_slices else "fixed patterns"
        warnings.warn(
            f"h in {path} is assumed to hold {users} users × {ports} antennas, and {antennas} "
            f"base-station antennas with {patterns}. Confirm or correct that with channel.axes.",
            Note,
            stacklevel=1,
        )


def unused_patterns(settings: DictConfig, has_rays: bool) -> dict[str, str]:
    """The settings of patterns that this run does not read, with the reasons."""
    antenna = antenna_choice(settings)
    names = [group for group in ("patterns", "fixed_pattern") if group != antenna.pattern_group]
    if not antenna.kind.has_slices:
        names += ["model.turn_share", "model.turn_layers"]
    reasons = dict.fromkeys(names, f"with antenna={antenna.name}")
    if not has_rays:
        names = ["patterns", "fixed_pattern", "user_pattern"]
        names += [f"antenna.{key}" for key in channel_settings(antenna.kind)]
        reasons |= dict.fromkeys(names, "on a file of h, which already includes the patterns")
    return reasons
