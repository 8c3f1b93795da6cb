"""The HDF5 files of openEMS's near-to-far-field transform, nf2ff. Time runs as exp(+jωt)."""

from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from trihybrid_torch.errors import InputError
from trihybrid_torch.files.arrays import open_variables
from trihybrid_torch.files.variables import Variables, require_finite
from trihybrid_torch.patterns.readers.forms import Samples, from_volts
from trihybrid_torch.patterns.readers.numbers import Table
from trihybrid_torch.patterns.readers.settings import Settings, at_frequency, check_size

_CURE = "Run CalcNF2FF again."
# The angles are radians in single precision, so that 180° is stored as 180.000005°.
_ANGLE_DECIMALS = 4


def is_nf2ff(path: Path) -> bool:
    """Whether `path` holds a far field of openEMS."""
    with open_variables(path) as variables:
        return any(name.startswith("nf2ff.E_theta.FD.") for name in variables)


def read_nf2ff(path: Path, settings: Settings) -> list[Samples]:
    """E_θ and E_φ in V/m on a sphere of the radius `Mesh/r`, for each frequency."""
    frequencies_hz = _frequencies_hz(path)
    index = int(at_frequency(frequencies_hz, settings).argmax())
    with open_variables(path) as variables:
        theta, phi, radii_m = (_load(variables, f"Mesh.{x}").ravel() for x in ("theta", "phi", "r"))
        shape = len(theta), len(phi)
        check_size(7 * shape[0] * shape[1])
        parts = [_component(variables, f"nf2ff.E_{x}.FD.f{index}", shape) for x in ("theta", "phi")]
    frequency_hz, radius_m = float(frequencies_hz[index]), float(radii_m[0])
    # The field holds the spherical wave exp(−j k r) / r, which a pattern leaves out.
    wave = np.exp(-2j * np.pi * frequency_hz * radius_m / speed_of_light) / radius_m
    volts = np.stack(parts, axis=-1).reshape(-1, 2).astype(complex) / wave
    angles = np.stack(np.meshgrid(theta, phi, indexing="ij"), axis=-1).reshape(-1, 2)
    angles_deg = np.rad2deg(angles.astype(float)).round(_ANGLE_DECIMALS)
    table = Table(np.hstack([angles_deg, volts.view(float)]), np.arange(1, len(volts) + 1))
    return [from_volts(table, settings.input_power_w, frequency_hz)]


def _frequencies_hz(path: Path) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        frequencies_hz = np.ravel(file["nf2ff"].attrs.get("Frequency", [])).astype(float)
    if not len(frequencies_hz) or not (frequencies_hz > 0).all():
        raise InputError(f"its group nf2ff lacks the attribute Frequency. {_CURE}")
    return frequencies_hz


def _component(variables: Variables, name: str, shape: tuple[int, int]) -> np.ndarray:
    """One polarisation as [θ, φ]. Files that store the real part apart have [φ, θ]."""
    values = _load(variables, name)
    values = values.T if f"{name}_real" in variables else values
    if values.shape != shape:
        raise InputError(f"'{name}' does not fit its {shape[0]} θ and {shape[1]} φ. {_CURE}")
    return values


def _load(variables: Variables, name: str) -> np.ndarray:
    if name not in variables:
        raise InputError(f"it is a far field of openEMS, but lacks '{name}'. {_CURE}")
    values = variables[name]()
    require_finite(name, values)
    return values
