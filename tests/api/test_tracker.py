from dataclasses import replace

import pytest
import torch

from trihybrid_torch import InputError, Tracker, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, moved_rays, random_rays
from trihybrid_torch.patterns import TR38901, GaussianBeams, Harmonics

PATTERNS = {"fixed": TR38901(), "states": GaussianBeams(16), "harmonics": Harmonics(2)}
RAYS = random_rays(tx_array=(6, 6), seed=3)
VELOCITIES = torch.tensor([[10.0, 0, 0], [0, 10, 0], [-6, 8, 0]])


def sequence(antenna="states", slots=12, rays=RAYS, **settings):
    moved = moved_rays(rays, VELOCITIES, 0.125e-3 * torch.arange(slots))
    return channel_matrix(moved, PATTERNS[antenna], **settings).squeeze(-1)


def scored(h, answer, **settings):
    score = evaluate(h, f_rf=answer.f_rf, f_bb=answer.f_bb, weights=answer.weights, **settings)
    assert score.feasible.all()
    torch.testing.assert_close(answer.user_rates, score.user_rates, rtol=1e-4, atol=1e-4)
    return score.rate


@pytest.mark.parametrize(
    ("antenna", "settings"),
    [
        ("fixed", {"power_limit": "total", "power_dbm": 15}),
        ("fixed", {"power_dbm": torch.linspace(-3, 3, 36), "rf_chains": 12}),
        ("states", {"user_weights": [1, 2, 1], "streams": [1, 2, 2]}),
        ("harmonics", {}),
    ],
)
def test_it_keeps_up_with_solving_anew(antenna, settings):
    hs, settings = sequence(antenna), {"antenna": antenna, **settings}
    tracker = Tracker(**settings)
    answers = [tracker.update(h) for h in hs]
    rates = [scored(h, x, **settings) for h, x in zip(hs, answers, strict=True)]
    assert [x.searched for x in answers] == [True] + [False] * 11
    anew = solve(hs, **settings).rate
    first = {name: getattr(answers[0], name) for name in ("f_rf", "f_bb", "weights")}
    kept = evaluate(hs[-1], **first, **settings).rate
    shares = torch.stack(rates) / anew
    assert shares.mean() > 0.99
    assert shares.min() > 0.96 > kept / anew[-1]


COUPLED = {"coupling": "passive", "array": antenna_array(RAYS, PATTERNS["states"])}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("hardware", "design"),
    [
        ({"phase_bits": 2}, {}),
        pytest.param({"analog": "subarrays", "phase_bits": 3}, {}, marks=slow),
        pytest.param(COUPLED, {}, marks=slow),
        ({"rf_chains": 4}, {}),
        ({"receiver": "linear"}, {"csi_error": 0.2, "robust": True}),
        pytest.param({}, {"objective": "max_min"}, marks=slow),
        pytest.param({}, {"objective": "proportional_fair"}, marks=slow),
        ({"power_dbm": 30}, {"objective": "energy_efficiency"}),
        ({}, {"solver": "paper"}),
        ({}, {"state_selection": "random"}),
    ],
    ids=lambda settings: "+".join(settings),
)
def test_it_takes_what_solve_takes(hardware, design):
    def merit(answer):
        parts = {name: getattr(answer, name) for name in ("f_rf", "f_bb", "weights")}
        score = evaluate(hs[-1], **parts, **hardware)
        assert score.feasible
        return {
            "max_min": score.user_rates.min(),
            "proportional_fair": score.user_rates.log().mean().exp(),
            "energy_efficiency": score.bits_per_joule,
        }.get(design.get("objective"), score.rate)

    hs, tracker = sequence(slots=7), Tracker(**hardware, **design)
    answers = [tracker.update(h) for h in hs]
    scored(hs[-1], answers[-1], **hardware)
    assert not any(answer.searched for answer in answers[1:])
    anew = merit(solve(hs[-1], **hardware, **design))
    assert merit(answers[-1]) > 0.96 * anew > merit(answers[0])

    tracker = Tracker(**hardware, **design, phase_every=2, pattern_every=4)
    first, second, third = (tracker.update(h) for h in hs[:3])
    scored(hs[1], second, **hardware)
    assert torch.equal(first.f_rf, second.f_rf) and torch.equal(first.weights, third.weights)


