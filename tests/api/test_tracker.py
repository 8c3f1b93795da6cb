from dataclasses import replace

import pytest
import torch

from trihybrid_torch import InputError, Tracker, evaluate, solve
from trihybrid_torch.channels import channel_matrix, moved_rays, random_rays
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
        assert not torch.equal(old.f_bb, new.f_bb)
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
