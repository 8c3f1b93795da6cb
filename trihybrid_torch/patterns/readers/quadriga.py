"""QuaDRiGa's array antennas (.qdant). Its θ̂ and φ̂ are ours, and its antennas face +x."""

import re
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np
import torch
from scipy.constants import speed_of_light

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.forms import Origin, Samples, one_field
from trihybrid_torch.patterns.readers.numbers import to_number
from trihybrid_torch.patterns.readers.settings import (
    MAX_STATES,
    Settings,
    at_frequency,
    check_size,
    states_among,
    warn,
)
from trihybrid_torch.patterns.sphere import unit_vectors

MARK = re.compile(r"<(\w+:)?qdant\b")
_CURE = "Write it again from QuaDRiGa."
# Without a frequency, positions are in wavelengths.
_DEFAULT_FREQUENCY_HZ = speed_of_light
# The most that an element's phase may turn between samples, in radians, for a sum to be resolved.
_MOST_PHASE_STEP = 1.0


def read_qdant(lines: list[str], settings: Settings) -> list[Samples]:
    """One `Samples` for each port of the chosen arrays. The ports of most files are elements."""
    arrays = text.read_xml(lines).findall("{*}arrayant")
    if not arrays:
        raise InputError(f"it has no <arrayant>. {_CURE}")
    wanted = at_frequency([_frequency_hz(array) for array in arrays], settings)
    arrays = [array for array, is_wanted in zip(arrays, wanted, strict=True) if is_wanted]
    names = [array.findtext("{*}name", "").strip()[:100] for array in arrays]
    found = []
    for index in states_among(names, settings, "antennas"):
        ports = _ports(arrays[index])
        if len(ports) > 1 and settings.embedded is None:
            raise InputError(
                f"it has {len(ports)} ports. Set patterns.embedded=true if they are the elements "
                "of an array, or false if they are the states of one antenna."
            )
        for number, port in enumerate(ports, start=1):
            name = f"{names[index]} port {number}".strip() if len(ports) > 1 else names[index]
            found.append(replace(port, names=[name]))
    return found


def _ports(array: Element) -> list[Samples]:
    """Each port's field, with its phase referred to the centre of the elements that it feeds."""
    count = _one_number(array, "NoElements", 1)
    if not 1 <= count <= MAX_STATES or count % 1:
        raise InputError(f"its <NoElements> is {count:g}, and must be from 1 to {MAX_STATES}.")
    elements, frequency_hz = int(count), _frequency_hz(array)
    elevation_deg, azimuth_deg = (_grid(array, f"{x}Grid") for x in ("Elevation", "Azimuth"))
    coupling = _coupling(array, elements)
    check_size(7 * len(elevation_deg) * len(azimuth_deg) * max(coupling.shape))
    mesh = np.meshgrid(90 - elevation_deg, azimuth_deg, indexing="ij")
    theta_deg, phi_deg = (angles.ravel() for angles in mesh)
    directions = unit_vectors(*torch.from_numpy(np.deg2rad([theta_deg, phi_deg]))).numpy()
    fields = [_field(array, element, elements, len(theta_deg)) for element in range(elements)]
    positions_m = _numbers(array, "ElementPosition", 3 * elements)
    positions_m = np.zeros((elements, 3)) if positions_m is None else positions_m.reshape(-1, 3)
    wavenumber = 2 * np.pi * frequency_hz / speed_of_light
    step_deg = max(np.abs(np.diff(x)).max(initial=0) for x in (elevation_deg, azimuth_deg))
    rows, ports = np.arange(1, len(theta_deg) + 1), []
    for weights in coupling:
        fed = np.flatnonzero(weights)
        centre_m = np.average(positions_m[fed], axis=0, weights=np.abs(weights[fed]) ** 2)
        offsets = wavenumber * (positions_m - centre_m)
        if np.linalg.norm(offsets[fed], axis=1).max() * np.deg2rad(step_deg) > _MOST_PHASE_STEP:
            warn(
                f"its steps of {step_deg:g}° are too coarse for the beams that its coupling "
                "forms. Write it on a finer grid."
            )
        shares = [weights[n] * np.exp(1j * directions @ offsets[n]) for n in fed]
        field = np.sum([fields[n] * x[:, None] for n, x in zip(fed, shares, strict=True)], axis=0)
        port = one_field(theta_deg, phi_deg, field, rows, is_gain=True, frequency_hz=frequency_hz)
        ports.append(replace(port, faces_x=True, origin=Origin(centre_m, is_element=True)))
    return ports


def _coupling(array: Element, elements: int) -> np.ndarray:
    """The weights with which each port feeds the elements, [ports, elements]."""
    if (levels := _numbers(array, "CouplingAbs")) is None:
        return np.eye(elements)
    if not len(levels) or len(levels) % elements or not levels.reshape(-1, elements).any(1).all():
        raise InputError(f"its <CouplingAbs> does not feed {elements} element(s). {_CURE}")
    phases_deg = _numbers(array, "CouplingPhase", len(levels))
    weights = levels if phases_deg is None else levels * np.exp(1j * np.deg2rad(phases_deg))
    return weights.reshape(-1, elements)


def _field(array: Element, element: int, elements: int, directions: int) -> np.ndarray:
    """(E_θ, E_φ) as [directions, 2]. A component or a phase that is left out is zero."""
    which = f"[@el='{element + 1}']" if elements > 1 else ""
    field = np.zeros((directions, 2), dtype=complex)
    for column, name in enumerate(("Etheta", "Ephi")):
        if (level_db := _numbers(array, f"{name}Mag{which}", directions)) is not None:
            field[:, column] = 10 ** (level_db / 20)
        if (phase_deg := _numbers(array, f"{name}Phase{which}", directions)) is not None:
            field[:, column] *= np.exp(1j * np.deg2rad(phase_deg))
    return field


def _frequency_hz(array: Element) -> float:
    return _one_number(array, "CenterFrequency", _DEFAULT_FREQUENCY_HZ)


def _grid(array: Element, tag: str) -> np.ndarray:
    angles_deg = _numbers(array, tag)
    if angles_deg is None or not len(angles_deg):
        raise InputError(f"it has no <{tag}>. {_CURE}")
    return angles_deg


def _one_number(array: Element, tag: str, default: float) -> float:
    values = _numbers(array, tag, 1)
    return default if values is None else float(values[0])


def _numbers(array: Element, tag: str, count: int | None = None) -> np.ndarray | None:
    """The numbers in a child, between spaces or commas, or None if there is no such child."""
    if (content := array.findtext(f"{{*}}{tag}")) is None:
        return None
    words = content.replace(",", " ").split()
    values = np.array([to_number(word) for word in words], dtype=float)
    # In decibels, −inf is a null.
    sound = values < np.inf if "Mag" in tag else np.isfinite(values)
    if not sound.all():
        raise InputError(f"its <{tag}> has {words[sound.argmin()][:40]!r} for a number. {_CURE}")
    if count is not None and len(values) != count:
        raise InputError(f"its <{tag}> has {len(values)} numbers, and needs {count}. {_CURE}")
    return values
