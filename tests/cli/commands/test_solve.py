import json
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from trihybrid_torch.channels import channel_matrix, random_rays
from trihybrid_torch.cli.cells.cell import build_cell
from trihybrid_torch.cli.settings.config import compose_settings
from trihybrid_torch.patterns import TR38901, GaussianBeams, Parasitic
from trihybrid_torch.reporting import load_result

FROM_FILE = ("solve", "channel=file", "channel.path=h.npz", "solver=paper", "plots=false")


def user_rates(h, weights, precoder, streams, noise_mw=1e-9):
    """log det(I + signal / (interference + noise)), straight from the definition."""
    channels = h if weights is None else np.einsum("kmns,ns->kmn", h, weights)
    owner = np.repeat(np.arange(len(h)), streams)
    rates = []
    for user, channel in enumerate(channels):
        every, others = channel @ precoder, channel @ precoder[:, owner != user]
        noise = noise_mw * np.eye(len(channel))
        total, rest = (np.linalg.slogdet(y @ y.conj().T + noise)[1] for y in (every, others))
        rates.append((total - rest) / np.log(2))
    return np.array(rates)


@pytest.mark.parametrize(
    ("antenna", "shape"),
    [("fixed", (2, 3, 12)), ("states", (2, 3, 12, 5)), ("harmonics", (2, 3, 12, 9))],
)
def test_the_stored_precoders_give_the_stored_rates(cli, channel_file, antenna, shape):
    h = channel_file("h.npz", shape)
    settings = ("streams=[1,2]", "user_weights=[0.25,0.75]", "solver.max_iterations=5", "seed=3")
    outcome = cli(*FROM_FILE, f"antenna={antenna}", *settings, "out=run")
    assert (outcome.status, outcome.err) == (0, "")
    stored, result = np.load("run/solution.npz"), json.loads(Path("run/result.json").read_text())
    hybrid = user_rates(h, stored.get("weights"), stored["f_rf"] @ stored["f_bb"], [1, 2])
    digital = user_rates(h, stored.get("weights_digital"), stored["f_digital"], [1, 2])
    assert ("weights" in stored) == (antenna != "fixed")
    assert stored["f_rf"].shape == (12, 6)
    assert result["user_rates"] == pytest.approx(hybrid)
    assert result["rate"] == pytest.approx(hybrid @ [0.25, 0.75])
    assert result["rate_digital"] == pytest.approx(digital @ [0.25, 0.75])
    assert (result["seed"], result["versions"]["torch"]) == (3, metadata.version("torch"))
    assert f"{result['rate']:.3f}" in outcome.out


@pytest.mark.slow
def test_the_default_run_has_plots_and_its_baseline_is_the_fixed_antenna_run(cli):
    quick = ("solve", "solver=paper", "solver.max_iterations=3", "antennas=20")
    outcome = cli(*quick, "save_mat=true", "out=states")
    cli(*quick, "antenna=fixed", "plots=false", "out=fixed")
    states, fixed = load_result("states"), load_result("fixed")
    assert states.summary["rate_fixed"] == fixed.summary["rate"]
    assert f"{states.summary['rate'] / fixed.summary['rate'] - 1:+.1%}" in outcome.out
    assert "TR 38.901" in outcome.out
    assert {plot.stem for plot in Path("states").glob("*.png")} == {
        "convergence",
        "patterns",
        "beam",
    }
    assert not list(Path("fixed").glob("*.png"))
    assert states.solution.weights.shape == (20, 64)
    assert np.array_equal(scipy.io.loadmat("states/solution.mat")["f_rf"], states.solution.f_rf)


def test_a_batch_of_cells_keeps_its_axis(cli, channel_file):
    h = channel_file("h.npz", (3, 2, 2, 8, 4))
    assert cli(*FROM_FILE, "solver.max_iterations=3", "plots=true", "out=run").status == 0
    stored, result = np.load("run/solution.npz"), load_result("run").summary
    precoders = stored["f_rf"] @ stored["f_bb"]
    rates = np.array(
        [user_rates(*cell, 2) for cell in zip(h, stored["weights"], precoders, strict=True)]
    )
    assert result["cells"]["rate"] == pytest.approx(rates.mean(1))
    assert result["user_rates"] == pytest.approx(rates.mean(0))
    assert result["rate"] == pytest.approx(rates.mean())
    assert {plot.stem for plot in Path("run").glob("*.png")} == {"convergence", "patterns"}


def test_a_run_can_start_from_the_solution_that_it_overwrites(cli, small):
    cli("solve", *small, "out=run")
    first = load_result("run").summary["rate_digital"]
    cli("solve", *small, "out=run", "overwrite=true", "start=run/solution.npz")
    assert load_result("run").solution.history[0] == pytest.approx(first, rel=1e-5)


