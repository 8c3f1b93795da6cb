"""The files of openEMS and QuaDRiGa give back a known field, and unread formats are named."""

import h5py
import numpy as np
import pytest
import torch

from tests.patterns.conftest import make_mesh, rows
from tests.patterns.test_field_files import VOLTS, assert_is_field, db, deg, field, unit_vectors
from trihybrid_torch.patterns import read_patterns

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WAVELENGTH_M = 299_792_458 / 3e9
PULSE_W = 1e-27


def write_nf2ff(path, legacy):
    """A square grid, on which the order of the axes cannot be told from the shape."""
    theta, phi = np.linspace(0, 180, 37), np.linspace(-180, 180, 37)
    e = field(*(x.ravel() for x in np.meshgrid(theta, phi, indexing="ij"))).reshape(37, 37, 2)
    e = e * VOLTS * PULSE_W**0.5 * np.exp(-2j * np.pi * 2.5 / WAVELENGTH_M) / 2.5
    with h5py.File(path, "w") as file:
        for name, values in {
            "theta": np.deg2rad(theta),
            "phi": np.deg2rad(phi),
            "r": [2.5],
        }.items():
            file[f"Mesh/{name}"] = np.float32(values)
        for index, values in enumerate([e[::-1], e]):
            for name, part in ("theta", values[..., 0]), ("phi", values[..., 1]):
                key = f"nf2ff/E_{name}/FD/f{index}"
                apart = {f"{key}_real": part.real.T, f"{key}_imag": part.imag.T}
                file.update(apart if legacy else {key: part})
        file["nf2ff"].attrs["Frequency"] = [2e9, 3e9]


@pytest.mark.parametrize("legacy", [True, False])
def test_openems(tmp_path, refusal, legacy):
    path, chosen = tmp_path / "nf2ff.h5", {"boresight": "+x", "frequency_hz": 3e9}
    write_nf2ff(path, legacy)
    assert_is_field(read_patterns(path, **chosen))
    kept = read_patterns(path, **chosen, efficiency="keep", input_power_w=4 * PULSE_W)
    assert_is_field(kept, factor=0.5)
    assert "patterns.frequency_hz" in refusal(path)
    with h5py.File(path, "a") as file:
        del file["nf2ff/E_phi"]
    assert "lacks 'nf2ff.E_phi" in refusal(path, **chosen)


def arrayant(factors=(1,), more="", hertz=3e9):
    elevation, azimuth = make_mesh((-90, 90), (-180, 180))
    text = f"<arrayant>\n<CenterFrequency>{hertz}</CenterFrequency>\n{more}\n"
    text += f"<NoElements>{len(factors)}</NoElements>\n"
    text += f"<ElevationGrid>{rows(np.unique(elevation)[None])}</ElevationGrid>\n"
    text += f"<AzimuthGrid>{rows(np.unique(azimuth)[None])}</AzimuthGrid>\n"
    for element, factor in enumerate(factors, start=1):
        e = factor * field(90 - elevation, azimuth).T.reshape(2, 19, 37)
        for name, part in ("Etheta", e[0]), ("Ephi", e[1]):
            for kind, values in ("Mag", db(part)), ("Phase", deg(part)):
                text += f'<{name}{kind} el="{element}">\n{rows(values)}</{name}{kind}>\n'
    return f"{text}</arrayant>\n"


@pytest.fixture
def qdant(tmp_path):
    def write(*arrays, name="a.qdant"):
        head = '<?xml version="1.0"?>\n<qdant xmlns="http://www.quadriga-channel-model.de">\n'
        (tmp_path / name).write_text(f"{head}{''.join(arrays)}</qdant>\n")
        return tmp_path / name

    return write


def test_quadriga(qdant, refusal):
    assert_is_field(read_patterns(qdant(arrayant([0.5]), name="a.xml"), efficiency="keep"), 0, 0.5)
    path = qdant(arrayant([1j], hertz=2e9), arrayant([-1]), arrayant())
    assert "patterns.frequency_hz" in refusal(path)
    assert "patterns.columns" in refusal(path, frequency_hz=3e9)
    assert_is_field(read_patterns(path, frequency_hz=3e9, columns=2))


def test_quadrigas_elements_keep_their_levels_and_places(qdant, refusal):
    path = qdant(arrayant([1, 0.5j], "<ElementPosition>0,-0.02,0 0,0.03,0.01</ElementPosition>"))
    assert "patterns.embedded=true" in refusal(path)
    array = read_patterns(path, embedded=True)
    np.testing.assert_allclose(array.positions_m, [[0, -0.02, 0], [0, 0.03, 0.01]])
    assert array.phase_reference == "element"
    assert_is_field(array.patterns[1], factor=0.5j)


def test_quadrigas_coupling_forms_a_beam(qdant):
    coupling = "<CouplingAbs>0.5,0.5</CouplingAbs><CouplingPhase>0,90</CouplingPhase>"
    places = "<ElementPosition>0,0,-0.02 0,0,0.02</ElementPosition>"
    pattern = read_patterns(qdant(arrayant([1, 1], places + coupling)), efficiency="keep")
    theta, phi = make_mesh()
    lead = 2 * np.pi * 0.02 / WAVELENGTH_M * unit_vectors(theta, phi)[0][:, 2:]
    expected = field(theta, phi) * (np.exp(-1j * lead) + 1j * np.exp(1j * lead)) / 2
    found = pattern.field(*torch.from_numpy(np.deg2rad([theta, phi])))[:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-5)
    with pytest.warns(UserWarning, match="too coarse"):
        read_patterns(qdant(arrayant([1, 1], places.replace("0.02", "0.2") + coupling)))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (("</qdant>", ""), "cut short"),
        (("-90 ", ""), "has 703 numbers, and needs 648"),
        (("-90 ", "low "), "'low' for a number"),
        (("AzimuthGrid", "Other"), "no <AzimuthGrid>"),
        (("Mag", "Other"), "zero in every direction"),
        ((">1</No", ">1e9</No"), "from 1 to 4096"),
        (("<qdant", '<!DOCTYPE a [<!ENTITY b "c">]><qdant'), "entities"),
    ],
)
def test_a_bad_quadriga_file_is_refused(qdant, refusal, damage, words):
    path = qdant(arrayant())
    path.write_text(path.read_text().replace(*damage))
    assert words in refusal(path)


@pytest.mark.parametrize(
    ("suffix", "kind", "export"),
    [("sph", "spherical wave", ".cut"), ("GRD", "grid", ".cut"), ("trx", "MVG", ".csv")],
)
def test_a_format_that_is_not_read_is_named_with_its_cure(tmp_path, refusal, suffix, kind, export):
    (tmp_path / f"a.{suffix}").write_text("a title\n4 8 1 0\nsome words\n0 0.5\n")
    for path in tmp_path / f"a.{suffix}", tmp_path:
        message = refusal(path)
        assert kind in message and export in message
