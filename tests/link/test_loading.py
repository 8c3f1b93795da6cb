import pytest
import torch

from trihybrid_torch.link.loading import load

pytestmark = pytest.mark.slow  # Importing Sionna takes seconds.


def total(throughputs):
    return throughputs.sum(-1)


def delivered(modem, gains, powers):
    """The assured throughputs [..., K] of `gains` [K, 2] and `powers`, equalised or apart."""
    used = powers > 0
    error = (used / (1 + gains * powers)).sum(-1, keepdim=True) / used.sum(-1, keepdim=True)
    sinrs = torch.stack([(1 / error - 1).where(used, 0), gains * powers])
    return modem.assured(modem.deliver(sinrs.unsqueeze(-3))).amax(0)


@pytest.mark.parametrize("gains", [[[900, 40], [60, 2]], [[1e5, 1e3], [50, 30]], [[9, 7], [4, 1]]])
def test_loading_is_within_3_percent_of_a_grid_of_all_powers(modem, gains):
    gains = torch.tensor(gains, dtype=torch.float64)
    shares = torch.linspace(0, 1, 9, dtype=torch.float64) ** 2
    grid = torch.cartesian_prod(shares[1:], shares, shares, shares)[::17]
    grid = (grid / grid.sum(-1, keepdim=True)).view(-1, 2, 2)
    loading = load(modem, gains.flatten(), (2, 2), total)
    assert loading.powers.sum() == pytest.approx(1)
    found = total(delivered(modem, gains, loading.powers.view(2, 2)))
    assert found >= 0.97 * total(delivered(modem, gains, grid)).max()


def test_a_weak_stream_is_dropped_and_a_saturated_user_gives_way(modem):
    loading = load(modem, torch.tensor([1e7, 1e7, 100, 0.5]).double(), (2, 2), total)
    assert loading.counts == (2, 1)
    assert loading.powers[2] > 0.99


def test_a_fair_objective_serves_the_weak_user(modem):
    gains = torch.tensor([300, 300, 2]).double()
    assert load(modem, gains, (2, 1), total).counts == (2, 0)
    fair = load(modem, gains, (2, 1), lambda x: (x + 1e-9).log().sum(-1))
    assert fair.counts == (2, 1)
