"""Rays of several stations: their sources, held to Sionna's own channels, and their file."""

import numpy as np
import pytest
import torch

from trihybrid_torch import InputError
from trihybrid_torch.channels import (
    StationRays,
    antenna_array,
    channel_matrix,
    hexagonal_rays,
    load_rays,
    rays_from_sionna,
    read_channel,
    save_rays,
    square_rays,
    trace,
)
from trihybrid_torch.patterns import TR38901, Isotropic

STATIONS, TURNS_DEG = [[-30, 2, 12], [45, -2, 9]], [[25, 20, -15], [170, 10, 0]]
USERS = [[15, -3, 1.5], [-20, 4, 2]]


def test_the_shipped_layout_has_each_stations_users_in_turn():
    rays = square_rays(users=2, cells=20)
    powers = channel_matrix(rays, TR38901()).abs().square().unflatten(3, (3, 36))
    strongest = powers.sum((2, 4, 5)).argmax(-1)
    assert (strongest == torch.tensor([0, 0, 1, 1, 2, 2])).float().mean() > 0.7


def test_a_file_keeps_stations_of_different_sizes(tmp_path):
    rays = square_rays(users=4, tx_array=[2, 2])
    first, *others = rays.stations
    rays = StationRays((first.first_elements(3), *others), rays.positions_m, rays.azimuths)
    save_rays(rays, path := tmp_path / "rays.npz")
    again = read_channel(path)
    assert again.station_antennas == [3, 4, 4] and torch.equal(again.azimuths, rays.azimuths)
    assert torch.equal(channel_matrix(again, TR38901()), channel_matrix(rays, TR38901()))
    assert read_channel(path, users=2, cells=5).shape == (5, 6)
    with pytest.raises(InputError, match="only 4 of the pool"):
        read_channel(path, users=5)
    with pytest.raises(InputError, match="several stations"):
        load_rays(path)
    with pytest.raises(InputError, match="same users"):
        StationRays((first, first[:2]))


def test_stations_couple_only_within_their_own_arrays():
    rays, weights = square_rays(tx_array=[1, 3]), torch.ones(9, 1, dtype=torch.float64)
    own = antenna_array(rays.stations[0], TR38901()).overlap(weights[:3])
    assert torch.allclose(
        antenna_array(rays, TR38901()).overlap(weights), torch.block_diag(*[own] * 3)
    )


@pytest.mark.slow
@pytest.mark.parametrize("synthetic", [True, False])
def test_several_transmitters_match_sionnas_response(llvm, synthetic, relative_error):
    scene = llvm.load_scene(llvm.scene.simple_street_canyon)
    scene.frequency = 3.5e9
    for index, (position, degrees) in enumerate(zip(STATIONS, TURNS_DEG, strict=True)):
        scene.add(llvm.Transmitter(f"tx{index}", position, np.radians(degrees).tolist()))
        scene.add(llvm.Receiver(f"rx{index}", USERS[index]))
    scene.tx_array = llvm.PlanarArray(num_rows=1, num_cols=2, pattern="iso", polarization="V")
    scene.rx_array = llvm.PlanarArray(num_rows=2, num_cols=1, pattern="iso", polarization="V")
    options = {"max_depth": 1, "samples_per_src": 5000, "refraction": False}
    paths = llvm.PathSolver()(
        scene, synthetic_array=synthetic, max_num_paths_per_src=5000, **options
    )
    expected = paths.cfr([0.0], normalize_delays=False, out_type="numpy").reshape(2, 2, 4, 1)
    rays = rays_from_sionna(paths, scene)
    assert relative_error(channel_matrix(rays, Isotropic()), expected) < 5e-3
    assert rays.azimuths.rad2deg().tolist() == pytest.approx([25, 170], abs=1e-3)


@pytest.mark.slow
def test_a_traced_user_needs_only_one_station(llvm):
    hidden = {"bs_position_m": [STATIONS[0], [0, 15, 2]], "bs_orientation_deg": TURNS_DEG}
    shared = {"user_positions_m": USERS, "user_orientations_deg": [0, 0, 0], "tx_array": [1, 2]}
    shared |= {"max_depth": 1, "samples": 5000, "cache": False, "frequency_hz": 3.5e9}
    rays = trace("simple_street_canyon", **hidden, **shared)
    first = {name: value[0] for name, value in hidden.items()}
    alone = channel_matrix(trace("simple_street_canyon", **first, **shared), TR38901())
    h = channel_matrix(rays, TR38901())
    assert torch.equal(h[:, :, :2], alone) and not h[:, :, 2:].any()


@pytest.mark.slow
def test_hexagonal_sectors_face_their_users():
    pytest.importorskip("sionna.sys")
    rays = hexagonal_rays(rings=0, users=2, cells=12, tx_array=[1, 1], rx_array=[1, 1])
    assert rays.azimuths.rad2deg().tolist() == pytest.approx([30, 150, 270])
    gains = channel_matrix(rays, TR38901())[..., 0, :, 0].abs()
    assert (gains.argmax(-1) == torch.tensor([0, 0, 1, 1, 2, 2])).float().mean() > 0.6
    # The path loss of UMi at 3.5 GHz, from 10 m in sight to 120 m out of it, is 64 to 107 dB.
    assert -107 < 10 * rays.path_gains.log10().median() < -64
