import numpy as np
import pytest
import torch

from trihybrid_torch.channels import munich_rays
from trihybrid_torch.channels.scenes import SITES
from trihybrid_torch.cli.main import main
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Harmonics
from trihybrid_torch.reporting.figures import city
from trihybrid_torch.reporting.figures.antennas import truncation_errors


def test_truncation_error_is_the_energy_above_the_degree():
    coefficients = torch.zeros(1, 16, dtype=torch.float64)
    coefficients[0, [0, 4, 15]] = torch.tensor([12.0, 4, 3]).double()  # Degrees 0, 2 and 3.
    errors = truncation_errors(Harmonics(3).combine(coefficients), 4)
    assert errors[0].tolist() == pytest.approx([5 / 13, 5 / 13, 3 / 13, 0, 0], abs=1e-6)


def test_the_scene_needs_no_llvm(monkeypatch, read_rows, tmp_path, capsys):
    def refuse():
        raise InputError("No LLVM here.")

    monkeypatch.setattr(city, "import_sionna", refuse)
    assert main(["figures", "figure=scene", f"out={tmp_path}"]) == 0
    assert "without buildings. No LLVM here." in capsys.readouterr().err
    assert len(read_rows(tmp_path / "scene.csv")) == (munich_rays().gain[..., 0, 0] != 0).sum()


def test_the_drawn_paths_are_as_long_as_the_shipped_delays(llvm):
    rays = munich_rays()
    traced = city.trace_city("munich", list(SITES["munich"].position_m), rays)
    assert len(traced.triangles_m) > 1000
    for paths, delays_s in zip(traced.paths_m, rays.delay_s[..., 0, 0].numpy(), strict=True):
        lengths_m = [np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in paths]
        misses_m = np.abs(np.subtract.outer(lengths_m, 299_792_458 * delays_s)).min(1)
        assert len(paths) >= 5
        assert misses_m.max() < 0.1
