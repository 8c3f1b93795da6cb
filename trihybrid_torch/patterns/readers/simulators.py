"""The far-field files of HFSS (.ffd), CST (.ffs) and FEKO (.ffe)."""

import math
import re
from itertools import pairwise

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.grid import Grid, Samples, to_grid
from trihybrid_torch.patterns.readers.numbers import to_number
from trihybrid_torch.patterns.readers.settings import Settings, at_frequency

_FREE_SPACE_OHM = 376.730313


def read_ffd(lines: list[str], settings: Settings) -> list[Grid]:
    """Two sweeps "start stop count", θ then φ; then for each frequency rE in volts, φ fastest."""
    content = [i for i, line in enumerate(lines) if text.is_content(line)]
    sweeps = text.read_numbers(lines, content[:2]).values
    if sweeps.shape != (2, 3) or not ((sweeps[:, 2] >= 1) & (sweeps[:, 2] % 1 == 0)).all():
        raise InputError("its first two lines must be 'start stop count'. Export it again.")
    keywords = [i for i in content if lines[i].lstrip()[:8].lower() == "frequenc"]
    block = range(content[1] + 1, len(lines))
    if keywords:
        declared, *frequencies_hz = (_last_number(lines, i) for i in keywords)
        _check_count(declared, len(frequencies_hz))
        blocks = [range(start + 1, end) for start, end in pairwise([*keywords[1:], len(lines)])]
        block = blocks[at_frequency(frequencies_hz, settings).argmax()]
    table = text.read_block(lines, block, sweeps[:, 2].prod(), 4)
    axes = (np.linspace(start, stop, int(count)) for start, stop, count in sweeps)
    theta_deg, phi_deg = (mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij"))
    power_w = settings.input_power_w
    fields = _field_gain(table.values, power_w)
    return [
        to_grid(Samples(theta_deg, phi_deg, fields, table.lines, [""], bool(power_w)), settings)
    ]


def read_ffs(lines: list[str], settings: Settings) -> list[Grid]:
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
    chosen = at_frequency(powers[:, 3], settings).argmax()
    start, end = [*starts, len(lines)][chosen : chosen + 2]
    counts = text.read_block(lines, [start], 1, 2).values
    table = text.read_block(lines, range(start + 1, end), counts.prod(), 6)
    stimulated_w = powers[chosen, 2]  # It is −1 where unknown.
    power_w = settings.input_power_w or (stimulated_w if stimulated_w > 0 else None)
    phi_deg, theta_deg = table.values[:, :2].T
    fields = _field_gain(table.values[:, 2:], power_w)
    return [
        to_grid(Samples(theta_deg, phi_deg, fields, table.lines, [""], bool(power_w)), settings)
    ]


def read_ffe(lines: list[str], settings: Settings) -> list[Grid]:
    """Blocks of "#Key: value" lines and numbers. Each block at the frequency is a state."""
    headers: list[dict[str, int]] = []
    in_header = False
    for i, line in enumerate(lines):
        if keyed := re.match(r'\s*#\s*(?:([^#:"]+):|"theta")', line, re.IGNORECASE):
            if not in_header:
                headers.append({})
            headers[-1][(keyed[1] or "columns").strip().lower()] = i
        in_header = bool(keyed) or (in_header and not text.is_content(line))
    needed = ("frequency", "no. of theta samples", "no. of phi samples", "columns")
    for header in headers or [{"": 0}]:
        if absent := [key for key in needed if key not in header]:
            raise InputError(
                f"the header at line {min(header.values()) + 1} lacks '{absent[0]}'. "
                "Export a far field in spherical coordinates from FEKO."
            )
    wanted = at_frequency(
        [_last_number(lines, header["frequency"]) for header in headers], settings
    )
    ends = [*(min(header.values()) for header in headers[1:]), len(lines)]
    return [
        to_grid(_feko_block(lines, headers[i], ends[i]), settings) for i in np.flatnonzero(wanted)
    ]


def _feko_block(lines: list[str], header: dict[str, int], end: int) -> Samples:
    columns = re.findall(r'"([^"]*)"', lines[header["columns"]].lower())
    rows = math.prod(_last_number(lines, header[f"no. of {a} samples"]) for a in ("theta", "phi"))
    table = text.read_block(lines, range(header["columns"] + 1, end), rows, len(columns))
    if re.fullmatch(r"(reali[sz]ed )?gain\(total\)|directivity\(total\)", columns[-1]):
        fields = 10 ** (table.values[:, -1:] / 20)
    elif columns[2:] == ["re(etheta)", "im(etheta)", "re(ephi)", "im(ephi)"]:
        fields = _field_gain(table.values[:, 2:], None)
    else:
        raise InputError(
            f"the last column at line {header['columns'] + 1} is '{columns[-1]}', which is not an "
            "antenna's gain. Export the gain or the directivity."
        )
    labels = (header[key] for key in ("configuration name", "request name") if key in header)
    name = " ".join(lines[i].partition(":")[2].strip() for i in labels)
    theta_deg, phi_deg = table.values[:, :2].T
    return Samples(theta_deg, phi_deg, fields, table.lines, [name], "gain" in columns[-1])


def _field_gain(parts: np.ndarray, power_w: float | None) -> np.ndarray:
    """√(4π |rE|² / 2ηP) from the real and imaginary parts [P, 4] of peak fields, as [P, 1]."""
    scale = math.sqrt(2 * math.pi / (_FREE_SPACE_OHM * (power_w or 1)))
    return scale * np.linalg.norm(parts, axis=1, keepdims=True)


def _last_number(lines: list[str], index: int) -> float:
    number = to_number(re.split(r"[\s:]+", lines[index].strip())[-1])
    if number is None or not math.isfinite(number):
        raise InputError(f"line {index + 1} should end in a number. Export the file again.")
    return number


def _check_count(declared: float, found: int) -> None:
    if declared != found or not found:
        raise InputError(
            f"it declares {declared:g} frequencies, but holds {found}. "
            "The file is cut short or damaged: export it again."
        )
