"""What the user tells the readers, and how the readers ask for it."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError

MAX_BYTES = 1 << 30
MAX_VALUES = 1 << 27
MAX_STATES = 4096
# Frequencies that differ by less than this share are the same.
SAME_FREQUENCY = 1e-3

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
    "phase_reference": ("element", "array"),
}
_RANGES = {
    "frequency_hz": (0, 1e16),
    "input_power_w": (1e-40, 1e9),  # The spectra of openEMS's pulses hold about 1e-27 W.
    "slant_deg": (-360, 360),
}
_POLARISATIONS = ("theta", "phi", "x", "y", "rhcp", "lhcp", "co", "cross", "total")
_PARTS = ("", "_phase", "_phase_rad", "_re", "_im")
# These say what to do if a case arises, so they are not wasted where it does not.
_STANDING = ("missing", "efficiency", "magnitude")


@dataclass
class Settings:
    """The settings of `read_patterns`. None leaves a matter to the file.

    It remembers which were read, for `unused`. So read one only where it takes effect.
    `as_ports` is not the user's: it says that the files are a network's ports, whose levels among
    each other must be kept. Nor is `held_frequencies_hz`: those that all files so far have held.
    """

    angles: Sequence[str] | None = None
    angle_unit: str | None = None
    scale: str | None = None
    columns: Sequence[int | str] | None = None
    components: Sequence[str] | None = None
    sheet: str | None = None
    variable: str | None = None
    frequency_hz: float | None = None
    boresight: str | None = None
    up: str | None = None
    clockwise: bool | None = None
    missing: str | None = None
    cuts: str | None = None
    cut_boresight_deg: Sequence[float] | None = None
    efficiency: str | None = "normalize"
    input_power_w: float | None = None
    magnitude: bool | None = False
    slant_deg: float | None = None
    embedded: bool | None = None
    phase_reference: str | None = None
    as_ports: bool = field(default=False, init=False)
    held_frequencies_hz: list[float] | None = field(default=None, init=False)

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
        if self.components is not None:
            self.components = [_component(x) for x in _listed("components", self.components)]
        if self.cut_boresight_deg is not None:
            self.cut_boresight_deg = [
                checks.number("patterns.cut_boresight_deg", angle, -360, 360)
                for angle in _listed("cut_boresight_deg", self.cut_boresight_deg)
            ]
        for name in "clockwise", "magnitude", "embedded":
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"patterns.{name} is {value!r}. Give true or false.")
        self._read = set(_STANDING)

    def __getattribute__(self, name: str) -> Any:
        super().__getattribute__("__dict__").get("_read", set()).add(name)
        return super().__getattribute__(name)

    def unused(self) -> list[str]:
        """The settings that were given, but that nothing has read."""
        return [n for n in NAMES if vars(self)[n] is not None and n not in self._read]


NAMES = [setting.name for setting in fields(Settings) if setting.init]


def _component(entry: Any) -> str:
    if entry not in [polarisation + part for polarisation in _POLARISATIONS for part in _PARTS]:
        raise InputError(
            f"patterns.components has {entry!r}. Choose from {', '.join(_POLARISATIONS)}: alone "
            f"for a level, or with {', '.join(_PARTS[1:])}."
        )
    return str(entry)


def _listed(name: str, value: Any) -> list[Any]:
    entries = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not entries:
        raise InputError(f"patterns.{name} is empty. Give at least one entry, or null.")
    return entries


def at_frequency(frequencies_hz: Sequence[float] | np.ndarray, settings: Settings) -> np.ndarray:
    """Which of a file's entries are at the wanted frequency, as a mask."""
    frequencies_hz = np.asarray(frequencies_hz)
    distinct = np.unique(frequencies_hz)
    held = settings.held_frequencies_hz
    settings.held_frequencies_hz = [x for x in distinct.tolist() if held is None or x in held]
    wanted = settings.frequency_hz
    if wanted is None and len(distinct) == 1:
        return frequencies_hz == distinct[0]
    if wanted is not None:
        nearest = distinct[np.abs(distinct - wanted).argmin()]
        if abs(nearest - wanted) <= SAME_FREQUENCY * wanted:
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


def chosen(names: dict[int, str], wanted: Sequence[int | str], kind: str) -> list[int]:
    """The keys, counted from 0, that `patterns.columns` picks by name, number from 1, or range."""
    found = []
    for entry in wanted:
        text = " ".join(str(entry).split()).casefold()
        keys = [key for key, name in names.items() if name.casefold() == text]
        if span := re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", text):
            keys = list(range(int(span[1]) - 1, int(span[2] or span[1])))
        if not keys or not set(keys) <= names.keys():
            raise InputError(
                f"patterns.columns has {entry!r}, which is not one of its {kind}. "
                f"Choose by number or name from: {menu(names)}."
            )
        found += keys
    return found


def states_among(names: Sequence[str], settings: Settings, kind: str) -> list[int]:
    """Which of a file's entries are states. Several are never taken unasked."""
    if settings.columns is not None:
        return chosen(dict(enumerate(names)), settings.columns, kind)
    if len(names) > 1:
        raise InputError(
            f"it holds {len(names)} {kind}: {menu(dict(enumerate(names)))}. Choose one, as with "
            f"patterns.columns=1, or make them all states with patterns.columns=1-{len(names)}."
        )
    return [0]


def menu(names: dict[int, str]) -> str:
    return listing(f"{key + 1} {name}".strip() for key, name in names.items()) or "none"


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


@contextmanager
def naming(file: object, hint: str = "") -> Iterator[None]:
    """Put a file's name before the errors and warnings of the block."""
    try:
        # Wild numbers overflow on the way to the checks that refuse them.
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always", UserWarning)
            yield
    except InputError as error:
        raise InputError(f"{file}: {str(error).removeprefix(f'{file}: ')}{hint}") from None
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        warn(f"{file}: {message}")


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
