"""A pattern made from cuts keeps their polarisation, and says where it misses their gain."""

import numpy as np
import pytest

from tests.patterns.conftest import rows
from tests.patterns.test_cuts import planet
from trihybrid_torch.patterns import read_patterns, summarize
from trihybrid_torch.patterns.base import is_real

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ANGLES = np.arange(-180, 180, 5)
CARDIOID = np.sqrt(3) * (1 + np.cos(np.deg2rad(ANGLES))) / 2 + 1e-9
HALF = np.sqrt(0.5)


def parts(level, polarization):
    return (level[:, None] * np.array(polarization, dtype=complex)).view(float)


@pytest.fixture
def ffe(tmp_path):
    def write(level, polarization, along="phi", total="Gain"):
        angles = (0 * ANGLES + 90, ANGLES) if along == "phi" else (ANGLES, 0 * ANGLES)
        theta_count, phi_count = (len(np.unique(x)) for x in angles)
        (tmp_path / "cut.ffe").write_text(
            f"#Frequency: 3e9\n#No. of Theta Samples: {theta_count}\n"
            f'#No. of Phi Samples: {phi_count}\n# "Theta" "Phi" "Re(Etheta)" "Im(Etheta)" '
            f'"Re(Ephi)" "Im(Ephi)" "{total}(Total)"\n'
            + rows(*angles, parts(level, polarization), 20 * np.log10(np.abs(level)))
        )
        return tmp_path / "cut.ffe"

    return write


@pytest.mark.parametrize(
    ("along", "polarization", "chosen", "name"),
    [
        ("phi", (1, 0), {"cuts": "horizontal"}, "V"),
        ("phi", (0, 1), {"cuts": "horizontal"}, "H"),
        ("phi", (0, 1), {"cuts": "horizontal", "magnitude": True}, "V"),
        ("phi", (HALF, HALF), {"cuts": "symmetric"}, "+45"),
        ("phi", (HALF, HALF), {"cuts": "horizontal", "clockwise": True}, "-45"),
        ("theta", (1, 0), {"cuts": "vertical"}, "V"),
        ("theta", (1, 0), {"cuts": "horizontal"}, "H"),
        ("theta", (HALF, -1j * HALF), {"cuts": "horizontal"}, "RHCP"),
    ],
)
def test_the_polarisation_is_kept(ffe, along, polarization, chosen, name):
    pattern = read_patterns(ffe(CARDIOID, polarization, along), **chosen)
    (summary,) = summarize(pattern)
    assert (summary.polarization, is_real(pattern)) == (name, name == "V")
    assert summary.co_dbi == pytest.approx(4.77, abs=0.02)


def test_a_gain_that_the_reconstruction_misses_is_named(ffe):
    dipole = np.sqrt(1.5) * np.cos(np.deg2rad(ANGLES))
    for total in "Directivity", "Gain":
        path = ffe(dipole, (0, 1), total=total)
        with pytest.warns(UserWarning, match="states a peak of 1.76 dBi.* has 4.7"):
            read_patterns(path, cuts="horizontal")
    (summary,) = summarize(read_patterns(path, cuts="horizontal", efficiency="keep"))
    assert (summary.polarization, summary.co_dbi) == ("H", pytest.approx(1.76, abs=0.01))


def test_a_polarisation_that_changes_along_the_cut_is_questioned(ffe):
    turning = np.transpose([np.cos(np.deg2rad(3 * ANGLES)), np.sin(np.deg2rad(3 * ANGLES))])
    with pytest.warns(UserWarning, match="only the main one is kept"):
        read_patterns(ffe(CARDIOID, np.ascontiguousarray(turning)), cuts="horizontal")


@pytest.mark.parametrize(
    ("first", "second", "name"), [("Etheta", "Ephi", "H"), ("RHCP", "LHCP", "LHCP")]
)
def test_a_table_with_phases(table, first, second, name):
    headings = f"phi,re({first}),im({first}),re({second}),im({second})"
    path = table(headings, ANGLES, parts(CARDIOID, (0, 1j)))
    assert summarize(read_patterns(path, cuts="horizontal"))[0].polarization == name


def test_a_polarisation_that_is_stated_without_phases_is_questioned(table, tmp_path):
    level_db = 20 * np.log10(CARDIOID)
    report = table("Phi [deg],dB(GainTheta),dB(GainPhi)", ANGLES, level_db - 30, level_db)
    (tmp_path / "a.msi").write_text("POLARIZATION Horizontal\n" + planet("15 dBi", 0, 0))
    for path, chosen in (report, {"cuts": "horizontal"}), (tmp_path / "a.msi", {}):
        with pytest.warns(UserWarning, match=r"patterns\.slant_deg"):
            read_patterns(path, efficiency="keep", **chosen)
        pattern = read_patterns(path, efficiency="keep", slant_deg=90, **chosen)
        assert summarize(pattern)[0].polarization == "H"
