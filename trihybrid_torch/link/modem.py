"""From SINRs to MCS, block errors and throughput, by Sionna's link adaptation and PHY abstraction.

Sionna joins the SINRs of a code word into an effective one (EESM), and looks the block error rate
up in tables that it simulated on Gaussian channels.
"""

from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.channels.sionna_phy import import_sionna, seeded_sionna
from trihybrid_torch.link.options import NRLink
from trihybrid_torch.precoding.tensors import plain_torch, short_repr

# Sionna's category of MCS tables for the downlink, PDSCH.
DOWNLINK = 1
NO_MCS = -1
# The range and the step of Sionna's interpolated tables.
LOWEST_SINR_DB, HIGHEST_SINR_DB, SINR_STEP_DB = -5.0, 30.0, 0.1
# A stream that would arrive below −30 dB, where Sionna's EESM ends, is not sent. Solvers leave
# rounding errors in the columns of streams that they switch off.
WEAKEST_SINR = 1e-3
# Link adaptation holds a copy of these many SINRs for each MCS.
MOST_SINRS_AT_ONCE = 2**16
# Between their points, the tables promise at least about this much more than the decoder gives.
LEAST_INTERPOLATION_ERROR_DB = 0.15
# The size of the largest code block in those tables.
TABULATED_BITS = 2000
CRC_BITS = 16
# A ladder leaves out smaller rises of the throughput than this.
SMALLEST_RISE = 1e-3
ON_CPU = {"precision": "double", "device": "cpu"}


class Delivery(NamedTuple):
    """What each user gets, [..., K].

    Attributes:
        mcs: The index in the MCS table, or −1 for a user without a stream.
        bler: The probability that its transport block is lost; 0 if none is sent.
        throughput: The mean of the delivered bits for each resource element.
        block_bits: The size of its transport block.
        block_symbols: The QAM symbols of that block, on all of its streams.
        effective_sinr: The SINR of a Gaussian channel with the same `bler`, at most 30 dB.
    """

    mcs: Tensor
    bler: Tensor
    throughput: Tensor
    block_bits: Tensor
    block_symbols: Tensor
    effective_sinr: Tensor

    def __repr__(self) -> str:
        return short_repr("Delivery", self._asdict())


class Ladder(NamedTuple):
    """Points at which a user's throughput has risen with its effective SINR.

    Attributes:
        sinr, throughput: Both rising, [points].
        beta: The β with which EESM joins unequal SINRs there: −β log(mean of exp(−SINR / β)).
    """

    sinr: Tensor
    throughput: Tensor
    beta: Tensor


