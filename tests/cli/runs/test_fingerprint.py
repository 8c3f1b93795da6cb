import sys
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from trihybrid_torch.cli.runs import code_hash
from trihybrid_torch.cli.runs.fingerprint import fingerprint
from trihybrid_torch.cli.settings.config import build


@pytest.mark.parametrize(
    "setting",
    [
        {"path": "in [1]/mesh.ply"},
        {"path": "in [1]"},
        {"path": "*/*.ply"},
        {"path": ["other", "in [1]/mesh.ply"]},
        {"path": "~/in [1]"},
        {"parts": [{"path": "in [1]"}]},
        {"scene": "scene.xml"},
        {"any_name": "in [1]/mesh.ply"},
    ],
)
def test_the_content_of_an_input_counts_and_its_date_does_not(tmp_path, monkeypatch, setting):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("in [1]").mkdir()
    Path("scene.xml").write_text('<scene><include filename="part.xml"/></scene>')
    Path("part.xml").write_text('<scene><string name="filename" value="in [1]/mesh.ply"/></scene>')
    hashes = []
    for content in ("one", "two", "one"):
        Path("in [1]/mesh.ply").write_text(content)
        hashes.append(fingerprint("solve", OmegaConf.create({"channel": setting})))
    assert hashes[0] == hashes[2] != hashes[1]


@pytest.mark.parametrize(
    ("named", "edited"), [("a.az", "a.el"), ("index.txt", "a.ffd"), ("a.ffd", "index.txt")]
)
def test_the_files_that_a_pattern_file_brings_in_count(tmp_path, named, edited):
    for name in ("a.az", "a.el", "a.ffd", "index.txt"):
        (tmp_path / name).write_text("Source Name\tFile Name\n1 a 0 0 0\n")
    settings = OmegaConf.create({"patterns": {"path": str(tmp_path / named)}})
    before = fingerprint("solve", settings)
    (tmp_path / edited).write_text("Source Name\tFile Name\n1 a 0 0 1\n")
    assert fingerprint("solve", settings) != before


@pytest.fixture
def write_code(tmp_path, monkeypatch):
    """Write a module as between two commands: the second imports it afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.startswith("my_")]:
            del sys.modules[name]

    def write(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        sys.path_importer_cache.clear()
        forget()

    yield write
    forget()


@pytest.mark.parametrize(
    ("source", "helper"),
    [
        ("import my_helper", "my_helper.py"),
        ("def later():\n    from my_kit.tools import x", "my_kit/constants.py"),
        ("import importlib; importlib.import_module('my_helper')", "my_helper.py"),
        ("import sys; sys.path.append(__file__[:-3]); import my_far", "my_code/my_far.py"),
    ],
)
def test_the_code_that_a_target_imports_counts_and_other_code_does_not(write_code, source, helper):
    write_code("my_code.py", f"{source}\ndef make(): ...")
    settings, hashes = OmegaConf.create({"parts": [{"_target_": "my_code.make"}]}), []
    for number, content in enumerate(["x = 1", "x = 2", "x = 1"]):
        write_code(helper, content)
        write_code("my_plots.py", f"y = {number}")
        hashes.append(fingerprint("solve", settings))
    assert hashes[0] == hashes[2] != hashes[1]


@pytest.mark.parametrize(
    "name", ["trihybrid_torch/__init__.py", "trihybrid_torch.checkpoints/fixed.pt"]
)
def test_the_package_itself_counts(write_code, tmp_path, monkeypatch, name):
    assert (code_hash._locations(Path(name).parent.name)[0] / Path(name).name).exists()
    monkeypatch.setattr(code_hash, "_locations", lambda package: [tmp_path / package])
    hashes = set()
    for content in ("one", "two"):
        write_code(name, content)
        hashes.add(fingerprint("solve", OmegaConf.create()))
    assert len(hashes) == 2


@pytest.mark.slow
def test_a_sweep_follows_an_edit_of_the_channel(cli, toy, read_table, write_code):
    def run(settings, folder):
        gain = build(settings.channel)
        Path("my_gain.py").write_text("GAIN = 10")  # Too late for this command's second job.
        return {"rate": gain, "rate_digital": 0}

    toy(run, sweeps=True)
    write_code("my_gain.py", "GAIN = 1")
    rates = []
    for reused in (0, 0, 2):
        write_code("my_code.py", "import my_gain\ndef make(): return my_gain.GAIN")
        outcome = cli("toy", "-m", "channel._target_=my_code.make", "seed=0,1", "out=s")
        assert f"({reused} reused)" in outcome.out
        rates += [float(row["rate"]) for row in read_table("s")]
    assert rates == [1, 1, 10, 10, 10, 10]
