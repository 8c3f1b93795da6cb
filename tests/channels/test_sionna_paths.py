from functools import partial

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from trihybrid_torch.channels import (
    channel_matrix,
    rays_from_sionna,
    register_sionna_pattern,
    trace,
)
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import TR38901, FieldPattern, Harmonics, Isotropic, Movable, Rotatable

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

    def solve(tx="iso", rx="iso", last_user=USERS[1], ports=("V", "V"), **options):
        scene.get("rx1").position = last_user
        scene.tx_array = llvm.PlanarArray(num_rows=2, num_cols=2, pattern=tx, polarization=ports[0])
        scene.rx_array = llvm.PlanarArray(num_rows=1, num_cols=2, pattern=rx, polarization=ports[1])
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


class Elliptical(FieldPattern):
    def __len__(self):
        return 1

    def evaluate_field(self, theta, phi):
        e_theta = torch.polar(1 + 0.5 * phi.cos(), 0.7 * theta)
        e_phi = torch.polar(0.6 * theta.sin(), 1.2 + phi)
        return torch.stack([e_theta, e_phi], -1)[:, None]


@pytest.fixture(scope="module")
def elliptical(llvm):
    """The same field, and a slant of 30°, written for Sionna without our code."""
    import drjit as dr
    import mitsuba as mi

    def polar(size, phase):
        return mi.Complex2f(size * dr.cos(phase), size * dr.sin(phase))

    def factory(polarization, sign):
        antenna = llvm.AntennaPattern()
        antenna.patterns = [
            lambda theta, phi: (
                polar(1 + 0.5 * dr.cos(phi), sign * 0.7 * theta),
                polar(0.6 * dr.sin(theta), sign * (1.2 + phi)),
            )
        ]
        return antenna

    llvm.register_antenna_pattern("elliptical", partial(factory, sign=1))
    # Sionna conjugates a receiver's pattern.
    llvm.register_antenna_pattern("conjugate", partial(factory, sign=-1))
    llvm.register_polarization("30", [np.pi / 6])
    return Elliptical()


@pytest.mark.slow
@pytest.mark.parametrize("synthetic", [True, False])
def test_our_channel_is_sionnas_frequency_response(street, elliptical, synthetic, relative_error):
    plain, slanted = sionna_tr38901(), sionna_tr38901().slanted(30)
    dual = {"polarization": "cross", "user_polarization": "VH"}
    cases = [
        (("tr38901", "tr38901"), ("V", "V"), (plain, plain), {}),
        (("elliptical", "tr38901"), ("V", "30"), (elliptical, slanted), {}),
        (("tr38901", "conjugate"), ("30", "V"), (slanted, elliptical), {}),
        (("tr38901", "tr38901"), ("cross", "VH"), (plain, plain), dual),
    ]
    adapted = rays_from_sionna(*street(ports=("cross", "VH"), synthetic_array=synthetic))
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
    for names, ports, patterns, options in cases:
        expected = response(street(*names, ports=ports, synthetic_array=synthetic)[0])
        for rays in adapted, traced:
            assert rays.synthetic == synthetic
            assert rays.path_counts.min() > 3
            h = channel_matrix(rays, *patterns, subcarriers_hz=OFFSETS_HZ, **options)
            assert relative_error(h, expected) < 2e-3  # Sionna's phases are float32.


@pytest.mark.slow
def test_a_moved_and_turned_element_is_sionnas(llvm, street, elliptical, relative_error):
    place, turn_deg = np.array([[0.2, -0.7, 0.4]]), [35, -20, 60]
    pattern = Movable(Rotatable(elliptical, [turn_deg]), place)
    paths, scene = street(ports=("cross", "VH"))
    rays = rays_from_sionna(paths, scene)
    rays = rays.with_elements("tx", torch.zeros(1, 3))
    h = channel_matrix(rays, pattern, subcarriers_hz=OFFSETS_HZ)

    # Sionna turns only whole arrays. So this one has a single element, at the moved place.
    mounting, turn = (Rotation.from_euler("ZYX", x, degrees=True) for x in (STATION_DEG, turn_deg))
    scene.rx_array = llvm.PlanarArray(num_rows=1, num_cols=2, pattern="iso", polarization="V")
    scene.tx_array = llvm.PlanarArray(
        num_rows=1, num_cols=1, pattern="elliptical", polarization="V"
    )
    own_place = turn.inv().apply(place)[0].tolist()
    scene.tx_array.normalized_positions = type(scene.tx_array.normalized_positions)(*own_place)
    scene.get("tx").orientation = (mounting * turn).as_euler("ZYX").tolist()
    options = {"max_depth": 2, "samples_per_src": 20_000, "refraction": False}
    try:
        paths = llvm.PathSolver(deterministic=True)(scene, max_num_paths_per_src=50_000, **options)
        expected = response(paths)
    finally:
        scene.get("tx").orientation = np.radians(STATION_DEG).tolist()
    assert relative_error(h, expected) < 2e-3


