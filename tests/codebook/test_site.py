import math
from dataclasses import replace

import pytest
import torch

from trihybrid_torch.channels import random_rays
from trihybrid_torch.codebook import Site
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import GaussianBeams, Isotropic


def test_no_square_of_ground_is_on_both_sides():
    pool = random_rays(users=600, paths=1)
    sides = [side.pool.user_positions_m for side in Site(pool).split(0.3)]
    seen, unseen = ({(x // 10, y // 10) for x, y, _ in side.tolist()} for side in sides)
    assert not seen & unseen
    assert sorted(torch.cat(sides).tolist()) == sorted(pool.user_positions_m.tolist())
    assert 100 < len(sides[1]) < 260


def test_a_pool_in_one_square_cannot_be_split(small_site):
    pool = replace(small_site.pool, user_positions_m=torch.ones(60, 3))
    with pytest.raises(InputError, match="to hold out"):
        Site(pool).split()


def test_rates_are_those_of_the_closed_form(clustered_site):
    rates = clustered_site(0, 40).score(Isotropic(), cells=19).rates
    assert rates.tolist() == pytest.approx([math.log2(17)] * 19, rel=1e-4)


def test_shares_count_the_antennas_in_each_state(clustered_site):
    site = clustered_site(-90, 90, 90)
    left = float((site.draw(20, 0).phi_t < 0).double().mean())
    shares = site.score(GaussianBeams(3, theta_range_deg=(90, 90)), cells=20).shares
    assert shares.tolist() == pytest.approx([left, 0, 1 - left])
