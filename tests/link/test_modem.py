import sys

import pytest
import torch

from trihybrid_torch import InputError
from trihybrid_torch.link.modem import Modem, modem_of
from trihybrid_torch.link.options import NRLink, link_of
from trihybrid_torch.link.streams import received_gains, stream_sinrs

pytestmark = pytest.mark.slow  # Importing Sionna takes seconds.


def test_mcs_and_errors_are_those_of_sionnas_own_chain_of_blocks(modem, random_cell):
    """Not with `LMMSEPostEqualizationSINR`, which counts other users' interference twice."""
    from sionna.phy.mimo import lmmse_equalizer
    from sionna.sys import InnerLoopLinkAdaptation, PHYAbstraction

    problem, precoder = random_cell(streams=(2, 2))
    precoder = precoder._replace(f=precoder.f * torch.tensor([3, 2, 0.4, 0.5]))
    gains = received_gains(problem, precoder)[0, 0].to(torch.complex64)
    own = torch.stack([gains[0, :, :2], gains[1, :, 2:]])
    others = torch.stack([gains[0, :, 2:], gains[1, :, :2]])
    noise = lmmse_equalizer(own[..., 0], own, others @ others.mH + torch.eye(3))[1]
    sinr = (1 / noise).expand(1, 12, 48, 2, 2)
    abstraction, table = PHYAbstraction(), {"mcs_table_index": 2, "mcs_category": 1}
    mcs = InnerLoopLinkAdaptation(abstraction)(sinr=sinr, **table)
    bits, received, _, bler, _ = abstraction(mcs, sinr=torch.full_like(sinr, 1e3), **table)
    assert received.all()
    bler = abstraction(mcs, sinr=sinr, **table)[3]

    delivery = modem.deliver(stream_sinrs(problem, precoder))
    assert delivery.mcs.tolist() == mcs.tolist()
    assert delivery.mcs.unique().numel() == 2
    torch.testing.assert_close(delivery.throughput.float(), bits * (1 - bler) / 576)


def test_throughput_stays_below_capacity_and_ends_at_the_tables_top(modem):
    sinr = torch.logspace(-1.5, 5, 66, dtype=torch.float64)
    delivery = modem.deliver(sinr.view(-1, 1, 1, 1))
    throughput = delivery.throughput[:, 0]
    assert (throughput < (1 + sinr).log2()).all()
    assert throughput[0] == 0
    assert throughput[-1] == pytest.approx(8 * 916.5 / 1024, rel=0.02)
    assert (delivery.bler[sinr > 1] <= 0.1).all()
    lower_table = modem_of(NRLink(mcs_table=1)).deliver(sinr[-1].view(1, 1, 1))
    assert lower_table.throughput.item() == pytest.approx(6 * 948 / 1024, rel=0.02)


def test_rounding_errors_in_a_column_are_no_stream(modem):
    delivery = modem.deliver(torch.tensor([[[60, 1e-12], [60, 0], [60, 0.1], [1e-9, 0]]]))
    assert delivery.block_symbols.tolist() == [576, 576, 1152, 0]
    assert delivery.throughput[0] == delivery.throughput[1] > delivery.throughput[2]
    assert (delivery.mcs[3], delivery.bler[3], delivery.throughput[3]) == (-1, 0, 0)


def test_sionnas_and_torchs_random_numbers_are_left_alone(modem):
    from sionna.phy import config

    before = config.torch_rng("cpu").get_state(), torch.get_rng_state()
    modem.deliver(torch.ones(1, 2, 2))
    assert torch.equal(before[0], config.torch_rng("cpu").get_state())
    assert torch.equal(before[1], torch.get_rng_state())


def test_without_the_extra_the_cure_is_named(monkeypatch, tmp_path):
    (tmp_path / "sionna").mkdir()
    (tmp_path / "sionna" / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sionna", raising=False)
    with pytest.raises(InputError, match=r"link=nr needs Sionna PHY.*pip install"):
        Modem(NRLink())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("lte", "shannon, nr"),
        ({"bler": 0.1}, "no setting 'bler'"),
        ({"bler_target": 10}, "link.bler_target"),
        ({"mcs_table": 3}, "link.mcs_table"),
    ],
)
def test_bad_options_are_named(given, message):
    with pytest.raises(InputError, match=message):
        link_of(given)
