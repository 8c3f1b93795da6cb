"""The settings of a simulation's clock."""

from dataclasses import dataclass

from trihybrid_torch.declarations import Declared, number_from, optional, setting, whole_number_from
from trihybrid_torch.errors import InputError

MOST_SLOTS = 10**6


@dataclass(frozen=True)
class Timing(Declared):
    """When the station sounds the channel, and when each part of its precoder may change."""

    slots: int = setting(200, whole_number_from(1, MOST_SLOTS), "How many slots carry data.")
    slot_s: float = setting(
        0.125e-3, number_from(1e-6, 1), "The length of a slot. 5G has 0.125 ms at 120 kHz."
    )
    pilot_every: int = setting(
        4,
        whole_number_from(1, MOST_SLOTS),
        "The channel is sounded once in this many slots, and F_BB changes each time.",
    )
    phase_every: int | None = setting(
        None,
        optional(whole_number_from(1, MOST_SLOTS)),
        "The same for the phase shifters and the scheduled users: a multiple of `pilot_every`, and "
        "by default equal to it.",
    )
    pattern_every: int | None = setting(
        None,
        optional(whole_number_from(1, MOST_SLOTS)),
        "The same for the patterns: a multiple of `phase_every`, and by default equal to it.",
    )
    delay_slots: int = setting(
        1, whole_number_from(1, MOST_SLOTS), "From the pilots to the first slot that uses them."
    )
    fairness_slots: int | None = setting(
        100,
        optional(whole_number_from(1, MOST_SLOTS)),
        "The proportional-fair scheduler remembers about this many slots. With None, the users' "
        "weights stay as they are.",
    )

    def __post_init__(self) -> None:
        self._check_multiple("phase_every", self.phase_slots, "pilot_every", self.pilot_every)
        self._check_multiple("pattern_every", self.pattern_slots, "phase_every", self.phase_slots)

    @property
    def phase_slots(self) -> int:
        """`phase_every`, or its default."""
        return self.phase_every or self.pilot_every

    @property
    def pattern_slots(self) -> int:
        """`pattern_every`, or its default."""
        return self.pattern_every or self.phase_slots

    @staticmethod
    def _check_multiple(name: str, slots: int, faster: str, faster_slots: int) -> None:
        if slots % faster_slots:
            raise InputError(f"{name} is {slots}: give a multiple of {faster}, {faster_slots}.")
