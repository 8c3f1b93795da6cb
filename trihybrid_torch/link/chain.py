"""Sionna's real chain, bit by bit: CRC and LDPC code, QAM, the channel, an LMMSE equaliser, a soft
demapper and the decoder. All users send at once, so the interference is their real symbols."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.channels.sionna_phy import import_sionna
from trihybrid_torch.link.modem import Delivery, Modem
from trihybrid_torch.link.streams import user_columns
from trihybrid_torch.precoding.tensors import eye_like, plain_torch

# About this many symbols of a stream are in memory at once.
SYMBOLS_AT_ONCE = 2**14
DECODER_ITERATIONS = 20
_SINGLE_ON_CPU = {"precision": "single", "device": "cpu"}


class Errors(NamedTuple):
    """The shares of each user's bits and of its transport blocks that were wrong, [K]."""

    ber: Tensor
    bler: Tensor


class _Codec:
    """One user's transport blocks as QAM symbols, and back."""

    def __init__(self, modem: Modem, user: int, planned: Delivery) -> None:
        phy: Any = import_sionna("phy", "link=nr needs")
        order, rate = (x.item() for x in modem.modulation_and_rate(planned.mcs[user]))
        self.encoder = phy.nr.TBEncoder(
            target_tb_size=int(planned.block_bits[user]),
            num_coded_bits=int(planned.block_symbols[user]) * order,
            target_coderate=rate,
            num_bits_per_symbol=order,
            n_rnti=user + 1,
            channel_type="PDSCH",
            **_SINGLE_ON_CPU,
        )
        self.decoder = phy.nr.TBDecoder(self.encoder, DECODER_ITERATIONS, **_SINGLE_ON_CPU)
        self.mapper = phy.mapping.Mapper("qam", order, **_SINGLE_ON_CPU)
        self.demapper = phy.mapping.Demapper("app", "qam", order, **_SINGLE_ON_CPU)

    def random_bits(self, blocks: int, generator: torch.Generator) -> Tensor:
        return torch.randint(2, (blocks, self.encoder.k), generator=generator).float()

    def modulated(self, bits: Tensor) -> Tensor:
        return self.mapper(self.encoder(bits))

    def decoded(self, symbols: Tensor, noise: Tensor) -> Tensor:
        return self.decoder(self.demapper(symbols.to(torch.complex64), noise.float()))[0]


@plain_torch()
@torch.no_grad()
def count_errors(
    modem: Modem,
    gains: Tensor,
    streams: tuple[int, ...],
    sent: Tensor,
    planned: Delivery,
    blocks: int,
    seed: int,
) -> Errors:
    """Send `blocks` transport blocks to each user, on the CPU. A user without one has no errors.

    Args:
        gains: From each stream to each antenna of each user, over the noise, [C, K, M, D]. The
            users know them.
        streams: How many of the D belong to each user.
        sent: Which of a user's streams carry data, [C, K, most streams].
        planned: The MCS and the size of each user's blocks, [K].
    """
    equalise = import_sionna("phy.mimo", "link=nr needs").lmmse_equalizer
    generator, columns = torch.Generator().manual_seed(seed), user_columns(streams)
    subcarrier_of = modem.subcarrier_of_elements(len(gains))
    gains, sent = gains.cpu()[subcarrier_of], sent.cpu()[subcarrier_of]
    planned = Delivery(*(x.cpu() for x in planned))
    used = [sent[:, user, :count] for user, count in enumerate(streams)]
    codecs = {user: _Codec(modem, user, planned) for user, own in enumerate(used) if own.any()}

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=gains.dtype, generator=generator)

    wrong_bits, wrong_blocks = torch.zeros(2, len(streams), dtype=torch.float64)
    size = math.ceil(SYMBOLS_AT_ONCE / len(gains))
    for first in range(0, blocks, size):
        count = min(size, blocks - first)
        bits = {user: codec.random_bits(count, generator) for user, codec in codecs.items()}
        # A column without data still interferes, as it does in the SINRs.
        symbols = normal(count, len(gains), sum(streams))
        for user, codec in codecs.items():
            symbols[..., columns[user]][:, used[user]] = codec.modulated(bits[user]).to(symbols)

        for user, codec in codecs.items():
            heard = gains[:, user]
            received = (heard @ symbols[..., None])[..., 0] + normal(count, *heard.shape[:2])
            interference = heard.clone()
            interference[..., columns[user]] = 0
            covariance = interference @ interference.mH
            own, covariance = heard[..., columns[user]], covariance + eye_like(covariance)
            estimates, noise = equalise(received, own[None], covariance[None], precision="double")
            noise = noise.expand(estimates.shape)
            wrong = codec.decoded(estimates[:, used[user]], noise[:, used[user]]) != bits[user]
            wrong_bits[user] += wrong.sum() / wrong.shape[-1]
            wrong_blocks[user] += wrong.any(-1).sum()
    return Errors(wrong_bits / blocks, wrong_blocks / blocks)