def test_it_designs_on_an_estimate_and_scores_on_the_channel():
    hs, late, prompt = sequence(slots=9), Tracker(), Tracker()
    for slot in range(3):
        answer, on_time = late.update(hs[slot + 6], estimate=hs[slot]), prompt.update(hs[slot])
    torch.testing.assert_close(answer.f_rf @ answer.f_bb, on_time.f_rf @ on_time.f_bb)
    assert scored(hs[8], answer) < 0.95 * on_time.rate


def test_it_holds_given_patterns_and_takes_each_realisations_settings():
    weights = torch.eye(16, dtype=torch.float64)[torch.arange(36) % 16]
    settings = {"power_dbm": [[0.0], [10.0]], "user_weights": [[1, 1, 1], [1, 3, 1]]}
    tracker = Tracker(weights=weights, **settings)
    for h in sequence(slots=2):
        batch = h.expand(2, *h.shape)
        answer = tracker.update(batch)
    assert torch.equal(answer.weights[1], weights)
    torch.testing.assert_close(answer.rate, scored(batch, answer, **settings), rtol=1e-4, atol=0)
    assert (answer.rate > 0.99 * solve(batch, weights=weights, **settings).rate).all()


def test_patterns_and_phases_change_only_when_they_may():
    hs, tracker = (
        sequence("harmonics", 9),
        Tracker(antenna="harmonics", phase_every=2, pattern_every=4),
    )
    answers = [tracker.update(h) for h in hs]
    for slot in range(1, 9):
        old, new = answers[slot - 1 : slot + 1]
        assert torch.equal(old.f_rf, new.f_rf) == bool(slot % 2)
        assert torch.equal(old.weights, new.weights) == bool(slot % 4)
        assert (new.f_bb - old.f_bb).norm() > 0.01 * old.f_bb.norm()
        scored(hs[slot], new, antenna="harmonics")


def test_it_recovers_when_a_path_is_blocked_and_when_it_is_back():
    gain = RAYS.gain.clone()
    gain[0, 0] *= 1e-3
    clear, blocked = sequence(), sequence(rays=replace(RAYS, gain=gain))
    tracker = Tracker()
    for slot, h in enumerate([*clear[:2], *blocked[2:4], *clear[4:6]]):
        answer = tracker.update(h)
        assert answer.searched == (slot % 2 == 0)
        assert scored(h, answer) > 0.98 * solve(h).rate


def test_searches_come_regularly_and_wait_for_the_patterns():
    tracker = Tracker(search_every=3, pattern_every=2)
    assert [slot for slot, h in enumerate(sequence()) if tracker.update(h).searched] == [0, 4, 8]


def test_a_wideband_batch():
    hs = sequence(slots=4, subcarriers_hz=[-1e7, 1e7])
    batches, tracker = torch.stack([hs, hs.flip(0)], 1).to(torch.complex64), Tracker(wideband=True)
    answer = [tracker.update(h) for h in batches][-1]
    assert answer.f_bb.shape == (2, 2, 9, 6)
    rate = scored(batches[-1], answer, wideband=True)
    assert (rate > 0.97 * solve(batches[-1], wideband=True).rate).all()


def test_a_bad_channel_changes_nothing():
    hs, tracker, undisturbed = sequence(slots=2), Tracker(), Tracker()
    given = hs.clone()
    tracker.update(hs[0]), undisturbed.update(hs[0])
    with pytest.raises(InputError, match="NaN"):
        tracker.update(hs[1] * torch.nan)
    with pytest.raises(InputError, match="began with"):
        tracker.update(hs[1, :2])
    torch.testing.assert_close(tracker.update(hs[1]), undisturbed.update(hs[1]), rtol=0, atol=0)
    assert torch.equal(hs, given)
    tracker.reset()
    assert tracker.update(hs[1, :2]).user_rates.shape == (2,)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"phase_bit": 3}, "did you mean phase_bits"),
        ({"solver": "zf", "robust": 0.1}, "robust is beyond solver=zf"),
        ({"phase_every": 2, "pattern_every": 3}, "multiple of phase_every"),
        ({"search_every": 0}, "search_every"),
    ],
)
def test_what_it_cannot_do_is_refused(settings, named):
    with pytest.raises(InputError, match=named):
        Tracker(**settings).update(sequence(slots=1)[0])
