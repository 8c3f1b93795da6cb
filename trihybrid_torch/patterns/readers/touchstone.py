"""S-parameters from a Touchstone file."""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.settings import MAX_BYTES, warn
from trihybrid_torch.patterns.readers.touchstone_text import port_names, read_options, standard_text

# Between samples that differ by this much, a line misses an arc of the unit circle by about 1e-3.
MOST_STEP = 0.1
_SAME_FREQUENCY = 1e-4
# 1 for a port whose voltage the matrix gives, and −1 for one whose current it gives.
_PORT_SIGNS = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}


class Sweep(NamedTuple):
    """S [F, Q, Q] and the ports' reference impedances [F, Q], at F rising frequencies."""

    frequencies_hz: np.ndarray
    s: np.ndarray
    reference_ohm: np.ndarray

    def at(self, frequency_hz: float | None) -> tuple[np.ndarray, np.ndarray]:
        """S [Q, Q] and the reference impedances [Q]. None takes the only frequency."""
        shares = _shares(self, frequency_hz)
        s = np.tensordot(shares, self.s, 1)
        if (gain := np.linalg.norm(s, 2)) > 1.02:
            warn(
                f"it returns up to {gain**2:.3g} times the power fed in, as no passive "
                "antenna does."
            )
        return s, shares @ self.reference_ohm

    @property
    def span(self) -> str:
        """The band, in words."""
        low, high = self.frequencies_hz[[0, -1]]
        return f"{low:.7g} Hz" if low == high else f"{low:.7g} to {high:.7g} Hz"

    def covers(self, frequency_hz: float) -> bool:
        """Whether this frequency is within the band."""
        low, high = self.frequencies_hz[[0, -1]]
        return bool(low * (1 - _SAME_FREQUENCY) <= frequency_hz <= high * (1 + _SAME_FREQUENCY))

    def check_covers(self, subcarrier_hz: float) -> None:
        """Refuse a subcarrier outside the band."""
        if not self.covers(subcarrier_hz):
            raise InputError(
                f"it covers {self.span}, but a subcarrier falls at {subcarrier_hz:.7g} Hz, in "
                "proportion to the carrier. Export a wider band, or use a narrower bandwidth_hz."
            )


def read_touchstone(path: Path, frequency_hz: float | None) -> tuple[np.ndarray, np.ndarray]:
    """S [Q, Q] and the ports' reference impedances [Q]. None takes the file's only frequency."""
    return read_sweep(path).at(frequency_hz)


def read_sweep(path: Path) -> Sweep:
    """All the frequencies of a file."""
    file, kind = _parse(path)
    matrices, reference_ohm = file.s, np.asarray(file.z0, dtype=complex)
    if not len(matrices) or file.frequency_nb not in (None, len(matrices)):
        raise InputError("it holds no data, or is cut short. Export it again.")
    if reference_ohm.shape != matrices.shape[:2] or not (reference_ohm.real > 0).all():
        raise InputError("it lacks a positive reference impedance for each port. Export it again.")
    if not np.isfinite(matrices).all() or not (np.diff(file.f) > 0).all():
        raise InputError(
            "its numbers are not finite, or its frequencies do not rise. Check that the number in "
            "its suffix is that of its ports, or export it again."
        )
    if set(file.port_modes) != {"S"}:
        raise InputError("it holds mixed-mode parameters. Export single-ended S-parameters.")
    if kind in "gh" and file.rank != 2:
        raise InputError("it holds G- or H-parameters, which need two ports. Export S-parameters.")
    if reference_ohm.imag.any() and (kind != "s" or file.s_def not in ("traveling", "pseudo")):
        raise InputError("its reference impedances are complex. Renormalise the ports to 50 Ω.")
    if kind != "s":
        matrices = _scattering(matrices, kind, reference_ohm, file.version.startswith("1"))
    return Sweep(file.f, matrices, reference_ohm)


def read_port_names(path: Path) -> list[str]:
    """The ports' names in order, where HFSS has written them, or else none."""
    return port_names(_lines(path))


def _lines(path: Path) -> list[str]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES >> 20} MiB. Export fewer frequencies.")
        return [line.strip() for line in text.read_lines(path)]
    except OSError as error:
        raise InputError(f"it cannot be opened ({error.strerror}). Check the path.") from error
    except InputError as error:
        raise InputError(f"{str(error).partition('. ')[0]}. Give a Touchstone file.") from None


def _parse(path: Path) -> tuple[Any, str]:
    """scikit-rf's `Touchstone`, with the matrices as they stand in the file, and their letter."""
    # Not `skrf.Network`, which first tries to unpickle the file, and so would run code in it.
    from skrf.io.touchstone import Touchstone

    lines = _lines(path)
    options = read_options(lines)
    content = standard_text(lines, options)
    stream = io.StringIO(content)
    stream.name = path.name
    try:
        file = Touchstone(stream)
    except Exception as error:  # It raises errors of every kind for a damaged file.
        raise InputError(
            f"it is damaged, or not Touchstone ({str(error).strip():.80}). Export it again, with "
            "decimal points, and with the suffix .sNp for N ports."
        ) from error
    if len(options.reference_ohm) not in (1, file.rank):
        raise InputError(
            f"its option line has {len(options.reference_ohm)} resistances for {file.rank} ports. "
            "Give one, or one for each."
        )
    if not file.has_hfss_port_impedances and "[reference]" not in content:
        file.z0 = np.broadcast_to(options.reference_ohm, file.s.shape[:2])
    return file, options.kind


def _scattering(
    matrices: np.ndarray, kind: str, reference_ohm: np.ndarray, normalised: bool
) -> np.ndarray:
    """S from Z, Y, H or G. Version 1 gives them in units of the reference, and version 2 in SI."""
    identity = np.eye(matrices.shape[-1])
    signs = np.broadcast_to(_PORT_SIGNS[kind], len(identity))
    if not normalised:
        units = np.sqrt(reference_ohm) ** signs
        matrices = matrices / (units[:, None] * units[..., None])
    return signs[:, None] * (np.linalg.pinv(matrices + identity) @ (matrices - identity))


def _shares(sweep: Sweep, wanted_hz: float | None) -> np.ndarray:
    """The weight of each of the file's frequencies in a linear interpolation."""
    frequencies_hz, s, span = sweep.frequencies_hz, sweep.s, sweep.span
    low, high = frequencies_hz[[0, -1]]
    if wanted_hz is None and low != high:
        raise InputError(
            f"it covers {span}, and the ports' patterns do not state their frequency. Give it as "
            "patterns.frequency_hz."
        )
    wanted_hz = low if wanted_hz is None else wanted_hz
    if not sweep.covers(wanted_hz):
        raise InputError(
            f"it covers {span}, but the ports' patterns are for {wanted_hz:.7g} Hz. Export both at "
            "one frequency."
        )
    place = np.interp(wanted_hz, frequencies_hz, np.arange(len(s)))
    shares = (1 - np.abs(np.arange(len(s)) - place)).clip(min=0)
    step = np.abs(s[int(np.ceil(place))] - s[int(place)]).max()
    if step > MOST_STEP and shares.max() < 0.99:
        raise InputError(
            f"S changes by {step:.2g} between the samples round {wanted_hz:.7g} Hz, which is too "
            "much to interpolate. Export it at that frequency."
        )
    return shares
