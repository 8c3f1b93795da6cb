"""What a column's heading says, as HFSS, CST and people write it."""

import re

from trihybrid_torch.patterns.readers.numbers import Table, to_number

_ANGLES = {
    "theta": "thetas?|θ|zenith",
    "phi": "phis?|φ",
    "elevation": "elevations?|elev|ele|el",
    "azimuth": "azimuths?|azim|azi|az",
    "cut": r"angles?|deg|degrees?|(?:step|scan|roll) axis",
}
_ANGLE_UNITS = {"deg": r"deg|degs|degrees?|°", "rad": r"rad|radians?"}
_ANY_ANGLE_UNIT = "|".join(_ANGLE_UNITS.values())
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3}
_VOLTS = re.compile(rf"[\[(]\s*([{''.join(_PREFIXES)}]?) ?v\s*[\])]")
_MAX_LENGTH = 1000
_QUALIFIER = re.compile(r"(\$?\w+)='([^']*)'")
# HFSS tells traces of one quantity apart by a count: dB(GainTotal)_1 [].
_TRACE_COUNT = re.compile(r"_\d+(?= \[[^\]]*\] - )")
_FREQUENCY = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?) ?([kmgt]hz)", re.IGNORECASE)
_JOINED = re.compile(
    r"\b(?:r(?=e[tpl]|erh))?(e|f|g|gain|reali[sz]edgain|dir|amp|mag|phase)"
    r"(theta|θ|th|phi|φ|ph|[lr]hcp|l3[xy]|total)\b"
)
_CST = "(?:(?<=abs )|(?<=phase ))"
_COMPONENTS = {
    "theta": r"(?:theta|θ|th)(?! \d)",
    "phi": r"(?:phi|φ|ph)(?! \d)",
    "x": f"l3x|{_CST}horiz",
    "y": f"l3y|{_CST}verti",
    "rhcp": f"rhcp?|rcp|{_CST}right",
    "lhcp": f"lhcp?|lcp|{_CST}left",
    "co": r"co|copol\w*",
    "cross": r"cross|crosspol\w*|cx|xpol|x pol",
    "horizontal": "horizontal|horiz|hor|hpol|h pol|^h|(?<=gain )h",
    "vertical": "vertical|vert|ver|vpol|v pol|^v|(?<=gain )v",
}
_PARTS = {"phase": "phase|pha|c?ang|arg", "re": "re|real", "im": "im|imag|imaginary"}
_QUANTITIES = r"(?:reali[sz]ed)?gain|reali[sz]ed|grlz|dir|directivity|eirp|amp|amplitude|power"
_PLANES = {"horizontal": "horizontal|azimuth|az", "vertical": "vertical|elevation|el"}
_NO_NAME = "|".join(
    [
        *_COMPONENTS.values(),
        *_PARTS.values(),
        _QUANTITIES,
        _ANY_ANGLE_UNIT,
        r"abs|mag|magnitude|total|tot|field|[efghp]|[muk]?v|m|w|m2|db\w*|linear|pol\w*",
        r"norm|normali[sz]e\w*",
    ]
)


