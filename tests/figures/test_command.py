import base64
import math
import re
import statistics
from html.parser import HTMLParser

import numpy as np
import pytest
import torch

from trihybrid_torch import solve
from trihybrid_torch.channels import channel_matrix, random_rays, save_rays
from trihybrid_torch.cli.commands.figures.catalogue import FIGURES
from trihybrid_torch.cli.main import main
from trihybrid_torch.patterns import TR38901, GaussianBeams, Parasitic

# Each worker of a parallel run would otherwise draw the whole set for itself.
pytestmark = [pytest.mark.xdist_group("figures"), pytest.mark.slow]


def cell(**options):
    return random_rays(**{"users": 2, "paths": 4, "tx_array": (3, 4), **options})


def by_hand(pattern, rays=None, **options):
    h = channel_matrix(cell() if rays is None else rays, pattern)
    antenna, h = ("fixed", h[..., 0]) if len(pattern) == 1 else ("states", h)
    return solve(h, antenna=antenna, **{"solver": "paper", "max_iterations": 3, **options})


@pytest.fixture
def table(whole_set, read_rows):
    def select(name, **wanted):
        rows = read_rows(whole_set / f"{name}.csv")
        return [row for row in rows if all(row[key] == text for key, text in wanted.items())]

    return select


def test_every_figure_has_its_files(whole_set, table):
    assert len(FIGURES) == 12
    for name in FIGURES:
        pdf = (whole_set / f"{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF")
        assert b"/Type3" not in pdf
        assert (whole_set / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert table(name, format_version="1")


def test_the_page_holds_every_file_and_needs_no_other(whole_set):
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page = (whole_set / "index.html").read_text(encoding="utf-8")
    parser.feed(page)
    targets = [found[key] for _, found in tags for key in ("src", "href") if key in found]
    assert all(target.startswith(("#", "data:")) for target in targets)
    assert {t[1:] for t in targets if t[0] == "#"} == {f["id"] for _, f in tags if "id" in f}
    embedded = {base64.b64decode(t.partition(",")[2]) for t in targets if ";base64," in t}
    files = [whole_set / f"{name}.{kind}" for name in FIGURES for kind in ("pdf", "png", "csv")]
    assert embedded == {file.read_bytes() for file in files}
    assert "&lt;b&gt;theirs.csv" in page
    assert not {"b", "script"} & {tag for tag, _ in tags}


def test_power_has_the_rates_of_direct_solves(table):
    rows = table("power", method="solver=paper", power_dbm="-10")
    rows = {row["curve"]: row for row in rows}
    assert len(rows) == 6
    patterns = {
        "Fixed, TR 38.901": TR38901(),
        "Model I, Gaussian beams": GaussianBeams(),
        "Model I, parasitic model": Parasitic().magnitude(),
        "Fixed, parasitic model, state 15": Parasitic().select(15).magnitude(),
    }
    fixed = float(by_hand(TR38901(), power_dbm=-10).rate)
    for curve, pattern in patterns.items():
        solution = by_hand(pattern, power_dbm=-10)
        expected = float(solution.rate), float(solution.rate_digital), float(solution.rate) - fixed
        found = [float(rows[curve][key]) for key in ("rate", "rate_digital", "gain_over_fixed")]
        assert found == pytest.approx(expected, abs=1e-4)


def test_rf_chains_are_counted_from_the_streams(table):
    rows = table("rf_chains", method="solver=paper", curve="Fixed, TR 38.901")
    assert [row["spare_rf_chains"] for row in rows] == ["0", "4"]
    expected = by_hand(TR38901(), power_dbm=10, rf_chains=4).rate
    assert float(rows[0]["rate"]) == pytest.approx(float(expected), abs=1e-4)


def test_antennas_are_the_first_elements(table):
    (row,) = table("antennas", method="solver=paper", curve="Fixed, TR 38.901", antennas="6")
    expected = by_hand(TR38901(), cell().first_elements(6), power_dbm=10).rate
    assert float(row["rate"]) == pytest.approx(float(expected), abs=1e-4)


def test_csi_error_is_a_mean_over_seeds(table):
    (row,) = table("csi_error", method="solver=paper", curve="Fixed, TR 38.901")
    rates = [float(by_hand(TR38901(), csi_error=0.2, seed=seed).rate) for seed in (0, 1)]
    assert (row["csi_error_percent"], row["samples"]) == ("20", "2")
    assert float(row["rate"]) == pytest.approx(statistics.fmean(rates), abs=1e-4)
    assert float(row["rate_ci95"]) == pytest.approx(12.706 * abs(rates[0] - rates[1]) / 2, 1e-3)
    assert len(table("csi_error", method="solver=fast robust=true")) == 5
    for option, robust in [("", False), (" robust=true", True)]:
        (row,) = table("csi_error", method=f"solver=fast{option}", curve="Fixed, TR 38.901")
        settings = {"solver": "fast", "csi_error": 0.2, "robust": robust}
        rates = [float(by_hand(TR38901(), **settings, seed=seed).rate) for seed in (0, 1)]
        assert float(row["rate"]) == pytest.approx(statistics.fmean(rates), abs=1e-4)


def test_states_is_a_mean_over_its_own_random_cells(table):
    (row,) = table("states", method="solver=paper", curve="Model I, 45° Gaussian beams")
    rays = random_rays(users=2, cells=2)
    expected = by_hand(GaussianBeams(4, half_magnitude_width_deg=45), rays).rate.mean()
    assert float(row["rate"]) == pytest.approx(float(expected), abs=1e-4)


def test_only_a_small_rho_leaves_negative_energy(table):
    ratios = {
        row["rho"]: float(row["negative_energy_per_mille"])
        for row in table("rho", method="solver=fast")
    }
    assert ratios["0.1"] > 1
    assert ratios["1"] == 0
    assert ratios[""] < 1e-3  # G ≥ 0


def test_the_papers_algorithms_converge_from_a_random_start(table):
    rows = table("convergence", method="solver=paper", curve="Model I, Gaussian beams")
    rates = [float(row["rate_digital"]) for row in rows]
    assert len(rates) == 4
    assert rates == sorted(rates)
    assert rates[0] < by_hand(GaussianBeams()).history[0] / 2


def test_element_shows_the_state_that_this_element_chose(table):
    rows = table("element", method="solver=paper", curve="Model I, Gaussian beams")
    theta, phi, found = torch.tensor(
        [[float(row[key]) for key in ("theta_deg", "phi_deg", "gain_dbi")] for row in rows]
    ).T
    state = int(by_hand(GaussianBeams()).weights[5].argmax())
    expected = GaussianBeams()(theta.deg2rad(), phi.deg2rad())[:, state]
    torch.testing.assert_close(10 ** (found / 20), expected, atol=1e-3, rtol=0)


def test_beams_peak_at_0_db_and_carry_the_users_rates(table):
    rows = table("beams", method="solver=paper", curve="Fixed, TR 38.901")
    assert max(float(row["gain_db"]) for row in rows) == 0
    rates = {row["user"]: float(row["user_rate"]) for row in rows}
    assert list(rates.values()) == pytest.approx(by_hand(TR38901()).user_rates.tolist(), abs=1e-4)


def test_scene_lists_each_path(table):
    rows = table("scene")
    assert len(rows) == 8
    direct = {key: float(text) for key, text in rows[0].items()}
    x, y, z = (direct[f"user_{axis}_m"] for axis in "xyz")
    assert direct["delay_ns"] == pytest.approx(math.hypot(x, y, z) / 0.299792458, 1e-4)
    assert direct["phi_deg"] == pytest.approx(math.degrees(math.atan2(y, x)), 1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["figure=powr"], "Did you mean 'power'"),
        (["figure=[]"], "not a figure"),
        (["antenna=fixed"], "antenna cannot be set"),
        (["solver=paper"], "solver cannot be set"),
        (["solver=paper"], "grid.solver="),
        (["grid.rho=[a]"], "grid.rho"),
        (["grid.solver=[zf]"], "grid.solver"),
        (["element=12"], "from 0 to 11"),
        (["figure=antennas", "grid.antennas=[13]"], "array's size"),
        (["reference_path=absent.csv"], "absent.csv"),
    ],
)
def test_bad_settings_are_refused(arguments, words, small_cell, tmp_path, capsys):
    assert main(["figures", *small_cell, *arguments, f"out={tmp_path / 'out'}"]) == 2
    assert words in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


