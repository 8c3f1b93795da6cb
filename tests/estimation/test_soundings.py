import itertools

import pytest
import torch
from torch.testing import assert_close

from tests.estimation.cells import cell, seeded
from trihybrid_torch import evaluate
from trihybrid_torch.channels import random_rays
from trihybrid_torch.estimation import Observation, receive_pilots
from trihybrid_torch.estimation.soundings import measure
from trihybrid_torch.patterns import GaussianBeams


def normal(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=seeded(seed))


def test_pilots_follow_the_equation():
    h, combiners, weights = normal(2, 2, 3, 4), normal(5, 3, 2, seed=1), normal(5, 3, 4, seed=2)
    expected = torch.zeros(2, 2, 5, 2, dtype=h.dtype)
    for t, r, n, s in itertools.product(range(5), range(2), range(3), range(4)):
        expected[..., t, r] += combiners[t, n, r] * h[..., n, s] * weights[t, n, s]
    assert_close(receive_pilots(h, combiners, weights, 0.0), expected)


def test_noise_passes_the_combiner_and_differs_between_users():
    combiners = normal(1, 4, 2)
    h = torch.full((2, 20000, 4, 1), 1e-9, dtype=torch.complex128)
    y = receive_pilots(h, combiners, torch.ones(1, 4, 1), torch.tensor([1.0, 4.0]), seeded(0))
    covariance = y[:, :, 0].mH @ y[:, :, 0] / 20000
    gram = combiners[0].mH @ combiners[0]
    assert_close(covariance, torch.stack([gram, 4 * gram]), rtol=0.05, atol=0.2)


def test_gradients_reach_the_channel_and_the_soundings():
    inputs = normal(1, 2, 3, 2), normal(2, 3, 2, seed=1), normal(2, 3, 2, dtype=torch.float64)
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(lambda *x: receive_pilots(*x, 0.1, seeded(0)), inputs)


def test_coupled_pilots_are_the_reciprocal_of_the_coupled_downlink():
    h, array = cell(random_rays(users=1, tx_array=(2, 2), rx_array=(1, 1)), GaussianBeams(4))
    weights, f = torch.eye(4, dtype=torch.float64), normal(4, 1) / 4
    y = receive_pilots(h, f[None], weights[None], 0.0, coupled=array)
    downlink = evaluate(h, f, weights, coupling="passive", array=array, noise_dbm=0)
    assert float(downlink.rate) == pytest.approx(float((1 + y.abs().square()).log2()))


def test_whitening_gives_white_noise_even_with_repeated_chains_and_soundings():
    combiners = normal(2, 5, 3)[[0, 0, 0, 1]]
    combiners[3, :, 2] = combiners[3, :, 0]
    weights, noise = torch.ones(4, 5, 1), torch.tensor([0.25])
    h = normal(1, 20000, 5, 1, seed=1)
    received = receive_pilots(h, combiners, weights, noise, seeded(2))
    whitened = Observation(received[None], combiners, weights, None, noise).whitened()

    left = whitened.y[0].T - measure(h[0] / 0.5, *whitened.soundings).flatten(1)
    expected = torch.tensor([1, 1, 1, 0, 1, 1]).diag().to(left)
    assert_close(left.mH @ left / 20000, expected, rtol=0, atol=0.03)
