"""What a release stored, and what it exported, works in every later one.

Never rewrite a folder in `releases/`. Each holds rays, a pattern table, a small model with random
weights, and the result of `trihybrid solve` on those three. Its `models/`, if any, holds one such
model of each kind, with the rates that they gave on the channel of 0.1.0. `names.json` lists its
public names, and `signatures.json` their signatures, as `tests/signatures.py` recorded them.
"""

import importlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from docs.examples.own_learning import ZeroForcing
from tests.precoding.reference import check_solution
from tests.signatures import broken_uses, describe, public_object
from trihybrid_torch import solve
from trihybrid_torch.channels import channel_matrix, load_rays
from trihybrid_torch.patterns import read_patterns
from trihybrid_torch.reporting import load_result

RELEASES = Path(__file__).with_name("releases")
# Since 0.2.0 these defaults are None, which stands for the value of 0.1.0.
SAME_IN_EFFECT = {
    "trihybrid_torch.solve: noise_dbm had the default -90.0, and now None",
    "trihybrid_torch.solve: streams had the default 2, and now None",
    "trihybrid_torch.learning.Cells: streams had the default 2, and now None",
    # It took other keywords only to refuse them.
    "trihybrid_torch.Tracker: the open list of others is gone",
}


@pytest.fixture(params=sorted(RELEASES.glob("*/result")), ids=lambda p: p.parent.name)
def release(request):
    return request.param.parent


def stored_channel(release):
    return channel_matrix(load_rays(release / "rays.npz"), read_patterns(release / "patterns.csv"))


def test_a_result_opens_whole_and_fits_its_rays_and_patterns(release):
    result = load_result(release / "result")
    with np.load(release / "result/solution.npz") as stored:
        for name in set(stored) - {"format_version"}:
            np.testing.assert_array_equal(getattr(result.solution, name), stored[name])
    assert (
        result.summary.items() >= json.loads((release / "result/result.json").read_text()).items()
    )
    check_solution(result.solution, stored_channel(release), [2, 2], tolerance=1e-7)


def test_a_checkpoint_still_gives_its_rates(release):
    solution = solve(stored_channel(release), solver="unfolded", checkpoint=release / "model.pt")
    stored = load_result(release / "result").solution
    np.testing.assert_allclose(solution.history, stored.history, rtol=1e-4)


@pytest.mark.parametrize("path", sorted(RELEASES.glob("*/models/*.pt")), ids=lambda p: p.stem)
def test_each_kind_of_model_still_gives_its_rates(path):
    own = {"start": ZeroForcing()} if path.stem == "own_start" else None
    h = stored_channel(RELEASES / "0.1.0")
    solution = solve(h, solver="unfolded", checkpoint=path, model=own, rf_chains=5)
    stored = json.loads(path.with_suffix(".json").read_text())
    np.testing.assert_allclose(solution.history, stored["history"], rtol=1e-4)
    np.testing.assert_allclose(solution.rate, stored["rate"], rtol=1e-3)


def test_a_result_is_still_a_warm_start(release):
    start = release / "result/solution.npz"
    solution = solve(stored_channel(release), solver="paper", start=start, max_iterations=0)
    np.testing.assert_allclose(solution.f_digital, np.load(start)["f_digital"])


def test_the_public_names_are_still_there(release):
    for package, names in json.loads((release / "names.json").read_text()).items():
        module = importlib.import_module(package)
        assert set(names) <= set(module.__all__)
        assert all(hasattr(module, name) for name in names)


def test_every_released_call_still_binds_with_the_same_defaults(release):
    signatures = json.loads((release / "signatures.json").read_text())
    faults = {
        f"{name}: {fault}"
        for name, released in signatures.items()
        for fault in broken_uses(released, public_object(name))
    }
    assert faults <= SAME_IN_EFFECT, "\n".join(sorted(faults - SAME_IN_EFFECT))


def test_the_defaults_that_became_none_mean_what_they_did():
    h = stored_channel(RELEASES / "0.1.0")
    released = solve(h, solver="zf", noise_dbm=-90.0, streams=2)
    np.testing.assert_array_equal(solve(h, solver="zf").user_rates, released.user_rates)


@pytest.mark.parametrize(
    ("later", "faults"),
    [
        (lambda h, f=None, *, seed=0: 0, []),
        (lambda h=1, f=None, seed=0, more=1, **rest: 0, []),
        (lambda h, f=None, *, seed=1: 0, ["seed had the default 0, and now 1"]),
        (lambda h, f, *, seed=0: 0, ["f had the default None, and now none"]),
        (lambda h, f=None, **rest: 0, ["seed is gone"]),
        (lambda h, *, f=None, seed=0: 0, ["f is no longer argument 2"]),
        (lambda h, more=1, f=None, *, seed=0: 0, ["f is no longer argument 2"]),
        (lambda h, /, f=None, *, seed=0: 0, ["h can no longer be given by name"]),
        (lambda h, f=None, *, seed=0, more: 0, ["more is new and has no default"]),
    ],
)
def test_the_check_of_signatures_tells_a_break_from_an_addition(later, faults):
    assert broken_uses(describe(lambda h, f=None, *, seed=0: 0), later) == faults


def test_the_check_of_signatures_sees_methods_attributes_and_tuples():
    class Released(NamedTuple):
        __module__ = "trihybrid_torch"
        rate: float = 0

        def table(self): ...

        def save(self, path): ...

        @property
        def best(self): ...

    @dataclass
    class Later:
        __module__ = "trihybrid_torch"
        rate: float = 0

        def save(self, path, overwrite): ...

    assert broken_uses(describe(Released), Later) == [
        "save: overwrite is new and has no default",
        "the method table is gone",
        "the attribute best is gone",
        "it no longer unpacks into rate",
    ]
