"""Patterns from principal cuts, in tables and in MSI Planet files."""

import numpy as np
import pytest
import torch

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import TR38901, GaussianBeams, read_patterns, summarize

ANGLES = np.arange(-180, 181, 2)
BEAM = GaussianBeams(1, theta_range_deg=(90, 90))


def lobe_db(angle_deg, centre_deg, width_deg):
    return -np.minimum(12 * (((angle_deg - centre_deg + 180) % 360 - 180) / width_deg) ** 2, 60)


def assert_same(pattern, truth, tolerance):
    theta, phi = 3.1 * torch.rand(2, 300, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        pattern(theta, 2 * phi), truth(theta, 2 * phi), atol=tolerance, rtol=0
    )


@pytest.mark.parametrize(
    ("cuts", "angles"),
    [
        ("symmetric", ANGLES),
        ("symmetric", ANGLES[90:]),
        ("horizontal", ANGLES + 180),
        ("vertical", ANGLES),
    ],
)
def test_one_cut_gives_back_a_round_beam(table, gain_db, cuts, angles):
    pattern = read_patterns(table("angle,dB", angles, gain_db(BEAM, 90, angles) - 7), cuts=cuts)
    assert_same(pattern, BEAM, 0.002)
    assert cuts in pattern.sources[0].note


@pytest.mark.parametrize(
    ("heading", "chosen", "peak"),
    [
        ("angle", {"cuts": "horizontal"}, (90, 20)),
        ("angle", {"cuts": "horizontal", "clockwise": True}, (90, -20)),
        ("elevation", {"cuts": "vertical"}, (70, 0)),
        ("theta", {"cuts": "vertical"}, (110, 0)),
        ("angle", {"cuts": "horizontal", "cut_boresight_deg": 30}, (90, -10)),
    ],
)
def test_a_steered_cut_keeps_its_side(table, heading, chosen, peak):
    path = table(f"{heading},dB", ANGLES, lobe_db(ANGLES, 20, 40))
    (summary,) = summarize(read_patterns(path, **chosen))
    assert (summary.theta_deg, summary.phi_deg) == pytest.approx(peak, abs=0.2)


def test_two_cuts_give_back_the_3gpp_element(table, gain_db):
    horizontal = gain_db(TR38901(), 90, ANGLES)
    vertical = gain_db(TR38901(), abs(90 - ANGLES).clip(0, 180), 180 * (abs(ANGLES) > 90))
    path = table("angle,V dB,H dB", ANGLES, vertical, horizontal)
    assert_same(read_patterns(path, cuts="vertical_horizontal"), TR38901(), 0.1)


def test_two_cuts_are_met_exactly(table, antenna, gain_db):
    horizontal, vertical = antenna().db(90, ANGLES), antenna().db(90 - ANGLES, 0)
    path = table("angle,H dBi,V dBi", ANGLES, horizontal, vertical)
    pattern = read_patterns(path, cuts="horizontal_vertical", efficiency="keep")
    np.testing.assert_allclose(gain_db(pattern, 90, ANGLES), horizontal, atol=1e-4)
    np.testing.assert_allclose(
        gain_db(pattern, np.arange(0, 181, 2), 0), vertical[135:44:-1], atol=1e-4
    )
    np.testing.assert_allclose(gain_db(pattern, 30, 180), antenna().db(30, 180), atol=1e-4)


def test_a_rear_null_makes_no_lobe(table):
    field = np.sqrt(3) * (1 + np.cos(np.deg2rad(ANGLES))) / 2
    path = table("angle,horizontal field,vertical field", ANGLES, field, field)
    cardioid = lambda theta, phi: (3**0.5 * (1 + theta.sin() * phi.cos()) / 2)[:, None]  # noqa: E731
    assert_same(read_patterns(path, cuts="horizontal_vertical"), cardioid, 0.002)


