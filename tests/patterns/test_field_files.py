"""Files with phases give back a field that is known in closed form, in every format and basis."""

import numpy as np
import pytest
import scipy.io
import torch

from tests.patterns.conftest import make_mesh, rows
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import ElementPatterns, read_patterns, write_patterns
from trihybrid_torch.patterns.loaded import read_ports

ELECTRIC, MAGNETIC = np.array([0.3j, 0.5, 0.8 - 0.2j]), np.array([0.1, -0.6, 0.3 + 0.3j])
CENTRE = np.array([0.1, -0.05, 0.08])  # in wavelengths
VOLTS = np.sqrt(376.730313 / (2 * np.pi))  # for a field gain of 1 from 1 W


def unit_vectors(theta_deg, phi_deg):
    t, p = np.deg2rad([theta_deg, phi_deg])
    out = np.stack([np.sin(t) * np.cos(p), np.sin(t) * np.sin(p), np.cos(t)], -1)
    left = np.stack([-np.sin(p), np.cos(p), 0 * p], -1)
    return out, np.cross(left, out), left


def field(theta_deg, phi_deg, axes=None, centre=CENTRE):
    """A lossless pair of dipoles. `axes` holds the antenna's x, y and z in the file's frame."""
    out, *tangents = (v if axes is None else v @ axes.T for v in unit_vectors(theta_deg, phi_deg))
    vector = (ELECTRIC + np.cross(MAGNETIC, out)) * np.exp(2j * np.pi * out @ centre)[:, None]
    power = 2 / 3 * (np.abs(ELECTRIC) ** 2 + np.abs(MAGNETIC) ** 2).sum()
    return np.stack([(vector * tangent).sum(1) for tangent in tangents], 1) / np.sqrt(power)


def assert_is_field(pattern, state=0, factor=1, tolerance=0.025):
    """The tolerance is that of a 10° grid beside a null. Elsewhere the error is below 0.01."""
    theta, phi = np.random.default_rng(0).uniform([[0], [-180]], [[180], [180]], (2, 200))
    theta[:4] = 0, 0.5, 179.5, 180
    found = pattern.field(*torch.tensor(np.deg2rad([theta, phi])))[:, state]
    np.testing.assert_allclose(found, factor * field(theta, phi), atol=tolerance)


def parts(values):
    return np.ascontiguousarray(values).view(float)


def db(values):
    return 20 * np.log10(np.abs(values))


def deg(values):
    return np.angle(values, deg=True)


def ludwig(e, phi_deg):
    cos, sin = np.cos(np.deg2rad(phi_deg)), np.sin(np.deg2rad(phi_deg))
    return np.c_[e[:, 0] * cos - e[:, 1] * sin, e[:, 0] * sin + e[:, 1] * cos]


def circular(e):
    return np.c_[e[:, 0] + 1j * e[:, 1], e[:, 0] - 1j * e[:, 1]] / np.sqrt(2)


THETA, PHI = make_mesh()
E = field(THETA, PHI)
TOTAL = db(np.linalg.norm(E, axis=1))


def ffd(e=E, sweeps="0 180 19\n0 360 37", hertz=3e9):
    return f"{sweeps}\nFreq 1\nFrequency {hertz}\n" + rows(parts(VOLTS * e))


def ticra(basis, conical=False):
    swept = np.arange(0, 361, 10) if conical else np.arange(-180, 181, 10)
    text = ""
    for fixed in range(0, 181, 10):
        theta, phi = [swept, np.full(37, fixed)][:: -1 if conical else 1]
        e = field(theta, phi)
        e = {1: e, 2: circular(ludwig(e, phi)), 3: ludwig(e, phi)}.get(
            basis, np.linalg.norm(e, axis=1)[:, None] * [[0.8 + 0j, 0.6], [1, 7j]][basis == 9]
        )
        text += f"Field data in cuts\n{swept[0]:E} 1.0E+01 37 {fixed:E} {basis} {1 + conical} 2\n"
        text += rows(parts(e))
    return text


def nec():
    text = " FREQUENCY= 3.0000E+03 MHZ\n - - - RADIATION PATTERNS - - -\n\n - POWER GAINS -\n"
    for t, p, total, e in zip(THETA, PHI, TOTAL, 0.3 * E, strict=True):
        text += f"{t:8.2f}{p:9.2f} -999.99-999.99{total:8.2f} .00000 -3.00 {'LEFT' if t else ''} "
        text += "".join(f"{abs(x):13.5E}{deg(x):7.2f}" for x in e) + "\n"
    return text + "\n\n AVERAGE POWER GAIN= 1.0\n"


