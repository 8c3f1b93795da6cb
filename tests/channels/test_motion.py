import math

import numpy as np
import pytest
import torch
from scipy.special import j0

from trihybrid_torch.channels import (
    Rays,
    channel_matrix,
    doppler_hz,
    moved_rays,
    munich_rays,
    random_rays,
    rayleigh_rays,
    rays_from_sionna,
)
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Isotropic

WAVELENGTH_M = 299_792_458 / 30e9


def isotropic(rays):
    return channel_matrix(rays, Isotropic())[..., 0]


def test_a_ring_of_scatterers_gives_clarkes_correlation():
    phi = (torch.arange(64).double() * math.tau / 64).view(64, 1, 1, 1)  # A user for each path.
    level = torch.full_like(phi, math.pi / 2)
    ring = Rays(1 + 0j * phi, 0 * phi, level, 0 * phi, level, phi, 30e9)
    times_s = np.linspace(0, 2e-3, 9)
    h = isotropic(moved_rays(ring, [6, 8, 0], times_s))
    expected = j0(math.tau * 10 / WAVELENGTH_M * times_s)
    np.testing.assert_allclose(h.mean((1, 2, 3)), expected, atol=1e-9)


def test_scatterers_all_around_give_a_sinc():
    rays = rayleigh_rays(paths=8, cells=1000, tx_array=(1, 1), rx_array=(1, 1))
    times_s = np.linspace(0, 2e-3, 6)
    h = isotropic(moved_rays(rays, [0, 3, 4], times_s))
    correlation = (h * h[0].conj()).mean((1, 2, 3, 4))
    np.testing.assert_allclose(correlation, np.sinc(2 * 5 / WAVELENGTH_M * times_s), atol=0.06)


def test_an_antenna_sees_what_its_neighbour_saw_at_that_place():
    rays = munich_rays()  # Each antenna was traced at its own place.
    h, step_m = isotropic(rays), rays.rx_elements_m[2] - rays.rx_elements_m[0]
    later = isotropic(moved_rays(rays, step_m / 1e-3, 1e-3))
    assert (later[:, 0] - h[:, 2]).norm() < 0.01 * (h[:, 0] - h[:, 2]).norm()


@pytest.mark.slow
@pytest.mark.parametrize("synthetic", [True, False])
def test_the_sequence_is_sionna_rts(llvm, relative_error, synthetic):
    degrees, velocities = [[160, -10, 30], [-120, 5, 0]], [[10, -4, 1], [-3, 20, 0]]
    scene = llvm.load_scene(llvm.scene.simple_street_canyon)
    scene.add(llvm.Transmitter("tx", [-30, 2, 12]))
    for k, place in enumerate([[15, -3, 1.5], [24, 4, 2]]):
        turned = np.radians(degrees[k]).tolist()
        scene.add(llvm.Receiver(f"rx{k}", place, turned, velocity=velocities[k]))
    scene.tx_array = scene.rx_array = llvm.PlanarArray(
        num_rows=1, num_cols=2, pattern="iso", polarization="V"
    )
    paths = llvm.PathSolver(deterministic=True)(
        scene,
        max_depth=2,
        samples_per_src=20_000,
        max_num_paths_per_src=50_000,
        refraction=False,
        synthetic_array=synthetic,
    )
    theirs = paths.cfr([0.0], 200, 5, normalize_delays=False, out_type="numpy")[:, :, 0, ..., 0]
    rays = moved_rays(rays_from_sionna(paths, scene), velocities, np.arange(5) / 200, degrees)
    assert relative_error(isotropic(rays).movedim(0, -1), theirs) < 1e-3


def test_approaching_raises_the_frequency_of_the_direct_path():
    rays = random_rays(cells=2)
    shift_hz = doppler_hz(rays, [10, 0, 0])[..., 0, 0, 0]
    places_m = rays.user_positions_m
    closing = places_m[..., :2].norm(dim=-1) / places_m.norm(dim=-1)
    torch.testing.assert_close(shift_hz, 10 * closing / WAVELENGTH_M)
    assert moved_rays(rays, [10, 0, 0], [0, 1e-3]).shape == (2, 2, 3)


@pytest.mark.parametrize(
    ("velocity", "time", "name"),
    [
        (3, 0, "velocity_m_s"),
        ([[1, 0, 0]] * 2, 0, "velocity_m_s"),
        ([1j, 0, 0], 0, "velocity_m_s"),
        ([3e8, 0, 0], 0, "velocity_m_s"),
        ([1, 0, 0], math.nan, "time_s"),
        ([1, 0, 0], [], "time_s"),
        ([1, 0, 0], "now", "time_s"),
    ],
)
def test_a_bad_argument_is_named(velocity, time, name):
    with pytest.raises(InputError, match=name):
        moved_rays(random_rays(), velocity, time)
