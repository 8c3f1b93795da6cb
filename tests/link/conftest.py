import pytest
import torch

from trihybrid_torch.precoding import Precoder, Problem
from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.precoding.tensors import complex_normal


@pytest.fixture
def random_cell():
    """A Rayleigh cell of users with three antennas, and a random precoder."""

    def make(streams=(2, 1, 3), subcarriers=1, seed=0):
        like = torch.empty(0, dtype=torch.complex128)
        h = complex_normal((1, subcarriers * len(streams), 3, 8, 1), seed, like)
        f = complex_normal((1, 8, subcarriers * sum(streams)), seed + 100, like)
        problem = Problem(h, Fixed(), streams, (1 / len(streams),) * len(streams))
        return problem, Precoder(f, torch.ones(1, 8, 1, dtype=torch.float64))

    return make