def cst(first, second, e):
    headings = "".join(f"Abs({x})[dBi]  Phase({x})[deg.]  " for x in (first, second))
    levels = np.c_[db(e), deg(e)][:, [0, 2, 1, 3]]
    return f"Theta [deg.]  Phi [deg.]  Abs(Grlz)[dBi]  {headings}\n" + rows(
        THETA, PHI, TOTAL, levels
    )


def traces():
    theta, headings, columns = np.arange(-180, 181, 10), ["Theta [deg]"], []
    for phi in range(0, 180, 10):
        names = "re(rETheta)", "im(rETheta)", "re(rEPhi)", "im(rEPhi)"
        headings += [f"{name} [mV] - Phi='{phi}deg'" for name in names]
        columns.append(parts(field(theta, np.full(37, phi))))
    return ",".join(headings) + "\n" + rows(theta, *columns, separator=",")


def chamber(*labels):
    text = "Theta\tPhi\tPol.\tLevel (dB)\tPhase (deg)\n"
    for label, e in zip(labels, E.T, strict=True):
        text += "".join(
            f"{t}\t{p}\t{label}\t{db(x)}\t{deg(x)}\n" for t, p, x in zip(THETA, PHI, e, strict=True)
        )
    return text


FILES = {
    "a.ffd": ffd,
    "over_the_pole.ffd": lambda: ffd(
        field(*make_mesh((-180, 180), (0, 170))), "-180 180 37\n0 170 18"
    ),
    "a.ffs": lambda: (
        "3.0\nFarfield\n1\n0 0 0\n0 0 1\n1 0 0\n1\n1\n1\n3e9\n37 19\n"
        + rows(PHI, THETA, parts(VOLTS * E))
    ),
    "a.ffe": lambda: (
        "#Frequency: 3e9\n#No. of Theta Samples: 19\n#No. of Phi Samples: 37\n"
        '# "Theta" "Phi" "Re(Etheta)" "Im(Etheta)" "Re(Ephi)" "Im(Ephi)" "Gain(Total)"\n'
        + rows(THETA, PHI, parts(5 * E), TOTAL)
    ),
    "a.uan": lambda: (
        "begin_<parameters>\nmag_phase\nmagnitude dB\nend_<parameters>\n"
        + rows(THETA, PHI, db(E), deg(E))
    ),
    "linear.uan": lambda: (
        "begin_<parameters>\nmagnitude linear\nphase radians\ndirection radians\nend_<parameters>\n"
        + rows(np.deg2rad(THETA), np.deg2rad(PHI), abs(E) ** 2, np.angle(E))
    ),
    "theta_phi.cut": lambda: ticra(1),
    "circular.cut": lambda: ticra(2),
    "ludwig.cut": lambda: ticra(3),
    "conical.cut": lambda: ticra(3, conical=True),
    "nec.out": nec,
    "cst.txt": lambda: cst("Theta", "Phi  ", E),
    "cst_ludwig.txt": lambda: cst("Horiz", "Verti", ludwig(E, PHI)),
    "cst_circular.txt": lambda: cst("Left ", "Right", circular(E)[:, ::-1]),
    "cst_ludwig_circular.txt": lambda: cst("Right", "Left ", circular(ludwig(E, PHI))),
    "hfss.csv": lambda: (
        "Phi [deg],Theta [deg],mag(rEL3X) [V],mag(rEL3Y) [V],ang_deg(rEL3X) [deg],"
        "ang_deg(rEL3Y) [deg]\n"
        + rows(PHI, THETA, abs(ludwig(E, PHI)), deg(ludwig(E, PHI)), separator=",")
    ),
    "traces.csv": traces,
    "chamber.txt": lambda: chamber(0, 90),
    "chamber_words.txt": lambda: chamber("Theta", "Phi"),
    "own.csv": lambda: (
        "theta,phi,E_theta (dB),Phase,E_phi (dB),Phase\n"
        + rows(THETA, PHI, np.c_[db(E), deg(E)][:, [0, 2, 1, 3]], separator=",")
    ),
}