class Modem:
    """The transmitter and the receivers of a `link`. Get one from `modem_of`, which keeps it.

    SINRs are [..., C, K, streams] for C subcarriers. The tables are on the CPU, and the results
    on the device of the SINRs.
    """

    def __init__(self, link: NRLink) -> None:
        self.link = link
        self.sionna = import_sionna("sys", "link=nr needs")
        self.nr = import_sionna("phy.nr.utils", "link=nr needs")
        table = Path(self.sionna.__file__).parent / f"bler_tables/PDSCH_table{link.mcs_table}.json"
        self.abstraction = self.sionna.PHYAbstraction(
            transport_block_fun=_repeated_blocks(self.nr),
            load_bler_tables_from=str(table),
            **ON_CPU,
        )
        self.table: dict[str, Any] = {"mcs_table_index": link.mcs_table, "mcs_category": DOWNLINK}
        self._adaptation = self.sionna.InnerLoopLinkAdaptation(
            self.abstraction, link.bler_target, **ON_CPU
        )
        self._ladders: dict[int, Ladder] = {}

    @plain_torch()
    def deliver(
        self, sinrs: Tensor, mcs: Tensor | None = None, sent: Tensor | None = None
    ) -> Delivery:
        """What the users get at these `sinrs`.

        Args:
            mcs: Each user's, [..., K]. By default the highest that meets the target.
            sent: Which streams carry data, in the shape of `sinrs`. By default those above −30 dB.
        """
        subcarriers, users, streams = sinrs.shape[-3:]
        sent = sinrs > WEAKEST_SINR if sent is None else sent
        flat = sinrs.detach().clamp_min(WEAKEST_SINR).where(sent, 0).cpu().double()
        flat = flat.reshape(-1, subcarriers, users, streams)
        given = None if mcs is None else mcs.cpu().reshape(-1, users)
        elements = self.link.resource_elements
        repeats = 1 if elements % subcarriers else elements // subcarriers
        subcarrier_of = self.subcarrier_of_elements(subcarriers)[::repeats]
        size = max(MOST_SINRS_AT_ONCE // (len(subcarrier_of) * users * streams), 1)
        parts = []
        for first in range(0, len(flat), size):
            part = slice(first, first + size)
            grid = flat[part, None, subcarrier_of]
            allocated = repeats * (grid > 0).sum((1, 2, 4))
            chosen = None if given is None else given[part]
            parts.append(self._delivery(allocated, chosen, sinr=grid, repeats=repeats))
        joined = (torch.cat(field) for field in zip(*parts, strict=True))
        return Delivery(*(x.reshape(*sinrs.shape[:-3], users).to(sinrs.device) for x in joined))

    def subcarrier_of_elements(self, subcarriers: int) -> Tensor:
        """The subcarrier of each resource element of a block, which covers them evenly."""
        elements = self.link.resource_elements
        return (2 * torch.arange(elements) + 1) * subcarriers // (2 * elements)

    @property
    def known_mcs(self) -> list[int]:
        """Those that Sionna has tables for. Its LDPC code has no rates below 1/5."""
        return sorted(
            self.abstraction.bler_table["category"][DOWNLINK]["index"][self.link.mcs_table]["MCS"]
        )

    @plain_torch()
    def assured(self, delivery: Delivery) -> Tensor:
        """The throughput [..., K] that a design can count on, where `delivery` may promise more."""
        on_cpu = Delivery(*(x.cpu() for x in delivery))
        return self._corrected(on_cpu).throughput.to(delivery.throughput)

    @plain_torch()
    def ladder(self, streams: int) -> Ladder:
        """The `assured` throughput of a user with this many `streams`, against their SINR."""
        if streams not in self._ladders:
            sinr = _sinr_grid()
            allocated = torch.full(sinr.shape, streams * self.link.resource_elements)
            found = self._delivery(allocated, None, sinr_eff=sinr, num_allocated_re=allocated)
            record = self.assured(found).cummax(0).values
            rises = record.diff(prepend=record.new_zeros(1)) > SMALLEST_RISE
            beta = self.sionna.EESM(**ON_CPU).beta_tensor[self.link.mcs_table - 1, found.mcs]
            self._ladders[streams] = Ladder(sinr[rises], record[rises], beta[rises])
        return self._ladders[streams]

    def modulation_and_rate(self, mcs: Tensor) -> tuple[Tensor, Tensor]:
        """The bits of a QAM symbol and the code rate of each `mcs`."""
        return self.nr.decode_mcs_index(mcs, self.link.mcs_table, is_pusch=False, device="cpu")

    def _delivery(self, allocated: Tensor, mcs: Tensor | None, **sinr: Any) -> Delivery:
        """`_looked_up`, with the correction if the link asks for it."""
        delivery = self._looked_up(allocated, mcs, **sinr)
        if not self.link.true_code_rate:
            return delivery
        delivery, lowest = self._corrected(delivery), self.known_mcs[0]
        while mcs is None:
            too_high = (delivery.bler > self.link.bler_target) & (delivery.mcs > lowest)
            if not too_high.any():
                break
            lower = delivery.mcs - too_high.long()
            delivery = self._corrected(self._looked_up(allocated, lower, **sinr))
        return delivery

    def _corrected(self, delivery: Delivery) -> Delivery:
        """`delivery` for the true code rates of its blocks.

        The tables are for the nominal rate. A real block has a higher one, since its size is
        rounded and it has a CRC, and needs the SINR that Shannon's formula adds for that. Just
        above the SINR at which an MCS begins, that loses many blocks. A design for the tables alone
        would put every user there.
        """
        symbols = delivery.block_symbols
        order, rate = self.modulation_and_rate(delivery.mcs.clamp_min(0))
        true_bits = (delivery.block_bits + CRC_BITS) / symbols.clamp_min(1)
        excess = ((2**true_bits - 1) / (2 ** (order * rate) - 1)).clamp_min(1)
        error_db = self._interpolation_errors_db[delivery.mcs]
        lowered = delivery.effective_sinr / (excess * 10 ** (error_db / 10))
        found = self._looked_up(symbols, delivery.mcs, sinr_eff=lowered, num_allocated_re=symbols)
        return found._replace(effective_sinr=delivery.effective_sinr)

    @cached_property
    def _interpolation_errors_db(self) -> Tensor:
        """By how much the table of each MCS promises too much, by the MCS's index.

        The tables have a point every 1.6 dB, and a curve falls within one such step. Interpolation
        can only move that fall to the left. So an MCS whose table is nearer to capacity than most
        of its modulation is taken to be wrong by the difference.
        """
        mcs, sinr = torch.tensor(self.known_mcs), _sinr_grid()
        grid = sinr.expand(len(mcs), -1)
        table = self.link.mcs_table, DOWNLINK, TABULATED_BITS
        bler = self.abstraction.get_bler(mcs[:, None].expand_as(grid), *table, grid)
        needed = grid.where(bler < 0.1, sinr[-1]).amin(-1)
        order, rate = self.modulation_and_rate(mcs)
        gaps_db = 10 * (needed / (2 ** (order * rate) - 1)).log10()
        usual_db = torch.stack([gaps_db[order == own].quantile(0.75) for own in order])
        errors_db = LEAST_INTERPOLATION_ERROR_DB + (usual_db - gaps_db).clamp_min(0)
        return errors_db.new_zeros(int(mcs[-1]) + 1).index_copy(0, mcs, errors_db)

    def _looked_up(self, allocated: Tensor, mcs: Tensor | None, **sinr: Any) -> Delivery:
        """`allocated` counts each user's resource elements on all streams; `sinr` is Sionna's."""
        # The abstraction draws an acknowledgement that is not used here.
        with seeded_sionna(0):
            if mcs is None:
                mcs = self._adaptation(**sinr, **self.table)
            mcs = mcs.clamp_min(0).int()
            _, _, effective_sinr, bler, _ = self.abstraction(mcs, **sinr, **self.table)
        order, rate = self.modulation_and_rate(mcs)
        block_bits = self.nr.calculate_tb_size(
            order, rate, num_coded_bits=order * allocated, return_cw_length=False, device="cpu"
        )[0]
        served = allocated > 0
        bler, block_bits = bler.clamp(0, 1), block_bits.long() * served
        throughput = (1 - bler) * block_bits / self.link.resource_elements
        mcs = mcs.long().where(served, NO_MCS)
        return Delivery(mcs, bler, throughput, block_bits, allocated, effective_sinr)


def _repeated_blocks(nr: Any) -> Any:
    """Sionna's sizes of blocks, for a grid whose every SINR stands for `repeats` equal ones.

    Link adaptation on the whole grid would give the same, in several times as long.
    """

    class RepeatedBlocks(nr.TransportBlockNR):
        def transport_block_size(
            self, order: Tensor, rate: Tensor, coded_bits: Tensor, repeats: int = 1
        ) -> Any:
            return super().transport_block_size(order, rate, coded_bits * repeats)

    return RepeatedBlocks(**ON_CPU)


def _sinr_grid() -> Tensor:
    points = round((HIGHEST_SINR_DB - LOWEST_SINR_DB) / SINR_STEP_DB) + 1
    levels_db = torch.linspace(LOWEST_SINR_DB, HIGHEST_SINR_DB, points, dtype=torch.float64)
    return 10 ** (levels_db / 10)


@lru_cache(8)
@plain_torch()
def modem_of(link: NRLink) -> Modem:
    """The modem of this `link`. The first takes about 3 s, to import Sionna."""
    return Modem(link)
