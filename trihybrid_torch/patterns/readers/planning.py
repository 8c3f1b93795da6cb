"""The cuts of radio planning tools: MSI Planet, Atoll, Radio Mobile and SPLAT!."""

import re
from dataclasses import replace

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.cut_polarization import warn_if_taken_as_vertical
from trihybrid_torch.patterns.readers.forms import Cut
from trihybrid_torch.patterns.readers.headings import Heading
from trihybrid_torch.patterns.readers.numbers import to_number
from trihybrid_torch.patterns.readers.settings import Settings, states_among, warn

SECTION = re.compile(r"\W*(horizontal|vertical)\W+(\d{1,9})\W*$", re.IGNORECASE)
ATOLL_PATTERN = re.compile(r'(?:^|[\t;,])"?\s*2 +0 +0 +[1-9]\d* +[-\d]')
_GAIN = re.compile(
    r"\W*gain\s*(?:\((db[id])\))?[\s;:=]+([-+]?\d{1,2}(?:[.,]\d*)?)[\s;]*\(?(db[id]?)?\W*$", re.I
)
_POLARIZATION = re.compile(r"\W*polari[sz]ation[\s;:=]+([^\s;].{0,30})", re.IGNORECASE)
_HORIZONTAL_OR_SLANTED = re.compile(r"^h|45|^x|slant", re.IGNORECASE)
_DIPOLE_DBI = 2.15
_PLANES = ("horizontal", "vertical")


def read_planet(lines: list[str], settings: Settings) -> list[Cut]:
    """A peak gain, and for each plane a line like "HORIZONTAL 360" above angles and losses."""
    sections = {i: found for i, line in enumerate(lines) if (found := SECTION.match(line))}
    blocks = []
    for plane in _PLANES:
        starts = [i for i, section in sections.items() if section[1].lower() == plane]
        if len(starts) != 1:
            raise InputError(
                f"it has {len(starts)} lines like '{plane.upper()} 360', where an MSI file has "
                "one. The file is cut short or damaged: get it again."
            )
        end = next((i for i in sections if i > starts[0]), len(lines))
        rows = [i for i in range(starts[0] + 1, end) if re.match(r"\W*\d", lines[i])]
        declared = int(sections[starts[0]][2])
        # Some makers close the circle with a row that they do not count.
        table = text.read_block(lines, rows, declared + (len(rows) == declared + 1), 2)
        blocks.append((table.values, table.lines))
    stated = next(filter(None, map(_POLARIZATION.match, lines)), None)
    if stated and _HORIZONTAL_OR_SLANTED.search(stated[1]):
        warn_if_taken_as_vertical(f"its polarisation is {stated[1].strip(' ;')!r}", settings)
    peak_dbi = None
    if gain := next(filter(None, map(_GAIN.match, lines)), None):
        in_dbi = (gain[1] or gain[3] or "").lower() == "dbi"
        peak_dbi = float(gain[2].replace(",", ".")) + (0 if in_dbi else _DIPOLE_DBI)
    return _from_losses(blocks, peak_dbi, "")


