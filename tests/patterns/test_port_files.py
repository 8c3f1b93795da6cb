"""What ports' files state of their origins, powers and order reaches the network's field."""

import json
import math

import numpy as np
import pytest
import torch

from tests.patterns.conftest import make_mesh, rows
from tests.patterns.networks import PointSources, touchstone_text
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import read_network, read_patterns
from trihybrid_torch.patterns.sphere import unit_vectors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
THETA, PHI = make_mesh()
ANGLES = torch.from_numpy(np.deg2rad([THETA, PHI]))
ANTENNA = PointSources(3)
FIELDS = ANTENNA.field(*ANGLES).movedim(1, 0).numpy()
PLACES_M = ANTENNA.points.numpy() * 299_792_458 / 3e8
NAMES, POWERS_W = ["feed", "left", "right"], [0.01, 0.04, 0.02]
KEEP = {"efficiency": "keep", "input_power_w": 1}


def volts(port, power_w=1, own_origin=True):
    """Re and Im of a port's rE, with the phase referred to the port itself or to the model."""
    lead = (unit_vectors(*ANGLES) @ ANTENNA.points[port]).numpy() * own_origin
    field = FIELDS[port] * np.exp(-2j * np.pi * lead)[:, None]
    return np.ascontiguousarray(field * math.sqrt(376.730313 * power_w / (2 * np.pi))).view(float)


def write_ffd(folder, powers_w=(1, 1, 1), own_origin=True):
    for port, power_w in enumerate(powers_w):
        header = "0 180 19\n0 360 37\nFrequencies 1\nFrequency 3e8\n"
        (folder / f"e_{port}.ffd").write_text(header + rows(volts(port, power_w, own_origin)))


def write_text_index(folder, order=(0, 1, 2)):
    lines = [f"{NAMES[port]}:1 e_{port} {rows(PLACES_M[[port]])}" for port in order]
    (folder / "e.txt").write_text("Source Name  File Name  X Y Z\n" + "".join(lines))


def write_json_index(folder):
    elements = {
        name: {
            "file_name": f"e_{port}.ffd",
            "location": [str(x) for x in PLACES_M[port]],
            "incident_power": {"200000000.0": 7, "300000000.0": POWERS_W[port]},
        }
        for port, name in enumerate(NAMES)
    }
    content = {"element_pattern": elements, "touchstone_file": "a.s3p"}
    (folder / "pyaedt_antenna_metadata.json").write_text(json.dumps(content, indent=2))


def write_xml_index(folder):
    sources = "".join(
        f'<Source name="{name}"><Filename>e_{port}.ffd</Filename><ReferenceLocation>'
        f"{rows(PLACES_M[[port]], separator=',')}</ReferenceLocation><PowerInfo>"
        f'<Power Freq="0.3GHz"><IncidentPower>{POWERS_W[port]}</IncidentPower></Power>'
        "</PowerInfo></Source>"
        for port, name in enumerate(NAMES)
    )
    (folder / "e.xml").write_text(f"<Data><ElementPatterns>{sources}</ElementPatterns></Data>")


def write_ffe(folder, total="Gain", own_origin=False, more=("", "", "")):
    for port in range(3):
        # A gain or a directivity has a level of its own for each port.
        level_db = 20 * np.log10(np.abs(FIELDS[port, :, 0])) + (port + 1) * ("Real" not in total)
        origin = "#Origin: ({}, {}, {})\n".format(*PLACES_M[port]) * own_origin
        (folder / f"p{port}.ffe").write_text(
            f"#Frequency: 3e8\n{origin}{more[port]}#No. of Theta Samples: 19\n"
            '#No. of Phi Samples: 37\n# "Theta" "Phi" "Re(Etheta)" "Im(Etheta)" "Re(Ephi)" '
            f'"Im(Ephi)" "{total}(Total)"\n'
            + rows(THETA, PHI, volts(port, 1, own_origin), level_db)
        )


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "a.s3p").write_text(touchstone_text({300: ANTENNA.s.numpy()}))
    return tmp_path


def assert_is_the_antenna(folder, path="", **settings):
    files = {"path": folder / path, "touchstone": folder / "a.s3p"} | settings
    network = read_network(**files, reactances_ohm=[-50, 80], boresight="+x")
    expected = ANTENNA.network([-50j, 80j], normalize=network.normalize)
    # Between the samples, a lossless state's level is known to about 1%.
    tolerance = 0.03 if network.normalize else 1e-4
    np.testing.assert_allclose(network.field(*ANGLES), expected.field(*ANGLES), atol=tolerance)


@pytest.mark.parametrize("path", ["", "e.txt", "*.ffd"])
def test_each_phase_refers_to_the_position_in_the_index(folder, path):
    write_ffd(folder)
    write_text_index(folder)
    assert_is_the_antenna(folder, path, **KEEP)


def test_positions_turn_with_the_antenna(folder):
    write_text_index(folder)
    fields = []
    for own_origin, reference in (True, None), (False, "array"):
        write_ffd(folder, own_origin=own_origin)
        chosen = {"boresight": "+z", "phase_reference": reference, **KEEP}
        network = read_network(folder, folder / "a.s3p", [0], **chosen)
        fields.append(network.field(*ANGLES))
    assert (fields[0] - fields[1]).norm() < 0.03 * fields[1].norm()


