from pathlib import Path

import pytest
from omegaconf import OmegaConf

from trihybrid_torch.cli.fingerprint import fingerprint


@pytest.mark.parametrize(
    "setting",
    [
        {"path": "in [1]/mesh.ply"},
        {"path": "in [1]"},
        {"path": "*/*.ply"},
        {"path": ["other", "in [1]/mesh.ply"]},
        {"scene": "scene.xml"},
        {"any_name": "in [1]/mesh.ply"},
    ],
)
def test_the_content_of_an_input_counts_and_its_date_does_not(tmp_path, monkeypatch, setting):
    monkeypatch.chdir(tmp_path)
    Path("in [1]").mkdir()
    Path("scene.xml").write_text('<string name="filename" value="in [1]/mesh.ply"/>')
    hashes = []
    for content in ("one", "two", "one"):
        Path("in [1]/mesh.ply").write_text(content)
        hashes.append(fingerprint("solve", OmegaConf.create({"channel": setting})))
    assert hashes[0] == hashes[2] != hashes[1]
