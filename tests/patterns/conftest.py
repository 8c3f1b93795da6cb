"""Antennas known in closed form, and our own writers of every format that is read."""

import functools
from dataclasses import dataclass

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import torch

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import read_patterns


@dataclass
class Antenna:
    """A power gain e (1 + a · r) with |a| < 1: lopsided, and with a mean of exactly e."""

    tilt: np.ndarray
    efficiency: float

    def power(self, theta_deg, phi_deg):
        theta, phi = np.deg2rad(np.broadcast_arrays(theta_deg, phi_deg))
        r = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
        return self.efficiency * (1 + r @ self.tilt)

    def db(self, theta_deg, phi_deg):
        return 10 * np.log10(self.power(theta_deg, phi_deg))

    def volts(self, theta_deg, phi_deg, power_w):
        """Re and Im of rE_θ and rE_φ, elliptically polarised."""
        magnitude = np.sqrt(self.power(theta_deg, phi_deg) * 60 * power_w / 1.000692)
        return magnitude[:, None] * np.array([0.1, -0.7, 0.5, -0.5])

    def assert_is(self, pattern, state=0, *, kept=False, tolerance=0.01):
        theta, phi = np.random.default_rng(1).uniform([[0], [-180]], [[180], [360]], (2, 300))
        expected = self.power(theta, phi) / (1 if kept else self.efficiency)
        found = pattern(*torch.tensor(np.deg2rad([theta, phi])))[:, state] ** 2
        np.testing.assert_allclose(found, expected, atol=tolerance)


def make_antenna(seed=0):
    rng = np.random.default_rng(seed)
    return Antenna(
        np.array([0.6, *rng.choice([-1, 1], 2) * rng.uniform(0.1, 0.4, 2)]), rng.uniform(0.4, 0.9)
    )


def make_mesh(theta=(0, 180), phi=(0, 360), step=10, order="ij"):
    axes = (np.arange(low, high + step / 2, step) for low, high in (theta, phi))
    return [mesh.ravel() for mesh in np.meshgrid(*axes, indexing=order)]


def rows(*columns, separator=" ", digits=8):
    table = np.column_stack(columns)
    return "".join(separator.join(f"{x:.{digits}g}" for x in row) + "\n" for row in table)


def ffd(antennas):
    text = f"0 180 19\n-180 180 37\nFrequencies {len(antennas)}\n"
    for hertz, antenna in antennas.items():
        text += f"Frequency {hertz:e}\n" + rows(antenna.volts(*make_mesh(phi=(-180, 180)), 1))
    return text


def ffs(antennas):
    text = (
        "// CST Farfield Source File\n \n// Version:\n3.0 \n\n// Data Type\nFarfield \n\n"
        f"// #Frequencies\n{len(antennas)} \n\n// Position\n0 0 0 \n\n// zAxis\n0 0 1 \n\n"
        "// xAxis\n1 0 0 \n\n// Radiated/Accepted/Stimulated Power , Frequency \n"
    )
    text += "".join(f"{a.efficiency / 2:e}\n0.48\n0.5\n{f:e}\n\n" for f, a in antennas.items())
    theta, phi = make_mesh(order="xy")
    for antenna in antennas.values():
        text += "\n// >> Total #phi samples, total #theta samples\n37 19\n\n"
        text += "// >> Phi, Theta, Re(E_Theta), Im(E_Theta), Re(E_Phi), Im(E_Phi): \n"
        text += rows(phi, theta, antenna.volts(theta, phi, 0.5))
    return text


def ffe(antennas):
    text = "##File Type: Far field\n##File Format: 4\n** A comment: made by a test\n"
    theta, phi = make_mesh(order="xy")
    for hertz, antenna in antennas.items():
        gain = antenna.db(theta, phi)
        text += (
            f"\n#Request Name: FarField1\n#Frequency:   {hertz:E}\n#Coordinate System: Spherical\n"
            "#No. of Theta Samples: 19\n#No. of Phi Samples: 37\n#Result Type: Gain\n"
            '#No. of Header Lines: 1\n#  "Theta" "Phi" "Re(Etheta)" "Im(Etheta)" "Re(Ephi)" '
            '"Im(Ephi)" "Gain(Theta)" "Gain(Phi)" "Gain(Total)"\n'
        )
        text += rows(theta, phi, antenna.volts(theta, phi, 0.01), gain - 3, gain - 3, gain)
    return text


def hfss_rows(antennas):
    theta, phi = make_mesh(phi=(-180, 180))
    text = '"L1 [mm]","Freq [GHz]","Phi [deg]","Theta [deg]","dB(GainTotal) []"\n'
    for hertz, antenna in antennas.items():
        fixed = np.full((len(phi), 2), [6.3, hertz / 1e9])
        text += rows(fixed, phi, theta, antenna.db(theta, phi), separator=",")
    return text


