import numpy as np
import pytest

from trihybrid_torch.channels import channel_matrix, rays_from_deepmimo
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Isotropic


def path_tables():
    """Four users with five paths, three, one and none, in DeepMIMO's units."""
    rng = np.random.default_rng(0)
    ranges = {"power": (-120, -90), "phase": (-180, 180), "delay": (1e-7, 9e-7)}
    ranges |= {"aod_el": (0, 180), "aoa_el": (0, 180), "aod_az": (-180, 180), "aoa_az": (-180, 180)}
    used = np.arange(5) < np.array([5, 3, 1, 0])[:, None]
    tables = {
        k: np.where(used, rng.uniform(*r, (4, 5)), np.nan).astype("f4") for k, r in ranges.items()
    }
    return tables | {"rx_pos": rng.uniform(0, 50, (4, 3)), "tx_pos": np.array([[0, 0, 20.0]])}


@pytest.mark.parametrize("user_rotation", [[5, -20, 100], [[0, 30], [-10, 10], [0, 360]]])
def test_matches_deepmimos_own_channel(user_rotation, relative_error):
    dm = pytest.importorskip("deepmimo")
    dataset = dm.Dataset(path_tables() | {"rt_params": {"frequency": 28e9}, "scene": dm.Scene()})
    params = dm.ChannelParameters(
        bs_antenna={"shape": [4, 3], "spacing": 0.6, "rotation": [10, 25, -40]},
        ue_antenna={"shape": [1, 2], "rotation": user_rotation},
        ofdm={"subcarriers": 512, "selected_subcarriers": [0, 1], "bandwidth": 51.2e6},
        num_paths=4,
    )
    expected = np.asarray(dataset.compute_channels(params)) * np.sqrt(512)
    h = channel_matrix(rays_from_deepmimo(dataset), Isotropic(), subcarriers_hz=[0, 1e5])[..., 0]
    assert relative_error(h[0], expected[..., 0]) < 1e-5
    # Off the carrier we let the array's phases follow the frequency, and DeepMIMO does not.
    assert relative_error(h[1], expected[..., 1]) < 1e-4


def test_several_stations_of_different_sizes_match_deepmimos_channels(relative_error):
    dm = pytest.importorskip("deepmimo")
    shared = {"rt_params": {"frequency": 28e9}, "scene": dm.Scene()}
    other = {name: x[::-1].copy() for name, x in path_tables().items()}
    tables = [path_tables(), other | {"rx_pos": path_tables()["rx_pos"]}]
    datasets, expected = [dm.Dataset(x | shared) for x in tables], []
    for dataset, shape in zip(datasets, ([4, 2], [2, 1]), strict=True):
        params = dm.ChannelParameters(bs_antenna={"shape": shape, "rotation": [0, 5, 40]})
        expected.append(np.asarray(dataset.compute_channels(params))[..., 0] * np.sqrt(512))
    rays = rays_from_deepmimo(dm.MacroDataset(datasets))
    assert rays.station_antennas == [8, 2]
    h = channel_matrix(rays, Isotropic())[..., 0]
    assert relative_error(h, np.concatenate(expected, -1)) < 1e-5
    with pytest.raises(InputError, match=r"dataset\[1\] has other users"):
        rays_from_deepmimo([datasets[0], dm.Dataset(other | shared)])


def test_the_manuals_rotation_faces_a_point_and_deepmimos_look_at_does_not():
    dm = pytest.importorskip("deepmimo")
    tables = path_tables()
    tables["aod_az"][0, 0], tables["aod_el"][0, 0] = 60, 110
    target = [np.cos(np.pi / 3), np.sin(np.pi / 3), np.tan(np.radians(-20))]
    others = {"tx_pos": np.zeros((1, 3)), "rt_params": {"frequency": 28e9}, "scene": dm.Scene()}
    dataset = dm.Dataset(tables | others)
    dataset.set_channel_params(dm.ChannelParameters())

    def departure_deg():
        rays = rays_from_deepmimo(dataset)
        return [float(angle[0, 0].rad2deg()) for angle in (rays.theta_t, rays.phi_t)]

    dataset.bs_look_at(target)
    np.testing.assert_allclose(dataset.ch_params.bs_antenna["rotation"], [60, -20, 0])
    assert departure_deg() != pytest.approx([90, 0], abs=10)
    dataset.ch_params.bs_antenna["rotation"] = np.array([0, 20, 60])
    assert departure_deg() == pytest.approx([90, 0], abs=1e-3)


def test_units_and_frames_without_deepmimo(relative_error):
    class Dataset(dict):
        compute_channels = None

    tables, dataset = path_tables(), Dataset(path_tables())
    station = {"shape": [2, 1], "spacing": 0.5, "rotation": [0, 0, 90]}
    dataset.rt_params = {"frequency": 28e9}
    dataset.ch_params = {
        "num_paths": 25,
        "bs_antenna": station,
        "ue_antenna": station | {"shape": [1, 1]},
    }
    gains = 10 ** (tables["power"] / 20) * np.exp(1j * np.radians(tables["phase"]))
    # Turned by 90° about z, the second element lies half a wavelength along −x.
    along_x = np.sin(np.radians(tables["aod_el"])) * np.cos(np.radians(tables["aod_az"]))
    expected = np.nansum([gains, gains * np.exp(-1j * np.pi * along_x)], -1).T
    rays = rays_from_deepmimo(dataset)
    assert rays.path_counts.tolist() == [5, 3, 1, 0]
    assert relative_error(channel_matrix(rays, Isotropic())[:, 0, :, 0], expected) < 1e-5
    with pytest.raises(InputError, match="not a DeepMIMO Dataset"):
        rays_from_deepmimo([tables])
