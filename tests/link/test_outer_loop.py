import pytest
import torch

from trihybrid_torch.link.fairness import FairShares
from trihybrid_torch.link.outer_loop import OuterLoop


@pytest.mark.slow
def test_block_errors_settle_at_the_target_whatever_the_report(modem):
    loop, generator = OuterLoop(modem, (4,), seed=0), torch.Generator().manual_seed(0)
    predicted = torch.tensor([1000, 100, 30, 0]).double().view(1, 4, 1)
    slots = []
    for _ in range(300):
        actual = 30 * 10 ** (0.2 * torch.randn(1, 4, 1, generator=generator).double())
        slots.append(loop.send(predicted, actual))
    mcs, lost, throughput, _ = map(torch.stack, zip(*slots, strict=True))
    assert lost[30:, :3].double().mean(0).tolist() == pytest.approx([0.1] * 3, abs=0.025)
    assert (throughput[lost] == 0).all()
    assert (mcs[:, 3] == -1).all()
    assert not throughput[:, 3].any()


def test_fair_shares_give_each_user_time_in_proportion_to_its_priority():
    """With constant rates and one user a slot, that maximises Σ β log(throughput)."""
    rates, priorities = torch.tensor([12.0, 3.0, 1.0]), torch.tensor([1.0, 1.0, 2.0])
    shares, turns = FairShares(priorities, window_slots=100), torch.zeros(3)
    for _ in range(1000):
        served = torch.eye(3)[(shares.weights() * rates).argmax()]
        shares.record(served * rates)
        turns += served
    assert (turns / 1000).tolist() == pytest.approx([0.25, 0.25, 0.5], abs=0.01)
