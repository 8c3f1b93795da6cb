"""Patterns from users' files, turned to face +x and normalised."""

import warnings
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import sphere
from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.patterns.readers.files import find_files, read_file
from trihybrid_torch.patterns.readers.grid import Grid
from trihybrid_torch.patterns.readers.settings import AXES, MAX_STATES, Settings, check_size
from trihybrid_torch.patterns.sampled import SampledPattern

_Frame = tuple[str, str]
_NATIVE: _Frame = ("+x", "+z")


@dataclass(frozen=True)
class Source:
    """Where a state came from, how it was made, and its efficiency if the file gives one."""

    name: str
    note: str
    efficiency: float | None


class LoadedPattern(Pattern):
    """What `read_patterns` returns. Each file keeps its own grid, so nothing is resampled.

    Attributes:
        sources: one `Source` per state.
    """

    def __init__(self, parts: list[tuple[SampledPattern, _Frame]], sources: list[Source]) -> None:
        self._parts = parts
        self.sources = sources

    def __len__(self) -> int:
        return len(self.sources)

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        gains = [part.evaluate(*_in_frame(frame, theta, phi)) for part, frame in self._parts]
        return gains[0] if len(gains) == 1 else torch.cat(gains, dim=1)


def read_patterns(path: str | Path, **settings: Any) -> LoadedPattern:
    """Read a file, a folder or a glob, with one state a file or a column.

    The formats are HFSS (.ffd, CSV), CST (ASCII, .ffs), FEKO (.ffe), MSI Planet, and tables of
    gains or cuts (text, .xlsx, .mat). What a file leaves open raises an `InputError` that names
    the setting to give; docs/pattern-files.md describes them all.

    Keyword Args:
        angles, angle_unit, scale, columns, sheet, variable: how to read a table.
        cuts, cut_boresight_deg: how to make a whole pattern from principal cuts.
        frequency_hz: which of several frequencies to take.
        boresight, up, clockwise: how the antenna lies in the file's frame.
        missing: what stands for a part of the sphere that the file leaves out.
        efficiency, input_power_w: whether to keep the losses, and the power behind fields in volts.
    """
    if unknown := sorted(settings.keys() - vars(Settings()).keys()):
        raise InputError(
            f"patterns.{unknown[0]} is not a setting. Choose from: {', '.join(vars(Settings()))}."
        )
    chosen = Settings(**settings)
    grids = _read_all(path, chosen)
    frame = _frame([grid for grid in grids if grid.frame is None], chosen, path)
    parts, sources = [], []
    for _, group in groupby(grids, lambda g: (g.theta_deg.tobytes(), g.phi_deg.tobytes(), g.frame)):
        alike = list(group)
        part, described = _normalised(alike, keep=chosen.efficiency == "keep")
        parts.append((part, alike[0].frame or frame))
        sources += described
    return LoadedPattern(parts, sources)


def _read_all(path: str | Path, settings: Settings) -> list[Grid]:
    files = find_files(path)
    whole_folder = len(files) > 1 and files[0].parent == Path(path).expanduser()
    hint = "\nTo leave a file out, give patterns.path as a glob." if whole_folder else ""
    grids: list[Grid] = []
    for file in files:
        try:
            found = read_file(file, settings)
            grids += found
            _check_limits(grids)
            for grid in found:
                _check_level(grid, settings)
                grid.names = [f"{file.name}: {name}" if name else file.name for name in grid.names]
        except InputError as error:
            raise InputError(f"{file}: {str(error).removeprefix(f'{file}: ')}{hint}") from None
    return grids


def _check_limits(grids: list[Grid]) -> None:
    check_size(sum(grid.fields.size for grid in grids))
    if sum(len(grid.names) for grid in grids) > MAX_STATES:
        raise InputError(f"there are more than {MAX_STATES} states. Choose with patterns.columns.")