@pytest.mark.parametrize("seed", range(8))
def test_any_two_cuts_are_met_and_never_exceeded(table, gain_db, seed):
    angles = np.arange(0, 360, 10)
    horizontal, vertical = np.random.default_rng(seed).uniform(-45, 0, (2, 36)).round(2)
    horizontal[[0, 18]] = vertical[[0, 18]] = -3 * seed, -50
    path = table("angle,H dBi,V dBi", angles, horizontal, vertical)
    pattern = read_patterns(
        path, cuts="horizontal_vertical", cut_boresight_deg=0, efficiency="keep"
    )
    np.testing.assert_allclose(gain_db(pattern, 90, angles), horizontal, atol=1e-3)
    off_poles = angles % 180 != 90
    found = gain_db(pattern, abs((270 - angles) % 360 - 180), 180 * (abs(angles - 180) < 90))
    np.testing.assert_allclose(found[off_poles], vertical[off_poles], atol=1e-3)
    everywhere = gain_db(pattern, np.arange(181)[:, None], np.arange(360))
    assert everywhere.max() < max(horizontal.max(), vertical.max()) + 1e-3


def test_cuts_in_two_files_on_levels_of_their_own(tmp_path, table):
    for name, width, offset in ("1_elevation.csv", 20, -3), ("2_azimuth.csv", 70, -40):
        lobe = lobe_db(ANGLES, 0, width)
        table("Angle,Amplitude (dB),Normalised (dB)", ANGLES, lobe + offset, lobe, name=name)
    (summary,) = summarize(read_patterns(tmp_path, cuts="horizontal_vertical"))
    widths = summary.horizontal_width_deg, summary.vertical_width_deg
    assert widths == pytest.approx((70, 20), abs=0.3)


def test_each_cut_beside_angles_of_its_own(table):
    columns = ANGLES / 2, lobe_db(ANGLES / 2, 6, 20), ANGLES, lobe_db(ANGLES, 0, 70)
    path = table("Elevation,Gain (dB),Azimuth,Gain (dB)", *columns)
    (summary,) = summarize(read_patterns(path, cuts="vertical_horizontal"))
    assert (summary.theta_deg, summary.vertical_width_deg) == pytest.approx((84, 20), abs=0.2)


def planning_files(folder):
    """A beam 10° to the right and 5° down, 65° by 12°, in each planning tool's format."""
    turn = np.arange(360)
    around, down = lobe_db(turn, 10, 65), lobe_db(turn, 5, 12)
    pairs = [" ".join(f"{a} {-x:.3f}" for a, x in enumerate(cut)) for cut in (around, down)]
    (folder / "atoll.txt").write_text(
        f"Name\tGain (dBi)\tPattern\tTilt\nA 1\t15\t2 0 0 360 {pairs[0]} 1 0 360 {pairs[1]} 0\t5\n"
    )
    np.savetxt(folder / "v3.ant", np.r_[around, np.roll(down, 90)], "%.3f")
    np.savetxt(folder / "v2.ant", np.r_[around, np.roll(down, 90)[:181]], "%.3f")
    np.savetxt(folder / "a.az", np.c_[turn, 10 ** (around / 20)], header="0", comments="")
    low = np.arange(-10, 91)
    np.savetxt(folder / "a.el", np.c_[low, 10 ** (down[low] / 20)], header="0 0", comments="")


@pytest.mark.filterwarnings("ignore:.*states a peak of 15.00 dBi")
@pytest.mark.parametrize("name", ["atoll.txt", "v3.ant", "v2.ant", "a.az", "a.*"])
def test_planning_tools(tmp_path, name):
    planning_files(tmp_path)
    (summary,) = summarize(read_patterns(tmp_path / name, missing="zero"))
    assert (summary.theta_deg, summary.phi_deg) == pytest.approx((95, -10), abs=0.1)
    assert summary.vertical_width_deg == pytest.approx(12, abs=0.1)
    assert summary.horizontal_width_deg == pytest.approx(65, abs=1.5)


def test_a_simulators_cuts_through_its_z_axis(table, refusal, gain_db):
    headings = "Theta [deg],dB(GainTotal) [] - Phi='0deg',dB(GainTotal) [] - Phi='90deg'"
    path = table(headings, ANGLES, *[gain_db(BEAM, 90, ANGLES)] * 2)
    assert "patterns.boresight=+z" in refusal(path)
    assert_same(read_patterns(path, boresight="+z"), BEAM, 0.002)


def test_a_cut_beside_a_constant_angle(table, refusal, gain_db):
    path = table("theta,phi,dB", np.full(181, 90), ANGLES, gain_db(BEAM, 90, ANGLES))
    assert "patterns.cuts" in refusal(path)
    assert_same(read_patterns(path, cuts="horizontal"), BEAM, 0.002)


