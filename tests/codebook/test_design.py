import math

import pytest
import torch

from trihybrid_torch.codebook import learn_patterns
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import sphere_quadrature


def test_two_clusters_each_get_the_whole_cap(clustered_site):
    site = clustered_site(-60, 50)
    rates = site.score(learn_patterns(site, 2, peak_dbi=9, degree=4, steps=40), cells=16).rates
    best = math.log2(1 + 16 * 10**0.9)
    assert best - 0.03 < rates.min() <= rates.max() <= best


@pytest.mark.slow
def test_one_pattern_grows_a_lobe_for_each_cluster(clustered_site):
    # It starts as one beam between the two, so only the gradient can find this.
    pattern = learn_patterns(clustered_site(-60, 60), 1, peak_dbi=7, steps=120)
    gains = pattern(torch.tensor(math.pi / 2), torch.tensor([-60.0, 60.0]).deg2rad())
    assert (20 * gains.log10()).flatten().tolist() == pytest.approx([7, 7], abs=0.15)


@pytest.mark.slow
def test_without_a_cap_degree_one_gives_the_cardioid(clustered_site):
    # Of all a + b cos ψ with a ≥ b, 1 + cos ψ has the highest directivity, which is 3.
    pattern = learn_patterns(clustered_site(30), 1, peak_dbi=30, degree=1, steps=60)
    phi = torch.linspace(-math.pi, math.pi, 37)
    cardioid = math.sqrt(3) / 2 * (1 + (phi - math.radians(30)).cos())
    assert pattern(torch.tensor(math.pi / 2), phi)[:, 0] == pytest.approx(cardioid, abs=0.02)


@pytest.mark.parametrize(("degree", "peak_dbi"), [(2, 0.1), (3, 5), (6, 10)])
def test_patterns_are_lossless_non_negative_and_under_the_cap(small_site, degree, peak_dbi):
    pattern = learn_patterns(small_site, 3, peak_dbi=peak_dbi, degree=degree, steps=5)
    theta, phi, area = sphere_quadrature(331)
    gains = pattern(theta, phi)
    assert gains.min() > -1e-9
    assert peak_dbi - 0.02 < 20 * gains.max().log10() <= peak_dbi
    assert (area @ gains.square()).tolist() == pytest.approx([4 * math.pi] * 3)


def test_a_seed_fixes_the_patterns(small_site):
    angles = sphere_quadrature(4)[:2]
    a, b, c = (learn_patterns(small_site, 2, steps=2, seed=s)(*angles) for s in (0, 0, 1))
    assert torch.equal(a, b)
    assert not torch.allclose(a, c)


@pytest.mark.parametrize("setting", [{"peak_dbi": -1}, {"degree": 17}, {"steps": 0}, {"seed": -1}])
def test_bad_settings_are_named(small_site, setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        learn_patterns(small_site, **setting)
