"""The manual is true: its quick commands and snippets run, and its other commands parse."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from trihybrid_torch.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = sorted(page for x in ("", "docs/", "checkpoints/") for page in ROOT.glob(f"{x}*.md"))
# `scripts/docs` runs their Python.
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
# These take minutes, need an extra, or read files that only the reader has.
NOT_RUN = re.compile(
    r"^(train|trace|figures|codebook|payoff)|channel=(sionna|tr38901|hexagonal|square)"
    r"|^(simulate|compare link=nr) channel=traced"
    r"|\+experiment|hydra/|\.ffd|model\.pt|mine/"
)
NEEDS_LINK = re.compile(r'^simulate|link=nr|link="nr"|import simulate')
NEEDS_LLVM = re.compile(r"import sionna")
# tests/learning trains and exports; the last reads the authors' own tables.
SNIPPETS_NOT_RUN = re.compile(r"import lightning|torch\.export|import openpyxl")


def examples(page):
    pattern = r"^```python\n((?:.*\n)*?)```|^(?:    )?trihybrid ([a-z](?:.*\\\n)*.*)$"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.MULTILINE)


@pytest.fixture
def files_of_the_reader(tmp_path, monkeypatch):
    """An empty folder, but for what the pages assume to be there."""
    monkeypatch.chdir(tmp_path)
    package = ROOT / "trihybrid_torch"
    for folder, source in [("cell", "channels"), ("pool", "learning")]:
        Path(folder).mkdir()
        shutil.copy(package / source / "data/munich.npz", f"{folder}/rays.npz")
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    savemat("my_channel.mat", {"H": 1e-5 * np.random.default_rng(0).normal(size=(2, 8, 3))})
    np.savez("my_channel.npz", h=1e-5 * np.random.default_rng(0).normal(size=(2, 2, 8, 3)))
    assert main(["solve", "out=run", "plots=false", "baseline=false", "antennas=8"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_run(page, files_of_the_reader, request):
    names = {}
    for snippet, command in examples(page):
        if NEEDS_LINK.search(command or snippet):
            request.getfixturevalue("modem")
        if command:
            arguments = shlex.split(command.replace("\\\n", " "), comments=True)
            if NOT_RUN.search(command):
                if "-m" in arguments or "$" in command:
                    continue
                arguments.append("--cfg")
            assert main(arguments) == 0, command
        elif not SNIPPETS_NOT_RUN.search(snippet):
            if NEEDS_LLVM.search(snippet):
                request.getfixturevalue("llvm")
            exec(compile(snippet, str(page), "exec"), names)


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_the_commands_of_a_tutorial_parse(page):
    commands = [command for _, command in examples(page) if command]
    assert commands
    for command in commands:
        assert main([*shlex.split(command.replace("\\\n", " ")), "--cfg"]) == 0, command


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
