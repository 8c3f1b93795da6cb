"""The settings of `solve` on the command line: their help and defaults, from their declarations.

They are kept as `conf/solve_settings.yaml`, so that Hydra and `--help` need not import Torch.
`scripts/write_settings` writes that file, and a test holds it to the declarations.
"""

import sys
import textwrap
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from trihybrid_torch.api.pipeline import SETTINGS
from trihybrid_torch.declarations import Setting, settings_of
from trihybrid_torch.storage import atomic_path

PLAIN_SETTINGS = [each for each in settings_of(*SETTINGS).values() if each.plain]
_LINE_WIDTH, _HELP_COLUMN = 100, 30
_NOTICE = "# Written by scripts/write_settings from the declarations in trihybrid_torch/."


def config_text() -> str:
    """The help as a header comment, and then the defaults."""
    defaults: dict[str, Any] = {}
    for each in PLAIN_SETTINGS:
        if each.group:  # The configs of that group set it. Null lets a sweep mix them.
            defaults.setdefault(each.group, {})[each.name] = None
        else:
            defaults[each.name] = each.default
    header = "\n".join(map(_help, PLAIN_SETTINGS))
    return f"{header}\n\n{_NOTICE}\n{OmegaConf.to_yaml(defaults)}"


def _help(setting: Setting) -> str:
    default = "" if setting.default is None else str(setting.default).lower().removesuffix(".0")
    name = f"#   {setting.override}={default} ".ljust(_HELP_COLUMN)
    text = setting.help.replace("`", "")
    return textwrap.fill(
        text, _LINE_WIDTH, initial_indent=name, subsequent_indent="#".ljust(_HELP_COLUMN)
    )


if __name__ == "__main__":
    with atomic_path(Path(sys.argv[1])) as scratch:
        scratch.write_text(config_text(), encoding="utf-8")
