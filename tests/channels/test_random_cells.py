import numpy as np
import pytest
import torch

from trihybrid_torch.channels import draw_cells, random_rays
from trihybrid_torch.errors import InputError


def test_only_the_seed_decides_the_cell():
    state = torch.get_rng_state()
    assert torch.equal(random_rays(seed=3).gain, random_rays(seed=3).gain)
    assert not torch.equal(random_rays(seed=3).gain, random_rays(seed=4).gain)
    assert torch.equal(state, torch.get_rng_state())


def test_direct_paths_follow_friis_and_the_rest_the_rician_factor():
    rays = random_rays(cells=1000, distance_m=(40, 50), rician_factor_db=10)
    x, y, _ = rays.user_positions_m.unbind(-1)
    assert 40 <= x.hypot(y).min() < x.hypot(y).max() <= 50
    assert y.atan2(x).abs().max().item() == pytest.approx(np.pi / 3, abs=0.01)
    range_m, power = rays.user_positions_m.norm(dim=-1), rays.gain[..., 0, 0].abs() ** 2
    np.testing.assert_allclose(power[..., 0], (299_792_458 / 30e9 / (4 * np.pi * range_m)) ** 2)
    np.testing.assert_allclose(rays.theta_t[..., 0, 0, 0].cos() * range_m, -25)
    np.testing.assert_allclose(rays.delay_s.amin(-3)[..., 0, 0] * 299_792_458, range_m)
    assert (power[..., 1:].sum(-1) / power[..., 0]).mean().item() == pytest.approx(0.1, rel=0.03)


def test_drawn_cells_hold_distinct_users_of_the_pool():
    pool = random_rays(users=6)
    cells = draw_cells(pool, 40, 4, seed=1)
    same = (cells.user_positions_m[:, :, None] == pool.user_positions_m).all(-1)
    assert same.sum(1).max() == 1
    assert same.any(0).all()
    assert torch.equal(cells.gain, pool.gain[same.int().argmax(-1)])
    assert torch.equal(cells.gain, draw_cells(pool, 40, 4, seed=1).gain)
    with pytest.raises(InputError, match="users is 7"):
        draw_cells(pool, 1, 7)
    with pytest.raises(InputError, match="already cells"):
        draw_cells(cells, 1, 2)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("users", 0),
        ("users", 2.5),
        ("paths", True),
        ("cells", 10**9),
        ("tx_array", 100),
        ("tx_array", [1000, 1000]),
        ("rx_array", [2, 0]),
        ("rx_array", [[0, 0], [0, 1, 2]]),
        ("frequency_hz", "30 GHz"),
        ("frequency_hz", 30),
        ("distance_m", [50, 10]),
        ("rician_factor_db", float("nan")),
        ("seed", -1),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        random_rays(**{name: value})
