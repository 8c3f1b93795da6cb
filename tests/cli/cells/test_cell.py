import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from tests.patterns.test_fields import Dipoles
from trihybrid_torch.channels import channel_matrix, munich_rays, random_rays
from trihybrid_torch.cli.cells.cell import build_cell
from trihybrid_torch.cli.settings.config import compose_settings
from trihybrid_torch.patterns import TR38901, Isotropic, Parasitic
from trihybrid_torch.reporting import load_result

RAYS = random_rays(users=2, tx_array=(2, 3), rx_array=(1, 2))
EMBEDDED = ["antenna=fixed", "fixed_pattern=files", "fixed_pattern.path=export"]
EMBEDDED += ["fixed_pattern.boresight=+x", "fixed_pattern.embedded=true"]


def cell(*overrides, rays=RAYS):
    return build_cell(compose_settings("solve", overrides), rays)


def with_its_own_slant(slant_deg=0):
    return Isotropic().slanted(2 * slant_deg)


def test_every_group_takes_a_slant_and_magnitudes():
    found = cell("patterns=parasitic", "patterns.magnitude=true", "user_pattern.slant_deg=20")
    assert torch.equal(
        found.h, channel_matrix(RAYS, Parasitic().magnitude(), Isotropic().slanted(20))
    )
    own = ["patterns=isotropic", "patterns.slant_deg=30"]
    found = cell(*own, "patterns._target_=tests.patterns.test_fields.Dipoles")
    assert torch.equal(found.h, channel_matrix(RAYS, Dipoles().slanted(30)))
    found = cell(*own, f"patterns._target_={__name__}.with_its_own_slant")
    assert torch.equal(found.h, channel_matrix(RAYS, Isotropic().slanted(60)))


def test_a_dual_polarised_cell_has_a_position_and_a_pattern_for_each_port():
    found = cell("antenna=fixed", "polarization=cross", "user_polarization=VH", "antennas=4")
    ports = {"polarization": "cross", "user_polarization": "VH"}
    assert torch.equal(found.h, channel_matrix(RAYS.first_elements(4), TR38901(), **ports)[..., 0])
    assert (found.h.shape, found.rays.antennas, found.pattern.elements) == ((2, 4, 8), (4, 8), 8)
    assert torch.equal(found.rays.tx_elements_m, RAYS.tx_elements_m[:4].repeat(2, 1))


def test_the_baseline_of_a_dual_polarised_array_has_the_same_ports(cli, small):
    ports = [*small, "polarization=VH", "user_polarization=cross"]
    assert "24 antennas" in cli("solve", *ports, "plots=true", "out=states").out
    assert imread("states/beam.png").std() > 0
    cli("solve", *ports, "antenna=fixed", "out=fixed")
    summary = load_result("states").summary
    assert summary["rate_fixed"] == pytest.approx(load_result("fixed").summary["rate"])


@pytest.fixture
def export(tmp_path, monkeypatch):
    """HFSS's folder for three dipoles at 15 GHz, each with its phase at its own position."""
    monkeypatch.chdir(tmp_path)
    Path("export").mkdir()
    angles = torch.cartesian_prod(torch.arange(0, 181, 3), torch.arange(0, 361, 3)).double()
    fields = Dipoles().field(*angles.deg2rad().T)[:, 1]
    index = ["Source Name  File Name  X Y Z"]
    for n in range(3):
        header = "0 180 61\n0 360 121\nFrequencies 1\nFrequency 15e9"
        rows = torch.view_as_real(fields).flatten(1)
        np.savetxt(f"export/e_{n}.ffd", rows, header=header, comments="")
        index.append(f"port{n} e_{n} 0 {0.012 * n} 0")
    Path("export/e.txt").write_text("\n".join(index) + "\n")


def test_embedded_patterns_bring_their_array(export):
    positions_m = torch.tensor([[0, -0.006, 0], [0, 0, 0], [0, 0.006, 0]]).double()
    for rays in RAYS, munich_rays():
        with pytest.warns(UserWarning, match=r"3 elements, scaled from 1.5e\+10 to 3e\+10 Hz"):
            found = cell(*EMBEDDED, rays=rays)
        expected = channel_matrix(rays.with_elements("tx", positions_m), Dipoles())[..., 1]
        assert (found.h - expected).norm() < 2e-3 * expected.norm()
        assert found.pattern.embedded
    with warnings.catch_warnings(action="error"):
        fewer = cell(*EMBEDDED, "antennas=2", rays=found.channel)
    torch.testing.assert_close(fewer.h, found.h[..., :2], rtol=1e-9, atol=0)


@pytest.mark.slow
def test_embedded_patterns_in_each_command(export, cli, refused, small):
    assert cli("solve", *small, *EMBEDDED, "streams=1", "plots=true", "out=run").status == 0
    assert "would add ports" in refused("solve", *small, *EMBEDDED, "polarization=VH")
    states = [x.replace("fixed_pattern", "patterns") for x in EMBEDDED[1:]]
    table = cli("patterns", *states, "out=seen").out
    assert "3 elements" in table and "cross dBi" in table and "e_2.ffd" in table
    assert "only in `trihybrid solve`" in refused("codebook", *states)


def test_what_cannot_be_used_is_named(cli, refused, small, channel_file):
    assert "polarization is 'dual'" in refused("solve", *small, "polarization=dual")
    assert "user_pattern.slant_deg" in refused("solve", *small, "user_pattern.slant_deg=left")
    assert "patterns.magnitude" in refused("solve", *small, "patterns.magnitude=yes")
    outcome = cli("solve", *small, "antenna=fixed", "patterns.slant_deg=45")
    assert "patterns.slant_deg has no effect with antenna=fixed" in outcome.err
    channel_file("h.npz", (2, 2, 6, 3))
    assert "needs rays" in refused("solve", "channel=file", "channel.path=h.npz", "polarization=VH")


def test_the_cure_for_rays_without_matrices_works(cli, refused):
    old = Path(__file__).parents[2] / "releases/0.1.0/rays.npz"
    command = ["solve", "channel=file", f"channel.path={old}", "solver=zf", "antenna=fixed"]
    command += ["plots=false", "fixed_pattern=isotropic"]
    command += [
        "fixed_pattern._target_=tests.patterns.test_fields.Dipoles",
        "fixed_pattern.state=1",
    ]
    assert "fixed_pattern.magnitude=true" in refused(*command)
    assert cli(*command, "fixed_pattern.magnitude=true").status == 0
