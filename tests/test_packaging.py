import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_has_every_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = (file.parent for file in (ROOT / "trihybrid_torch").rglob("*.py"))
    present = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert present <= set(project["tool"]["setuptools"]["packages"])
