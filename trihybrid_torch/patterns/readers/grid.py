"""From samples in any order and any range of angles to a grid over the whole sphere."""

from dataclasses import dataclass

import numpy as np
import torch

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.settings import Settings

# How far beyond the last sample a missing part takes its own value.
_EDGE_DEG = 1e-3


@dataclass
class Samples:
    """Field magnitudes [P, S] in P directions of the file's frame, each from one of its lines.

    `is_gain` says whether their level includes the antenna's losses. `boresight` is the axis that
    the antenna faces, if the file says.
    """

    theta_deg: np.ndarray
    phi_deg: np.ndarray
    fields: np.ndarray
    lines: np.ndarray
    names: list[str]
    is_gain: bool
    boresight: str | None = None


@dataclass
class Grid:
    """Fields [A, B, S] over the whole sphere, and a note of how they were made.

    `frame` holds the axes of the grid that face forward and up, where those are known.
    """

    theta_deg: np.ndarray
    phi_deg: np.ndarray
    fields: np.ndarray
    names: list[str]
    is_gain: bool
    note: str
    frame: tuple[str, str] | None = None


def to_grid(samples: Samples, settings: Settings) -> Grid:
    theta_deg, phi_deg = samples.theta_deg, samples.phi_deg * (-1 if settings.clockwise else 1)
    check_samples(np.column_stack([theta_deg, phi_deg]), samples.fields, samples.lines)
    tolerance_deg = min(tolerance(theta_deg), tolerance(phi_deg))
    # A θ below 0 or above 180° reaches over the pole, to the opposite azimuth.
    theta_deg = (theta_deg + tolerance_deg) % 360 - tolerance_deg
    beyond = theta_deg > 180 + tolerance_deg
    thetas, row = cluster(np.where(beyond, 360 - theta_deg, theta_deg).clip(0, 180), tolerance_deg)
    phis, column = cluster(phi_deg + 180 * beyond, tolerance_deg)
    fields = _arrange(thetas, phis, row * len(phis) + column, samples.fields, tolerance_deg)
    note = f"a grid of {len(thetas)} θ by {len(phis)} φ"
    if len(phis) in (2, 4) and np.allclose(np.diff(phis), 360 / len(phis), atol=0.1):
        _check_cuts_face_z(settings)
        note = f"{len(phis)} half cuts about the boresight, interpolated linearly between them"
    whole_thetas, fields = _close_poles(thetas, fields, settings)
    whole_phis, fields = close_circle(phis, fields.swapaxes(0, 1), settings, "φ")
    if len(whole_thetas) > len(thetas) or len(whole_phis) > len(phis):
        note += f", with missing={settings.missing}"
    frame = (samples.boresight, "+z") if samples.boresight and not settings.boresight else None
    fields = fields.swapaxes(0, 1)
    return Grid(whole_thetas, whole_phis, fields, samples.names, samples.is_gain, note, frame)


def check_samples(angles_deg: np.ndarray, fields: np.ndarray, lines: np.ndarray) -> None:
    """Refuse wild numbers, and a direction [P, angles] that comes twice with different gains."""
    wild = ~((np.abs(angles_deg) <= 720).all(1) & (np.abs(fields).max(1) < 1e16))
    if wild.any():
        raise InputError(
            f"line {lines[wild.argmax()]} has an angle beyond ±720° or an absurd gain. "
            "Mend that line, or check patterns.angles."
        )
    order = np.lexsort(angles_deg.T)
    repeats = np.flatnonzero((np.diff(angles_deg[order], axis=0) == 0).all(1))
    first, second = order[repeats], order[repeats + 1]
    if (differ := (fields[first] != fields[second]).any(1)).any():
        raise InputError(
            f"lines {lines[first[differ][0]]} and {lines[second[differ][0]]} give different gains "
            "in the same direction. If the file holds a sweep, head that column 'Freq [GHz]' or "
            "'state'; otherwise check patterns.angles."
        )


def tolerance(angles_deg: np.ndarray) -> float:
    """How far apart two spellings of one angle may be: radians often come with few digits."""
    steps = np.diff(np.unique(angles_deg))
    return float(np.clip(np.median(steps) / 4, 1e-6, 0.06)) if len(steps) else 0.06


