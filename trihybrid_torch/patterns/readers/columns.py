"""Which columns of a table are angles, sweeps and values, and in which units."""

import math
from dataclasses import dataclass

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.forms import GAIN_PER_VOLT
from trihybrid_torch.patterns.readers.headings import Heading
from trihybrid_torch.patterns.readers.numbers import Table
from trihybrid_torch.patterns.readers.settings import Settings, chosen, menu

SCALE_QUESTION = "the scale of its gains: set patterns.scale=db, power or field"
ANGLES_QUESTION = (
    "which angles it lists: set, in their order, patterns.angles=[phi,theta], [theta,phi], "
    "[azimuth,elevation] or [elevation,azimuth], or for a single column of angles set patterns.cuts"
)


@dataclass
class Columns:
    """A table with its columns sorted. They are counted from 0 here, and from 1 for the user.

    Attributes:
        angles: the columns of angles, and their kinds.
        sweeps: those that tell apart states listed one below another.
        values: those that may hold gains or fields.
        picked: whether the user chose the values.
    """

    table: Table
    headings: list[Heading]
    settings: Settings
    angles: dict[int, str]
    sweeps: list[int]
    values: list[int]
    picked: bool = False

    def degrees(self, column: int) -> np.ndarray:
        return to_degrees(self.table.finite([column])[:, 0], self.headings[column], self.settings)

    def name(self, column: int) -> str:
        return self.headings[column].text or f"column {column + 1}"

    def menu(self) -> str:
        return menu({c: self.headings[c].text for c in self.values})

    def is_gain(self, columns: list[int]) -> bool:
        """Whether the level is a true gain. With efficiency=keep, the user vouches for it."""
        if all(map(self.is_in_volts, columns)):
            return bool(self.settings.input_power_w)
        vouched = self.settings.efficiency == "keep"
        return all(
            not heading.is_relative and (vouched or heading.says(r"dbi|grlz|\w*gain total"))
            for heading in (self.headings[c] for c in columns)
        )

    def numbers(self, column: int, *, decibels: bool = False) -> np.ndarray:
        """A copy of a column of values, with NaN where one is missing."""
        gaps = 1 if self.settings.missing or self.settings.cuts else 0.75
        values = self.table.finite([column], decibels=decibels, gaps=gaps)[:, 0]
        if not self.is_in_volts(column):
            return values
        volts = values * (self.headings[column].unit_volts or 1)
        power_w = self.settings.input_power_w
        return volts * GAIN_PER_VOLT / math.sqrt(power_w) if power_w else volts

    def is_in_volts(self, column: int) -> bool:
        """Whether a column is rE in a stated unit, so that the power fed in makes it a gain."""
        heading = self.headings[column]
        is_linear = (self.settings.scale or heading.scale) == "field" and heading.part != "phase"
        return is_linear and heading.is_volts and heading.unit_volts is not None

    def gains(self, column: int, scale: str | None, *, signed: bool = False) -> np.ndarray:
        """A column as field gains. `scale` stands in where its heading has none."""
        scale = self.settings.scale or self.headings[column].scale or scale
        ask(None if scale else SCALE_QUESTION)
        values = self.numbers(column, decibels=scale == "db")
        low, high = (-np.inf, 300) if scale == "db" else (-1e15 if signed else 0, 1e15)
        if (wild := (values < low) | (values > high)).any():
            raise InputError(
                f"line {self.table.lines[wild.argmax()]}, column {column + 1} is "
                f"{values[wild.argmax()]:g}, which no gain is on the scale '{scale}'. Mend that "
                "line, or set patterns.scale."
            )
        if scale == "db":
            values = np.exp(values * (np.log(10) / 20))
        return (np.sqrt(values) if scale == "power" else values).astype(np.float32)


def sort_columns(
    table: Table, headings: list[Heading], used: list[int], settings: Settings
) -> Columns:
    """Angles and values as set, else as headed."""
    angles = {c: kind for c in used if (kind := headings[c].angle)}
    if (kinds := settings.angles) is not None:
        angles = dict(zip(angles if len(angles) == len(kinds) else used, kinds, strict=False))
    elif not angles and settings.cuts:
        angles = dict.fromkeys(used[:1], "cut")
    others = [c for c in used if c not in angles]
    first_total = next((c for c in others if headings[c].is_total or headings[c].component), -1)
    sweeps = [
        c
        for c in others
        if headings[c].says("^(?:state|port|mode|beam)(?: id| index| number)?$")
        or (c < first_total and _is_design_variable(headings[c]))
    ]
    if settings.columns is not None:
        values = chosen({c: headings[c].text for c in others}, settings.columns, "columns of gains")
        sweeps = [c for c in sweeps if c not in values]
        return Columns(table, headings, settings, angles, sweeps, values, picked=True)
    counts = used[:1] if (np.diff(table.values[:, used[:1]], axis=0) == 1).all() else []
    values = [c for c in others if c not in sweeps + counts and not headings[c].is_detail]
    return Columns(table, headings, settings, angles, sweeps, values)


def _is_design_variable(heading: Heading) -> bool:
    other = heading.is_detail or heading.scale or heading.part != "level"
    return heading.text.endswith("]") and not other


def to_degrees(angles: np.ndarray, heading: Heading, settings: Settings) -> np.ndarray:
    """Angles in degrees. Without a unit, only angles beyond 2π settle which it is."""
    unit = settings.angle_unit or heading.angle_unit
    largest = np.abs(angles).max()
    if unit is None and 0 < largest < 6.3:
        ask("the unit of its angles: set patterns.angle_unit=deg or rad")
    if unit == "rad" and largest >= 6.3:
        raise InputError(f"it has an angle of {largest:g} radians. Set patterns.angle_unit=deg.")
    return np.rad2deg(angles) if unit == "rad" else angles


def ask(*questions: str | None) -> None:
    """Put all open questions at once, so that one more try is enough."""
    if open_questions := [question for question in questions if question]:
        raise InputError("it does not state " + ".\nNor does it state ".join(open_questions) + ".")
