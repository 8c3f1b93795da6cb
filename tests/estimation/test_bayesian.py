import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tests.estimation.cells import cell, error_db, seeded, sounded, squared_error, unit_power
from trihybrid_torch.channels import (
    Waveguides,
    antenna_array,
    channel_matrix,
    clustered_rays,
    random_rays,
    rayleigh_rays,
)
from trihybrid_torch.estimation import Genie, estimate_channel
from trihybrid_torch.patterns import (
    TR38901,
    AntennaArray,
    ElementPatterns,
    GaussianBeams,
    Harmonics,
    Isotropic,
    Parasitic,
    sphere_quadrature,
)
from trihybrid_torch.precoding.antennas import HarmonicSphere, Metasurface
from trihybrid_torch.studies.traced import traced_rays

BEAMS = GaussianBeams(16)
SMALL = {"tx_array": (6, 6), "rx_array": (1, 2)}
FEW = random_rays(paths=3, **SMALL)


def scattered_array():
    positions_m = 3 * 0.01 * torch.rand(30, 3, dtype=torch.float64, generator=seeded(0))
    return *cell(FEW.with_elements("tx", positions_m), BEAMS), None


def own_patterns():
    kinds = [
        GaussianBeams(4),
        GaussianBeams(4, half_power_width_deg=90),
        GaussianBeams(4).slanted(30),
    ]
    return *cell(FEW, ElementPatterns(kinds * 12, embedded=False)), None


def from_behind():
    behind = replace(FEW, phi_t=FEW.phi_t + math.pi * (torch.arange(3) % 2)[:, None, None])
    return *cell(behind, Harmonics(3)), HarmonicSphere(0.5)


def metasurface():
    guides = Waveguides(elements=3)
    h, array = guides.channel(FEW, TR38901()), antenna_array(*guides.feeds(FEW, TR38901()))
    return unit_power(h), array, Metasurface()


HARDWARE = {
    "fixed": lambda: (*cell(FEW, TR38901()), None),
    "states": lambda: (*cell(FEW, BEAMS), None),
    "complex fields": lambda: (*cell(FEW, Parasitic()), None),
    "slanted": lambda: (*cell(FEW, BEAMS.slanted(45)), None),
    "two polarisations": lambda: (*cell(FEW, BEAMS, "cross"), None),
    "a line": lambda: (*cell(random_rays(paths=3, tx_array=(1, 16)), BEAMS), None),
    "scattered elements": scattered_array,
    "a pattern for each element": own_patterns,
    "harmonics, from behind": from_behind,
    "metasurface": metasurface,
}


@pytest.mark.parametrize("hardware", HARDWARE)
def test_a_few_paths_are_found_from_far_fewer_measurements_than_unknowns(hardware):
    h, array, antenna = HARDWARE[hardware]()
    estimate = estimate_channel(*sounded(h, array, 5, 1e-4, antenna=antenna))
    assert error_db(estimate, h) < -35


def test_coupling_is_taken_out():
    h, array = cell(FEW, BEAMS)
    pilots = sounded(h, array, 5, 1e-4, coupled=True)
    assert error_db(estimate_channel(*pilots, coupling="passive"), h) < -35
    assert error_db(estimate_channel(*pilots), h) > -15


def test_one_path_nearly_meets_the_cramer_rao_bound():
    """Two angles and M gains are M + 1 complex unknowns, each with the noise of one measurement."""
    h, array = cell(random_rays(users=40, paths=1, **SMALL), Isotropic())
    estimate = estimate_channel(*sounded(h, array, 4, 0.01))
    bound = 0.01 * (2 + 1) / (2 * 4 * 6)
    assert 0.8 < squared_error(estimate, h).mean() / bound < 2


def test_subcarriers_share_their_paths():
    h = channel_matrix(FEW, BEAMS, subcarriers_hz=torch.linspace(-5e7, 5e7, 16))
    h = h / h.abs().square().mean((0, 2, 3, 4), keepdim=True).sqrt()
    pilots = sounded(h, antenna_array(FEW, BEAMS), 4, 0.3)
    together = error_db(estimate_channel(*pilots, wideband=True), h)
    assert together < error_db(estimate_channel(*pilots), h) - 3


def test_lmmse_is_the_closed_form_for_isotropic_scattering():
    h, array = cell(rayleigh_rays(users=1, tx_array=(3, 3), rx_array=(20, 20)), GaussianBeams(4))
    received, combiners, weights, _, noise = pilots = sounded(h, array, 3, 0.1, chains=4)
    theta, phi, area = sphere_quadrature(64)
    samples = array.toward(theta, phi)
    waves = (samples.steering[..., None] * samples.fields[0]).flatten(1)
    covariance = (waves.T * area / (4 * math.pi)) @ waves.conj()
    matrix = torch.einsum("tnr,tns->trns", combiners, weights.to(combiners)).reshape(12, -1)
    noises = torch.block_diag(*(noise * combiners.mT @ combiners.conj()))
    gain = covariance @ matrix.mH @ torch.linalg.inv(matrix @ covariance @ matrix.mH + noises)
    expected = (received.flatten(2) @ gain.T).view(h.shape)

    estimate = estimate_channel(*pilots, estimator="lmmse")
    assert (estimate.h - expected).norm() < 0.02 * expected.norm()
    left = (covariance - gain @ matrix @ covariance).diagonal().real.mean()
    assert float(estimate.error_variance) == pytest.approx(float(left), rel=0.15)