def test_pattern_and_band_settings_reach_the_channel_equation():
    rays = random_rays(seed=1)
    overrides = ["antenna=fixed", "fixed_pattern=parasitic", "fixed_pattern.state=5", "antennas=7"]
    overrides += [
        "user_pattern=tr38901",
        "normalize_paths=true",
        "subcarriers=2",
        "bandwidth_hz=4e8",
    ]
    cell = build_cell(compose_settings("solve", overrides), rays)
    options = {"normalize_paths": True, "subcarriers_hz": [-1e8, 1e8]}
    expected = channel_matrix(rays, Parasitic(), TR38901(), **options)[..., :7, 5]
    torch.testing.assert_close(cell.h, expected, atol=1e-12, rtol=1e-5)
    cell = build_cell(compose_settings("solve", ["patterns.count=4"]), rays)
    assert torch.equal(cell.h, channel_matrix(rays, GaussianBeams(4)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["streams=5"], "streams"),
        (["rf_chains=0"], "rf_chains"),
        (["antenna=harmonics", "antenna.rho=1.5"], "rho"),
        (["channel.cells=100", "subcarriers=4096", "bandwidth_hz=1e8"], "the limit is"),
        (["antennas=13"], "from 1 to 12"),
        (["subcarriers=4"], "bandwidth_hz"),
        (["user_pattern=gaussian"], "user_pattern.state=N"),
        (["fixed_pattern=gaussian", "fixed_pattern.state=64"], "from 0 to 63"),
        (["antenna=fixed", "patterns=files", "patterns.path=p.csv"], "fixed_pattern.path=p.csv"),
        (["start=absent.npz"], "absent.npz"),
    ],
)
def test_impossible_settings_are_refused(refused, small, arguments, message):
    assert message in refused("solve", *small, *arguments, "out=run")


@pytest.mark.parametrize(
    ("shape", "arguments", "message"),
    [
        ((2, 2, 8), [], "antenna=fixed"),
        ((2, 2, 8, 4), ["antenna=fixed"], "antenna=states"),
        ((2, 2, 4, 8), ["channel.axes=BKMN"], "Add antenna=fixed"),
        ((2, 2, 4, 8), ["channel.axes=bkmn", "antenna=harmonics"], "Add antenna=fixed"),
        ((2, 2, 4, 8), ["channel.axes=KMNS", "antenna=fixed"], "antenna=states"),
        ((2, 2, 32), ["channel.states=8", "antenna=fixed"], "antenna=states"),
        ((2, 2, 2, 4, 8), ["antenna=fixed"], "antenna=states"),
        ((2, 2, 8, 4), ["subcarriers=2", "bandwidth_hz=1e8"], "needs rays"),
    ],
)
def test_a_channel_file_that_does_not_fit_is_refused(
    refused, channel_file, shape, arguments, message
):
    channel_file("h.npz", shape)
    assert message in refused(*FROM_FILE, *arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("axes", "stored", "read"),
    [
        ("BKMN", (3, 2, 4, 1), (3, 2, 4, 1)),
        ("BKMN", (3, 2, 8, 4), (3, 2, 8, 4)),
        ("BKMNS", (3, 2, 4, 8, 1), (3, 2, 4, 8)),
        ("null", (2, 4, 8, 1), (2, 4, 8)),
    ],
)
def test_stated_axes_are_believed(channel_file, tmp_path, axes, stored, read):
    channel_file("h.npz", stored)
    file = ["channel=file", f"channel.path={tmp_path / 'h.npz'}", f"channel.axes={axes}"]
    assert build_cell(compose_settings("solve", [*file, "antenna=fixed"])).h.shape == read


def test_four_unnamed_axes_for_fixed_antennas_are_a_batch_with_a_warning(channel_file, tmp_path):
    channel_file("h.npz", (3, 2, 4, 8))
    overrides = ["channel=file", f"channel.path={tmp_path / 'h.npz'}", "antenna=fixed"]
    with pytest.warns(UserWarning, match="channel.axes=BKMN"):
        assert build_cell(compose_settings("solve", overrides)).h.shape == (3, 2, 4, 8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed_pattern", "user_pattern"])
def test_a_reader_names_the_setting_that_the_user_must_type(refused, small, tmp_path, name):
    rows = [f"{theta},{phi},3" for theta in range(0, 181, 30) for phi in range(0, 360, 30)]
    (tmp_path / "patterns.csv").write_text("\n".join(["theta,phi,a", *rows]))
    file = ["antenna=fixed", f"{name}=files", f"{name}.path=patterns.csv"]
    message = refused("solve", *small, *file)
    assert f"{name}.scale=" in message
    assert message.count("patterns.") == message.count("patterns.csv") == 1
    lossy = [f"{name}.scale=db", f"{name}.efficiency=keep", f"{name}.boresight=+x"]
    with pytest.warns(UserWarning, match=f"Check {name}.scale, or set {name}.efficiency="):
        build_cell(compose_settings("solve", [*small, *file, *lossy]))


@pytest.mark.filterwarnings("always")
def test_settings_without_effect_are_named(cli, channel_file):
    channel_file("h.npz", (2, 2, 8, 4))
    unused = ["antenna.rho=0.5", "solver.effort=2", "patterns=parasitic", "normalize_paths=true"]
    warnings = cli(*FROM_FILE, "solver.max_iterations=1", *unused).err.splitlines()
    assert [line.split()[1] for line in warnings] == [each.split("=")[0] for each in unused]


@pytest.mark.filterwarnings("always")
def test_a_channel_without_path_loss_is_questioned_under_the_default_noise(cli, channel_file):
    np.savez("h.npz", h=channel_file("h.npz", (2, 2, 8)) / 2e-5)
    quick = (*FROM_FILE, "antenna=fixed", "solver.max_iterations=1", "power_dbm=-60")
    assert "noise_dbm=0" in cli(*quick).err
    assert cli(*quick, "noise_dbm=0").err == ""