class Heading:
    """A heading such as `Theta [deg.]` or `dB(GainTotal) [] - Freq='28GHz' Phi='90deg'`.

    Attributes:
        qualifiers: the `name='value'` pairs with which HFSS marks the traces of a sweep.
        words: the rest, in lower case, with single spaces for brackets and punctuation.
    """

    def __init__(self, text: str) -> None:
        self.text = text = " ".join(text.split())[:_MAX_LENGTH]
        self.qualifiers = {key.lower(): value for key, value in _QUALIFIER.findall(text)}
        rest = _QUALIFIER.sub("", _TRACE_COUNT.sub("", text))
        rest = re.sub(r"\B(?=(?:Real|Imag|Phase|Mag|Co|Cross)\b)", " ", rest).lower()
        self.words = _JOINED.sub(r"\1 \2", " ".join(re.findall(r"[^\W_]+|°", rest)))

    def says(self, pattern: str) -> bool:
        return re.search(rf"(?<!\S)(?:{pattern})(?!\S)", self.words) is not None

    @property
    def angle(self) -> str | None:
        kinds = "angles?|axis|grid|mesh|range|vec|vector|vals|values"
        ending = rf"(?: (?:{kinds}))?(?: in)?(?: ?(?:{_ANY_ANGLE_UNIT}))?$"
        return self._first({a: f"^(?:{names}){ending}" for a, names in _ANGLES.items()})

    @property
    def angle_unit(self) -> str | None:
        return self._first(_ANGLE_UNITS)

    @property
    def hertz(self) -> float | None:
        """The unit of a column of frequencies, and None for any other column."""
        if not self.says(r"^(?:f|freqs?|frequency|frequencies)(?: [kmgt]?hz)?$"):
            return None
        return _HERTZ.get(self.words.split()[-1], 1.0)

    @property
    def frequency_hz(self) -> float | None:
        """The frequency that this column is for."""
        if "freq" in self.qualifiers:
            return quantity(self.qualifiers["freq"])
        found = _FREQUENCY.search(_QUALIFIER.sub("", self.text))
        return quantity(found[1] + found[2]) if found else None

    @property
    def scale(self) -> str | None:
        if self.says(r"db\w*"):
            return "db"
        if self.is_volts or self.says("(?<!far )field"):
            return "field"
        if self.says(r"power|w m2|^abs (?:dir|gain|grlz)"):
            return "power"
        hfss = r"(?:gain|dir)(?:total|theta|phi|[lr]hcp|l3[xy])"
        return "power" if re.search(hfss, self.text.lower()) else None

    @property
    def is_volts(self) -> bool:
        # A bare V is more often "vertical".
        in_brackets = re.search(r"\[\s*v\s*\]", self.text.lower()) is not None
        return in_brackets or self.says(r"[muk]v|v m|db[mu]?v|r?e (?:total|theta|phi)")

    @property
    def unit_volts(self) -> float | None:
        """The unit of a field, such as [mV], in volts. HFSS picks one for each column."""
        found = _VOLTS.search(self.text.lower())  # No far field has megavolts.
        return _PREFIXES[found[1]] if found else None

    @property
    def is_directivity(self) -> bool:
        return self.says("dir|directivity") and not self.is_normalised

    @property
    def is_unrealised(self) -> bool:
        """Whether it is a simulator's gain or directivity, which leaves out the port's mismatch."""
        is_gain = self.says("^abs gain|gain total") and not self.says("reali[sz]ed")
        return is_gain or self.is_directivity

    @property
    def is_normalised(self) -> bool:
        return self.says(r"norm|\w*normali[sz]e\w*")

    @property
    def is_relative(self) -> bool:
        """Whether the level cannot include the losses, as with a directivity or a field."""
        return self.is_volts or self.is_normalised or self.says("dir|directivity|w m2")

    @property
    def is_total(self) -> bool:
        """Whether it is a simulator's column for both polarisations together."""
        return self.says(r"\w*total|^abs (?:dir|gain|grlz|e|h|p)") and not self.component

    @property
    def is_detail(self) -> bool:
        """Whether it is a figure of the polarisation, which the field's components settle."""
        return self.says(r"ax ratio|axial ?ratio\w*|ar|xpd|polarization ?ratio\w*")

    @property
    def component(self) -> str | None:
        """The one polarisation that it holds."""
        return self._first(_COMPONENTS)

    @property
    def part(self) -> str:
        """Which part of a complex number it holds: level, phase, re or im."""
        return self._first(_PARTS) or "level"

    @property
    def plane(self) -> str | None:
        """The plane of a cut, if it names just one."""
        named = [plane for plane, names in _PLANES.items() if self.says(names)]
        return named[0] if len(named) == 1 and not self.says(r"pol\w*") else None

    @property
    def quantities(self) -> frozenset[str]:
        return frozenset(re.findall(rf"\b(?:{_QUANTITIES})\b", self.words))

    @property
    def owner(self) -> str:
        """What is left without quantity, polarisation and unit: the name of a state, if any."""
        rest = re.sub(rf"(?<!\S)(?:{_NO_NAME})(?!\S)", "", self.words).split()
        return " ".join([*rest, *(f"{key}={value}" for key, value in self.qualifiers.items())])

    def _first(self, patterns: dict[str, str]) -> str | None:
        return next((key for key, pattern in patterns.items() if self.says(pattern)), None)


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
        if any(h.angle and not h.says(f"^(?:{_ANY_ANGLE_UNIT})$") for h in row):
            below = rows[index + 1] if index + 1 < len(rows) else []
            if any(unit.says(rf"^(?:{_ANY_ANGLE_UNIT}|db\w*)$") for unit in below):
                return [Heading(f"{a.text} {b.text}") for a, b in zip(row, below, strict=True)]
            return row
    if rows and sum(bool(heading.text) for heading in rows[-1]) > width / 2:
        return rows[-1]
    return [Heading("")] * width
