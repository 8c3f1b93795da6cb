"""The far-field files of HFSS (.ffd), CST (.ffs), Remcom (.uan) and NEC.

All of them take time as exp(+jωt), so their phases are kept as they are.
"""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.forms import (
    Cut,
    Origin,
    Samples,
    from_volts,
    one_field,
    origin_from,
)
from trihybrid_torch.patterns.readers.numbers import Table, to_number
from trihybrid_torch.patterns.readers.settings import (
    Settings,
    at_frequency,
    states_among,
)
from trihybrid_torch.patterns.readers.tables import read_gain_table

_NEC_FREQUENCY = re.compile(r"\s*FREQUENCY\s*[:=]\s*(\d*\.?\d+(?:E[-+]?\d+)?)\s*MHZ", re.IGNORECASE)
# Fortran's columns run into each other where a number has a minus sign.
_NEC_NUMBER = re.compile(r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?")


def read_ffd(lines: list[str], settings: Settings) -> list[Samples]:
    """Two sweeps "start stop count", θ then φ; then for each frequency rE in volts, φ fastest."""
    content = [i for i, line in enumerate(lines) if text.is_content(line)]
    sweeps = text.read_numbers(lines, content[:2]).values
    if sweeps.shape != (2, 3) or not ((sweeps[:, 2] >= 1) & (sweeps[:, 2] % 1 == 0)).all():
        raise InputError("its first two lines must be 'start stop count'. Export it again.")
    keywords = [i for i in content if lines[i].lstrip()[:4].lower() == "freq"]
    block, frequency_hz = range(content[1] + 1, len(lines)), None
    if keywords:
        if keywords[:2] == content[2:4] or keywords == content[2:]:
            _check_count(text.last_number(lines, keywords[0]), len(keywords) - 1)
            del keywords[0]
        frequencies_hz = [text.last_number(lines, i) for i in keywords]
        index = int(at_frequency(frequencies_hz, settings).argmax())
        start, end = [*keywords, len(lines)][index : index + 2]
        block, frequency_hz = range(start + 1, end), frequencies_hz[index]
    table = text.read_block(lines, block, sweeps[:, 2].prod(), 4)
    axes = (np.linspace(start, stop, int(count)) for start, stop, count in sweeps)
    theta_deg, phi_deg = (mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij"))
    table.values = np.column_stack([theta_deg, phi_deg, table.values])
    return [from_volts(table, settings.input_power_w, frequency_hz)]


def read_ffs(lines: list[str], settings: Settings) -> list[Samples]:
    """Three powers and the frequency for each block; then blocks of φ, θ and rE in volts."""
    words = {
        i: len(line.split("//")[0].split()) for i, line in enumerate(lines) if text.is_content(line)
    }
    starts = [i for i, count in words.items() if count == 2 and text.is_numbers(lines[i])]
    singles = (lines[i].split()[0] for i in words if words[i] == 1 and starts and i < starts[0])
    header = [number for word in singles if (number := to_number(word)) is not None]
    if len(header) < 6 or len(header) != 2 + 4 * header[1] or not np.isfinite(header).all():
        raise InputError(
            "its header is not that of a CST far-field source of version 3, with three powers for "
            "each frequency. Export it again."
        )
    _check_count(header[1], len(starts))
    powers = np.reshape(header[2:], (-1, 4))
    index = at_frequency(powers[:, 3], settings).argmax()
    start, end = [*starts, len(lines)][index : index + 2]
    counts = text.read_block(lines, [start], 1, 2).values
    table = text.read_block(lines, range(start + 1, end), counts.prod(), 6)
    table.values = table.values[:, [1, 0, 2, 3, 4, 5]]
    stimulated_w, frequency_hz = powers[index, 2:].tolist()  # The power is −1 where unknown.
    samples = from_volts(table, settings.input_power_w or max(stimulated_w, 0), frequency_hz)
    vectors = [lines[i] for i, count in words.items() if count == 3 and i < starts[0]]
    return [replace(samples, origin=_cst_origin(vectors))]


def _cst_origin(vectors: list[str]) -> Origin | None:
    """From the header's lines of the position, the z axis and the x axis."""
    rows = [[to_number(word) for word in line.split("//")[0].split()] for line in vectors]
    values = np.array(rows, dtype=float)
    if values.shape != (3, 3) or not np.isfinite(values).all():
        return None
    return origin_from(values[0], z_axis=values[1], x_axis=values[2])


def read_uan(lines: list[str], settings: Settings) -> list[Samples] | list[Cut]:
    """Lines of "key value"; then θ, φ, the gains of E_θ and E_φ, and their phases."""
    end = next((i for i, line in enumerate(lines) if "end_<parameters>" in line.lower()), None)
    if end is None:
        raise InputError("it has no line 'end_<parameters>'. Export it again.")
    said = {w[0]: w[1] for line in lines[:end] if len(w := [*line.lower().split(), ""]) > 1}
    rows = [i for i in range(end + 1, len(lines)) if "_<" not in lines[i]]
    table = text.read_numbers(lines, rows)
    if table.values.shape[1] not in (4, 6):
        raise InputError("its rows must have 4 or 6 numbers, below the header. Export it again.")
    gain = "dBi" if said.get("magnitude", "db") == "db" else "power"
    direction, phase = (said.get(key, "degrees") for key in ("direction", "phase"))
    values = [
        f"gain theta {gain}",
        f"gain phi {gain}",
        f"phase theta {phase}",
        f"phase phi {phase}",
    ]
    if not settings.components and (
        "real_imag" in said or said.get("polarization", "theta_phi") != "theta_phi"
    ):
        raise InputError(
            "it does not hold the magnitudes and phases of E_θ and E_φ. Say what its columns "
            "are, as with patterns.components=[theta_re,theta_im,phi_re,phi_im]."
        )
    headings = [f"theta {direction}", f"phi {direction}", *values][: table.values.shape[1]]
    if frequency_hz := to_number(said.get("frequencyhz", "")):
        table.values = np.column_stack([table.values, np.full(len(table.lines), frequency_hz)])
        headings.append("frequency")
    table.preamble = [headings]
    return read_gain_table(table, settings)


def read_nec(lines: list[str], settings: Settings) -> list[Samples]:
    """The tables "RADIATION PATTERNS" of NEC-2, NEC-4, nec2c and 4nec2."""
    starts, frequencies_hz, frequency_hz = [], [], 0.0
    for i, line in enumerate(lines):
        if found := _NEC_FREQUENCY.match(line):
            frequency_hz = float(found[1]) * 1e6
        elif re.search(r"- +RADIATION PATTERNS +-", line, re.IGNORECASE):
            starts.append(i)
            frequencies_hz.append(frequency_hz)
    if not starts:
        raise InputError("it has no table 'RADIATION PATTERNS'. Run NEC with an RP card.")
    spans = list(pairwise([*starts, len(lines)]))
    wanted = np.flatnonzero(at_frequency(frequencies_hz, settings))
    if not (settings.cuts and settings.columns is None and len(wanted) == 2):
        names = [f"at line {starts[i] + 1}" for i in wanted]
        wanted = wanted[states_among(names, settings, "patterns")]
    power_w = settings.input_power_w
    if settings.as_ports and not power_w:
        raise InputError(
            "NEC's gains refer to the power that each port draws, so they lose the ports' relative "
            "levels. Give the power that the source offers, |V|² / 8Z₀, as patterns.input_power_w."
        )
    return [_nec_block(lines, *spans[i], frequencies_hz[i] or None, power_w) for i in wanted]


def _nec_block(
    lines: list[str], start: int, end: int, frequency_hz: float | None, power_w: float | None
) -> Samples:
    """θ, φ, three gains, axial ratio, tilt, a word, and the magnitude and phase of E_θ and E_φ."""
    rows: dict[int, list[str]] = {}
    for i in range(start + 1, end):
        if _NEC_NUMBER.match(lines[i].lstrip()):
            rows[i + 1] = _NEC_NUMBER.findall(lines[i])
        elif rows and lines[i].strip():
            break
    if short := [line for line, row in rows.items() if len(row) != 11] or [start + 1] * (not rows):
        raise InputError(f"line {short[0]} is no whole row of a pattern. Run NEC again.")
    values, numbers = np.array([*rows.values()], dtype=float), np.array([*rows])
    field = values[:, [7, 9]] * np.exp(1j * np.deg2rad(values[:, [8, 10]]))
    if power_w:
        volts = np.column_stack([values[:, :2], np.ascontiguousarray(field).view(float)])
        return from_volts(Table(volts, numbers), power_w, frequency_hz)
    # The fields have more digits than the total gain, which therefore sets only their level.
    field *= np.linalg.norm(10 ** (values[:, 4] / 20)) / np.linalg.norm(field)
    titles = " ".join(lines[start : numbers[0]]).upper()
    is_gain = "POWER GAINS" in titles
    theta_deg, phi_deg = values[:, :2].T
    samples = one_field(
        theta_deg, phi_deg, field, numbers, is_gain=is_gain, frequency_hz=frequency_hz
    )
    return replace(samples, is_directivity="DIRECTIVE GAINS" in titles)


def _check_count(declared: float, found: int) -> None:
    if declared != found or not found:
        raise InputError(
            f"it declares {declared:g} frequencies, but holds {found}. "
            "The file is cut short or damaged: export it again."
        )
