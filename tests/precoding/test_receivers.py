from dataclasses import replace

import pytest
import torch

from tests.precoding.reference import random_precoder, random_problem
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.receivers import cancelling_rates, receive


@pytest.mark.parametrize("subcarriers", [1, 2])
@pytest.mark.parametrize(("dtype", "error"), [(torch.complex128, 1e-10), (torch.complex64, 1e-4)])
def test_the_kernel_agrees_with_torch(subcarriers, dtype, error):
    problem = random_problem("states", subcarriers=subcarriers, dtype=dtype)
    problem = replace(problem, user_weights=(0.0, *problem.user_weights[1:]))
    precoders = [random_precoder(problem, seed) for seed in range(2)]
    f, weights = (torch.stack(x, 1) for x in zip(*precoders, strict=True))
    channel = problem.channel(weights)
    kernel = receive(problem, precoders[0]), cancelling_rates(problem, channel, f)
    with compiled.disabled():
        twin = receive(problem, precoders[0]), cancelling_rates(problem, channel, f)
    torch.testing.assert_close(kernel, twin, rtol=error, atol=error)
