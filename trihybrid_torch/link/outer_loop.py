"""Link adaptation over time, which learns from the users' reports and their block errors."""

from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.channels.sionna_phy import seeded_sionna
from trihybrid_torch.link.modem import NO_MCS, ON_CPU, WEAKEST_SINR, Modem

# A lost block lowers the assumed SINR by this much, and received ones raise it again.
STEP_DB = 1.0
# At the highest MCS no block is lost, so without a limit the optimism would grow without end.
MOST_OPTIMISM_DB = 2.0
NO_BLOCK, LOST, RECEIVED = -1, 0, 1


class Slot(NamedTuple):
    """One slot of each user, [K]: its `mcs` or −1, whether its block was `lost`, and the bits that
    it got for each resource element."""

    mcs: Tensor
    lost: Tensor
    throughput: Tensor


class OuterLoop:
    """Chooses each slot's MCS before the slot, with Sionna's `OuterLoopLinkAdaptation`.

    The station predicts a user's SINR from the channel as it knows it. It corrects that by the
    shortfall that the user reported in its last slot, and by an offset that holds the block error
    rate at the target. A lost block is not combined with a later one.
    """

    def __init__(self, modem: Modem, users: int, seed: int) -> None:
        self._modem, self._generator = modem, torch.Generator().manual_seed(seed)
        self._adaptation = modem.sionna.OuterLoopLinkAdaptation(
            modem.abstraction,
            users,
            modem.link.bler_target,
            delta_up=STEP_DB,
            offset_min=-MOST_OPTIMISM_DB,
            **ON_CPU,
        )
        self._feedback = torch.full((users,), NO_BLOCK)
        self._reported_share = torch.ones(users, dtype=torch.float64)

    def send(self, predicted: Tensor, actual: Tensor) -> Slot:
        """One slot, from the `predicted` and the `actual` SINRs, [C, K, streams], on the CPU."""
        modem, sent = self._modem, predicted > WEAKEST_SINR
        planned = modem.deliver(predicted)
        expected, allocated = planned.effective_sinr, planned.block_symbols
        served = allocated > 0
        with seeded_sionna(0):
            assumed = expected * self._reported_share
            mcs = self._adaptation(allocated, self._feedback, assumed, **modem.table)
        delivery = modem.deliver(actual, mcs, sent)
        lost = torch.rand(len(mcs), dtype=torch.float64, generator=self._generator) < delivery.bler

        self._feedback = torch.where(lost, LOST, RECEIVED).where(served, NO_BLOCK)
        reported = modem.deliver(actual, sent=sent).effective_sinr
        self._reported_share = (reported / expected).where(served, self._reported_share)
        bits = (delivery.block_bits * ~lost).double()
        return Slot(mcs.long().where(served, NO_MCS), lost, bits / modem.link.resource_elements)
