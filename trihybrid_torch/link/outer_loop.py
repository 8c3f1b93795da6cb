"""Link adaptation over time, which learns from the users' reports and their block errors."""

from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.channels.sionna_phy import seeded_sionna
from trihybrid_torch.link.modem import ON_CPU, WEAKEST_SINR, Modem

# A lost block lowers the assumed SINR by this much, and received ones raise it again.
STEP_DB = 1.0
# At the highest MCS no block is lost, so without a limit the optimism would grow without end.
MOST_OPTIMISM_DB = 2.0
NO_BLOCK, LOST, RECEIVED = -1, 0, 1


class Slot(NamedTuple):
    """One slot of each user, [..., K].

    Attributes:
        mcs: That of its block, or −1 if it is not served.
        lost: Whether the block was lost.
        bits: What it got for each resource element.
        sinr_db: The effective SINR of the block, up to 30 dB; NaN if it is not served.
    """

    mcs: Tensor
    lost: Tensor
    bits: Tensor
    sinr_db: Tensor


class OuterLoop:
    """Chooses each slot's MCS before the slot, with Sionna's `OuterLoopLinkAdaptation`.

    It goes by the SINR that a user has reported, less an offset that holds the user's block error
    rate at the target. A lost block is not combined with a later one.

    Args:
        users: The shape [..., K] of all users.
        seed: Fixes which blocks are lost.
    """

    def __init__(self, modem: Modem, users: tuple[int, ...], seed: int) -> None:
        self._modem, self._generator = modem, torch.Generator().manual_seed(seed)
        self._adaptation = modem.sionna.OuterLoopLinkAdaptation(
            modem.abstraction,
            users[-1],
            modem.link.bler_target,
            delta_up=STEP_DB,
            batch_size=list(users[:-1]),
            offset_min=-MOST_OPTIMISM_DB,
            **ON_CPU,
        )
        self._feedback = torch.full(users, NO_BLOCK)

    def send(self, reported: Tensor, actual: Tensor) -> Slot:
        """One slot, from the `reported` and the `actual` SINRs [..., C, K, streams] on the CPU."""
        modem, planned = self._modem, self._modem.deliver(reported)
        served = planned.block_symbols > 0
        with seeded_sionna(0):
            mcs = self._adaptation(
                planned.block_symbols, self._feedback, planned.effective_sinr, **modem.table
            )
        delivery = modem.deliver(actual, mcs, sent=reported > WEAKEST_SINR)
        chance = torch.rand(mcs.shape, dtype=torch.float64, generator=self._generator)
        lost = chance < delivery.bler
        self._feedback = torch.where(lost, LOST, RECEIVED).where(served, NO_BLOCK)
        bits = (delivery.block_bits * ~lost).double() / modem.link.resource_elements
        sinr_db = (10 * delivery.effective_sinr.log10()).where(served, torch.nan)
        return Slot(delivery.mcs, lost, bits, sinr_db)
