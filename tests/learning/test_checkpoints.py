import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

from docs.examples.own_learning import BoostedSweep, ZeroForcing
from trihybrid_torch import InputError, solve
from trihybrid_torch.learning import (
    LearnedStart,
    UnfoldedPrecoder,
    UnfoldedSweeps,
    load_network,
    save_network,
)


@pytest.fixture
def path(tmp_path):
    save_network(UnfoldedPrecoder("states", layers=3), tmp_path / "model.pt")
    return tmp_path / "model.pt"


def test_a_network_comes_back_as_it_was_saved(network, tmp_path):
    save_network(network, tmp_path / "model.pt")
    before = torch.get_rng_state()
    loaded = load_network(tmp_path / "model.pt")
    assert (loaded.antenna, loaded.architecture) == (network.antenna, network.architecture)
    torch.testing.assert_close(loaded.state_dict(), network.state_dict(), rtol=0, atol=0)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "upgrade"),
        ({"antenna": 7}, "not a trained precoder"),
        ({"iteration": 2}, "not a trained precoder"),
        ({"iteration": 1}, "not a trained precoder"),
        ({"layers": 4}, "'layers.2.* does not fit"),
        ({"hidden": 10**9}, "hidden is"),
        ({"layers.0.price_step": torch.tensor(torch.nan)}, "not real and finite"),
        ({"layers.0.price_step": torch.zeros(2)}, "does not fit"),
    ],
)
def test_a_broken_checkpoint_is_refused_by_name(path, change, message):
    torch.save(torch.load(path) | change, path)
    with pytest.raises(InputError, match=f"model.pt: .*{message}"):
        load_network(path)


def test_other_files_are_refused(path):
    path.write_bytes(path.read_bytes()[:2000])
    torch.save({"h": torch.ones(3)}, path.with_name("h.pt"))
    for name, message in [
        ("model.pt", "damaged"),
        ("h.pt", "not a trained precoder"),
        ("resume.ckpt", "model.pt"),
        ("absent.pt", "absent.pt"),
    ]:
        with pytest.raises(InputError, match=message):
            load_network(path.with_name(name))


def test_objects_are_never_unpickled(path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (path.with_name("touched"),)

    torch.save(torch.load(path) | {"extra": Touch()}, path)
    with pytest.raises(InputError, match="never loaded"):
        load_network(path)
    assert not path.with_name("touched").exists()


class Constant(nn.Module):
    def forward(self, values):
        return values.real.sum(-2)


class OtherStart(LearnedStart):
    def forward(self, problem):
        return super().forward(problem)._replace(prices=None)


@pytest.mark.parametrize(
    "change",
    [
        lambda network: setattr(network, "start", nn.Linear(1, 1)),
        lambda network: setattr(network, "start", OtherStart()),
        lambda network: setattr(network.layers[0], "score", Constant()),
        lambda network: setattr(network.layers[0], "score", lambda values: values.real.sum(-2)),
        lambda network: setattr(network.layers[1].steps, "bound", 7),
    ],
)
def test_a_network_with_own_modules_never_loads_as_another(path, change):
    network = UnfoldedPrecoder("states")
    change(network)
    save_network(network, path)
    with pytest.raises(InputError, match="load_state_dict"):
        load_network(path)
    assert not network.load_state_dict(torch.load(path), strict=False).missing_keys
    with pytest.raises(InputError, match="other modules"):
        load_network(path, network=UnfoldedPrecoder("states"))
    loaded = load_network(path, network=network)
    assert loaded is not network and loaded.own_modules() == network.own_modules()


def test_format_1_keeps_its_start_and_its_own_modules(path):
    stored = torch.load(path) | {"format_version": 1}
    del stored["iteration"], stored["twin_overlap"], stored["hybrid_layers"]
    torch.save(stored, path)
    assert (load_network(path).iteration, load_network(path).start.twin_overlap) == ("fast", 1)
    torch.save(stored | {"own_modules": 1}, path)
    assert type(load_network(path, start=OtherStart()).start) is OtherStart


def test_own_modules_come_back_with_their_numbers_and_no_others_do(path, scrambled):
    def parts():
        return {"start": ZeroForcing(), "layer": BoostedSweep()}

    saved = scrambled(UnfoldedSweeps("states", layers=2, **parts()))
    save_network(saved, path)
    given = parts()
    torch.testing.assert_close(load_network(path, **given).state_dict(), saved.state_dict())
    assert given["start"].log_loading == 0
    for wrong, message in [
        ({"start": ZeroForcing()}, "other modules"),
        (parts() | {"start": type("Other", (ZeroForcing,), {})()}, "other modules"),
        (parts() | {"start": ZeroForcing}, "give an instance"),
        ({"network": UnfoldedSweeps("fixed", layers=2, **parts())}, "its antenna is"),
    ]:
        with pytest.raises(InputError, match=message):
            load_network(path, **wrong)


def test_a_whole_network_may_hold_complex_numbers_and_flags(path):
    def made(value):
        network = nn.Linear(2, 1, dtype=torch.complex64)
        network.register_buffer("mask", torch.tensor([value, False]))
        return network

    save_network(saved := made(True), path)
    loaded = load_network(path, network=made(False))
    torch.testing.assert_close(loaded.state_dict(), saved.state_dict())


def test_a_model_of_another_antenna_is_refused(path):
    with pytest.raises(InputError, match="trained for antenna=states, and this is antenna=fixed"):
        solve(torch.full((1, 2, 4), 1e-5), solver="unfolded", checkpoint=path)


@pytest.mark.slow
def test_inference_does_not_import_lightning():
    code = "import sys, trihybrid_torch.learning.models; sys.exit('lightning' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
