"""The settings of a cell that were given, but that its antenna or its channel does not read."""

import inspect
from collections.abc import Iterator
from dataclasses import fields

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from trihybrid_torch.channels import Waveguides
from trihybrid_torch.cli.cells.antenna_choice import (
    AntennaChoice,
    antenna_choice,
    channel_settings,
    shipped_channel_settings,
)
from trihybrid_torch.cli.cells.cell import Cell
from trihybrid_torch.cli.settings.config import imported_target
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Pilots

DEFAULT_PATTERNS = {
    "patterns": "GaussianBeams",
    "fixed_pattern": "TR38901",
    "user_pattern": "Isotropic",
}


def is_changed(settings: DictConfig, group: str) -> bool:
    """Whether `settings` choose another option than the default for this `group` of patterns."""
    return not settings[group]._target_.endswith(DEFAULT_PATTERNS[group])


def check_fixed_pattern(settings: DictConfig) -> None:
    """Refuse `settings` with `antenna=fixed patterns=files`, except in a sweep over antennas."""
    antenna = antenna_choice(settings)
    if (
        not antenna.kind.has_slices
        and "path" in settings.patterns
        and not is_changed(settings, "fixed_pattern")
        and not HydraConfig.initialized()
    ):
        raise InputError(
            f"patterns= gives the states of antenna=states. For antenna={antenna.name} type "
            f"fixed_pattern=files fixed_pattern.path={settings.patterns.path}\n"
            "and, if that holds several patterns, pick one with fixed_pattern.state=N."
        )


def unused_settings(settings: DictConfig, cell: Cell) -> Iterator[tuple[str, str]]:
    """Each of the `settings` that was given but not read for this `cell`, with the reason."""
    antenna = antenna_choice(settings)
    yield from _of_other_antennas(settings, antenna)
    if settings.pilots.symbols is None:
        for field in fields(Pilots):
            if settings.pilots[field.name] not in (None, field.default):
                yield f"pilots.{field.name}", "without pilots.symbols: h is known"
    for key, value in settings.link.items():
        if settings.link.name == "shannon" and key != "name" and value is not None:
            yield f"link.{key}", "with link=shannon: it is for link=nr"
    if cell.rays is None:
        yield from _on_a_file_of_h(settings, antenna, slices=cell.h.shape[-1])
    elif antenna.pattern_group != "patterns" and is_changed(settings, "patterns"):
        cure = "fixed_pattern= sets the fixed pattern" if antenna.pattern_group else "see --help"
        yield "patterns", f"with antenna={antenna.name}: it is for antenna=states ({cure})"


def _of_other_antennas(settings: DictConfig, antenna: AntennaChoice) -> Iterator[tuple[str, str]]:
    read = channel_settings(antenna.kind)
    if "_target_" in settings.antenna:
        read += inspect.signature(imported_target(settings.antenna, "antenna")).parameters
    for key, owner in shipped_channel_settings().items():
        if key in antenna.given and key not in read:
            yield f"antenna.{key}", f"with antenna={antenna.name}: it is for antenna={owner}"


def _on_a_file_of_h(
    settings: DictConfig, antenna: AntennaChoice, slices: int
) -> Iterator[tuple[str, str]]:
    if antenna.kind.on_waveguides:
        for key in antenna.changed(Waveguides):
            yield f"antenna.{key}", "on a file of h, which already includes the waveguides"
    for group in DEFAULT_PATTERNS:
        if is_changed(settings, group):
            yield group, "on a file of h, which already includes the patterns"
    if settings.normalize_paths:
        yield "normalize_paths", "on a file of h, which has no paths"
    changed = antenna.changed(antenna.kind.slice_patterns)
    if changed and len(antenna.own_patterns() or ()) != slices:
        reason = f"on a file of h: all its {slices} {antenna.kind.slice_name} are used"
        yield from ((f"antenna.{key}", reason) for key in changed)