@pytest.mark.parametrize("write_index", [write_json_index, write_xml_index])
@pytest.mark.parametrize("path", ["", "*.ffd"])
def test_an_index_gives_each_ports_power(folder, write_index, path):
    write_ffd(folder, POWERS_W)
    write_text_index(folder)
    write_index(folder)
    assert_is_the_antenna(folder, path, efficiency="keep")
    with pytest.warns(UserWarning, match="W that its index states"):
        read_patterns(folder, boresight="+x", embedded=True, input_power_w=1)


def test_pyaedts_folder_needs_nothing_else(folder):
    write_ffd(folder, POWERS_W)
    write_json_index(folder)
    assert_is_the_antenna(folder, "pyaedt_antenna_metadata.json", touchstone=None)
    array = read_patterns(folder, boresight="+x", embedded=True, efficiency="keep")
    np.testing.assert_allclose(array.positions_m, PLACES_M)
    np.testing.assert_allclose(array(*ANGLES)[..., 0].T, np.abs(FIELDS[..., 0]), atol=1e-5)
    states = read_patterns(folder, boresight="+x", embedded=False, efficiency="keep")
    np.testing.assert_allclose(states.field(*ANGLES), ANTENNA.field(*ANGLES), atol=1e-5)


@pytest.mark.parametrize(
    "damage", [("location", "place"), ("0.04", '"x"'), ("}", ""), ("e_1", "e_0")]
)
def test_a_bad_index_is_named(folder, damage):
    write_ffd(folder)
    write_json_index(folder)
    index = folder / "pyaedt_antenna_metadata.json"
    index.write_text(index.read_text().replace(*damage))
    with pytest.raises(InputError, match=r"metadata\.json: .*Export the folder again"):
        assert_is_the_antenna(folder, "*.ffd")


def test_ports_are_matched_by_their_names(folder):
    write_ffd(folder)
    write_text_index(folder, order=(2, 0, 1))
    names = "".join(f"! Port[{port}] = {name}\n" for port, name in enumerate(NAMES, start=1))
    (folder / "a.s3p").write_text(names + (folder / "a.s3p").read_text())
    with pytest.warns(UserWarning, match="order of its ports, feed, left, right"):
        assert_is_the_antenna(folder, **KEEP)


@pytest.mark.parametrize("total", ["Gain", "Directivity", "RealisedGain"])
@pytest.mark.parametrize("own_origin", [False, True])
def test_fekos_volts_and_origins(folder, total, own_origin):
    write_ffe(folder, total, own_origin)
    assert_is_the_antenna(folder, **KEEP)
    assert_is_the_antenna(folder)
    if total == "RealisedGain":
        assert_is_the_antenna(folder, efficiency="keep")
    else:
        with pytest.raises(InputError, match="input_power_w"):
            assert_is_the_antenna(folder, efficiency="keep")


def test_ports_along_different_axes_are_refused(folder):
    write_ffe(folder, more=["", "#U-Vector: (0, 1, 0)\n#V-Vector: (-1, 0, 0)\n", ""])
    with pytest.raises(InputError, match="different axes"):
        assert_is_the_antenna(folder)


def test_csts_positions(folder):
    for port, power_w in enumerate(POWERS_W):
        header = f"3.0\nFarfield\n1\n{rows(PLACES_M[[port]])}0 0 1\n1 0 0\n-1\n-1\n{power_w}\n3e8\n"
        table = rows(PHI, THETA, volts(port, power_w))
        (folder / f"p{port}.ffs").write_text(f"{header}37 19\n{table}")
    assert_is_the_antenna(folder, efficiency="keep")


def test_each_column_of_a_report_has_its_own_unit(folder, table):
    for port, (unit, factor) in enumerate([("V", 1), ("MV", 1e3), ("uV", 1e6)]):
        headings = f"re(rETheta) [{unit}],im(rETheta) [mV],re(rEPhi) [V],im(rEPhi) [V]"
        values = volts(port, own_origin=False) * [factor, 1e3, 1, 1]
        headings = f"Theta [deg],Phi [deg],{headings},dB(GainTotal) []"
        table(headings, THETA, PHI, values, 0 * PHI + port, name=f"p{port}.csv")
    assert_is_the_antenna(folder, **KEEP)


def test_a_table_of_directivities_is_questioned(folder, table):
    headings = "Theta [deg],Phi [deg],Abs(Dir.) [dBi],Phase [deg]"
    for port, field in enumerate(FIELDS[..., 0]):
        columns = 20 * np.log10(np.abs(field)), np.angle(field, deg=True)
        table(headings, THETA, PHI, *columns, name=f"p{port}.csv")
    with pytest.warns(UserWarning, match="this port's own power"):
        assert_is_the_antenna(folder)


@pytest.mark.parametrize("setting", [{"embedded": True}, {"phase_reference": "element"}])
def test_a_setting_that_a_network_cannot_follow_is_refused(folder, setting):
    write_ffd(folder)
    with pytest.raises(InputError, match=f"patterns.{next(iter(setting))}"):
        assert_is_the_antenna(folder, **setting)
