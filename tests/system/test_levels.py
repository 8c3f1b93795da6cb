"""Settings that differ between the realisations of a batch."""

import numpy as np
import pytest
import torch

from tests.precoding.reference import approx, cell, normal
from trihybrid_torch import InputError, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.patterns import TR38901

H = np.stack([cell("fixed", seed=seed) for seed in range(3)])


@pytest.mark.parametrize(
    "settings",
    [
        {"noise_dbm": [[-90], [-80], [-70]]},
        {"noise_dbm": np.array([[-90, -80, -70], [-70, -80, -90], [-80] * 3])},
        {"power_dbm": torch.tensor([[0.0], [0.0], [10.0]]), "objective": "energy_efficiency"},
        {"power_dbm": np.linspace(-5, 5, 48).reshape(3, 16)},
        {"power_dbm": [[0], [5], [10]], "power_limit": "total"},
        {"user_weights": [[1, 0, 0], [1, 2, 3], [1, 2, 3]]},
    ],
    ids=lambda settings: "+".join(settings),
)
def test_each_realisation_is_solved_and_scored_as_it_would_be_alone(settings):
    together = solve(H, antenna="fixed", **settings)
    physical = {name: x for name, x in settings.items() if name != "objective"}
    scored = evaluate(H, f_rf=together.f_rf, f_bb=together.f_bb, **physical)
    assert scored.feasible.all()
    torch.testing.assert_close(scored.rate, together.rate)
    for index, h in enumerate(H):
        own = {name: x if isinstance(x, str) else x[index] for name, x in settings.items()}
        own = {name: x if isinstance(x, str) or len(x) > 1 else x[0] for name, x in own.items()}
        alone = solve(h, **own)
        assert together.rate[index] == approx(alone.rate, rel=2e-3)
        assert together.upper_bound[index] == approx(alone.upper_bound)


def test_a_batch_of_two_axes_has_the_closed_form_of_one_user():
    h, snr_db = normal(0, 2, 3, 1, 1, 4), np.array([0, 10, 20])[:, None]
    solution = solve(h, antenna="fixed", snr_db=snr_db, power_dbm=[[[0]], [[7]]])
    snr = 10 ** (snr_db[:, 0] / 10) / 4 * abs(h).sum((-3, -2, -1)) ** 2
    np.testing.assert_allclose(solution.rate, np.log2(1 + snr), rtol=1e-5)


def test_a_coupled_array_takes_each_realisations_limits():
    rays = random_rays(cells=2, tx_array=(2, 3))
    h, power_dbm = channel_matrix(rays, TR38901())[..., 0], np.arange(12).reshape(2, 6) % 5
    coupled = {"antenna": "fixed", "coupling": "passive", "array": antenna_array(rays, TR38901())}
    solution = solve(h, power_dbm=power_dbm, **coupled)
    together = evaluate(h, solution.f_digital, power_dbm=power_dbm, **coupled)
    alone = evaluate(h[1], solution.f_digital[1], power_dbm=power_dbm[1], **coupled)
    assert solution.rate_digital[1] == approx(alone.rate) == together.rate[1]


def test_each_user_of_each_realisation_gets_its_own_csi_error():
    def spy(problem):
        seen.append(problem.h[..., 0])
        return torch.ones(400, 2) / 2

    h, levels, seen = normal(0, 2, 2, 1, 400), np.array([[0, 0.5], [0.2, 0.1]]), []
    solve(h, antenna="fixed", solver=spy, csi_error=levels, noise_dbm=0)
    errors = np.linalg.norm(torch.cat(seen).numpy() - h, axis=-1) / np.linalg.norm(h, axis=-1)
    np.testing.assert_allclose(errors[..., 0], levels, rtol=0.1, atol=1e-12)


def test_a_robust_design_gains_from_knowing_each_users_level():
    h = np.stack([cell("states", side=6, seed=seed) for seed in range(4)])
    settings = {"csi_error": [0, 0, 0.8], "power_dbm": 10}
    each, one_for_all = (solve(h, **settings, robust=x).rate.mean() for x in (True, 0.46))
    assert each > 1.05 * one_for_all


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"power_dbm": [0, 1, 2]}, r"one for each realisation as \[3, 1\]"),
        ({"noise_dbm": np.zeros((2, 3))}, r"noise_dbm has the shape \[2, 3\]: give \[3, 3\]"),
        ({"noise_dbm": [[0], [np.nan], [0]]}, "noise_dbm is nan"),
        ({"csi_error": [[0], [-1], [0]]}, "csi_error is -1"),
        ({"power_dbm": [[0], [1, 2], [3]]}, "power_dbm is not an array of real numbers"),
        ({"user_weights": [[1], [0], [1]]}, "user_weights are all zero"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        solve(H, antenna="fixed", **settings)
