"""What a simulation asks of a `Tracker`: pilots, new weights, and SINRs on a later channel."""

import pytest
import torch

from trihybrid_torch import InputError, Tracker, evaluate
from trihybrid_torch.channels import antenna_array, channel_matrix, moved_rays
from trihybrid_torch.patterns import GaussianBeams
from trihybrid_torch.studies.traced import traced_rays

PATTERN = GaussianBeams(count=4)
RAYS = traced_rays(cells=2, tx_array=(4, 4), rx_array=(1, 2))
CHANNELS = channel_matrix(moved_rays(RAYS, [10, 0, 0], 2e-4 * torch.arange(4)), PATTERN)


def test_sinrs_on_a_later_channel_are_those_that_evaluate_gives():
    tracker = Tracker(power_dbm=[[10], [20]])
    with pytest.raises(InputError, match="update first"):
        tracker.sinrs(CHANNELS[0])
    answer = tracker.update(CHANNELS[0])
    sent = answer.f_rf @ answer.f_bb, answer.weights
    expected = evaluate(CHANNELS[3], *sent, power_dbm=[[10], [20]], receiver="linear").sinr
    torch.testing.assert_close(
        tracker.sinrs(CHANNELS[3]).flatten(1), expected, rtol=1e-3, atol=1e-3
    )


def test_new_weights_schedule_other_users_when_the_phases_may_change():
    tracker = Tracker(rf_chains=1, streams=1, phase_every=2, power_dbm=20)
    first = tracker.update(CHANNELS[0], user_weights=[1, 0, 0])
    waiting = tracker.update(CHANNELS[1], user_weights=[[1e-3, 1, 0], [1e-3, 0, 1]])
    changed = tracker.update(CHANNELS[2])
    assert torch.equal(first.f_rf, waiting.f_rf)
    assert (waiting.user_rates > 0).tolist() == [[True, False, False]] * 2
    assert (changed.user_rates > 0).tolist() == [[False, True, False], [False, False, True]]
    torch.testing.assert_close(changed.rate, changed.user_rates.sum(-1))


@pytest.mark.slow
def test_pilots_go_through_the_present_patterns_until_those_may_change():
    seen = []

    def random(round_):
        seen.append(round_.random(4))
        return seen[-1]

    pilots, array = {"symbols": 24, "sounding": random}, antenna_array(RAYS, PATTERN)
    settings = {"pattern_every": 2, "power_dbm": 10, "array": array}
    tracker, knowing = Tracker(pilots=pilots, **settings), Tracker(**settings)
    answers = [tracker.update(h[0]) for h in CHANNELS]
    assert tracker.pilots_used == 24
    held = [bool((x.weights == y.weights).all()) for x, y in zip(seen, answers, strict=True)]
    assert held == [False, True, False, True]
    assert not torch.equal(seen[0].combiners, seen[2].combiners)
    share = sum(x.rate for x in answers) / sum(knowing.update(h[0]).rate for h in CHANNELS)
    assert 0.8 < share < 0.9999
