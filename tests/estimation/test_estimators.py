import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.estimation.cells import cell, error_db, sounded
from trihybrid_torch import InputError
from trihybrid_torch.channels import random_rays
from trihybrid_torch.estimation import estimate_channel
from trihybrid_torch.patterns import TR38901, AntennaArray, GaussianBeams

RAYS = random_rays(cells=2, paths=2, tx_array=(4, 4))
H, ARRAY = cell(RAYS, GaussianBeams(4))
NAMES = "received", "combiners", "weights", "array", "noise"
PILOTS = dict(zip(NAMES, sounded(H, ARRAY, 4, 1e-3), strict=True))


def test_a_batch_of_numpy_arrays_gives_each_realisations_own_estimate():
    arrays = {name: PILOTS[name].numpy() for name in NAMES[:3]}
    batch = estimate_channel(**PILOTS | arrays)
    alone = estimate_channel(**PILOTS | {"received": PILOTS["received"][1]})
    assert batch.error_variance.shape == batch.paths.shape == (2, 3)
    assert_close(batch.h[1], alone.h)
    assert not batch.h.is_inference() and not batch.paths.is_inference()


def test_fixed_antennas_need_no_weights():
    h, array = cell(RAYS, TR38901())
    received, combiners, *_ = sounded(h, array, 4, 1e-3)
    estimate = estimate_channel(received, combiners, None, array, 1e-3)
    assert estimate.h.shape == h.shape[:-1]
    assert (estimate.h - h[..., 0]).norm() < 0.05 * h.norm()


def test_an_own_estimator_sees_only_what_the_station_knows():
    def mine(observation):
        assert set(vars(observation)) == {*NAMES, "coupled"}
        return np.zeros(H.shape[1:])

    assert error_db(estimate_channel(**PILOTS, estimator=mine), H) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"received": PILOTS["received"].mT}, "4 soundings of 6 chains"),
        ({"received": PILOTS["received"] * torch.nan}, "NaN"),
        ({"received": "y.npy"}, "array of numbers"),
        ({"combiners": PILOTS["combiners"][0]}, r"\[soundings, antennas, chains\]"),
        ({"weights": PILOTS["weights"][:2]}, r"give \[4, 16, states\]"),
        ({"weights": None}, "16 antennas of 4 patterns"),
        ({"array": RAYS}, "give an AntennaArray"),
        ({"array": AntennaArray(ARRAY.pattern, 1e3 * ARRAY.positions)}, "too many directions"),
        ({"noise": -1}, "variance of 0 or more"),
        ({"noise": [1, 2]}, "each of the 3 users"),
        ({"estimator": "music"}, "paths, lmmse"),
        ({"estimator": "genie"}, "needs the rays"),
        ({"estimator": lambda observation: H}, r"Return h as \[C, K, M, N, S\]"),
        ({"estimator": "omp", "array": None}, "patterns and positions"),
        ({"coupling": "passive", "array": None}, "needs the array"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        estimate_channel(**PILOTS | change)


def test_too_many_measurements_are_refused():
    with pytest.raises(InputError, match="limit is 2048"):
        estimate_channel(*sounded(H[0], ARRAY, 400, 1e-3))
