from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tests.estimation.cells import cell, error_db, sounded
from trihybrid_torch import InputError
from trihybrid_torch.channels import antenna_array, random_rays
from trihybrid_torch.estimation import Genie, estimate_channel
from trihybrid_torch.estimation.baselines import OMP_OVERSAMPLING
from trihybrid_torch.estimation.plane_waves import sphere_grid
from trihybrid_torch.patterns import GaussianBeams

BEAMS = GaussianBeams(4)


@pytest.mark.parametrize("count", [2, 30])
def test_least_squares_is_the_pseudo_inverse_of_the_whitened_soundings(count):
    h, array = cell(random_rays(tx_array=(2, 2)), BEAMS)
    received, combiners, weights, *_ = pilots = sounded(h, array, count, 0.1, chains=3)
    matrix = torch.einsum("tnr,tns->trns", combiners, weights.to(combiners)).reshape(3 * count, -1)
    whitening = torch.linalg.cholesky(
        torch.block_diag(*(combiners.mT @ combiners.conj()))
    ).inverse()
    expected = received.flatten(2) @ (torch.linalg.pinv(whitening @ matrix) @ whitening).T
    estimate = estimate_channel(*pilots, estimator="least_squares")
    assert_close(estimate.h.flatten(2), expected, rtol=0, atol=1e-4)


def test_omp_finds_waves_that_lie_on_its_grid():
    rays = random_rays(users=1, paths=2, tx_array=(6, 6))
    grid, _ = sphere_grid(antenna_array(rays, BEAMS), torch.device("cpu"), OMP_OVERSAMPLING)
    wanted = torch.tensor([[1.8, -0.6], [2.2, 0.7]], dtype=torch.float64)
    theta, phi = grid.directions[torch.cdist(wanted, grid.directions).argmin(1)].T.reshape(
        2, 1, 2, 1, 1
    )
    h, array = cell(replace(rays, theta_t=theta, phi_t=phi), BEAMS)
    estimate = estimate_channel(*sounded(h, array, 20, 1e-4), estimator="omp")
    assert error_db(estimate, h) < -45 and estimate.paths <= 3


def test_the_genie_has_the_error_of_its_gains_alone():
    rays = random_rays(users=30, paths=2, tx_array=(6, 6))
    h, array = cell(rays, BEAMS)
    estimate = estimate_channel(*sounded(h, array, 10, 1e-3), estimator=Genie.of(rays))
    gains_alone = 10 * torch.tensor(1e-3 * 2 / 60).log10()
    assert error_db(estimate, h) == pytest.approx(gains_alone, abs=1.5)
    with pytest.raises(InputError, match="rays of this channel"):
        estimate_channel(*sounded(h[:2], array, 2, 1e-3), estimator=Genie.of(rays))
