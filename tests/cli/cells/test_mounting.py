import pytest

from trihybrid_torch.patterns import TR38901, write_patterns


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slant_deg", "settings", "warns"),
    [
        (90, [], True),
        (45, [], False),
        (90, ["fixed_pattern.up=+y"], False),
        (90, ["fixed_pattern.up=+z"], False),
        (90, ["user_pattern.slant_deg=90"], False),
        (90, ["user_polarization=cross"], False),
    ],
)
def test_a_horizontal_antenna_before_vertical_users(cli, small, slant_deg, settings, warns):
    write_patterns("element.csv", TR38901().slanted(slant_deg))
    element = ["antenna=fixed", "fixed_pattern=files", "fixed_pattern.path=element.csv"]
    outcome = cli("solve", *small, *element, *settings)
    assert outcome.status == 0
    assert ("100% of its power" in outcome.err and "fixed_pattern.up" in outcome.err) == warns
    assert bool(outcome.err) == warns
