"""The stored form of `Rays`, which docs/channel-files.md describes."""

from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.channels.rays import ANGLES, COMPLEX_FIELDS, GEOMETRY_FIELDS, PATH_FIELDS, Rays
from trihybrid_torch.channels.settings import carrier_hz
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.errors import InputError
from trihybrid_torch.files.arrays import open_variables
from trihybrid_torch.files.variables import NotNumbersError, Variables, require_finite
from trihybrid_torch.storage import atomic_path

FORMAT_VERSION = 2
# A file of several stations has each one's variables under "station_0.", "station_1." and so on.
STATIONS_FORMAT_VERSION, STATIONS_KEY = 3, "station_0.gain"
PATH_KEYS = ("gain", "delay", *ANGLES)
_OPTIONAL = (*GEOMETRY_FIELDS, "polarization")

# Angles rounded to float32 may pass their range by this much.
_ANGLE_SLACK = 1e-5


def save_rays(rays: Rays | StationRays, path: str | Path) -> None:
    """Write `rays` to the .npz file `path`, atomically and in their own precision."""
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"{path}: rays are saved as .npz, so end the name with that.")
    arrays = _station_arrays(rays) if isinstance(rays, StationRays) else _arrays(rays)
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _station_arrays(rays: StationRays) -> dict[str, Any]:
    arrays: dict[str, Any] = {"format_version": STATIONS_FORMAT_VERSION}
    for index, own in enumerate(rays.stations):
        arrays |= {f"station_{index}.{key}": value for key, value in _arrays(own).items()}
    for name in "positions_m", "azimuths":
        if (value := getattr(rays, name)) is not None:
            arrays[f"station_{name}"] = value.numpy(force=True)
    return arrays


def _arrays(rays: Rays) -> dict[str, Any]:
    names = zip((*PATH_KEYS, *_OPTIONAL), (*PATH_FIELDS, *_OPTIONAL), strict=True)
    arrays = {
        key: value.numpy(force=True)
        for key, name in names
        if (value := getattr(rays, name)) is not None
    }
    if rays.unit_gain:
        arrays["unit_gain"] = np.array(1)
    return {"format_version": FORMAT_VERSION, "frequency": rays.frequency_hz, **arrays}


def load_rays(path: str | Path) -> Rays:
    """Read rays in double precision from `path`, an .npz, .mat or .pt file.

    Example:
        >>> from trihybrid_torch.channels import random_rays
        >>> save_rays(random_rays(users=5), "rays.npz")
        >>> load_rays("rays.npz").shape
        torch.Size([5])
    """
    with open_variables(path) as variables:
        if STATIONS_KEY in variables:
            raise InputError("it holds several stations: use channel=file, or read_channel.")
        return rays_from_variables(variables)


def station_rays_from_variables(variables: Variables) -> StationRays:
    """Check the variables of a file of several stations, and make `StationRays` of them."""
    shared = ("format_version", "station_positions_m", "station_azimuths")
    arrays = {key: variables[key]() for key in shared if key in variables}
    if "format_version" in arrays and _scalar(arrays, "format_version") > STATIONS_FORMAT_VERSION:
        raise InputError("its format_version is newer than this release: upgrade trihybrid-torch.")
    stations: list[Rays] = []
    while f"{(scope := f'station_{len(stations)}.')}gain" in variables:
        own = {key.removeprefix(scope): x for key, x in variables.items() if key.startswith(scope)}
        stations.append(rays_from_variables(own))
    positions_m, azimuths = (_tensor(arrays, x) if x in arrays else None for x in shared[1:])
    return StationRays(
        tuple(stations), positions_m, None if azimuths is None else azimuths.flatten()
    )


def munich_rays() -> Rays:
    """The paper's cell, traced per antenna: a 10 × 10 array and three 2 × 2 users at 30 GHz."""
    with resources.as_file(resources.files(__package__) / "data" / "munich.npz") as path:
        return load_rays(path)


def rays_from_variables(variables: Variables) -> Rays:
    """Check the variables of a rays file, and make `Rays` of them."""
    known = ("format_version", "frequency", "paths", "unit_gain", *PATH_KEYS, *_OPTIONAL)
    arrays = {key: variables[key]() for key in known if key in variables}
    if cells := [key for key, values in arrays.items() if values.dtype == object]:
        raise NotNumbersError(cells[0], "a cell")
    if "format_version" in arrays and _scalar(arrays, "format_version") not in (1, 2):
        raise InputError(
            f"format_version is {_scalar(arrays, 'format_version'):g}, but this release reads "
            f"up to {FORMAT_VERSION}: upgrade trihybrid-torch."
        )
    if missing := [key for key in (*PATH_KEYS, "frequency") if key not in arrays]:
        raise InputError(
            f"rays need {', '.join(missing)}, but it holds {', '.join(variables) or 'nothing'}. "
            "See docs/channel-files.md for the format."
        )
    gain, delay_s, theta_t, phi_t, theta_r, phi_r = _path_tensors(arrays)
    frequency_hz = carrier_hz("'frequency'", _scalar(arrays, "frequency"))
    optional = {key: _tensor(arrays, key) for key in GEOMETRY_FIELDS if key in arrays}
    if "polarization" in arrays:
        optional["polarization"] = _matrices(arrays, delay_s.shape[:-2])
    if (unit_gain := _scalar(arrays, "unit_gain") if "unit_gain" in arrays else 0) not in (0, 1):
        raise InputError(f"'unit_gain' is {unit_gain:g}: give 0 or 1.")
    angles = theta_t, phi_t, theta_r, phi_r
    return Rays(gain, delay_s, *angles, frequency_hz, **optional, unit_gain=bool(unit_gain))


