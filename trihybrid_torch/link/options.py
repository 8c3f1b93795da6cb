"""The settings of a 5G NR link."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError

# From one resource block of two symbols to a whole slot of the widest carrier, 275 × 156.
FEWEST_RESOURCE_ELEMENTS, MOST_RESOURCE_ELEMENTS = 24, 42_900


@dataclass(frozen=True)
class NRLink:
    """The downlink of 5G NR. A user has a linear MMSE receiver and one code word for its streams.

    Attributes:
        bler_target: A user gets the highest MCS whose block error rate is at most this.
        mcs_table: The table of TS 38.214: 1 ends with 64-QAM, and 2 with 256-QAM.
        resource_elements: Those of one transport block, for each stream. By default 12 symbols
            of 48 subcarriers.
        true_code_rate: Correct Sionna's tables for the CRC and the rounded size of a block. They
            promise too much just above the SINR at which an MCS begins.
        design: Choose the streams and their powers for throughput. If false, the design for the
            Shannon rate is only scored.
    """

    bler_target: float = 0.1
    mcs_table: int = 2
    resource_elements: int = 12 * 48
    true_code_rate: bool = False
    design: bool = True

    def __post_init__(self) -> None:
        checked = {
            "bler_target": checks.number("link.bler_target", self.bler_target, 0.001, 0.5),
            "mcs_table": checks.whole_number("link.mcs_table", self.mcs_table, 1, 2),
            "resource_elements": checks.whole_number(
                "link.resource_elements",
                self.resource_elements,
                FEWEST_RESOURCE_ELEMENTS,
                MOST_RESOURCE_ELEMENTS,
            ),
            "true_code_rate": checks.flag("link.true_code_rate", self.true_code_rate),
            "design": checks.flag("link.design", self.design),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


LinkLike = str | NRLink | Mapping[str, Any]


def link_of(given: LinkLike | None) -> NRLink | None:
    """The link that a user gives by name, as such or by some of its fields. None is Shannon's."""
    if given is None or isinstance(given, NRLink):
        return given
    if not isinstance(given, Mapping):
        return NRLink() if checks.choice("link", given, ("shannon", "nr")) == "nr" else None
    names = [field.name for field in fields(NRLink)]
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"link has no setting {unknown[0]!r}. It has: {', '.join(names)}.")
    return NRLink(**given)
