"""Multiport antennas whose loaded fields are known without the formula under test."""

import math

import numpy as np
import pytest
import torch

from trihybrid_torch.patterns import FieldPattern, SwitchedNetwork
from trihybrid_torch.patterns.sphere import unit_vectors

THETA_DEG, PHI_DEG = np.arange(0, 181, 10), np.arange(0, 360, 10)


class PointSources(FieldPattern):
    """Isotropic, lossless radiators within a wavelength of each other, as ports of 50 Ω.

    Their mutual resistance, R sin(kd) / kd, makes Re Z account for exactly the radiated power.
    """

    def __init__(self, count, seed=0):
        generator = np.random.default_rng(seed)
        self.points = torch.from_numpy(generator.uniform(-0.5, 0.5, (count, 3)))
        distance = torch.cdist(self.points, self.points)
        reactance = (2 * math.pi * distance).cos() / (2 * math.pi * distance + 1)
        self.z_ohm = 60 * torch.complex(torch.sinc(2 * distance), reactance)
        self.identity = torch.eye(count, dtype=torch.complex128)
        self.s = torch.linalg.solve(
            self.z_ohm + 50 * self.identity, self.z_ohm - 50 * self.identity
        )

    def __len__(self):
        return len(self.points)

    def currents(self, loads_ohm):
        """For a unit wave at each port in turn, as columns, with these impedances at all ports."""
        return torch.linalg.inv(self.z_ohm + loads_ohm * self.identity) * 2 * math.sqrt(50)

    def radiated(self, currents, theta, phi):
        phase = 2 * math.pi * unit_vectors(theta, phi).double() @ self.points.T
        return math.sqrt(60) * (1j * phase).exp() @ currents

    def evaluate_field(self, theta, phi):
        return self.radiated(self.currents(50), theta, phi)[..., None]

    def network(self, loads_ohm, **options):
        return SwitchedNetwork(self, self.s, loads_ohm, **options)

    def save(self, folder):
        """Write the files of a simulator, and return the overrides that read them."""
        angles = torch.from_numpy(np.deg2rad(np.meshgrid(THETA_DEG, PHI_DEG, indexing="ij")))
        volts = self.field(*angles).numpy() * math.sqrt(376.730313 * 0.5 / (2 * math.pi))
        path, touchstone = save_network(folder, volts.transpose(2, 0, 1, 3), self.s.numpy())
        return [f"path={path}", f"touchstone={touchstone}", "boresight=+x"]


def nec_dipoles(loads_ohm, driven, volts):
    """NEC-2's rE [θ, φ, 2] and port currents of four skew dipoles at 300 MHz, loaded mid-way."""
    context = pytest.importorskip("PyNEC").nec_context()
    wires = [
        (0, 0, -0.24, 0, 0, 0.24),
        (0.2, -0.1, -0.2, 0.2, 0.1, 0.22),
        (-0.15, 0.2, -0.25, -0.2, 0.05, 0.25),
        (0.1, -0.45, 0.1, -0.1, -0.1, -0.15),
    ]
    for tag, ends in enumerate(wires, 1):
        context.get_geometry().wire(tag, 9, *ends, 0.001, 1, 1)
    context.geometry_complete(0)
    for tag, load in enumerate(map(complex, loads_ohm), 1):
        context.ld_card(4, tag, 5, 5, load.real, load.imag, 0)
    context.fr_card(0, 1, 300, 0)
    context.ex_card(0, driven + 1, 5, 0, volts, 0, 0, 0, 0, 0)
    context.rp_card(0, len(THETA_DEG), len(PHI_DEG), 0, 0, 0, 0, 0, 0, 10, 10, 0, 0)
    pattern = context.get_radiation_pattern(0)
    field = np.stack([pattern.get_e_theta(), pattern.get_e_phi()], -1)
    currents = np.array(context.get_structure_currents(0).get_current())[4::9]
    return field.reshape(len(PHI_DEG), len(THETA_DEG), 2).swapaxes(0, 1), currents


def save_network(folder, volts, s, reference_ohm=50):
    """The ports' rE [Q, θ, φ, 2] as HFSS's .ffd files, and S as Touchstone 2, at 300 MHz."""
    (folder / "ports").mkdir()
    for port, field in enumerate(volts, 1):
        header = "0 180 19\n0 350 36\nFrequencies 1\nFrequency 3e8"
        table = np.ascontiguousarray(field).reshape(-1, 2).view(float)
        np.savetxt(folder / f"ports/port{port}.ffd", table, "%.8e", header=header, comments="")
    touchstone = folder / f"antenna.s{len(s)}p"
    touchstone.write_text(touchstone_text({300: s}, version=2, reference_ohm=reference_ohm))
    return folder / "ports", touchstone


def touchstone_text(matrices, kind="S", version=1, reference_ohm=50, form="RI"):
    """A file of matrices, by their frequencies in MHz."""
    count = len(next(iter(matrices.values())))
    references = np.broadcast_to(reference_ohm, count)
    lines = ["! A test antenna", f"# MHz {kind} {form} R {references[0]}"]
    if version == 2:
        lines.insert(1, "[Version] 2.0")
        lines += [f"[Number of Ports] {count}", *["[Two-Port Data Order] 21_12"] * (count == 2)]
        lines += [f"[Number of Frequencies] {len(matrices)}"]
        lines += [f"[Reference] {' '.join(map(str, references))}", "[Network Data]"]
    for mhz, matrix in matrices.items():
        rows = np.asarray(matrix, complex)
        rows = rows.T.reshape(1, 4) if count == 2 else rows
        level = {"RI": rows.real, "MA": abs(rows), "DB": 20 * np.log10(abs(rows) + 1e-30)}[form]
        pairs = np.stack([level, rows.imag if form == "RI" else np.angle(rows, deg=True)], -1)
        lines.append(f"{mhz} " + "\n".join(" ".join(f"{x:.12g}" for x in r.flat) for r in pairs))
    return "\n".join([*lines, *["[End]"] * (version == 2), ""])
