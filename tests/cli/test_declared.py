from importlib import resources

from trihybrid_torch.cli.settings.config import compose_settings, flattened
from trihybrid_torch.cli.settings.declared import PLAIN_SETTINGS, config_text


def test_the_config_is_what_the_declarations_give():
    stored = resources.files("trihybrid_torch.conf") / "solve_settings.yaml"
    assert stored.read_text(encoding="utf-8") == config_text(), "Run scripts/write_settings."


def test_each_declared_setting_has_its_default_and_its_help(cli):
    composed, shown = flattened(compose_settings("solve")), cli("solve", "--help").out
    for setting in PLAIN_SETTINGS:
        assert composed[setting.override] in (setting.default, None)
        assert f"  {setting.override}=" in shown
