"""From samples in any order and any range of angles to a grid over the whole sphere."""

from dataclasses import replace

import numpy as np
import torch

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import gaps
from trihybrid_torch.patterns.readers.forms import Grid, Samples, from_ludwig3
from trihybrid_torch.patterns.readers.settings import Settings, check_size
from trihybrid_torch.patterns.sphere import tangent_vectors


def to_grid(samples: Samples, settings: Settings) -> Grid:
    """The `samples` of a file on a grid over the sphere, after checking them."""
    angles_deg = np.column_stack([samples.theta_deg, samples.phi_deg])
    check_samples(angles_deg, samples.gains, samples.lines)
    one_half = 0 <= samples.theta_deg.min() < samples.theta_deg.max() <= 180
    if one_half and np.ptp(samples.phi_deg) == 0 and not settings.missing:
        raise InputError(
            f"it has only φ = {samples.phi_deg[0]:g}°. For a cut, set patterns.cuts=symmetric or "
            "vertical; otherwise the file is cut short."
        )
    if settings.magnitude:
        samples = replace(samples, fields=None)
    samples, note = _whole_cuts(samples)
    theta_deg, phi_deg = samples.theta_deg, samples.phi_deg * (-1 if settings.clockwise else 1)
    values = _channels(samples, phi_deg, mirrored=bool(settings.clockwise))
    tolerance_deg = min(tolerance(theta_deg), tolerance(phi_deg))
    # A θ below 0 or above 180° reaches over the pole, to the opposite azimuth.
    theta_deg = (theta_deg + tolerance_deg) % 360 - tolerance_deg
    beyond = theta_deg > 180 + tolerance_deg
    thetas, row = cluster(np.where(beyond, 360 - theta_deg, theta_deg).clip(0, 180), tolerance_deg)
    phis, column = cluster(phi_deg + 180 * beyond, tolerance_deg)
    values = _arrange(thetas, phis, row * len(phis) + column, values, tolerance_deg)
    gaps.fill_holes(thetas, phis, values, settings)
    whole_thetas, values = gaps.close_poles(thetas, values, settings)
    steps = np.diff(phis, append=phis[0] + 360)
    even, whole_phis = np.ptp(steps) < 0.1, phis
    if len(phis) in (2, 4) if even else len(phis) <= 8 and 29 < steps.min() <= steps.max() < 91:
        note = f"{len(phis)} half cuts about the boresight{note}, interpolated between them"
        _check_cuts_face_z(settings)
    else:
        note = f"a grid of {len(thetas)} θ by {len(phis)} φ{note}"
        whole_phis, values = gaps.close_azimuths(phis, values.swapaxes(0, 1), settings)
        values = values.swapaxes(0, 1)
    if len(whole_thetas) > len(thetas) or len(whole_phis) > len(phis):
        note += f", with missing={settings.missing}"
    states = len(samples.names)
    whole = Grid(
        whole_thetas, whole_phis, values[..., :states], samples.names, samples.is_gain, note
    )
    if samples.fields is not None:
        whole.vectors = values[..., states:].reshape(*whole.gains.shape, -1, 2)
        whole.note += ", with phases"
    if samples.faces_x and not settings.boresight:
        whole.frame = "+x", settings.up or "+z"
    return replace(whole, frequency_hz=samples.frequency_hz, origin=samples.origin)


def _channels(samples: Samples, phi_deg: np.ndarray, *, mirrored: bool) -> np.ndarray:
    """The gains, then the real and imaginary parts of the fields, as columns.

    Fields become Cartesian, since θ̂ and φ̂ jump at the poles and flip where θ is negative.
    """
    if (fields := samples.fields) is None:
        return samples.gains
    check_size(7 * samples.gains.size)
    if not (largest := np.nanmax(np.abs(fields), axis=(0, 2), keepdims=True)).all():
        raise InputError("its field is zero in every direction. Export it again.")
    fields = (fields / largest).astype(np.complex64)
    if fields.shape[2] == 2:
        angles = (torch.from_numpy(np.deg2rad(a)) for a in (samples.theta_deg, phi_deg))
        fields[..., 1] *= -1 if mirrored else 1
        fields = fields @ tangent_vectors(*angles).float().numpy()
    return np.hstack([samples.gains, fields.reshape(len(fields), -1).view(np.float32)])