def test_a_file_of_h_is_refused(tmp_path, capsys):
    np.savez(tmp_path / "h.npz", h=np.ones((2, 2, 4), complex))
    arguments = ["channel=file", f"channel.path={tmp_path / 'h.npz'}", f"out={tmp_path / 'out'}"]
    assert main(["figures", *arguments]) == 2
    assert "need rays" in capsys.readouterr().err


def test_rays_without_geometry_give_what_they_can(tmp_path, capsys):
    rays = cell()
    spread = {"delay_s": rays.delay_s.expand(-1, -1, 4, 12)}
    bare = dict.fromkeys(["tx_elements_m", "rx_elements_m", "user_positions_m"])
    save_rays(type(rays)(**vars(rays) | spread | bare), tmp_path / "rays.npz")
    arguments = ["figures", "channel=file", f"channel.path={tmp_path / 'rays.npz'}"]
    assert main([*arguments, "figure=beams", f"out={tmp_path / 'one'}"]) == 2
    assert main([*arguments, "figure=[scene,beams]", f"out={tmp_path / 'two'}"]) == 0
    assert re.search("warning: Left out.*tx_elements_m", capsys.readouterr().err)
    assert [path.name for path in (tmp_path / "two").glob("*.png")] == ["scene.png"]


@pytest.mark.filterwarnings("always")
def test_a_grid_that_no_chosen_figure_sweeps_is_questioned(small_cell, tmp_path, capsys):
    grids = ["grid.rf_chains=[4]", "grid.rho=[0.5]", "grid.solver=[paper]", "cells=2"]
    assert main(["figures", "figure=rf_chains", *small_cell, *grids, f"out={tmp_path}"]) == 0
    warnings = capsys.readouterr().err.splitlines()
    assert [line.split()[1] for line in warnings if "no effect" in line] == ["cells", "grid.rho"]
