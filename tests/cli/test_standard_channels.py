import csv
import json
from pathlib import Path

import pytest

import trihybrid_torch
from trihybrid_torch import channels
from trihybrid_torch.patterns import TR38901

QUICK = ["solver=zf", "antenna=fixed", "antennas=16", "plots=false", "out=run"]


def rate_of(rays, earlier=None, solver="zf", **settings):
    h, old = (
        channels.channel_matrix(x.first_elements(16), TR38901())[..., 0]
        for x in (rays, earlier or rays)
    )
    return float(trihybrid_torch.solve(h, estimate=old, solver=solver, **settings).rate.mean())


def saved_rate():
    return json.loads(Path("run/result.json").read_text())["rate"]


@pytest.mark.parametrize("name", ["rayleigh", "rician", "clustered", "munich"])
def test_snr_is_for_rays_without_path_loss(cli, name):
    outcome = cli("solve", f"channel={name}", "snr_db=10", *QUICK)
    assert (outcome.status, outcome.err) == (0, "")
    rays = getattr(channels, f"{name}_rays")().without_path_loss()
    assert saved_rate() == pytest.approx(rate_of(rays, snr_db=10))


def test_the_textbook_matrix_is_solved_as_it_is(cli):
    assert cli("solve", "channel=iid", "channel.cells=2", "snr_db=10", *QUICK).status == 0
    solution = trihybrid_torch.solve(
        channels.iid_channel(cells=2)[..., :16], antenna="fixed", solver="zf", snr_db=10
    )
    assert saved_rate() == pytest.approx(float(solution.rate.mean()))


@pytest.mark.slow
def test_solve_and_compare_design_on_the_channel_of_the_past(cli):
    moving = ["speed_m_s=[1,2,3]", "heading_deg=90", "power_dbm=30", *QUICK[1:]]
    rays = channels.munich_rays()
    earlier = channels.moved_rays(rays, [[0, 1, 0], [0, 2, 0], [0, 3, 0]], -2e-3)
    expected = [rate_of(rays, x, "fast", power_dbm=30) for x in (rays, earlier)]
    assert expected[1] < 0.95 * expected[0]
    assert cli("solve", "csi_age_s=2e-3", *moving).status == 0
    assert saved_rate() == pytest.approx(expected[1])
    sweep = ["out=both", "--design", "mine", "--over", "csi_age_s=0,2e-3"]
    assert cli("compare", *moving[:-1], *sweep).status == 0
    rows = csv.DictReader(Path("both/comparison.csv").read_text().splitlines())
    assert [float(row["rate"]) for row in rows] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve snr_db=10 noise_dbm=-90", "snr_db and noise_dbm"),
        ("solve snr_db=10 normalize_paths=true", "normalize_paths"),
        ("solve channel=iid channel.cells=2", "antenna=fixed"),
        ("solve channel=iid antenna=fixed speed_m_s=1 csi_age_s=1", "needs rays"),
        ("solve speed_m_s=1", "csi_age_s"),
        ("solve speed_m_s=[1,2] csi_age_s=1e-3", "speed_m_s has 2 values"),
        ("evaluate speed_m_s=1 csi_age_s=1e-3 precoder.path=f.npz", "csi_age_s is for"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(refused, arguments, words):
    assert words in refused(*arguments.split())