def _matrices(arrays: Mapping[str, np.ndarray], leading: tuple[int, ...]) -> Tensor:
    """`polarization` with both antenna axes, and with zeros in unused paths."""
    given = arrays["polarization"]
    values = given[..., None, None, :, :] if given.shape[:-2] == leading else given
    if values.shape[:-4] != leading:
        raise InputError(
            f"'polarization' is {list(given.shape)}: give {[*leading, 2, 2]}, or that with the "
            "two antenna axes before the matrix."
        )
    used = _used_paths(arrays, leading).reshape(*leading, 1, 1, 1, 1)
    return _tensor({"polarization": np.where(used, values, 0)}, "polarization")


def _path_tensors(arrays: Mapping[str, np.ndarray]) -> list[Tensor]:
    """The six path arrays, each with both antenna axes, and with zeros in unused paths."""
    delay = arrays["delay"]
    if delay.ndim < 2 or 0 in delay.shape:
        raise InputError(
            f"'delay' is {list(delay.shape)}: give [users, paths] or "
            "[users, paths, user antennas, base-station antennas], with no empty axis."
        )
    leading = delay.shape if delay.ndim < 4 else delay.shape[:-2]
    used = _used_paths(arrays, leading)
    shaped = {}
    for key in PATH_KEYS:
        values = arrays[key][..., None, None] if arrays[key].shape == leading else arrays[key]
        if values.shape[:-2] != leading:
            raise InputError(
                f"'{key}' is {list(arrays[key].shape)}, but 'delay' is {list(delay.shape)}: "
                f"give {list(leading)}, or that with the two antenna axes."
            )
        shaped[key] = np.where(used[..., None, None], values, 0)
    tensors = {key: _tensor(shaped, key) for key in PATH_KEYS}
    _check_units(tensors)
    if delay.ndim < 4 and "tx_elements_m" not in arrays:
        raise InputError(
            "'delay' has no antenna axes, so the array's geometry is needed: add 'tx_elements_m'."
        )
    return list(tensors.values())


def _used_paths(arrays: Mapping[str, np.ndarray], leading: tuple[int, ...]) -> np.ndarray:
    """A mask [..., K, L] from the optional path counts, beyond which a file may hold anything."""
    if "paths" not in arrays:
        return np.ones(leading, bool)
    counts, index = _tensor(arrays, "paths").numpy(), np.arange(leading[-1] + 1)
    users = np.empty(leading[:-1], bool)
    if counts.squeeze().shape != users.squeeze().shape or not np.isin(counts, index).all():
        raise InputError(
            f"'paths' must be {list(users.shape)} whole numbers from 0 to {leading[-1]}: "
            "the number of paths of each user."
        )
    return index[:-1] < counts.reshape(*users.shape, 1)


def _check_units(tensors: Mapping[str, Tensor]) -> None:
    for key in ANGLES:
        low, high = (0, np.pi) if key.startswith("theta") else (-2 * np.pi, 2 * np.pi)
        least, most = tensors[key].aminmax()
        if least < low - _ANGLE_SLACK or most > high + _ANGLE_SLACK:
            raise InputError(
                f"'{key}' runs from {least:.4g} to {most:.4g}, outside {low:.4g} to {high:.4g}: "
                "give radians, with θ measured from the zenith."
            )
    if (longest := tensors["delay"].abs().max()) > 1:
        raise InputError(f"'delay' reaches {longest:.4g}: give seconds.")


def _tensor(arrays: Mapping[str, np.ndarray], key: str) -> Tensor:
    values = arrays[key]
    if key not in COMPLEX_FIELDS and np.iscomplexobj(values):
        raise InputError(f"'{key}' is complex: give real numbers.")
    require_finite(key, values)
    kind = complex if key in COMPLEX_FIELDS else float
    return torch.from_numpy(np.array(values, kind, order="C"))


def _scalar(arrays: Mapping[str, np.ndarray], key: str) -> float:
    if arrays[key].size != 1:
        raise InputError(f"'{key}' is {list(arrays[key].shape)}: give one number.")
    return _tensor(arrays, key).item()
