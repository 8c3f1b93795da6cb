import math

import pytest
import torch

from trihybrid_torch import InputError, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.channels.whole_array import at_feeds
from trihybrid_torch.patterns import AntennaArray, GaussianBeams, Isotropic, dipole_array
from trihybrid_torch.patterns.reactance import mutual_reactance

RAYS = random_rays(users=3, rx_array=(1, 1), tx_array=(1, 4), spacing_wavelengths=0.3)


def test_point_sources_have_the_impedance_of_a_spherical_wave():
    array, ones = AntennaArray(Isotropic(), [[0, 0, 0], [0.1, 0.2, 0.3]]), torch.ones(2, 1).double()
    kd = torch.tensor(2 * math.pi * math.sqrt(0.14))
    impedance = array.overlap(ones) + 1j * mutual_reactance(array, ones)
    assert complex(impedance[0, 1]) == pytest.approx(complex(1j * (-1j * kd).exp() / kd), abs=1e-6)
    assert complex(impedance[0, 0]) == pytest.approx(1)


def test_it_brings_a_row_of_dipoles_close_to_its_network():
    network = dipole_array(1, 4, 0.5, parasites=0)
    rays = at_feeds(RAYS.without_path_loss(), network)
    (lone,) = dipole_array(1, 1, parasites=0).embedded_patterns().patterns
    h, array = channel_matrix(rays, lone)[..., 0], antenna_array(rays, lone)
    exact = {"h": channel_matrix(rays, network)[..., 0], "array": network, "snr_db": 20}
    best = solve(**exact).rate_digital
    passive, reactive = (
        evaluate(**exact, f=solve(h, array=array, coupling=x, snr_db=20).f_digital).rate / best
        for x in ("passive", "reactive")
    )
    assert passive < 0.9 and reactive > 0.97


def test_it_never_radiates_more_than_it_is_given():
    beams, generator = GaussianBeams(4), torch.Generator().manual_seed(0)
    h, array = (
        channel_matrix(RAYS, beams, polarization="cross"),
        antenna_array(RAYS, beams, "cross"),
    )
    weights = torch.eye(4)[torch.randint(4, (8,), generator=generator)]
    f = torch.randn(64, 8, 3, dtype=torch.complex128, generator=generator)
    reactance = mutual_reactance(array, weights.double())
    assert torch.allclose(reactance, reactance.mH) and reactance.abs().max() > 0.1
    ratio = evaluate(h, f, weights, array=array, coupling="reactive").radiated_ratio
    assert 0.3 < ratio.min() < ratio.max() <= 1
    with pytest.raises(InputError, match="pilots do not go with coupling=reactive"):
        solve(h, array=array, coupling="reactive", pilots={"symbols": 48})
