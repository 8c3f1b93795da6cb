from dataclasses import replace

import pytest
import torch

from trihybrid_torch.channels import random_rays
from trihybrid_torch.codebook import Site


@pytest.fixture(scope="session")
def clustered_site():
    """Lone users with one antenna and one ray, which leaves horizontally at one of some azimuths.

    With 4 antennas at 1 mW and a field gain G, a user's rate is log2(1 + (4 G)²).
    """

    def make(*azimuths_deg):
        count = 12 * len(azimuths_deg)
        rays = random_rays(users=count, paths=1, tx_array=(2, 2), rx_array=(1, 1))
        phi = torch.tensor(azimuths_deg).double().deg2rad().repeat(12).view(count, 1, 1, 1)
        pool = replace(
            rays,
            gain=torch.ones_like(rays.gain),
            theta_t=torch.full_like(phi, torch.pi / 2),
            phi_t=phi,
        )
        return Site(pool, users=1, settings={"streams": 1, "noise_dbm": 0})

    return make


@pytest.fixture(scope="session")
def small_site():
    return Site(random_rays(users=60, paths=3, tx_array=(2, 4), rx_array=(1, 2)), users=2)
