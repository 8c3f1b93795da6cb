import pytest
import torch

from trihybrid_torch.link.streams import eigenmodes, equalising_turn, mixed, stream_sinrs
from trihybrid_torch.precoding import receive


@pytest.mark.parametrize("subcarriers", [1, 3])
def test_sinrs_are_those_of_the_textbook_mmse_filter(random_cell, subcarriers):
    problem, precoder = random_cell(subcarriers=subcarriers)
    sinrs = stream_sinrs(problem, precoder)[0]
    places = [(0, 0), (0, 1), (1, 0), (2, 0), (2, 1), (2, 2)]
    for band in range(subcarriers):
        for column, (user, stream) in enumerate(places):
            gains = problem.h[0, 3 * band + user, ..., 0] @ precoder.f[0].split(6, -1)[band]
            own = gains[:, column]
            rest = gains @ gains.mH - own.outer(own.conj()) + torch.eye(3)
            expected = own.conj() @ torch.linalg.solve(rest, own)
            assert sinrs[band, user, stream] == pytest.approx(expected.real)
    assert not sinrs[:, 1, 1:].any()


def test_eigenmodes_give_a_linear_receiver_the_log_det_rate(random_cell):
    problem, precoder = random_cell(subcarriers=2)
    turned = precoder._replace(f=mixed(problem, precoder.f, eigenmodes(problem, precoder).turn))
    linear = (1 + stream_sinrs(problem, turned)).log2().sum(-1).mean(1)
    torch.testing.assert_close(linear, receive(problem, precoder).user_rates)


def test_equalised_streams_share_the_mean_error_at_the_same_antenna_powers(random_cell):
    problem, precoder = random_cell()
    modes = eigenmodes(problem, precoder)
    f = mixed(problem, precoder.f, modes.turn @ equalising_turn((2, 1, 3), (2, 1, 3)))
    sinrs = stream_sinrs(problem, precoder._replace(f=f))[0, 0, 2]
    expected = 1 / (1 / (1 + modes.sinrs[0, 0, 3:])).mean() - 1
    torch.testing.assert_close(sinrs, expected.expand(3))
    torch.testing.assert_close(f.norm(dim=-1), precoder.f.norm(dim=-1))
