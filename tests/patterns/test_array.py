"""The memory limits of a coupled array, at the sizes that the manual states."""

import pytest
import torch

from trihybrid_torch import InputError, solve
from trihybrid_torch.patterns import AntennaArray, GaussianBeams, Isotropic


def square_array(side, pattern):
    steps = torch.arange(side) / 2
    return AntennaArray(pattern, torch.cartesian_prod(torch.zeros(1), steps, steps))


@pytest.mark.parametrize("side", [80, 96])
def test_an_array_too_large_to_couple_is_refused_before_any_work(side):
    h = torch.full((1, 1, side**2), 1e-7)
    with pytest.raises(InputError, match=r"GB of memory.*2\.5 GB: use coupling=none"):
        solve(h, coupling="passive", array=square_array(side, Isotropic()))


def test_each_set_of_patterns_counts():
    array = square_array(79, Isotropic())
    array.check_overlap_memory()
    with pytest.raises(InputError, match=r"2 sets of patterns.*fewer realisations"):
        array.overlap(torch.ones(2, 79**2, 1))


@pytest.mark.parametrize(
    ("pattern", "largest"), [(GaussianBeams(2), 64), (GaussianBeams(2).slanted(45), 54)]
)
def test_the_pattern_search_has_a_limit_of_its_own(pattern, largest):
    without_memory = torch.empty(0, dtype=torch.complex64, device="meta")
    samples = square_array(largest, pattern).coarse_samples(without_memory)
    assert samples.steering.shape[1] == largest**2
    with pytest.raises(InputError, match="Designing the patterns"):
        square_array(largest + 1, pattern).coarse_samples(without_memory)
