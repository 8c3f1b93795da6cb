from importlib import resources

import pytest
import torch

from trihybrid_torch.cli.commands.figures.experiments import DESIGN, Experiments
from trihybrid_torch.cli.main import main
from trihybrid_torch.cli.settings.config import compose_settings
from trihybrid_torch.patterns import Parasitic

FOLDER = resources.files("trihybrid_torch.conf") / "experiment"
SWEEPS = (file for file in FOLDER.iterdir() if file.is_file() and b"sweeper:" in file.read_bytes())
# Those of `solve`. The one with slots is a sweep of `simulate`.
NAMES = sorted(x.name.removesuffix(".yaml") for x in SWEEPS if b"slots:" not in x.read_bytes())


def experiments(*overrides):
    return Experiments(compose_settings("figures", overrides))


@pytest.fixture(scope="module")
def unchanged():
    return experiments()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_job_has_the_settings_that_hydra_would_compose(name, unchanged):
    job = unchanged.jobs(name)[-1]
    overrides = [f"{key}={value}" for key, value in job.values.items()]
    assert job.settings == compose_settings("solve", [f"+experiment={name}", *overrides])


@pytest.mark.slow
def test_a_plain_multirun_gives_the_same_rates(small_cell, read_rows, tmp_path):
    quiet = "plots=false", "baseline=false", f"out={tmp_path}"
    assert main(["solve", "-m", "+experiment=power_zf", *small_cell, *quiet]) == 0
    rows = read_rows(tmp_path / "results.csv")
    source = experiments(*small_cell)
    runs = source.solve(source.jobs("power_zf"), "power_dbm")
    assert (
        [int(row["power_dbm"]) for row in rows] == [run.x for run in runs] == [*range(-20, 11, 5)]
    )
    assert [float(row["rate"]) for row in rows] == [float(run.solution.rate) for run in runs]


def test_what_an_experiment_sets_wins_over_the_users_settings():
    source = experiments("power_dbm=3", "noise_dbm=-80", "patterns=tr38901", "solver.tolerance=1")
    for job in source.jobs("designs"):
        settings = job.settings
        assert (settings.power_dbm, settings.noise_dbm, settings.solver.tolerance) == (3, -80, 1)
        expected = "Parasitic" if job.values[DESIGN] == "parasitic" else "TR38901"
        assert settings.patterns._target_.endswith(expected)
    assert {job.settings.power_dbm for job in source.jobs("rf_chains")} == {10}
    assert source.jobs("states")[0].settings.patterns._target_.endswith("GaussianBeams")


def test_points_that_the_cell_cannot_have_are_left_out():
    source = experiments("antennas=30", "streams=[2,2,4]")
    with pytest.warns(UserWarning, match=r"antennas=\[40, 55, 70, 85, 100\]"):
        assert {job.settings.antennas for job in source.jobs("antennas")} == {10, 25}
    with pytest.warns(UserWarning, match=r"rf_chains=\[6, 7\]"):
        assert {job.settings.rf_chains for job in source.jobs("rf_chains")} == {8, 9, 10, 11}


def test_the_parasitic_baseline_is_the_best_state_at_boresight(unchanged):
    job = next(job for job in unchanged.jobs("designs") if job.values[DESIGN] == "parasitic_fixed")
    gains = Parasitic()(torch.tensor(torch.pi / 2), torch.tensor(0.0))
    assert job.settings.fixed_pattern.state == gains.argmax()
