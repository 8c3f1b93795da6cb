import pytest
import torch

from tests.precoding.reference import normal
from trihybrid_torch.precoding import Problem, reception
from trihybrid_torch.precoding.antennas import Fixed


@pytest.mark.parametrize("receiver", reception.RECEIVERS.values())
def test_leaving_out_unserved_columns_changes_no_rate_and_no_gradient(receiver, monkeypatch):
    problem = Problem(torch.tensor(normal(0, 3, 2 * 20, 2, 6, 1)), Fixed(), (2,) * 20, (1.0,) * 20)
    served = torch.tensor(abs(normal(1, 3, 1, 2 * 40)) > 1.5)
    served[2] = False
    f = (torch.tensor(normal(2, 3, 6, 2 * 40)) * served).requires_grad_()
    sizes, found, whole = [], [], type(receiver)._rates
    monkeypatch.setattr(
        type(receiver),
        "_rates",
        lambda *given: (sizes.append(given[3].shape[-1]), whole(*given))[1],
    )
    for many in (reception.MANY_STREAMS, 1000):
        monkeypatch.setattr(reception, "MANY_STREAMS", many)
        rates = receiver.rates(problem, problem.h[..., 0], f)
        found.append((*rates, *torch.autograd.grad(rates.users.sum(), f)))
    torch.testing.assert_close(*found)
    assert max(sizes[:3]) < 30 and sizes[3] == 80