@pytest.mark.slow
def test_one_dual_polarised_end_serves_fields_at_that_end(street, relative_error):
    paths, scene = street(ports=("cross", "V"))
    rays = rays_from_sionna(paths, scene)
    h = channel_matrix(rays, Isotropic(), polarization="cross", subcarriers_hz=OFFSETS_HZ)
    assert relative_error(h, response(paths)) < 2e-3
    with pytest.raises(InputError, match=r"users' pattern has up to 50\.0% of its power in E_φ"):
        channel_matrix(rays, Isotropic(), Isotropic().slanted(45))


@pytest.mark.slow
@pytest.mark.parametrize("synthetic", [True, False])
def test_a_scene_that_changed_after_the_trace_is_refused(street, synthetic):
    paths, scene = street(synthetic_array=synthetic)
    for device, name, change in [
        ("rx0", "position", [0, 0.01, 0]),
        ("tx", "position", [0, 0, 1]),
        ("rx1", "orientation", [0.3, 0, 0]),
        ("tx", "orientation", [0, 0, 0.1]),
    ]:
        before = np.array(getattr(scene.get(device), name))[:, 0]
        setattr(scene.get(device), name, (before + change).tolist())
        with pytest.raises(InputError, match=r"has changed since .*(moved|turned)"):
            rays_from_sionna(paths, scene)
        setattr(scene.get(device), name, before.tolist())
    assert rays_from_sionna(paths, scene).path_counts.min() > 3


@pytest.mark.parametrize("synthetic", [True, False])
def test_an_object_that_changed_after_the_trace_is_refused(llvm, synthetic, relative_error):
    scene = llvm.load_scene(llvm.scene.simple_reflector, merge_shapes=False)
    array = llvm.PlanarArray(num_rows=1, num_cols=2, pattern="iso", polarization="V")
    scene.tx_array = scene.rx_array = array
    scene.add(llvm.Transmitter("tx", [-2, 0, 2]))
    scene.add(llvm.Receiver("rx", [2, 0, 2]))
    paths = llvm.PathSolver()(scene, samples_per_src=20_000, synthetic_array=synthetic)
    plate = scene.get("reflector")
    for name, changed, before in [
        ("position", [0, 0, -0.5], [0, 0, 0]),
        ("position", [0, 0, 1e-4], [0, 0, 0]),
        ("orientation", [0, 0.1, 0], [0, 0, 0]),
    ]:
        plate.position = [0.2, 0, 0]  # In its own plane, which leaves the path as it was.
        h = channel_matrix(rays_from_sionna(paths, scene), Isotropic(), subcarriers_hz=OFFSETS_HZ)
        assert relative_error(h, response(paths)) < 2e-3
        setattr(plate, name, changed)
        with pytest.raises(InputError, match=r"has changed since .*'reflector' has moved"):
            rays_from_sionna(paths, scene)
        setattr(plate, name, before)
    scene.edit(remove="reflector")
    with pytest.raises(InputError, match="removed"):
        rays_from_sionna(paths, scene)


@pytest.mark.slow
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
    register_sionna_pattern("field", Elliptical())
    register_sionna_pattern("received", Elliptical(), receiving=True)
    rays, both = rays_from_sionna(*street(ports=("cross", "VH"))), [Elliptical()] * 2
    h = channel_matrix(rays, *both, polarization="cross", subcarriers_hz=OFFSETS_HZ)
    assert relative_error(h, response(street("field", "received", ports=("cross", "V"))[0])) < 2e-3
    with pytest.raises(InputError, match="this set has 16"):
        register_sionna_pattern("many", Harmonics(3))


def test_patterns_are_not_applied_twice(street):
    with pytest.raises(InputError, match=r"scene\.rx_array has a pattern"):
        rays_from_sionna(*street(rx="tr38901"))


def test_no_paths_give_a_zero_channel(street):
    h = channel_matrix(rays_from_sionna(*street(max_depth=0, los=False)), Isotropic())
    assert h.shape == (2, 2, 4, 1)
    assert not h.any()