def cluster(angles_deg: np.ndarray, tolerance_deg: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct angles on the circle, rising from about 0, and each entry's index among them."""
    values, index = np.unique(
        (angles_deg + tolerance_deg) % 360 - tolerance_deg, return_inverse=True
    )
    new = np.diff(values, prepend=-np.inf) > tolerance_deg
    return values[new].round(9), (np.cumsum(new) - 1)[index]


def average(index: np.ndarray, fields: np.ndarray, size: int) -> np.ndarray:
    """The mean of the rows of `fields` that share each index, as those of a repeated seam do."""
    rows = torch.from_numpy(fields).float()
    sums = rows.new_zeros(size, rows.shape[1]).index_add_(0, torch.from_numpy(index), rows).numpy()
    sums /= np.bincount(index, minlength=size).clip(1)[:, None].astype(np.float32)
    return sums


def close_circle(
    angles_deg: np.ndarray, fields: np.ndarray, settings: Settings, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the gaps in angles [B] that should go round a circle, with fields [B, ...]."""
    steps = np.diff(angles_deg, append=angles_deg[0] + 360)
    neighbours = np.maximum(np.roll(steps, 1), np.roll(steps, -1))
    gaps = (steps > 1.6 * neighbours) | (steps > 181)
    return _fill_gaps(angles_deg, fields, np.where(gaps, steps, 0), settings, name)


def _close_poles(
    thetas: np.ndarray, fields: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the gaps in θ. A grid may stop one step short of a pole."""
    if len(thetas) < 2:
        raise InputError(
            f"it has only θ = {thetas[0]:g}°. For a cut, set patterns.cuts; "
            "otherwise the file is cut short."
        )
    thetas, steps = thetas.clip(0, 180), np.diff(thetas)
    neighbours = np.pad(steps, 1, mode="reflect")
    gaps = steps > 1.6 * np.maximum(neighbours[:-2], neighbours[2:])
    thetas, fields = _fill_gaps(thetas, fields, np.where(gaps, steps, 0), settings, "θ")
    if thetas[0] > max(1.01 * min(steps[0], 45), _EDGE_DEG):
        edge = _filling(fields[:1], settings, "θ", 0, thetas[0])
        thetas, fields = np.append(thetas[0] - _EDGE_DEG, thetas), np.concatenate([edge, fields])
    if 180 - thetas[-1] > max(1.01 * min(steps[-1], 45), _EDGE_DEG):
        edge = _filling(fields[-1:], settings, "θ", thetas[-1], 180)
        thetas, fields = np.append(thetas, thetas[-1] + _EDGE_DEG), np.concatenate([fields, edge])
    return thetas, fields


def _fill_gaps(
    angles_deg: np.ndarray, fields: np.ndarray, gaps_deg: np.ndarray, settings: Settings, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Put two samples just inside each gap. `gaps_deg` is the gap after each angle, or 0."""
    for gap in np.flatnonzero(gaps_deg)[::-1]:
        start, end = angles_deg[gap], angles_deg[gap] + gaps_deg[gap]
        edges = _filling(fields[[gap, (gap + 1) % len(fields)]], settings, name, start, end)
        inset = min(_EDGE_DEG, gaps_deg[gap] / 4)
        angles_deg = np.insert(angles_deg, gap + 1, [start + inset, end - inset])
        fields = np.insert(fields, gap + 1, edges, axis=0)
    return angles_deg, fields


def _filling(
    edges: np.ndarray, settings: Settings, name: str, start_deg: float, end_deg: float
) -> np.ndarray:
    if settings.missing is None:
        raise InputError(
            f"it has no gains for {name} between {start_deg:g}° and {end_deg:g}°. Unless the file "
            "is cut short, set patterns.missing=zero (no radiation there, as behind a ground "
            "plane) or hold (continue from the edges)."
            + (" Or pick other cuts with patterns.columns." if settings.cuts else "")
        )
    return edges * (settings.missing == "hold")


def _arrange(
    thetas: np.ndarray, phis: np.ndarray, cell: np.ndarray, fields: np.ndarray, tolerance_deg: float
) -> np.ndarray:
    """The samples as [A, B, S]. A pole needs only one, since all its azimuths are one direction."""
    shape = len(thetas), len(phis)
    if shape[0] * shape[1] > 4 * len(cell) + 1000:
        raise InputError(
            f"its {len(cell)} directions have {shape[0]} values of θ and {shape[1]} of φ, so they "
            "do not form a grid. Check patterns.angles, or resample the pattern on a θ–φ grid."
        )
    given = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape) > 0
    grid = average(cell, fields, given.size).reshape(*shape, -1)
    for pole in np.flatnonzero(np.abs(thetas - 90) >= 90 - tolerance_deg):
        grid[pole, ~given[pole]] = grid[pole, given[pole]].mean(0)
        given[pole] = True
    if not given.all():
        row, column = np.argwhere(~given)[0]
        raise InputError(
            f"{(~given).sum()} of its {given.size} directions are missing, the first at θ = "
            f"{thetas[row]:g}°, φ = {phis[column]:g}°. The file is cut short or has lost lines: "
            "export it again."
        )
    return grid


def _check_cuts_face_z(settings: Settings) -> None:
    if settings.boresight not in ("+z", "-z"):
        raise InputError(
            "it holds only cuts through the z axis. If the antenna faces that way, set "
            "patterns.boresight=+z or -z; otherwise export the whole sphere, or a table of cuts "
            "for patterns.cuts."
        )
