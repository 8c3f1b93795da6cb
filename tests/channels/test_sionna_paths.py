import numpy as np
import pytest
import torch

from trihybrid_torch.channels import (
    channel_matrix,
    rays_from_sionna,
    register_sionna_pattern,
    trace,
)
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import TR38901, Harmonics, Isotropic

STATION, STATION_DEG = [-30, 2, 12], [25, 20, -15]
USERS, USERS_DEG = [[15, -3, 1.5], [24, 4, 2]], [[160, -10, 30], [-120, 5, 0]]
INDOORS = [0, 15, 2]
OFFSETS_HZ = [-1e6, 0.0, 1e6]


@pytest.fixture(scope="module")
def street(llvm):
    """Trace a street with Sionna alone, between turned and tilted arrays."""
    scene = llvm.load_scene(llvm.scene.simple_street_canyon)
    scene.frequency = 3.5e9
    scene.add(llvm.Transmitter("tx", STATION, np.radians(STATION_DEG).tolist()))
    for k, (position, degrees) in enumerate(zip(USERS, USERS_DEG, strict=True)):
        scene.add(llvm.Receiver(f"rx{k}", position, np.radians(degrees).tolist()))

    def solve(tx="iso", rx="iso", last_user=USERS[1], **options):
        scene.get("rx1").position = last_user
        scene.tx_array = llvm.PlanarArray(num_rows=2, num_cols=2, pattern=tx, polarization="V")
        scene.rx_array = llvm.PlanarArray(num_rows=1, num_cols=2, pattern=rx, polarization="V")
        options = {"max_depth": 2, "samples_per_src": 20_000, "refraction": False} | options
        return llvm.PathSolver(deterministic=True)(
            scene, max_num_paths_per_src=50_000, **options
        ), scene

    return solve


def response(paths):
    """Sionna's own frequency response, as [C, K, M, N, 1]."""
    cfr = paths.cfr(OFFSETS_HZ, normalize_delays=False, out_type="numpy")
    return np.moveaxis(cfr[:, :, 0], -1, 0)


def sionna_tr38901():
    """Sionna's element has a peak of 8 dBi, where ours is normalised to 4π."""
    peak = TR38901()(torch.tensor(torch.pi / 2).double(), torch.zeros(()).double())
    return TR38901().combine(10 ** (8 / 20) / peak[None])


@pytest.mark.parametrize("synthetic", [True, False])
def test_our_channel_is_sionnas_frequency_response(street, synthetic, relative_error):
    expected = response(street("tr38901", "tr38901", synthetic_array=synthetic)[0])
    adapted = rays_from_sionna(*street(synthetic_array=synthetic))
    traced = trace(
        "simple_street_canyon",
        bs_position_m=STATION,
        bs_orientation_deg=STATION_DEG,
        user_positions_m=USERS,
        user_orientations_deg=USERS_DEG,
        tx_array=(2, 2),
        rx_array=(1, 2),
        frequency_hz=3.5e9,
        max_depth=2,
        samples=20_000,
        synthetic=synthetic,
    )
    for rays in adapted, traced:
        assert rays.synthetic == synthetic
        assert rays.path_counts.min() > 3
        h = channel_matrix(rays, sionna_tr38901(), sionna_tr38901(), subcarriers_hz=OFFSETS_HZ)
        assert relative_error(h, expected) < 2e-3  # Sionna's phases are float32.


def test_diffracted_and_refracted_paths_have_sionnas_lengths(street):
    paths, scene = street(last_user=INDOORS, diffraction=True, refraction=True)
    assert {4, 8} <= set(np.unique(paths.interactions.numpy()))
    rays = rays_from_sionna(paths, scene)
    for k, delays in enumerate(paths.tau.numpy()[:, 0]):
        carrying = np.hypot(*(x.numpy()[k, 0, 0, 0] for x in paths.a)) > 0
        ours = rays.delay_s[k][rays.gain[k] != 0].sort().values
        np.testing.assert_allclose(ours, np.sort(delays[carrying]), rtol=2e-6)


def test_a_registered_pattern_acts_in_sionna_as_it_does_here(street, relative_error):
    weights = torch.randn(1, 16, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    pattern = Harmonics(3).combine(weights)
    register_sionna_pattern("solved", pattern)
    h = channel_matrix(rays_from_sionna(*street()), pattern, subcarriers_hz=OFFSETS_HZ)
    assert relative_error(h, response(street("solved")[0])) < 2e-3
    with pytest.raises(InputError, match="this set has 16"):
        register_sionna_pattern("many", Harmonics(3))


def test_patterns_are_not_applied_twice(street):
    with pytest.raises(InputError, match=r"scene\.rx_array has a pattern"):
        rays_from_sionna(*street(rx="tr38901"))


def test_no_paths_give_a_zero_channel(street):
    h = channel_matrix(rays_from_sionna(*street(max_depth=0, los=False)), Isotropic())
    assert h.shape == (2, 2, 4, 1)
    assert not h.any()