def read_atoll(lines: list[str], settings: Settings) -> list[Cut]:
    """An antenna a row. Its pattern is "2 0 0 n", n angles and losses, "1 0 n", n more, and "0"."""
    rows = [i for i, line in enumerate(lines) if ATOLL_PATTERN.search(line)]
    separator = next((mark for mark in "\t;" if mark in lines[rows[0]]), ",")
    above = [line for line in lines[: rows[0]] if line.strip(' \t;,"')] or [""]
    headings = [Heading(cell) for cell in text.cells(above[-1], separator)]
    table = [text.cells(lines[i], separator) for i in rows]
    place = next((c for c, heading in enumerate(headings) if heading.words == "name"), 0)
    names = ["".join(row[place : place + 1])[:100] for row in table]
    found = []
    for index in states_among(names, settings, "antennas"):
        row, line = table[index], rows[index] + 1
        cell = next(filter(ATOLL_PATTERN.match, row), "")
        numbers = np.array([to_number(word) for word in cell.split()], dtype=float)
        second = 4 + 2 * int(numbers[3]) if len(numbers) > 3 and np.isfinite(numbers).all() else 0
        marks = numbers[second : second + 3].tolist()
        if marks[:2] != [1, 0] or len(numbers) - second - 2 * marks[-1] not in (3, 4):
            raise InputError(
                f"the pattern in line {line} does not hold the two cuts that it declares. "
                "The file is cut short or damaged: export it again."
            )
        pairs = numbers[4:second], numbers[second + 3 :][: 2 * int(marks[2])]
        blocks = [(cut.reshape(-1, 2), np.full(len(cut) // 2, line)) for cut in pairs]
        gains = (
            gain + _DIPOLE_DBI * heading.says("dbd")
            for heading, entry in zip(headings, row, strict=False)
            if heading.says("^gain") and (gain := to_number(entry)) is not None
        )
        found += _from_losses(blocks, next(gains, None), names[index])
    return found


def read_radio_mobile(lines: list[str], settings: Settings) -> list[Cut]:
    """Relative dB, one a line: 360 azimuths, then perhaps 180, 181 or 360 from the zenith down."""
    rows = [i for i, line in enumerate(lines) if text.is_content(line)]
    if len(rows) not in (360, 540, 541, 720):
        raise InputError(
            f"it has {len(rows)} lines, where a Radio Mobile file has 360, 540, 541 or 720. "
            "The file is cut short or damaged: get it again."
        )
    table = text.read_block(lines, rows, len(rows), 1)
    angle_deg = np.append(np.arange(360), np.arange(len(rows) - 360) - 90)
    values = np.column_stack([angle_deg, table.values.max() - table.values])
    blocks = [(values[:360], table.lines[:360]), (values[360:], table.lines[360:])]
    return _from_losses(blocks[: 1 + (len(rows) > 360)], None, "")


def read_splat(lines: list[str], settings: Settings, plane: str) -> list[Cut]:
    """A line on how the antenna is mounted; then angles and relative fields."""
    first, *rows = [i for i, line in enumerate(lines) if text.is_content(line)] or [0]
    lines = [line.partition(";")[0] for line in lines]
    table = text.read_block(lines, rows, len(rows), 2)
    if to_number([*lines[first].split(), ""][0]):
        warn("the rotation or tilt in its first line is not applied. Turn the array instead.")
    angle_deg, level = table.values.T
    scale = settings.scale or "field"
    if scale != "db" and level.min() < 0:
        raise InputError("it has a field below 0. If these are decibels, set patterns.scale=db.")
    gains = 10 ** (level / 20) if scale == "db" else level ** (0.5 if scale == "power" else 1)
    return [Cut(angle_deg, gains, table.lines, "", False, plane, downward=True, planning=True)]


def _from_losses(
    blocks: list[tuple[np.ndarray, np.ndarray]], peak_dbi: float | None, name: str
) -> list[Cut]:
    """Cuts from rows of angle and loss in dB, and their lines."""
    cuts = []
    for plane, (values, lines) in zip(_PLANES, blocks, strict=False):
        angle_deg, loss_db = values.T
        if not len(values):
            raise InputError(f"its {plane} cut is empty. Get the file again.")
        if loss_db.max() <= 0:  # Some makers write the minus sign that the format leaves out.
            loss_db = -loss_db
        gains = 10 ** (-np.minimum(loss_db, 200) / 20)
        cuts.append(Cut(angle_deg, gains, lines, name, False, plane, downward=True, planning=True))
    if peak_dbi is None:
        return cuts
    factor = np.power(10.0, peak_dbi / 20) / max(cut.gains.max() for cut in cuts)
    return [replace(cut, gains=cut.gains * factor, is_gain=True) for cut in cuts]
