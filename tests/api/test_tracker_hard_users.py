"""Users who vanish, fade, return or have a twin, at any point of a tracker's cycle."""

import random

import pytest
import torch

from tests.precoding.reference import cell
from trihybrid_torch import Tracker, evaluate, solve

pytestmark = pytest.mark.filterwarnings("ignore:user .* has an all-zero channel")
OBJECTIVES = ["sum_rate", "energy_efficiency", "proportional_fair", "max_min"]


def disturbed(h, user, kind):
    h = h.clone()
    h[user] = {"dead": 0 * h[user], "faint": 1e-4 * h[user], "twin": h[user - 1]}[kind]
    return h


def test_a_user_who_was_blocked_for_one_slot_is_served_again_at_once():
    h, tracker = torch.tensor(cell("states", side=6)), Tracker(phase_every=2, pattern_every=8)
    answers = [tracker.update(disturbed(h, 1, "dead") if slot == 3 else h) for slot in range(9)]
    assert answers[3].user_rates[1] == 0
    for answer in answers[4:]:
        assert answer.user_rates[1] > 0.9 * answers[0].user_rates[1]
    assert [slot for slot, answer in enumerate(answers) if answer.searched] == [0, 8]


@pytest.mark.parametrize("kind", ["dead", "faint", "twin"])
@pytest.mark.parametrize(
    "objective",
    [*OBJECTIVES[:1], *(pytest.param(x, marks=pytest.mark.slow) for x in OBJECTIVES[1:])],
)
def test_every_update_is_feasible_and_the_rates_come_back(objective, kind):
    lots = random.Random(f"{objective} {kind}")
    antenna = lots.choice(["fixed", "states", "harmonics"])
    h = torch.tensor(cell(antenna, seed=lots.randrange(100)))
    settings = {"antenna": antenna, "objective": objective, "effort": 0.25}
    phase_every = lots.choice([1, 2])
    tracker = Tracker(**settings, phase_every=phase_every, pattern_every=2 * phase_every)
    user, first = lots.randrange(3), lots.randrange(3)
    last = lots.randrange(first, 4)
    for slot in range(5):
        now = disturbed(h, user, kind) if first <= slot <= last else h
        answer = tracker.update(now)
        score = evaluate(
            now, f_rf=answer.f_rf, f_bb=answer.f_bb, weights=answer.weights, antenna=antenna
        )
        assert score.feasible
        torch.testing.assert_close(answer.user_rates, score.user_rates, rtol=1e-3, atol=1e-3)
    anew = solve(h, **settings)
    assert answer.rate > 0.95 * anew.rate
    assert answer.user_rates[user] > 0.8 * anew.user_rates[user]
