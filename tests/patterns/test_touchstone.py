import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.patterns.networks import touchstone_text
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers.touchstone import read_touchstone

# Not reciprocal, so that a transposition shows.
S = np.array([[0.1 + 0.2j, -0.3j, 0.2], [0.25, -0.4 + 0.1j, 0.1j], [0.05j, 0.3, 0.35 - 0.2j]])
CLEAN = touchstone_text({290: S, 310: S + 0.05})


@pytest.fixture
def read(tmp_path):
    def run(text, frequency_hz=3e8, name="a.s3p", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_touchstone(tmp_path / name, frequency_hz)

    return run


@pytest.mark.parametrize("ports", [2, 3])
@pytest.mark.parametrize(("kind", "form"), [("S", "DB"), ("Z", "MA"), ("Y", "RI")])
@pytest.mark.parametrize("version", [1, 2])
def test_every_kind_gives_the_same_s(read, ports, kind, form, version):
    s, identity = S[:ports, :ports], np.eye(ports)
    reference = np.array([75, 75, 75] if version == 1 else [75, 20, 50])[:ports]
    z = (identity + s) @ np.linalg.inv(identity - s)
    z = z if version == 1 else z * np.sqrt(np.outer(reference, reference))
    matrix = {"S": s, "Z": z, "Y": np.linalg.inv(z)}[kind]
    text = touchstone_text({300: matrix}, kind, version, reference, form)
    found = read(text, None, f"a.s{ports}p" if version == 1 else "a.ts")
    np.testing.assert_allclose(found[0], s, atol=1e-9)
    np.testing.assert_allclose(found[1], reference)


@pytest.mark.parametrize("kind", ["H", "G"])
@pytest.mark.parametrize("version", [1, 2])
def test_hybrid_parameters_give_the_same_s(read, kind, version):
    s, reference = S[:2, :2], [75, 75] if version == 1 else [75, 20]
    z = (np.eye(2) + s) @ np.linalg.inv(np.eye(2) - s)
    z = z if version == 1 else z * np.sqrt(np.outer(reference, reference))
    h = np.array([[np.linalg.det(z), z[0, 1]], [-z[1, 0], 1]]) / z[1, 1]
    text = touchstone_text({300: h if kind == "H" else np.linalg.inv(h)}, kind, version, reference)
    np.testing.assert_allclose(read(text, name="a.s2p")[0], s, atol=1e-9)


def test_options_may_come_in_any_order_and_defaults_may_be_left_out(read):
    for options, frequency, form, ohm in [
        (["MHz", "S", "RI", "R 75"], 300, "RI", 75),
        (["GHz", "S", "MA", "R 50"], 0.3, "MA", 50),
    ]:
        data = touchstone_text({frequency: S}, form=form).split("\n", 2)[2]
        for count in range(4 if ohm == 75 else 0, 5):
            for order in itertools.permutations(options, count):
                found = read(f"# {' '.join(order)}\n{data}")
                np.testing.assert_allclose(found[0], S, atol=1e-9)
                np.testing.assert_array_equal(found[1], [ohm] * 3)


@pytest.mark.parametrize(
    ("line", "ohms"),
    [
        ("#MHz RI R75", [75] * 3),
        ("# R 7.5e1 ri mhz ! R 50", [75] * 3),
        ("# MHz R 20 50 75 RI", [20, 50, 75]),
        ("# MHz RI R 75\n# GHz Z MA R 1", [75] * 3),
        ("! Port impedance is 50 ohm\n! Gamma match 2\n# MHz RI", [50] * 3),
    ],
)
def test_the_reference_is_the_one_that_is_stated(read, line, ohms):
    found = read(touchstone_text({300: S}).replace("# MHz S RI R 50", line))
    np.testing.assert_allclose(found[0], S)
    np.testing.assert_array_equal(found[1], ohms)


def test_free_text_in_version_2_is_passed_over(read):
    information = "[Begin Information]\n# 7\n[Maker] A\n1 2\n[End Information]\n[Network Data]"
    text = touchstone_text({300: S}, version=2).replace("[Network Data]", information)
    text = text.replace("[Number of Ports] 3", "[NUMBER OF PORTS]3! three") + "Sent by mail"
    np.testing.assert_allclose(read(text, name="a.txt")[0], S)


def test_half_of_a_two_port_matrix_is_mirrored(read):
    header = touchstone_text({300: S[:2, :2]}, version=2).partition("[Network Data]")[0]
    text = f"{header}[Matrix Format] Lower\n[Network Data]\n300 .1 0 .2 0 .3 0\n[End]"
    np.testing.assert_allclose(read(text, name="a.ts")[0], [[0.1, 0.2], [0.2, 0.3]])


def test_the_port_impedances_of_hfss_are_used(read):
    text = touchstone_text({300: S}) + "! Port Impedance 48 -0.5 70 0 30 1\n"
    np.testing.assert_allclose(read(text)[1], [48 - 0.5j, 70, 30 + 1j])


def test_frequencies_are_interpolated_but_never_extrapolated(read):
    np.testing.assert_allclose(read(CLEAN, 295e6)[0], S + 0.0125)
    for frequency_hz in 289e6, 311e6, None:
        with pytest.raises(InputError, match=r"covers 2.9e\+08 to 3.1e\+08 Hz"):
            read(CLEAN, frequency_hz)
    coarse = touchstone_text({290: S, 310: -S})
    np.testing.assert_allclose(read(coarse, 310e6)[0], -S)
    with pytest.raises(InputError, match="too much to interpolate"):
        read(coarse)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(read, encoding):
    text = "! 25 °C\n\n" + CLEAN.lower().replace(" ", "\t").replace("\n", " \n ")
    found = read(text.replace("\n", "\r\n"), name="A.S3P", encoding=encoding)
    np.testing.assert_array_equal(found[0], read(CLEAN)[0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no line such as"),
        ("# MHz S RI R 50", "no data"),
        (CLEAN[:-30], "damaged"),
        (CLEAN.replace("0.25", "nan"), "not finite"),
        (CLEAN.replace("310", "280"), "do not rise"),
        (CLEAN.replace("R 50", "R 0"), "reference impedance"),
        (CLEAN.replace("R 50", "R"), "option line has 'r'"),
        (CLEAN.replace("R 50", "75"), "option line has '75'"),
        (CLEAN.replace("RI", "RI MA"), "option line has 'ma'"),
        (CLEAN.replace("R 50", "R 50 75"), "2 resistances for 3 ports"),
        (CLEAN.replace(" S ", " H "), "Export S-parameters"),
    ],
)
def test_a_bad_file_is_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_an_active_network_is_questioned(read):
    with pytest.warns(UserWarning, match="no passive antenna"):
        read(touchstone_text({300: 3 * S}))


@pytest.mark.parametrize("protocol", [0, 5])
def test_a_pickle_is_not_run(tmp_path, protocol):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    content = pickle.dumps(Marker(), protocol)
    (tmp_path / "a.s2p").write_bytes(content + b"\n# MHz S RI R 50\n")
    with pytest.raises(InputError, match="Touchstone"):
        read_touchstone(tmp_path / "a.s2p", None)
    assert not (tmp_path / "ran").exists()
    pickle.loads(content)
    assert (tmp_path / "ran").exists()
