"""MSI Planet files: a peak gain, and the loss from it round a horizontal and a vertical cut."""

import re

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.cuts import Cut, add_cuts
from trihybrid_torch.patterns.readers.grid import Grid
from trihybrid_torch.patterns.readers.settings import Settings

SECTION = re.compile(r"\s*(horizontal|vertical)\s+(\d{1,9})\s*$", re.IGNORECASE)
_GAIN = re.compile(r"\s*gain\s+([-+]?\d{1,2}(?:[.,]\d*)?)\s*(db[id]?)?\s*$", re.IGNORECASE)
_DIPOLE_DBI = 2.15


def read_planet(lines: list[str], settings: Settings) -> list[Grid]:
    """The file's angles run clockwise seen from above, and downward from the horizon."""
    horizontal, vertical = (_cut(lines, plane, settings) for plane in ("horizontal", "vertical"))
    if settings.clockwise in (None, True):
        horizontal = horizontal.mirrored()
    grid = add_cuts(horizontal, vertical.mirrored())
    grid.names = [""]
    if gain := next(filter(None, map(_GAIN.match, lines)), None):
        in_dbi = (gain[2] or "").lower() == "dbi"
        peak_dbi = float(gain[1].replace(",", ".")) + (0 if in_dbi else _DIPOLE_DBI)
        grid.fields *= 10 ** (peak_dbi / 20) / grid.fields.max()
        grid.is_gain = True
    return [grid]


def _cut(lines: list[str], plane: str, settings: Settings) -> Cut:
    sections = {i: found for i, line in enumerate(lines) if (found := SECTION.match(line))}
    starts = [i for i, section in sections.items() if section[1].lower() == plane]
    if len(starts) != 1:
        raise InputError(
            f"it has {len(starts)} lines like '{plane.upper()} 360', where an MSI file has one. "
            "The file is cut short or damaged: get it again."
        )
    start = starts[0]
    end = next((i for i in sections if i > start), len(lines))
    table = text.read_block(lines, range(start + 1, end), int(sections[start][2]), 2)
    angle_deg, loss_db = table.values.T
    if loss_db.max() <= 0:  # Some makers write the minus sign that the format leaves out.
        loss_db = -loss_db
    field = 10 ** (-np.minimum(loss_db, 200) / 20)
    return Cut(angle_deg, field, table.lines, f"the {plane} cut", False).closed(settings)
