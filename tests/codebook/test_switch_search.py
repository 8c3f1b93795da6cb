import random
from itertools import combinations

import pytest

from tests.patterns.networks import PointSources
from trihybrid_torch.codebook import search_codes, select_states
from trihybrid_torch.codebook.switch_search import random_codes
from trihybrid_torch.errors import InputError


def mean_rate(site, h):
    return float(site.solve(h, effort=0.05).rate_digital.mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "loads"), [(1, [-60j, 0, "open"]), (2, [[-60j, "open"]] * 3 + [[0]])]
)
def test_no_set_of_codes_is_better(small_site, count, loads):
    network = PointSources(5).network(loads)
    h = small_site.channel(small_site.draw(4, 0), network)
    sets = combinations(range(len(network)), count)
    best = max(mean_rate(small_site, h[..., codes]) for codes in sets)
    codes = search_codes(small_site, network, count, cells=4)
    assert mean_rate(small_site, h[..., codes]) >= 0.999 * best


@pytest.mark.slow
@pytest.mark.parametrize("normalize", [False, True])
def test_it_does_as_well_as_selecting_from_the_list(small_site, normalize):
    network = PointSources(11, seed=1).network([-60j, "open"], normalize=normalize)
    h = small_site.channel(small_site.draw(8, 0), network)
    searched, listed = (
        mean_rate(small_site, h[..., search(small_site, network, 4, cells=8)])
        for search in (search_codes, select_states)
    )
    assert searched >= 0.997 * listed


@pytest.mark.slow
def test_four_codes_of_40_switches_beat_500_random_ones_on_other_cells(small_site):
    network = PointSources(41).network([2 - 60j, "open"])
    codes = search_codes(small_site, network, 4, cells=16, steps=4)
    searched, drawn = (
        small_site.score(network.select(each), 8, seed=1).rates.mean()
        for each in (codes, random_codes(network, 500, random.Random(0)))
    )
    assert searched > 1.05 * drawn


def test_all_codes_can_be_kept_but_no_more(small_site):
    network = PointSources(3).network([[0], [0, "open"]])
    assert search_codes(small_site, network, 2, cells=2) == [0, 1]
    with pytest.raises(InputError, match=r"states is 3.* 1 to 2"):
        search_codes(small_site, network, 3)