def _check_level(grid: Grid, settings: Settings) -> None:
    peaks = np.maximum(grid.fields.max((0, 1)), -grid.fields.min((0, 1)))
    if not (sound := (peaks > 1e-20) & (peaks < 1e20)).all():
        raise InputError(
            f"{grid.names[sound.argmin()] or 'the gain'} is zero in every direction, or out of "
            "range. Leave it out with patterns.columns, or check patterns.scale."
        )
    if settings.efficiency == "keep" and not grid.is_gain:
        raise InputError(
            "it holds a directivity, a relative level or a field in volts, which says nothing of "
            "losses. Export the gain, or set patterns.efficiency=normalize; for .ffd and .ffs, "
            "give the power fed in as patterns.input_power_w."
        )


def _sampled(grids: list[Grid]) -> SampledPattern:
    theta, phi = (torch.from_numpy(np.deg2rad(a)) for a in (grids[0].theta_deg, grids[0].phi_deg))
    fields = [torch.from_numpy(grid.fields) for grid in grids]
    return SampledPattern(theta, phi, fields[0] if len(grids) == 1 else torch.cat(fields, dim=2))


def _normalised(grids: list[Grid], *, keep: bool) -> tuple[SampledPattern, list[Source]]:
    """Grids with the same angles as one pattern."""
    pattern = _sampled(grids)
    efficiencies = sphere.mean_square(
        pattern, rings=min(max(len(pattern.theta), 256), 1024) // 2 * 2
    )
    states = [(name, grid) for grid in grids for name in grid.names]
    sources = [
        Source(name, grid.note, efficiency if grid.is_gain else None)
        for (name, grid), efficiency in zip(states, efficiencies.tolist(), strict=True)
    ]
    if efficiencies.min() == 0:
        name = sources[efficiencies.argmin()].name
        raise InputError(f"{name} radiates in too few directions. Check patterns.scale.")
    if not keep:
        gains = pattern.gains * efficiencies.rsqrt().float()
        return SampledPattern(pattern.theta, pattern.phi, gains), sources
    if efficiencies.max() > 1.1:
        warnings.warn(
            f"{sources[efficiencies.argmax()].name} has an efficiency of {efficiencies.max():.0%}, "
            "which no passive antenna has. Check patterns.scale, or set "
            "patterns.efficiency=normalize.",
            stacklevel=3,
        )
    return pattern, sources


def _frame(grids: list[Grid], settings: Settings, path: str | Path) -> _Frame:
    """The axes of the files that face forward and up. Only facing +x needs no setting."""
    boresight = settings.boresight or (_facing(grids) if grids else "+x")
    if settings.boresight is None and boresight != "+x":
        raise InputError(
            f"{path}: it does not state which way the antenna faces, and it radiates "
            + (f"mainly along {boresight}" if boresight else "along no one axis")
            + f". Set patterns.boresight to the axis that faces the cell ({', '.join(AXES)}); "
            "+x takes the file as it is."
        )
    up = settings.up or {"+z": "-x", "-z": "+x"}.get(boresight, "+z")
    if up[1] == boresight[1]:
        raise InputError(
            f"patterns.up is {up}, along the boresight {boresight}. Choose an axis across it."
        )
    return boresight, up


def _facing(grids: list[Grid]) -> str:
    """The axis nearest to the mean direction of radiation, or "" where that is too faint."""
    theta, phi, area = sphere.sphere_quadrature(48)
    power = torch.cat([_sampled([grid])(theta.float(), phi.float()) for grid in grids], dim=1)
    power = power.double().square() * area[:, None]
    mean = (power / power.sum(0)).nan_to_num().mean(1) @ sphere.unit_vectors(theta, phi)
    axis = max(AXES, key=lambda axis: float(_vector(axis) @ mean))
    return axis if _vector(axis) @ mean > 0.05 else ""


def _vector(axis: str) -> Tensor:
    return torch.eye(3, dtype=torch.float64)["xyz".index(axis[1])] * int(f"{axis[0]}1")


def _in_frame(frame: _Frame, theta: Tensor, phi: Tensor) -> tuple[Tensor, Tensor]:
    """Directions of the element's frame, as angles in a file's."""
    if frame == _NATIVE:
        return theta, phi
    forward, up = map(_vector, frame)
    axes = torch.stack([forward, torch.linalg.cross(up, forward), up])
    return sphere.spherical_angles(sphere.unit_vectors(theta, phi) @ axes.to(theta))
