"""What a column's heading says, as HFSS, CST and people write it."""

import re

from trihybrid_torch.patterns.readers.numbers import Table, to_number

_ANGLES = {
    "theta": "theta|θ|zenith",
    "phi": "phi|φ",
    "elevation": "elevation|elev|el",
    "azimuth": "azimuth|azim|az",
    "cut": "angle",
}
_ANGLE_UNITS = {"deg": r"deg|degs|degrees?|°", "rad": r"rad|radians?"}
_ANY_ANGLE_UNIT = "|".join(_ANGLE_UNITS.values())
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_MAX_LENGTH = 1000
_QUALIFIER = re.compile(r"(\$?\w+)='([^']*)'")


class Heading:
    """A heading such as `Theta [deg.]` or `dB(GainTotal) [] - Freq='28GHz' Phi='90deg'`.

    Attributes:
        qualifiers: the `name='value'` pairs with which HFSS marks the traces of a sweep.
        words: the rest, in lower case, with single spaces for brackets and punctuation.
    """

    def __init__(self, text: str) -> None:
        self.text = text = " ".join(text.split())[:_MAX_LENGTH]
        self.qualifiers = {key.lower(): value for key, value in _QUALIFIER.findall(text)}
        self.words = " ".join(re.findall(r"[^\W_]+|°", _QUALIFIER.sub("", text).lower()))

    def says(self, pattern: str) -> bool:
        return re.search(rf"(?<!\S)(?:{pattern})(?!\S)", self.words) is not None

    @property
    def angle(self) -> str | None:
        ending = rf"(?: angle)?(?: in)?(?: ?(?:{_ANY_ANGLE_UNIT}))?$"
        return next((a for a, names in _ANGLES.items() if self.says(f"^(?:{names}){ending}")), None)

    @property
    def angle_unit(self) -> str | None:
        return next((unit for unit, names in _ANGLE_UNITS.items() if self.says(names)), None)

    @property
    def hertz(self) -> float | None:
        """The unit of a column of frequencies, and None for any other column."""
        if not self.says(r"^(?:f|freq|frequency)(?: [kmgt]?hz)?$"):
            return None
        return _HERTZ.get(self.words.split()[-1], 1.0)

    @property
    def scale(self) -> str | None:
        if self.says(r"db\w*"):
            return "db"
        if self.is_volts or self.says("(?<!far )field"):
            return "field"
        if self.says(r"power|w m2|\w*(?:gain|dir)total|^abs (?:dir|gain|grlz)"):
            return "power"
        return None

    @property
    def is_volts(self) -> bool:
        # A bare V is more often "vertical".
        in_brackets = re.search(r"\[\s*v\s*\]", self.text.lower()) is not None
        return in_brackets or self.says(r"[muk]v|v m|db[mu]?v|r?e ?(?:total|theta|phi)")

    @property
    def is_relative(self) -> bool:
        """Whether the level cannot include the losses, as with a directivity or a field."""
        return self.is_volts or self.says(r"dir|dirtotal|directivity|w m2|\w*normali[sz]e\w*")

    @property
    def is_total(self) -> bool:
        """Whether it is a simulator's column for both polarisations together."""
        return self.says(r"\w*total|^abs (?:dir|gain|grlz|e|h|p)")

    @property
    def is_field_part(self) -> bool:
        """Whether it is one of the terms whose squares add up to the squared field."""
        return self.says(r"^(?:re|im|mag|abs) r?e ?(?:theta|phi)")

    @property
    def is_detail(self) -> bool:
        """Whether it is a phase, an axial ratio or a single polarisation, and so not a state."""
        parts = "theta|phi|[lr]hcp|copol|cross|horiz|vert|left|right"
        return self.says(
            rf"phase|c?ang|ax ratio|axial ?ratio\w*|abs (?:{parts})|(?:{parts}) abs"
            rf"|(?:r?e|gain|realizedgain|dir)(?:{parts})|e (?:theta|phi)"
        )


def quantity(text: str) -> float | None:
    """A qualifier's value, such as 28GHz or 90deg, in hertz or degrees."""
    factors = {"": 1.0, "deg": 1.0, "rad": 57.29577951308232, **_HERTZ}
    digits = text.lower().rstrip("abcdefghijklmnopqrstuvwxyz")
    number, unit = to_number(digits), text[len(digits) :].lower()
    return None if number is None or unit not in factors else number * factors[unit]


def find_headings(table: Table) -> list[Heading]:
    """One heading per column: from the lowest row that names an angle, and its row of units."""
    width = table.values.shape[1]
    rows = [
        [Heading(cell) for cell in [*row, *[""] * width][:width]] for row in table.preamble[-8:]
    ]
    for index, row in reversed(list(enumerate(rows))):
        if any(heading.angle for heading in row):
            below = rows[index + 1] if index + 1 < len(rows) else []
            if any(unit.says(rf"^(?:{_ANY_ANGLE_UNIT}|db\w*)$") for unit in below):
                return [Heading(f"{a.text} {b.text}") for a, b in zip(row, below, strict=True)]
            return row
    if rows and sum(bool(heading.text) for heading in rows[-1]) > width / 2:
        return rows[-1]
    return [Heading("")] * width