@pytest.fixture
def written(tmp_path):
    def write(name, text=None):
        (tmp_path / name).write_text(text or FILES[name]())
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_back_its_field(written, name):
    pattern = read_patterns(written(name), boresight="+x")
    assert len(pattern) == 1
    assert_is_field(pattern)


@pytest.mark.parametrize("name", ["a.uan", "ludwig.cut", "nec.out", "traces.csv", "chamber.txt"])
def test_damage_never_gives_a_traceback(written, name):
    path, rng = written(name), np.random.default_rng(0)
    text, refused = path.read_text(), 0
    for junk in ["", "\n", "nan", "1e400", "9" * 15, "-", " 0 ", "\t"]:
        start = rng.integers(rng.choice([200, len(text)]))
        path.write_text(text[:start] + junk + text[start + rng.choice([3, 400]) :])
        try:
            found = read_patterns(path, boresight="+x").field(torch.ones(1), torch.ones(1))
            assert found.isfinite().all()
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("basis", [4, 9])
def test_ticra_bases_without_phases_give_the_gain(written, basis):
    pattern = read_patterns(written("a.cut", ticra(basis)), boresight="+x", efficiency="keep")
    found = pattern.field(*torch.tensor(np.deg2rad([THETA, PHI])))[:, 0]
    np.testing.assert_allclose(found, 10 ** (TOTAL[:, None] / 20) * [1, 0], atol=1e-5)


def test_ticra_ratios_are_no_gain(written, refusal):
    assert "ICOMP 5" in refusal(written("a.cut", ticra(5)))


def test_a_struct_of_complex_arrays_at_several_frequencies(tmp_path):
    e = np.stack([0 * E + 1, E]).reshape(2, 19, 37, 2)
    axes = {"theta": THETA[::37], "phi": PHI[:37], "freq_GHz": [2.0, 3.0]}
    scipy.io.savemat(tmp_path / "a.mat", {"ff": {**axes, "Eth": e[..., 0], "Eph": e[..., 1]}})
    assert_is_field(read_patterns(tmp_path, frequency_hz=3e9, boresight="+x"))


@pytest.mark.parametrize(
    ("chosen", "axes"),
    [
        ({"boresight": "+z"}, [[0, 0, 1], [0, 1, 0], [-1, 0, 0]]),
        ({"boresight": "-y", "up": "+x"}, [[0, -1, 0], [0, 0, -1], [1, 0, 0]]),
        ({"boresight": "+x", "clockwise": True}, [[1, 0, 0], [0, -1, 0], [0, 0, 1]]),
    ],
)
def test_turning_turns_the_vectors(written, chosen, axes):
    path = written("a.ffd", ffd(field(THETA, PHI, np.array(axes))))
    assert_is_field(read_patterns(path, **chosen))


def test_a_level_is_normalised_and_a_phase_is_not(written):
    path = written("a.ffd", ffd(0.5j * E))
    assert_is_field(read_patterns(path, boresight="+x"), factor=1j)
    kept = read_patterns(path, boresight="+x", efficiency="keep", input_power_w=1)
    assert_is_field(kept, factor=0.5j)


def test_gains_do_not_sag_where_the_phase_turns_quickly(written):
    path = written("a.ffd", ffd(field(THETA, PHI, centre=np.array([0, 1.5, 0]))))
    theta, phi = make_mesh((5, 175), (5, 355))
    angles = torch.tensor(np.deg2rad([theta, phi]))
    pattern, paper = (read_patterns(path, boresight="+x", magnitude=m) for m in (False, True))
    truth = np.linalg.norm(field(theta, phi), axis=1)
    np.testing.assert_allclose(pattern.field(*angles)[:, 0].norm(dim=-1), truth, atol=0.025)
    assert torch.equal(pattern(*angles), paper(*angles))
    assert torch.equal(paper.field(*angles), paper(*angles)[..., None] * torch.tensor([1 + 0j, 0]))


def test_a_slant_turns_the_polarisation(written):
    angles = torch.rand(2, 20, dtype=torch.float64)
    upright, slanted = (
        read_patterns(written("a.ffd"), boresight="+x", slant_deg=s).field(*angles) for s in (0, 90)
    )
    torch.testing.assert_close(slanted, upright.flip(-1) * torch.tensor([-1, 1]))