def test_open_questions(table, refusal, sample):
    path = table("angle,dB", ANGLES, lobe_db(ANGLES, 90, 40))
    assert "patterns.cuts" in refusal(path)
    assert "face about 90°" in refusal(path, cuts="vertical")
    assert "in pairs" in refusal(path, cuts="horizontal_vertical")
    assert "patterns.cuts=null" in refusal(sample("plain.csv")[0], cuts="vertical")
    path = table("angle,dB", ANGLES[45:136], lobe_db(ANGLES[45:136], 0, 40))
    assert "patterns.missing" in refusal(path, cuts="vertical")


def test_the_authors_measurement(shared, refusal, gain_db):
    path = shared / "munich/measurement.xlsx"
    assert "column 6" in refusal(path, cuts="horizontal", scale="db")
    assert len(read_patterns(path, cuts="horizontal", scale="db", missing="hold")) == 6
    pattern = read_patterns(path, cuts="horizontal", scale="db", columns="2-4")
    assert np.sign([round(s.phi_deg / 5) for s in summarize(pattern)]).tolist() == [-1, 0, 1]


def test_the_authors_cut_gives_the_reference_channel(shared):
    path, rays = shared / "munich/measurement.xlsx", np.load(shared / "channels/paper_rays.npz")
    pattern = read_patterns(path, cuts="symmetric", scale="db", columns=3)
    sent, received = (
        pattern(torch.tensor(rays[f"theta_{end}"]), torch.tensor(rays[f"phi_{end}"]))[
            ..., 0
        ].numpy()
        for end in "tr"
    )
    gains = (rays["gain"] / np.sqrt(rays["paths"])[:, None])[..., None, None] * sent * received
    h = (gains * np.exp(-2j * np.pi * rays["frequency"] * rays["delay"])).sum(1)
    expected = np.load(shared / "channels/paper_fixed.npz")["h"]
    assert np.linalg.norm(h - expected) < 1e-3 * np.linalg.norm(expected)


def planet(gain, right_deg, down_deg, sign=-1):
    text = f"NAME Made by a test\nFREQUENCY 3500\nGAIN {gain}\nTILT ELECTRICAL\n"
    for plane, centre, width in ("HORIZONTAL", right_deg, 65), ("VERTICAL", down_deg, 12):
        text += f"{plane} 360\n"
        text += "".join(f"{a}\t{sign * lobe_db(a, centre, width):.3f}\n" for a in range(360))
    return text


@pytest.mark.parametrize(
    ("name", "gain", "sign"),
    [("a.msi", "15 dBi", -1), ("a.PLN", "12,85 dBd", 1), ("a.txt", "12.85", -1)],
)
def test_planet(tmp_path, name, gain, sign):
    right_deg, down_deg = np.random.default_rng(len(gain)).integers(2, 15, 2)
    (tmp_path / name).write_text(planet(gain, right_deg, down_deg, sign))
    (summary,) = summarize(read_patterns(tmp_path, efficiency="keep"))
    assert summary.peak_dbi == pytest.approx(15, abs=0.01)
    assert (summary.theta_deg, summary.phi_deg) == pytest.approx(
        (90 + down_deg, -right_deg), abs=0.1
    )
    assert summary.vertical_width_deg == pytest.approx(12, abs=0.1)
    with pytest.warns(UserWarning, match="states a peak of 15.00 dBi.*efficiency=keep"):
        (mirrored,) = summarize(read_patterns(tmp_path, clockwise=False))
    assert mirrored.phi_deg == pytest.approx(right_deg, abs=0.1)


def test_a_planet_file_that_lost_any_part_is_refused(tmp_path):
    lines, rng = planet("15 dBi", 0, 4).splitlines(), np.random.default_rng(0)
    for start in [4, 365, *rng.integers(5, len(lines), 20)]:
        for rest in [], lines[start + 1 :], ["1 nan", *lines[start + 1 :]]:
            (tmp_path / "a.msi").write_text("\n".join(lines[:start] + rest))
            with pytest.raises(InputError, match=r"a\.msi"):
                read_patterns(tmp_path)
