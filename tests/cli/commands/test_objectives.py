import pytest

from trihybrid_torch.reporting import load_result

SMALL = ("channel=random", "channel.tx_array=[2,4]", "solver.effort=0.1", "plots=false")


@pytest.mark.slow
def test_a_crowded_cell_says_who_is_served(cli):
    outcome = cli("solve", *SMALL, "channel.users=20", "rf_chains=4", "plots=true", "out=run")
    served = load_result("run").summary["served"]
    assert len(served) == 20 and 0 < sum(served) <= 4
    for user, streams in enumerate(served, 1):
        assert (f"  user {user} " in outcome.out) == (streams > 0)
        assert streams == 0 or f"{user} ({streams})" in outcome.out


def test_the_power_model_and_the_objective_are_settings(cli):
    shared = (
        *SMALL,
        "antenna=fixed",
        "power_dbm=40",
        "power_model.static_mw=0",
        "bandwidth_hz=1e6",
    )
    cli("solve", *shared, "out=full")
    outcome = cli("solve", *shared, "objective=energy_efficiency", "out=thrifty")
    full, thrifty = (load_result(name).summary for name in ("full", "thrifty"))
    assert full["consumed_mw_digital"] == pytest.approx(8e4 / 0.39 + 8 * 240, rel=0.02)
    assert full["bits_per_joule"] == pytest.approx(3e9 * full["rate"] / full["consumed_mw"])
    assert thrifty["bits_per_joule"] > 10 * full["bits_per_joule"]
    assert f"{thrifty['bits_per_joule'] / 1e6:.3f}" in outcome.out
