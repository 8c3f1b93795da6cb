import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from trihybrid_torch.channels import random_rays, trace, tracing
from trihybrid_torch.errors import InputError

C = 299_792_458.0
# Far from the origin, where float32 positions are coarsest.
GROUND = [[600, 600, 0], [900, 600, 0], [900, 900, 0], [600, 900, 0]]
WALL = [[650, 800, 0], [850, 830, 0], [850, 830, 40], [650, 800, 40]]
ROOF = [[730, 700, 8], [790, 700, 8], [790, 740, 8], [730, 740, 8]]
STATION, USERS = [700.1, 750.2, 20.3], [[820.4, 770.5, 1.6], [760.7, 790.8, 1.5]]


def write_quad(path, corners):
    path.write_text("".join(f"v {x} {y} {z}\n" for x, y, z in corners) + "f 1 2 3\nf 1 3 4\n")


@pytest.fixture
def yard(tmp_path):
    """Settings for a scene of our own: the ground, a slanting wall, and a roof on no walls."""
    shapes = ""
    for name, corners in {"ground": GROUND, "wall": WALL, "roof": ROOF}.items():
        write_quad(tmp_path / f"{name}.obj", corners)
        shapes += f"""<shape type="obj" id="{name}"><string name="filename" value="{name}.obj"/>
            <boolean name="face_normals" value="true"/><ref id="stone" name="bsdf"/></shape>"""
    (tmp_path / "yard.xml").write_text(
        f"""<scene version="2.1.0">
        <bsdf type="itu-radio-material" id="stone"><string name="type" value="concrete"/></bsdf>
        {shapes}</scene>""",
        encoding="utf-16",
    )
    arrays = {"tx_array": [[0, 0, 0], [0.2, 7.3, 1], [0, -20, 11]], "rx_array": (2, 1)}
    return {
        "scene": tmp_path / "yard.xml",
        "bs_position_m": STATION,
        "max_depth": 2,
        "samples": 20_000,
    } | arrays


def mirrored(point, quad):
    a, b, c, _ = np.array(quad, float)
    normal = np.cross(b - a, c - a)
    return point - 2 * normal * ((point - a) @ normal) / (normal @ normal)


@pytest.mark.slow
def test_each_antennas_delays_are_those_of_the_image_method(llvm, yard):
    turns = {"bs_orientation_deg": [20, 15, 10], "user_orientations_deg": [170, -5, 40]}
    rays = trace(**yard, **turns, user_positions_m=USERS, synthetic=False)
    tx_frame, rx_frame = (Rotation.from_euler("ZYX", x, degrees=True) for x in turns.values())
    wavelength = C / 30e9
    for k, m, n in np.ndindex(2, 2, 3):
        source = STATION + tx_frame.apply(wavelength * np.array(yard["tx_array"][n]))
        target = USERS[k] + rx_frame.apply([0, 0, wavelength * (0.25 - m / 2)])
        below = mirrored(source, GROUND)
        images = [source, below, mirrored(source, WALL), mirrored(below, WALL)]
        lengths = np.sort(np.linalg.norm(target - images, axis=1))
        error_m = rays.delay_s[k, :, m, n].sort().values.numpy() * C - lengths
        assert np.abs(error_m).max() / wavelength * 360 < 0.02  # degrees of phase


def test_a_pool_stands_outdoors_in_its_sector_with_coverage(llvm, yard):
    options = {"random_users": 40, "distance_m": (30, 90), "sector_deg": 90, "min_gain_db": -98}
    options |= {"bs_orientation_deg": [-20, 10, 0], "max_paths": 2, "cache": False}
    pool = trace(**yard, **options)
    assert (pool.shape, pool.synthetic, pool.gain.shape[1]) == ((40,), True, 2)
    x, y, z = pool.user_positions_m.numpy().T
    offset = (x - STATION[0]) + 1j * (y - STATION[1])
    np.testing.assert_allclose(z, 1.5, atol=1e-4)
    assert not ((x > 730) & (x < 790) & (y > 700) & (y < 740)).any()
    assert 30 <= abs(offset).min() < abs(offset).max() <= 90
    assert np.abs(np.angle(offset, deg=True) + 20).max() <= 45
    assert (pool.gain[:, 0].abs() >= pool.gain[:, 1].abs()).all()
    assert 20 * pool.gain[:, 0].abs().log10().min() > -98 - 6  # The best of at most four paths.
    np.testing.assert_allclose(pool.phi_r[:, 0], 0, atol=1e-4)  # Users face the base station.
    assert torch.equal(trace(**yard, **options).gain, pool.gain)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"user_positions_m": [USERS[0], [750, 750, -5]]}, r"No path reaches .*750.0, -5.0"),
        ({"distance_m": (1000, 2000)}, "Only 0 of 3 random users"),
        ({"min_gain_db": -20}, "Only 0 of 3 random users"),
        ({"frequency_hz": 5e14}, "for concrete. Set .* 1e9 and below 100e9, or above 110e9"),
    ],
)
def test_a_hopeless_trace_is_explained(llvm, yard, monkeypatch, options, message):
    monkeypatch.setattr(tracing, "_MAX_MISSES_IN_A_ROW", 20)
    with pytest.raises(InputError, match=message):
        trace(**yard, **options)


