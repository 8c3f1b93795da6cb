import pytest

from trihybrid_torch import prepare
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.patterns import TR38901, GaussianBeams
from trihybrid_torch.precoding.search.schedules import fast

RAYS = random_rays(users=2, tx_array=(2, 3), rx_array=(1, 2))
STATES = channel_matrix(RAYS, GaussianBeams(4))
FIXED = channel_matrix(RAYS, TR38901())[..., 0]


def coupled(pattern):
    return {"coupling": "passive", "array": antenna_array(RAYS, pattern)}


@pytest.mark.parametrize(
    ("h", "settings"),
    [
        (STATES, {}),
        (STATES, {"antenna": "dma"}),
        (STATES, coupled(GaussianBeams(4))),
        (STATES[:, None], {"user_antenna": "states"}),
        (STATES[:, None], {"user_antenna": "states", **coupled(GaussianBeams(4))}),
        (FIXED, {"power_limit": "total"}),
        (FIXED, coupled(TR38901())),
    ],
)
def test_a_plan_runs_on_the_schedules_that_it_has_prepared(h, settings, monkeypatch):
    plan = prepare(h, effort=0.01, **settings)
    for maker in ("digital_schedule", "coupled_schedule", "user_states_schedule"):
        monkeypatch.setattr(fast, maker, lambda *_, **__: pytest.fail("A run made a schedule."))
    assert plan.run(h).rate > 0