def near_field():
    """Point sources one to two apertures from the array."""
    array = antenna_array(FEW, Isotropic())
    sources = torch.rand(12, 2, 1, 3, dtype=torch.float64, generator=seeded(0)) * 3
    distance = (sources + torch.tensor([3, -1.5, -1.5]) - array.positions).norm(dim=-1)
    return unit_power((torch.exp(-2j * math.pi * distance) / distance)[..., None]), array


def shuffled(pattern):
    h, array = cell(random_rays(users=12, **SMALL), pattern)
    return h, AntennaArray(pattern, array.positions[torch.randperm(36, generator=seeded(0))])


def independent_entries():
    h = torch.randn(12, 2, 36, 16, dtype=torch.complex128, generator=seeded(0))
    return h, antenna_array(FEW, BEAMS)


HARD = {
    "Rayleigh": lambda: (*cell(rayleigh_rays(users=12, **SMALL), BEAMS), 0.01),
    "clusters": lambda: (*cell(clustered_rays(users=12, **SMALL), TR38901()), 0.01),
    "near field": lambda: (*near_field(), 0.01),
    "weak pilots": lambda: (*cell(random_rays(users=12, **SMALL), BEAMS), 10.0),
    "wrong positions": lambda: (*shuffled(BEAMS), 0.01),
    "wrong positions, fixed": lambda: (*shuffled(TR38901()), 0.01),
    "independent entries": lambda: (*independent_entries(), 0.01),
}


@pytest.mark.parametrize("count", [2, 10])
@pytest.mark.parametrize("channel", HARD)
def test_it_is_no_worse_than_lmmse_where_paths_do_not_help(channel, count):
    h, array, noise = HARD[channel]()
    pilots = sounded(h, array, count, noise)
    linear = error_db(estimate_channel(*pilots, estimator="lmmse"), h)
    assert error_db(estimate_channel(*pilots), h) < linear + 0.1


def test_without_an_array_enough_soundings_still_give_the_channel():
    h, _ = cell(FEW, TR38901())
    assert error_db(estimate_channel(*sounded(h, None, 12, 1e-3)), h) < -25


@pytest.mark.parametrize("noise", [0.003, 0.3])
@pytest.mark.parametrize("source", [traced_rays, rayleigh_rays])
def test_the_uncertainty_is_calibrated(source, noise):
    h, array = cell(source(users=48, tx_array=(6, 6)), BEAMS)
    estimate = estimate_channel(*sounded(h, array, 8, noise))
    ratios = squared_error(estimate, h) / estimate.error_variance
    assert 0.7 < ratios.median() < 1.4
    assert ((ratios > 1 / 3) & (ratios < 3)).float().mean() > 0.85


def test_the_uncertainty_is_each_users_own():
    h, array = cell(traced_rays(users=24, tx_array=(6, 6)), BEAMS)
    estimate = estimate_channel(*sounded(h, array, 8, torch.logspace(-3, 0, 24)))
    both = torch.stack([squared_error(estimate, h), estimate.error_variance])
    assert both.log().corrcoef()[0, 1] > 0.9


def test_estimators_rank_as_they_should_on_traced_users():
    rays = traced_rays(users=24, tx_array=(6, 6))
    h, array = cell(rays, BEAMS)
    pilots = sounded(h, array, 6, 0.03)
    ranked = Genie.of(rays), "paths", "omp", "lmmse"
    errors = [error_db(estimate_channel(*pilots, estimator=x), h) for x in ranked]
    assert errors == sorted(errors) and errors[1] < -17


def test_the_units_do_not_matter():
    h, array = cell(FEW, BEAMS)
    received, *settings, noise = sounded(h, array, 5, 0.01)
    large = estimate_channel(received, *settings, noise)
    small = estimate_channel((1e-7 * received).cfloat(), *settings, 1e-14 * noise)
    assert (1e7 * small.h - large.h).norm() < 3e-3 * large.h.norm()
    assert_close(1e14 * small.error_variance.double(), large.error_variance, rtol=0.05, atol=0)


@pytest.mark.parametrize("estimator", ["paths", "lmmse", "omp", "least_squares"])
def test_missing_antennas_silent_users_and_no_noise(estimator):
    h, array = cell(FEW, TR38901())
    h[0, 1] = h[1] = 0
    estimate = estimate_channel(*sounded(h, array, 12, 0.0), estimator=estimator)
    assert not estimate.h[0, 1].any() and not estimate.h[1].any()
    assert error_db(estimate, h) < -20
