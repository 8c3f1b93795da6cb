"""The index of a folder in which HFSS has exported each element's pattern.

It is HFSS's own text or XML file, or PyAEDT's JSON. Each pattern's phase refers to its own
element's position r: PyAEDT, which sums them, multiplies each by exp(j k u · r).
"""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import text
from trihybrid_torch.patterns.readers.headings import quantity
from trihybrid_torch.patterns.readers.numbers import to_number
from trihybrid_torch.patterns.readers.settings import SAME_FREQUENCY

_TITLE = re.compile(rb"\W*source\W+name\W+file\W+name", re.IGNORECASE)
# From the index that says least to the one that says most.
_MARKS = {
    ".txt": re.compile(b"^" + _TITLE.pattern, re.IGNORECASE),
    ".xml": re.compile(rb"<ElementPatterns\b"),
    ".json": re.compile(rb'"element_pattern"'),
}
_HEAD_BYTES = 1 << 18
_CURE = "Export the folder again."


@dataclass(frozen=True)
class Entry:
    """What an index says of one pattern file.

    Attributes:
        port: the name of its source.
        position_m: the point [3] that its phase refers to.
        powers_w: the power fed in, by frequency in hertz.
        touchstone: the file of the S-parameters that go with it.
    """

    port: str
    position_m: np.ndarray
    powers_w: dict[float, float] = field(default_factory=dict)
    touchstone: Path | None = None

    def power_w(self, frequency_hz: float | None) -> float | None:
        """The power fed in at a frequency, if the index states it."""
        if frequency_hz is None or not self.powers_w:
            return None
        nearest = min(self.powers_w, key=lambda listed_hz: abs(listed_hz - frequency_hz))
        is_same = abs(nearest - frequency_hz) <= SAME_FREQUENCY * frequency_hz
        return self.powers_w[nearest] if is_same else None


def is_index(path: Path) -> bool:
    if (mark := _MARKS.get(path.suffix.lower())) is None:
        return False
    try:
        with path.open("rb") as file:
            return mark.search(file.read(_HEAD_BYTES).replace(b"\0", b"")) is not None
    except OSError:  # The file's reader will say what is wrong with it.
        return False


def indices_among(files: list[Path]) -> list[Path]:
    """The files that are indices, with the most telling last."""
    return sorted(filter(is_index, files), key=lambda x: (list(_MARKS).index(x.suffix.lower()), x))


def read_index(path: Path) -> dict[Path, Entry]:
    """Each element's file, in the index's order, and what is said of it."""
    read = {".txt": _from_rows, ".xml": _from_xml, ".json": _from_json}[path.suffix.lower()]
    entries = read(text.read_lines(path), path.parent)
    files = [_beside(path.parent, f"{name.removesuffix('.ffd')}.ffd") for name, _ in entries]
    if len(set(files)) < len(files):
        raise InputError(f"it lists one file for two sources. {_CURE}")
    return {file: entry for file, (_, entry) in zip(files, entries, strict=True)}


def _from_rows(lines: list[str], folder: Path) -> list[tuple[str, Entry]]:
    """Rows of source, file, x, y and z."""
    entries = []
    for number, line in enumerate(lines, start=1):
        if not text.is_content(line) or _TITLE.match(line.encode()):
            continue
        words = line.split()
        position_m = np.array([to_number(word) for word in words[-3:]], dtype=float)
        if len(words) < 5 or not np.isfinite(position_m).all():
            raise InputError(f"line {number} is not 'source file x y z'. {_CURE}")
        entries.append((words[-4], Entry(" ".join(words[:-4]), position_m)))
    return entries


def _from_xml(lines: list[str], folder: Path) -> list[tuple[str, Entry]]:
    entries = []
    for source in text.read_xml(lines).iterfind(".//{*}ElementPatterns/{*}Source"):
        port = source.get("name", "")
        location = source.findtext("{*}ReferenceLocation", "").split(",")
        powers = {
            power.get("Freq", ""): power.findtext("{*}IncidentPower")
            for power in source.iterfind("{*}PowerInfo/{*}Power")
        }
        entry = Entry(port, _position_m(port, location), _powers_w(port, powers))
        entries.append((source.findtext("{*}Filename", "").strip(), entry))
    return entries


def _from_json(lines: list[str], folder: Path) -> list[tuple[str, Entry]]:
    try:
        content = json.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error}). {_CURE}") from None
    entries = []
    try:
        touchstone = _beside(folder, name) if (name := content.get("touchstone_file")) else None
        for port, element in content["element_pattern"].items():
            position_m = _position_m(port, element["location"])
            powers_w = _powers_w(port, element.get("incident_power") or {})
            entry = Entry(port, position_m, powers_w, touchstone)
            entries.append((str(element["file_name"]), entry))
    except (AttributeError, KeyError, TypeError):
        raise InputError(
            f"its element_pattern must give each source a file_name and a location. {_CURE}"
        ) from None
    return entries


def _position_m(port: str, location: list[Any]) -> np.ndarray:
    position_m = np.array([to_number(str(entry)) for entry in location], dtype=float)
    if position_m.shape != (3,) or not np.isfinite(position_m).all():
        raise InputError(f"the location of {port!r} is not three numbers in metres. {_CURE}")
    return position_m


def _powers_w(port: str, powers: dict[str, Any]) -> dict[float, float]:
    found = {}
    for frequency, power in powers.items():
        frequency_hz, power_w = quantity(frequency.strip()), to_number(str(power))
        if frequency_hz is None or power_w is None or not 0 <= power_w < np.inf:
            raise InputError(f"the incident power of {port!r} is not watts by frequency. {_CURE}")
        found[frequency_hz] = power_w
    return found


def _beside(folder: Path, name: str) -> Path:
    """A listed file: in the subfolder that the index names, or else directly beside the index."""
    listed = PureWindowsPath(name)  # It splits at both kinds of slash.
    inside = folder.joinpath(*listed.parts)
    is_inside = not listed.anchor and ".." not in listed.parts and inside.is_file()
    return inside if is_inside else folder / listed.name