@pytest.fixture
def runs(monkeypatch):
    """Put a slow stand-in for the tracer, and list its calls."""
    calls = []

    def run(*job):
        calls.append(job)
        time.sleep(0.05)
        return random_rays(seed=len(calls))

    monkeypatch.setattr(tracing, "_run", run)
    return calls


def test_parallel_jobs_trace_once(yard, runs):
    with ThreadPoolExecutor(4) as pool:
        results = list(
            pool.map(lambda seed: trace(**yard, user_positions_m=USERS, seed=seed), range(4))
        )
    assert len(runs) == 1
    assert all(torch.equal(rays.gain, results[0].gain) for rays in results)


def test_every_change_traces_again(yard, runs, tmp_path):
    changes = {"seed": 1, "random_users": 4, "distance_m": (5, 9), "sector_deg": 10, "max_paths": 3}
    changes |= {"user_height_m": 2, "min_gain_db": -9, "tx_array": (1, 2), "rx_array": (1, 2)}
    changes |= {"spacing_wavelengths": 1, "frequency_hz": 1e9, "synthetic": False, "max_depth": 1}
    changes |= {"refraction": True, "diffraction": True, "samples": 9, "user_positions_m": USERS}
    changes |= dict.fromkeys(
        ["bs_position_m", "bs_orientation_deg", "user_orientations_deg"], (1, 2, 3)
    )
    for change in [{}, *({name: value} for name, value in changes.items()), {}]:
        trace(**yard | change)
    assert len(runs) == len(changes) + 1
    runs.clear()
    write_quad(tmp_path / "wall.obj", ROOF)
    trace(**yard)
    for cached in (tmp_path / "cache").rglob("*.npz"):
        cached.write_bytes(cached.read_bytes()[:100])
    trace(**yard)
    trace(**yard)
    assert len(runs) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scene": "paris"}, "not a file.*etoile"),
        ({"bs_position_m": None}, "bs_position_m is needed"),
        ({"bs_position_m": [1, 2]}, "bs_position_m is"),
        ({"user_positions_m": [1, 2, 3]}, "user_positions_m is"),
        ({"user_positions_m": USERS, "random_users": 2}, "only one"),
        ({"user_positions_m": USERS, "user_orientations_deg": [[0, 0, 0]] * 3}, "one such list"),
        ({"samples": 10**10}, "samples is"),
        ({"sector_deg": 400}, "at most 360"),
        ({"synthetic": "no"}, "true or false"),
        ({"synthetic": False, "random_users": 500_000}, "the limit is"),
    ],
)
def test_bad_settings_are_refused_before_tracing(yard, runs, options, message):
    with pytest.raises(InputError, match=message):
        trace(**yard | options)
    assert not runs


def test_bad_scene_files(yard, runs, tmp_path):
    (tmp_path / "roof.obj").unlink()
    with pytest.raises(InputError, match=r"names 'roof\.obj', which is missing"):
        trace(**yard)
    for text, message in [
        ("<scene>", "line 1"),
        ('<scene><include filename="yard.xml"/></scene>', "includes itself"),
    ]:
        yard["scene"].write_text(text)
        with pytest.raises(InputError, match=message):
            trace(**yard)


def test_settings_without_effect_are_named(yard, runs):
    with pytest.warns(UserWarning, match="user_height_m has no effect"):
        trace(**yard, user_positions_m=USERS, user_height_m=3)
    with pytest.warns(UserWarning, match="spacing_wavelengths has no effect"):
        trace(**yard | {"rx_array": [[0, 0, 0]]}, spacing_wavelengths=1)
