import numpy as np
import pytest
import torch

from tests.precoding.reference import normal
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, Subarrays


@pytest.mark.parametrize(("antennas", "chains"), [(12, 4), (14, 4), (5, 5), (7, 1)])
def test_subarrays_are_consecutive_blocks_with_the_longer_ones_first(antennas, chains):
    connected = Subarrays(chains).connections(antennas).numpy()
    for column, block in zip(connected.T, np.array_split(range(antennas), chains), strict=True):
        assert np.flatnonzero(column).tolist() == block.tolist()


@pytest.mark.parametrize(("antennas", "chains"), [(1, 1), (2, 2), (5, 5), (4, 7)])
def test_a_chain_for_each_antenna_gives_any_precoder_on_any_grid(antennas, chains):
    network, f = AnalogNetwork(chains, phase_bits=1), torch.from_numpy(normal(0, 2, antennas, 3))
    f_rf, f_bb = network.exact_split(f)
    torch.testing.assert_close(f_rf @ f_bb, f)
    assert network.violation(f_rf).max() < 1e-12
