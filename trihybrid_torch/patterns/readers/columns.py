"""Which columns of a table are angles, sweeps and gains, and in which units."""

import re
from dataclasses import dataclass

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.headings import Heading
from trihybrid_torch.patterns.readers.numbers import Table
from trihybrid_torch.patterns.readers.settings import Settings, listing

SCALE_QUESTION = "the scale of its gains: set patterns.scale=db, power or field"
ANGLES_QUESTION = (
    "which angles it lists: set, in their order, patterns.angles=[phi,theta], [theta,phi], "
    "[azimuth,elevation] or [elevation,azimuth], or for a single column of angles set patterns.cuts"
)


@dataclass
class Columns:
    """A table with its headings. Columns are counted from 0 here, and from 1 for the user."""

    table: Table
    headings: list[Heading]
    settings: Settings

    def __post_init__(self) -> None:
        self.used = [
            column
            for column, heading in enumerate(self.headings)
            if column not in self.table.blank or heading.scale or heading.angle
        ]

    def angles(self) -> dict[int, str]:
        """The columns of angles and their kinds: as set, else as headed."""
        headed = {c: kind for c in self.used if (kind := self.headings[c].angle)}
        if (kinds := self.settings.angles) is None:
            return headed
        return dict(zip(headed if len(headed) == len(kinds) else self.used, kinds, strict=False))

    def gains(self, angles: list[int]) -> list[int]:
        """The columns of gains: as set, else all that are not recognisably something else."""
        others = [c for c in self.used if c not in angles and not self.headings[c].hertz]
        if self.settings.columns is not None:
            return [c for entry in self.settings.columns for c in self._chosen(entry, others)]
        totals = [c for c in others if self.headings[c].is_total]
        parts = [c for c in others if self.headings[c].is_field_part]
        plain = [
            c
            for c in others
            if not (self.headings[c].is_detail or self._is_state(c) or self._is_row_number(c))
        ]
        found = totals or parts or plain
        if not found:
            raise InputError("it has no column of gains beside its angles. Export them too.")
        kinds = {self.headings[c].words if totals else self.headings[c].scale for c in found}
        if len(kinds) != 1:
            # The cause may be a stray cell beyond the headings, which this locates.
            self.table.finite([c for c in found if not self.headings[c].text])
            raise InputError(
                f"it is unclear which columns hold the gains. Choose with patterns.columns from: "
                f"{self._menu(others)}."
            )
        return found

    def sweeps(self, angles: list[int], gains: list[int]) -> list[int]:
        """The columns that tell apart states listed one below another."""
        exported = self.headings[gains[0]].is_total
        return [
            c
            for c in self.used
            if c not in angles + gains
            and (self._is_state(c) or (exported and self._is_design_variable(c, gains[0])))
        ]

    def degrees(self, column: int, table: Table) -> np.ndarray:
        return to_degrees(table.finite([column])[:, 0], self.headings[column], self.settings)

    def name(self, column: int) -> str:
        return self.headings[column].text or f"column {column + 1}"

    def scale(self, column: int) -> str | None:
        return self.settings.scale or self.headings[column].scale

    def is_gain(self, columns: list[int]) -> bool:
        """Whether the level is a true gain. With efficiency=keep, the user vouches for it."""
        vouched = self.settings.efficiency == "keep"
        return all(
            not heading.is_relative and (vouched or heading.says(r"dbi|grlz|\w*gaintotal"))
            for heading in (self.headings[c] for c in columns)
        )

    def field(self, table: Table, columns: list[int], *, signed: bool = False) -> np.ndarray:
        """Some columns as field gains [rows, columns], in float32."""
        fields = np.empty((len(table.values), len(columns)), np.float32)
        for scale in {self.scale(c) for c in columns}:
            alike = [i for i, c in enumerate(columns) if self.scale(c) == scale]
            fields[:, alike] = _field(table, [columns[i] for i in alike], scale, signed)
        return fields

    def _is_state(self, column: int) -> bool:
        return self.headings[column].says("^(?:state|port|mode|beam)(?: id| index| number)?$")

    def _is_design_variable(self, column: int, first_gain: int) -> bool:
        heading = self.headings[column]
        other = heading.hertz or heading.is_detail or heading.is_total or heading.scale
        return column < first_gain and heading.text.endswith("]") and not other

    def _is_row_number(self, column: int) -> bool:
        steps = np.diff(self.table.values[:, column])
        return column == self.used[0] and bool((steps == 1).all())

    def _chosen(self, entry: int | str, others: list[int]) -> list[int]:
        wanted = " ".join(str(entry).split()).casefold()
        if span := re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", wanted):
            found = list(range(int(span[1]) - 1, int(span[2] or span[1])))
        else:
            found = [c for c in others if self.headings[c].text.casefold() == wanted]
        if not found or not set(found) <= set(others):
            raise InputError(
                f"patterns.columns has {entry!r}, which is not a column of gains. "
                f"Choose by number or heading from: {self._menu(others)}."
            )
        return found

    def _menu(self, columns: list[int]) -> str:
        return listing(f"{c + 1} {self.headings[c].text}".strip() for c in columns) or "none"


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


def _field(table: Table, columns: list[int], scale: str | None, signed: bool) -> np.ndarray:
    values = table.finite(columns, decibels=scale == "db")
    low, high = (-np.inf, 300) if scale == "db" else (-1e15 if signed else 0, 1e15)
    if values.min() < low or values.max() > high:
        row, column = np.argwhere((values < low) | (values > high))[0]
        raise InputError(
            f"line {table.lines[row]}, column {columns[column] + 1} is {values[row, column]:g}, "
            f"which no gain is on the scale '{scale}'. Mend that line, or set patterns.scale."
        )
    if scale == "db":
        return np.exp(np.multiply(values, np.log(10) / 20, out=values), out=values)
    return np.sqrt(values, out=values) if scale == "power" else values
