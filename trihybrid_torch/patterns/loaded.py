"""Patterns from users' files, turned to face +x and normalised."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.constants import speed_of_light
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import sphere
from trihybrid_torch.patterns.base import FieldPattern, Pattern, components, full_field
from trihybrid_torch.patterns.elements import ElementPatterns, Recentred
from trihybrid_torch.patterns.port_fields import FileGrid
from trihybrid_torch.patterns.readers import origins
from trihybrid_torch.patterns.readers.files import read_grids
from trihybrid_torch.patterns.readers.finding import Paths, find_files
from trihybrid_torch.patterns.readers.forms import Grid
from trihybrid_torch.patterns.readers.frames import NATIVE, Frame, find_frame, rotation
from trihybrid_torch.patterns.readers.settings import NAMES, Settings, listing, naming, warn
from trihybrid_torch.patterns.sampled import SampledPattern

# How far the peak of a lossless pattern from cuts may lie from the one that they state, unremarked.
_PEAK_TOLERANCE_DB = 1.0


@dataclass(frozen=True)
class Source:
    """Where a state came from, how it was made, and what its file says of it."""

    name: str
    note: str
    efficiency: float | None
    frequency_hz: float | None = None
    has_phases: bool = False
    port: str = ""


class LoadedPattern(FieldPattern):
    """What `read_patterns` returns. Each file keeps its own grid, so nothing is resampled.

    Attributes:
        sources: one `Source` per state.
        grid: where the first state was sampled.
        frequencies_hz: all that the files hold, if they say so.
        origins: where each state's phase referred to, [S, 3] in wavelengths, if the files stated
            different points and were referred to one.
    """

    grid: FileGrid | None = None
    frequencies_hz: Sequence[float] = ()
    origins: Tensor | None = None

    def __init__(self, parts: Sequence[Pattern], sources: list[Source]) -> None:
        self._parts = parts
        self.sources = sources

    def __len__(self) -> int:
        return len(self.sources)

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        gains = [part.evaluate(theta, phi) for part in self._parts]
        return gains[0] if len(gains) == 1 else torch.cat(gains, dim=1)

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        fields = [components(part, theta, phi) for part in self._parts]
        if len({(field.dtype, field.shape[-1]) for field in fields}) > 1:
            fields = list(map(full_field, fields))
        return fields[0] if len(fields) == 1 else torch.cat(fields, dim=1)


class _Turned(FieldPattern):
    """States on one grid, seen from the element's frame.

    The gain is interpolated apart from the field's direction and phase. Otherwise it would sag
    between samples wherever the phase turns quickly.
    """

    def __init__(self, grids: list[Grid], frame: Frame) -> None:
        self.gains = _sampled(grids[0], [grid.gains for grid in grids])
        vectors = [grid.vectors for grid in grids if grid.vectors is not None]
        self._vectors = _sampled(grids[0], vectors) if vectors else None
        self._axes = None if frame == NATIVE else rotation(frame)
        self._polarization = grids[0].polarization

    def __len__(self) -> int:
        return len(self.gains)

    @property
    def grid(self) -> FileGrid:
        axes = rotation(NATIVE) if self._axes is None else self._axes
        return FileGrid(self.gains.theta, self.gains.phi, axes)

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        return self.gains.evaluate(*self._in_file(theta, phi))

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        angles = self._in_file(theta, phi)
        gains = self.gains.evaluate(*angles)[..., None]
        if self._polarization is not None:
            return gains * gains.new_tensor(self._polarization, dtype=gains.dtype.to_complex())
        if self._vectors is None:
            return gains
        parts = self._vectors.evaluate(*angles).view(len(theta), len(self), -1, 2)
        if parts.shape[2] == 3:
            tangents = sphere.tangent_vectors(theta, phi)
            tangents = tangents if self._axes is None else tangents @ self._axes.to(theta)
            parts = torch.einsum("pcx,psxr->pscr", tangents, parts)
        length = torch.linalg.vector_norm(parts, dim=(2, 3))[..., None].clamp(min=1e-20)
        return torch.view_as_complex(parts.contiguous()) * (gains / length)

    def _in_file(self, theta: Tensor, phi: Tensor) -> tuple[Tensor, Tensor]:
        if self._axes is None:
            return theta, phi
        return sphere.spherical_angles(sphere.unit_vectors(theta, phi) @ self._axes.to(theta))


def read_patterns(path: Paths, **settings: Any) -> Any:
    """Read a file, a folder, a glob or a list of them, with one state a file or a column.

    The formats are those of HFSS, CST, FEKO, Remcom, TICRA, NEC, openEMS, QuaDRiGa and radio
    planning tools, and tables (text, .xlsx, .mat, .npz). Files with phases give complex fields.
    What a file leaves open raises an `InputError` that names the setting to give;
    docs/pattern-files.md describes them all.

    Args:
        path: What to read.
        settings: Any of the keywords below.

    Keyword Args:
        angles, angle_unit, scale, columns, components, sheet, variable: how to read a table.
        cuts, cut_boresight_deg: how to make a whole pattern from principal cuts.
        frequency_hz: which of several frequencies to take.
        boresight, up, clockwise: how the antenna lies in the file's frame.
        missing: what stands for a part of the sphere that the file leaves out.
        efficiency, input_power_w: whether to keep the losses, and the power behind fields in volts.
        magnitude, slant_deg: whether to keep only the magnitude, and a turn of the polarisation.
        embedded, phase_reference: whether the files are an array's elements, and not states.

    Returns:
        A `Pattern` with `sources`; with `embedded=True`, `ElementPatterns`.

    Example:
        >>> from trihybrid_torch.patterns import GaussianBeams, write_patterns
        >>> write_patterns("beams.csv", GaussianBeams(3), step_deg=10)
        >>> len(read_patterns("beams.csv"))
        3
    """
    return _checked(path, settings, as_ports=False)


def read_ports(path: Paths, **settings: Any) -> tuple[LoadedPattern, float | None]:
    """The complex fields of an antenna's ports as states, and their frequency if files state it.

    Settings are `read_patterns`'s. By default each port keeps its level, so |e|² is the gain over
    the power fed in. With efficiency="normalize" they keep only their levels among each other.
    Where the files state origins that differ, all phases are referred to that of the model.
    """
    if settings.get("embedded"):
        raise InputError(
            "patterns.embedded=true takes each file for an element of an array, but those of a "
            "network are its ports. Leave it out, or use patterns=files."
        )
    ports = _checked(path, {"efficiency": "keep", **settings, "embedded": False}, as_ports=True)
    if real := [source.name for source in ports.sources if not source.has_phases]:
        raise InputError(f"{real[0]} has no phases. Export each port's complex far field.")
    return ports, _one_frequency(ports.sources)


def _checked(path: Paths, given: dict[str, Any], *, as_ports: bool) -> Any:
    """`_read`, with a word on each setting that is unknown or has no effect."""
    if unknown := sorted(given.keys() - NAMES):
        raise InputError(
            f"patterns.{unknown[0]} is not a setting. Choose from: {', '.join(NAMES)}."
        )
    settings = Settings(**given)
    settings.as_ports = as_ports
    with torch.device("cpu"):
        pattern = _read(path, settings)
    if unused := settings.unused():
        names = ", ".join(f"patterns.{name}" for name in unused)
        fault = f"{names} would have no effect on {path}. Leave that out."
        # Programs written for 0.1.0 may count on its settings being passed over.
        if {"components", "phase_reference"} & set(unused):
            raise InputError(fault)
        warn(fault)
    return pattern


def _read(path: Paths, settings: Settings) -> LoadedPattern | ElementPatterns:
    files, listed = find_files(path, settings)
    whole_folder = len(files) > 1 and files[0].parent == Path(str(path)).expanduser()
    hint = "\nTo leave a file out, give patterns.path as a glob." * whole_folder
    grids = read_grids(files, listed, settings, hint)
    for grid in grids:
        _check_level(grid, settings)
    frame = NATIVE
    if open_grids := [_sampled(grid, [grid.gains]) for grid in grids if grid.frame is None]:
        with naming(path):
            frame = find_frame(list(open_grids), settings)
    groups = [list(alike) for _, alike in groupby(grids, id if settings.embedded else _layout)]
    turned = [_Turned(group, group[0].frame or frame) for group in groups]
    sources = _normalise(turned, groups, settings)
    parts = [part.slanted(settings.slant_deg) if settings.slant_deg else part for part in turned]
    if not settings.embedded:
        centres = origins.model_origins([group[0] for group in groups], frame, settings)
        parts = [
            part if centre is None else Recentred(part, centre)
            for part, centre in zip(parts, centres, strict=True)
        ]
        pattern = LoadedPattern(parts, [source for group in sources for source in group])
        pattern.grid, pattern.frequencies_hz = turned[0].grid, settings.held_frequencies_hz or ()
        shifts = [
            centre.expand(len(part), -1)
            for part, centre in zip(parts, centres, strict=True)
            if centre is not None
        ]
        pattern.origins = -torch.cat(shifts) if len(shifts) == len(parts) else None
        return pattern
    frequency_hz = _one_frequency([source for group in sources for source in group])
    is_array = all(grid.origin is not None and grid.origin.is_element for grid in grids)
    if len(parts) != len(files) and not is_array:
        raise InputError(
            f"{path}: patterns.embedded=true takes one file an element, but {len(files)} files "
            f"give {len(parts)} patterns. Choose with patterns.columns, or split the files."
        )
    positions_m = origins.element_positions_m(grids, frame)
    return ElementPatterns(
        [LoadedPattern([part], group) for part, group in zip(parts, sources, strict=True)],
        positions_m,
        phase_reference=origins.element_phase_reference(grids, positions_m is not None, settings),
        wavelength_m=frequency_hz and speed_of_light / frequency_hz,
    )


def _layout(grid: Grid) -> tuple[object, ...]:
    """Equal for grids that can share a table."""
    kind = None if grid.vectors is None else grid.vectors.shape[3]
    angles = grid.theta_deg.tobytes(), grid.phi_deg.tobytes()
    origin = grid.origin and (grid.origin.position_m.tobytes(), grid.origin.axes.tobytes())
    return angles, grid.frame, kind, grid.polarization, origin


def _sampled(grid: Grid, tables: list[np.ndarray]) -> SampledPattern:
    theta, phi = (torch.from_numpy(np.deg2rad(a)) for a in (grid.theta_deg, grid.phi_deg))
    return SampledPattern(
        theta, phi, torch.cat([torch.from_numpy(t).flatten(2) for t in tables], 2)
    )


def _check_level(grid: Grid, settings: Settings) -> None:
    peaks = np.maximum(grid.gains.max((0, 1)), -grid.gains.min((0, 1)))
    sound = (peaks > 1e-20) & (peaks < 1e20)
    if grid.vectors is not None:
        sound &= np.isfinite(grid.vectors).all((0, 1, 3, 4))
    if not sound.all():
        raise InputError(
            f"{grid.names[sound.argmin()]}: the gain is zero in every direction, "
            "or out of range. Leave it out with patterns.columns, or check patterns.scale."
        )
    if settings.efficiency == "keep" and not grid.is_gain:
        raise InputError(
            f"{grid.names[0]}: it holds a directivity, a relative level or a field in volts, which "
            "says nothing of losses. Export the gain, or set patterns.efficiency=normalize; for "
            "fields in volts, give the power fed in as patterns.input_power_w."
        )


def _normalise(
    parts: list[_Turned], groups: list[list[Grid]], settings: Settings
) -> list[list[Source]]:
    """Make each state lossless in place, or only the most efficient element or port."""
    together = settings.embedded or settings.as_ports
    shares = [sphere.mean_square(part.gains, _rings(part.gains.theta)) for part in parts]
    efficiencies = torch.cat(shares)
    names = [name for group in groups for grid in group for name in grid.names]
    if efficiencies.min() == 0:
        name = names[efficiencies.argmin()]
        raise InputError(f"{name} radiates in too few directions. Check patterns.scale.")
    if settings.efficiency != "keep":
        for part, share in zip(parts, shares, strict=True):
            part.gains.gains *= (efficiencies.max() if together else share).rsqrt().float()
        _check_stated_peaks(parts, groups)
    elif efficiencies.max() > 1.1:
        warn(
            f"{names[efficiencies.argmax()]} has an efficiency of {efficiencies.max():.0%}, which "
            "no passive antenna has. Check patterns.scale, or set patterns.efficiency=normalize."
        )
    listed = iter(efficiencies.tolist())
    return [
        [
            Source(
                name,
                grid.note,
                efficiency if grid.is_gain else None,
                grid.frequency_hz,
                grid.vectors is not None,
                grid.origin.port if grid.origin else "",
            )
            for grid in group
            for name, efficiency in zip(grid.names, listed, strict=False)
        ]
        for group in groups
    ]


def _check_stated_peaks(parts: list[_Turned], groups: list[list[Grid]]) -> None:
    """Warn once if normalised patterns from cuts miss the gain that the cuts state."""
    for part, group in zip(parts, groups, strict=True):
        peaks_dbi = 20 * part.gains.gains.amax((0, 1)).log10()
        owners = [grid for grid in group for _ in grid.names]
        for grid, peak_dbi in zip(owners, peaks_dbi.tolist(), strict=True):
            stated_dbi = grid.stated_peak_dbi
            if stated_dbi is None or abs(peak_dbi - stated_dbi) <= _PEAK_TOLERANCE_DB:
                continue
            cure = (
                "Set patterns.efficiency=keep for the stated gain, or export"
                if grid.is_gain
                else "Export"
            )
            warn(
                f"{grid.names[0]} states a peak of {stated_dbi:.2f} dBi, but the lossless pattern "
                f"made from its cuts has {peak_dbi:.2f} dBi. The antenna has losses, or another "
                f"shape away from the cuts. {cure} the whole sphere."
            )
            return


def _rings(theta: Tensor) -> int:
    """Enough for a quadrature to see each row of a grid, which may cover only a narrow beam."""
    return min(max(len(theta), int(torch.pi / theta.diff().median()), 256), 1024) // 2 * 2


def _one_frequency(sources: list[Source]) -> float | None:
    stated = sorted({source.frequency_hz for source in sources if source.frequency_hz})
    if stated and stated[-1] > 1.001 * stated[0]:
        raise InputError(
            f"The files of patterns.path are for {listing(f'{hertz:.7g}' for hertz in stated)} Hz. "
            "Export all at one frequency."
        )
    return stated[0] if stated else None
