import inspect
import os
import subprocess

import pytest
import torch

from trihybrid_torch import channels
from trihybrid_torch.cli.settings.config import compose_settings

STREET = [
    *("channel.scene=simple_street_canyon", "channel.bs_position_m=[-30,2,12]"),
    *("channel.user_positions_m=[[15,-3,1.5],[-5,4,2]]", "channel.tx_array=[3,4]"),
    *("channel.max_depth=2", "channel.samples=20000"),
]


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TRIHYBRID_CACHE", str(tmp_path_factory.mktemp("cache")))


def test_a_trace_is_saved_and_solves_as_channel_sionna_does(llvm, cli, tmp_path):
    outcome = cli("trace", *STREET, "out=street")
    assert outcome.status == 0, outcome
    assert "12 at the base station, 4 at each user" in outcome.out
    rays = channels.load_rays(tmp_path / "street" / "rays.npz")
    assert rays.user_positions_m.tolist() == [[15, -3, 1.5], [-5, 4, 2]]
    quick = ("antenna=fixed", "solver=zf", "plots=false")
    assert cli("solve", "channel=file", "channel.path=street/rays.npz", *quick, "out=a").status == 0
    assert cli("solve", "channel=sionna", *STREET, *quick, "out=b").status == 0
    a, b = (channels.read_arrays(tmp_path / name / "solution.npz")["f_digital"] for name in "ab")
    torch.testing.assert_close(a, b)


@pytest.mark.slow
def test_without_llvm_the_program_says_how_to_install_it(program, tmp_path):
    environment = os.environ | {
        "DRJIT_LIBLLVM_PATH": str(tmp_path / "absent.so"),
        "CUDA_VISIBLE_DEVICES": "",
    }
    child = subprocess.run(
        [program, "trace"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert child.returncode == 2
    assert "apt-get install libllvm19" in child.stderr
    assert "Traceback" not in child.stderr
    assert not list(tmp_path.rglob("*.*"))


def test_bad_input_is_refused(refused, channel_file):
    assert "florence" in refused("trace", "channel.scene=firenze")
    channel_file("h.npz", (2, 2, 4))
    assert "no rays" in refused("trace", "channel=file", "channel.path=h.npz")


@pytest.mark.parametrize(
    "choice", [["channel=sionna"], ["channel=random"], ["channel=file", "channel.path=x"]]
)
def test_configs_have_the_defaults_of_their_functions(choice):
    config = dict(compose_settings("trace", choice).channel)
    function = getattr(channels, config.pop("_target_").rpartition(".")[2])
    defaults = {name: x.default for name, x in inspect.signature(function).parameters.items()}
    assert config | {"path": None} == defaults | {"path": None}
