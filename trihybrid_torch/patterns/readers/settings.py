"""What the user tells the readers, and how the readers ask for it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError

MAX_BYTES = 1 << 30
MAX_VALUES = 1 << 27
MAX_STATES = 4096

AXES = ("+x", "-x", "+y", "-y", "+z", "-z")
_ANGLES = ("theta", "phi", "elevation", "azimuth")
_CHOICES = {
    "angle_unit": ("deg", "rad"),
    "scale": ("db", "power", "field"),
    "boresight": AXES,
    "up": AXES,
    "missing": ("zero", "hold"),
    "cuts": ("symmetric", "horizontal", "vertical", "horizontal_vertical", "vertical_horizontal"),
    "efficiency": ("normalize", "keep"),
}
_RANGES = {
    "frequency_hz": (0, 1e16),
    "input_power_w": (1e-12, 1e9),
    "cut_boresight_deg": (-360, 360),
}


@dataclass
class Settings:
    """The settings of `read_patterns`. None leaves a matter to the file."""

    angles: Sequence[str] | None = None
    angle_unit: str | None = None
    scale: str | None = None
    columns: Sequence[int | str] | None = None
    sheet: str | None = None
    variable: str | None = None
    frequency_hz: float | None = None
    boresight: str | None = None
    up: str | None = None
    clockwise: bool | None = None
    missing: str | None = None
    cuts: str | None = None
    cut_boresight_deg: float | None = None
    efficiency: str | None = "normalize"
    input_power_w: float | None = None

    def __post_init__(self) -> None:
        for name, options in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                if options is AXES and value in ("x", "y", "z"):
                    value = f"+{value}"
                setattr(self, name, checks.choice(f"patterns.{name}", value, options))
        for name, (low, high) in _RANGES.items():
            if (value := getattr(self, name)) is not None:
                setattr(self, name, checks.number(f"patterns.{name}", value, low, high))
        if self.angles is not None:
            self.angles = [
                checks.choice("an entry of patterns.angles", angle, _ANGLES)
                for angle in _listed("angles", self.angles)
            ]
        if self.columns is not None:
            self.columns = _listed("columns", self.columns)
        if self.clockwise not in (None, True, False):
            raise InputError(f"patterns.clockwise is {self.clockwise!r}. Give true or false.")


def _listed(name: str, value: Any) -> list[Any]:
    entries = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not entries:
        raise InputError(f"patterns.{name} is empty. Give at least one entry, or null.")
    return entries


def at_frequency(frequencies_hz: Sequence[float] | np.ndarray, settings: Settings) -> np.ndarray:
    """Which of a file's entries are at the wanted frequency, as a mask."""
    frequencies_hz = np.asarray(frequencies_hz)
    distinct = np.unique(frequencies_hz)
    wanted = settings.frequency_hz
    if wanted is None and len(distinct) == 1:
        return frequencies_hz == distinct[0]
    if wanted is not None:
        nearest = distinct[np.abs(distinct - wanted).argmin()]
        if abs(nearest - wanted) <= 1e-3 * wanted:
            return frequencies_hz == nearest
    raise InputError(
        f"it holds the frequencies {listing(f'{f:.7g}' for f in distinct)}"
        + ("" if wanted is None else f", but not {wanted:.7g}")
        + ". Choose one with patterns.frequency_hz."
    )


def pick(name: str, wanted: str | None, present: Sequence[str]) -> str:
    """The sheet or variable that the setting `name` asks for, or else the only one."""
    if not present:
        raise InputError(f"it has no {name} with a table of numbers. Save the pattern again.")
    if wanted is None and len(present) == 1:
        return present[0]
    for entry in sorted(present, key=lambda entry: entry != wanted):
        if wanted is not None and entry.casefold() == str(wanted).casefold():
            return entry
    raise InputError(
        f"it has the {name}s {listing(map(repr, present))}"
        + ("" if wanted is None else f", but not {wanted!r}")
        + f". Choose one with patterns.{name}."
    )


def check_size(values: float) -> None:
    if values > MAX_VALUES:
        raise InputError(
            f"it holds {values:.3g} values, and the limit is {MAX_VALUES:.3g}. "
            "Export a coarser grid or fewer states."
        )


def listing(entries: Iterable[str]) -> str:
    """Entries for a message, with the middle of a long list left out."""
    shown = list(entries)
    return ", ".join(shown if len(shown) <= 12 else [*shown[:9], "…", shown[-1]])