def hfss_traces(antennas):
    theta, phis = np.arange(-180, 181, 10), range(0, 181, 10)
    traces = {
        f"\"RealizedGainTotal [] - Freq='{hertz / 1e6:g}MHz' Phi='{phi}deg'\"": a.power(theta, phi)
        for hertz, a in antennas.items()
        for phi in phis
    }
    return (
        ",".join(['"Theta [deg]"', *traces]) + "\n" + rows(theta, *traces.values(), separator=",")
    )


def cst_ascii(antennas):
    theta, phi = make_mesh((-180, 170), (-90, 90), order="xy")
    gain = antennas[28e9].db(theta, phi)
    return (
        "Theta [deg.]  Phi   [deg.]  Abs(Grlz)[dB    ]   Abs(Theta)[dB    ]  Phase(Theta)[deg.]  "
        f"Abs(Phi  )[dB    ]  Phase(Phi  )[deg.]  Ax.Ratio[dB    ]  \n{'-' * 130}\n"
    ) + rows(theta, phi, gain, gain - 1, phi, gain - 7, theta, gain + 9, separator="    ")


def plain_rows(antennas):
    theta, phi = make_mesh(phi=(-180, 180))
    numbers = np.column_stack([phi, theta, antennas[28e9].db(theta, phi)])
    return ["phi (deg)", "theta (deg)", "gain (dBi)"], numbers


def plain(antennas):
    headings, numbers = plain_rows(antennas)
    return ",".join(headings) + "\n" + rows(numbers, separator=",")


def matrix(antennas):
    theta, phi = np.arange(0, 181, 10), np.arange(0, 360, 10)
    gains = antennas[28e9].db(theta[:, None], phi)
    return "theta/phi [dBi]," + rows(phi[None], separator=",") + rows(theta, gains, separator=",")


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(list(row))
    book.save(path)


def xlsx(path, antennas):
    headings, numbers = plain_rows(antennas)
    save_workbook(path, gains=[["Antenna 7"], [], headings, *numbers.tolist()])


def mat5(path, antennas):
    scipy.io.savemat(path, {"dataMatrix": plain_rows(antennas)[1], "note": "made by a test"})


def mat73(path, antennas):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["dataMatrix"] = plain_rows(antennas)[1].T
        file["dataMatrix"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def npz(path, antennas):
    theta, phi = np.arange(0, 181, 10), np.arange(0, 360, 10)
    np.savez(path, theta=theta, phi=phi, gain_dbi=antennas[28e9].db(theta, phi[:, None]))


def as_text(make):
    return lambda path, antennas: path.write_text(make(antennas))


AT_28 = {"frequency_hz": 28e9}
AUTHORS = {"angles": ["phi", "theta"], "scale": "db"}
FORMATS = {
    "a.ffd": (as_text(ffd), {**AT_28, "input_power_w": 1}),
    "a.ffs": (as_text(ffs), AT_28),
    "a.ffe": (as_text(ffe), AT_28),
    "hfss_rows.csv": (as_text(hfss_rows), AT_28),
    "hfss_traces.csv": (as_text(hfss_traces), AT_28),
    "cst.txt": (as_text(cst_ascii), {}),
    "plain.csv": (as_text(plain), {}),
    "matrix.csv": (as_text(matrix), {}),
    "a.xlsx": (xlsx, {}),
    "v5.mat": (mat5, AUTHORS),
    "v73.mat": (mat73, AUTHORS),
    "a.npz": (npz, {}),
}


def pytest_generate_tests(metafunc):
    if "any_format" in metafunc.fixturenames:
        metafunc.parametrize("any_format", FORMATS)


@pytest.fixture
def sample(tmp_path):
    """Write a seeded antenna at 28 GHz, between two others where the format has frequencies."""

    def write(name, seed=0):
        antennas = {hertz: make_antenna(seed + i) for i, hertz in enumerate([27e9, 28e9, 29e9])}
        save, settings = FORMATS[name]
        save(tmp_path / name, antennas)
        return tmp_path / name, settings, antennas[28e9]

    return write


@pytest.fixture
def table(tmp_path):
    """Write columns of numbers under a line of headings."""

    def write(headings, *columns, name="table.csv", digits=8):
        path = tmp_path / name
        path.write_text(f"{headings}\n{rows(*columns, separator=',', digits=digits)}", "utf-8")
        return path

    return write


@pytest.fixture
def refusal():
    """The message with which a file is refused."""

    def message(path, **settings):
        with pytest.raises(InputError) as caught:
            read_patterns(path, **settings)
        return str(caught.value)

    return message


@pytest.fixture
def antenna():
    return make_antenna


@pytest.fixture
def mesh():
    return make_mesh


@pytest.fixture
def workbook(tmp_path):
    return functools.partial(save_workbook, tmp_path / "book.xlsx")


@pytest.fixture
def gain_db():
    """A pattern's first state in dBi, at angles in degrees."""

    def evaluate(pattern, theta_deg, phi_deg, state=0):
        angles = (torch.tensor(np.deg2rad(a), dtype=torch.float64) for a in (theta_deg, phi_deg))
        return 20 * pattern(*angles)[..., state].log10().numpy()

    return evaluate