def test_one_unnamed_polarisation_keeps_its_phase_and_stays_upright(table):
    phase = 40 * np.cos(np.deg2rad(THETA))
    path = table("theta,phi,S21 (dB),Phase (deg)", THETA, PHI, 0 * phase, phase)
    found = read_patterns(path, boresight="+z").field(torch.tensor(np.pi / 2), torch.tensor(0.0))
    np.testing.assert_allclose(found[0], [np.exp(1j * np.deg2rad(40)), 0], atol=1e-3)


def test_a_written_field_is_read_back(written, tmp_path):
    written("b.ffd", ffd(1j * E))
    pattern = read_patterns([written("a.ffd"), tmp_path / "b.ffd"], boresight="+x")
    write_patterns(tmp_path / "fields.csv", pattern, step_deg=10)
    write_patterns(tmp_path / "gains.csv", pattern.magnitude(), step_deg=10)
    assert "format_version 2" in (tmp_path / "fields.csv").read_text()
    assert "format_version 1" in (tmp_path / "gains.csv").read_text()
    again = read_patterns(tmp_path / "fields.csv")
    assert len(again) == 2
    assert_is_field(again, 1, factor=1j)


@pytest.fixture
def export(written, tmp_path):
    """HFSS's folder for two elements that face +z. The second is weaker, and listed first."""
    lying = field(THETA, PHI, np.array([[0, 0, 1], [0, 1, 0], [-1, 0, 0]]))
    written("e_1.ffd", ffd(0.8 * lying))
    written("e_2.ffd", ffd(0.4j * lying))
    written("e.txt", "Source Name  File Name  X Y Z\nA[1,2]p:1 e_2 0.05 0.02 0\nport 1 e_1 0 0 0\n")
    return tmp_path


@pytest.mark.parametrize("name", ["", "e.txt"])
def test_embedded_elements_keep_their_levels_and_places(export, name):
    array = read_patterns(export / name, boresight="+z", embedded=True)
    assert isinstance(array, ElementPatterns)
    assert (array.elements, len(array), array.phase_reference) == (2, 1, "element")
    np.testing.assert_allclose(array.positions_m, [[0, 0.02, -0.05], [0, 0, 0]])
    assert_is_field(array.patterns[0], factor=0.5j)
    assert_is_field(array.patterns[1])


def test_an_index_is_asked_about_and_must_be_whole(export, refusal):
    assert "patterns.embedded=true" in refusal(export, boresight="+z")
    assert len(read_patterns(export, boresight="+z", embedded=False)) == 2
    (export / "e_2.ffd").unlink()
    assert "lists 2 files" in refusal(export, boresight="+z", embedded=True)


def test_elements_without_an_index_need_their_phase_reference(export, refusal):
    (export / "e.txt").unlink()
    assert "patterns.phase_reference" in refusal(export, boresight="+z", embedded=True)
    array = read_patterns(export, boresight="+z", embedded=True, phase_reference="array")
    assert array.phase_reference == "array"


def test_ports_keep_their_levels_and_tell_their_frequency(written, tmp_path):
    for port in 10, 9:
        written(f"port{port}.ffd", ffd(E * port / 10))
    ports, frequency_hz = read_ports(tmp_path, boresight="+x", input_power_w=4)
    assert frequency_hz == 3e9
    assert_is_field(ports, 0, factor=0.45)
    assert_is_field(read_ports(tmp_path, boresight="+x", efficiency="normalize")[0], 0, factor=0.9)
    with pytest.raises(InputError, match="no phases"):
        read_ports(tmp_path, boresight="+x", input_power_w=4, magnitude=True)
    written("port11.ffd", ffd(hertz=4e9))
    with pytest.raises(InputError, match="one frequency"):
        read_ports(tmp_path, boresight="+x", input_power_w=4)


@pytest.mark.parametrize("apart", ["variables", "structs"])
def test_a_field_whose_parts_are_stored_apart(tmp_path, apart):
    arrays = {"theta": THETA, "phi": PHI}
    for name, e in ("E_theta", E[:, 0]), ("E_phi", E[:, 1]):
        loose = {f"{name}Re": e.real, f"{name}Im": e.imag}
        arrays |= loose if apart == "variables" else {name: {"real": e.real, "imag": e.imag}}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    assert_is_field(read_patterns(tmp_path / "a.mat", boresight="+x"))