def _whole_cuts(samples: Samples) -> tuple[Samples, str]:
    """A few half cuts from φ = 0 to 90° stand for a beam with two planes of symmetry."""
    phis = np.unique(samples.phi_deg.round(3))
    halves = samples.theta_deg.min() == 0 and samples.theta_deg.max() <= 180
    if not (halves and phis[0] == 0 and phis[-1] == 90 and len(phis) <= 4):
        return samples, ""
    phi_deg = np.tile(samples.phi_deg, 4)
    images = np.concatenate([samples.phi_deg * s + turn for s in (1, -1) for turn in (0, 180)])
    rows = np.tile(np.arange(len(samples.lines)), 4)
    fields = None if samples.fields is None else samples.fields[rows]
    if fields is not None and fields.shape[2] == 2:  # The images have the same Ludwig components.
        fields = from_ludwig3(fields, images - phi_deg)
    theta_deg, gains, lines = samples.theta_deg[rows], samples.gains[rows], samples.lines[rows]
    mirrored = replace(samples, theta_deg=theta_deg, phi_deg=images, gains=gains, lines=lines)
    return replace(mirrored, fields=fields), ", mirrored from one quadrant"


def check_samples(angles_deg: np.ndarray, gains: np.ndarray, lines: np.ndarray) -> None:
    """Refuse wild numbers, and a direction [P, angles] that comes twice with different gains."""
    wild = ~((np.abs(angles_deg) <= 720).all(1) & ~(np.abs(gains) > 1e16).any(1))
    if wild.any():
        raise InputError(
            f"line {lines[wild.argmax()]} has an angle beyond ±720° or an absurd gain. "
            "Mend that line, or check patterns.angles."
        )
    order = np.lexsort(angles_deg.T)
    repeats = np.flatnonzero((np.diff(angles_deg[order], axis=0) == 0).all(1))
    first, second = order[repeats], order[repeats + 1]
    if (differ := (np.abs(gains[first] - gains[second]) > 0).any(1)).any():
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


def average(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The mean of the rows that share each index, as those of a repeated seam do; NaN if none."""
    rows, at = torch.from_numpy(values).float(), torch.from_numpy(index)
    sums = rows.new_zeros(size, rows.shape[1])
    if not (absent := rows.isnan()).any():
        return sums.index_add_(0, at, rows).div_(at.bincount(minlength=size)[:, None]).numpy()
    counts = sums.index_add(0, at, (~absent).float())
    return sums.index_add_(0, at, rows.nan_to_num()).div_(counts).numpy()


def _arrange(
    thetas: np.ndarray, phis: np.ndarray, cell: np.ndarray, values: np.ndarray, tolerance_deg: float
) -> np.ndarray:
    """The samples as [A, B, C]. A pole needs only one, since all its azimuths are one direction."""
    shape = len(thetas), len(phis)
    if shape[0] * shape[1] > 4 * len(cell) + 1000:
        raise InputError(
            f"its {len(cell)} directions have {shape[0]} values of θ and {shape[1]} of φ, so they "
            "do not form a grid. Check patterns.angles, or resample the pattern on a θ–φ grid."
        )
    grid = average(cell, values, shape[0] * shape[1]).reshape(*shape, -1)
    for pole in np.flatnonzero(np.abs(thetas - 90) >= 90 - tolerance_deg):
        absent = np.isnan(grid[pole])
        grid[pole] = np.where(absent, np.nansum(grid[pole], 0) / (~absent).sum(0), grid[pole])
    return grid


def _check_cuts_face_z(settings: Settings) -> None:
    if settings.boresight not in ("+z", "-z"):
        raise InputError(
            "it holds only cuts through the z axis. If the antenna faces that way, set "
            "patterns.boresight=+z or -z. Otherwise set patterns.cuts=vertical for a single cut, "
            "or export the whole sphere."
        )
