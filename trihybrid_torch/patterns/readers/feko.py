"""FEKO's far-field files (.ffe). Time runs as exp(+jωt)."""

import math
import re
from dataclasses import replace

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.forms import (
    Origin,
    Samples,
    complex_pairs,
    from_volts,
    origin_from,
)
from trihybrid_torch.patterns.readers.numbers import to_number
from trihybrid_torch.patterns.readers.settings import Settings, at_frequency, chosen

_FIELD_COLUMNS = ["re(etheta)", "im(etheta)", "re(ephi)", "im(ephi)"]
_TOTAL_COLUMN = re.compile(r"(reali[sz]ed ?)?gain\(total\)|directivity\(total\)")
_DEFAULT_FRAME = {"origin": (0, 0, 0), "u-vector": (1, 0, 0), "v-vector": (0, 1, 0)}

# The line of each key.
_Header = dict[str, int]


def read_ffe(lines: list[str], settings: Settings) -> list[Samples]:
    """Blocks of "#Key: value" lines and numbers. Each block at the frequency is a state."""
    headers = _headers(lines)
    wanted = at_frequency([text.last_number(lines, h["frequency"]) for h in headers], settings)
    ends = [*(min(header.values()) for header in headers[1:]), len(lines)]
    found = [_block(lines, headers[i], ends[i], settings) for i in np.flatnonzero(wanted)]
    names = {i: samples.names[0] for i, samples in enumerate(found)}
    return [found[i] for i in chosen(names, settings.columns or [f"1-{len(found)}"], "requests")]


def _headers(lines: list[str]) -> list[_Header]:
    headers: list[_Header] = []
    in_header = False
    for i, line in enumerate(lines):
        if keyed := re.match(r'\s*#\s*(?:([^#:"]+):|"theta\'?")', line, re.IGNORECASE):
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
    return headers


def _block(lines: list[str], header: _Header, end: int, settings: Settings) -> Samples:
    columns = re.findall(r'"([^"]*)"', lines[header["columns"]].lower())
    counts = (text.last_number(lines, header[f"no. of {a} samples"]) for a in ("theta", "phi"))
    rows = range(header["columns"] + 1, end)
    table = text.read_block(lines, rows, math.prod(counts), len(columns))
    has_field, total = columns[2:6] == _FIELD_COLUMNS, _TOTAL_COLUMN.fullmatch(columns[-1])
    if not total and not (has_field and len(columns) == 6):
        raise InputError(
            f"the last column at line {header['columns'] + 1} is '{columns[-1]}', which is not an "
            "antenna's gain. Export the gain or the directivity."
        )
    frequency_hz = text.last_number(lines, header["frequency"])
    if has_field and (not total or _prefers_volts(total[0], settings)):
        samples = from_volts(table, settings.input_power_w, frequency_hz)
    else:
        theta_deg, phi_deg = table.values[:, :2].T
        samples = Samples(
            theta_deg,
            phi_deg,
            gains=10 ** (table.values[:, -1:] / 20),
            lines=table.lines,
            names=[""],
            is_gain="gain" in columns[-1],
            is_directivity="directivity" in columns[-1],
            fields=complex_pairs(table.values[:, 2:6])[:, None] if has_field else None,
            frequency_hz=frequency_hz,
        )
    labels = (header[key] for key in ("configuration name", "request name") if key in header)
    name = " ".join(lines[i].partition(":")[2].strip() for i in labels)
    return replace(samples, names=[name], origin=_origin(lines, header))


def _prefers_volts(total: str, settings: Settings) -> bool:
    """Whether the level comes from the field, and not from the column `total`.

    A gain or a directivity is scaled by each port's own power, which loses the ports' ratios.
    """
    if settings.as_ports:
        return bool(settings.input_power_w) or not total.startswith("reali")
    return total.startswith("directivity") and bool(settings.input_power_w)


def _origin(lines: list[str], header: _Header) -> Origin:
    vectors = []
    for key, default in _DEFAULT_FRAME.items():
        vector = np.array(default, dtype=float)
        if key in header:
            words = re.findall(r"[^\s(),;]+", lines[header[key]].partition(":")[2])
            vector = np.array([to_number(word) for word in words], dtype=float)
            if vector.shape != (3,) or not np.isfinite(vector).all():
                raise InputError(f"line {header[key] + 1} is not '(x, y, z)'. Export it again.")
        vectors.append(vector)
    position_m, u, v = vectors
    return origin_from(position_m, x_axis=u, z_axis=np.cross(u, v))
