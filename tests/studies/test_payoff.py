import csv

import pytest
import torch

from tests.cli.conftest import cli, refused  # noqa: F401
from trihybrid_torch.channels import channel_matrix, random_rays, save_rays
from trihybrid_torch.patterns import TR38901, FieldPattern, GaussianBeams
from trihybrid_torch.patterns.sphere import tangent_vectors
from trihybrid_torch.reporting.payoff import format_payoff
from trihybrid_torch.studies.fixed_arrays import fixed_arrays
from trihybrid_torch.studies.layouts import Layout, turn_users
from trihybrid_torch.studies.payoff import Design, Site, designs


class ShortDipole(FieldPattern):
    def __init__(self, *axis):
        self.axis = torch.tensor(axis).double()

    def __len__(self):
        return 1

    def evaluate_field(self, theta, phi):
        return (tangent_vectors(theta, phi) @ self.axis)[:, None]


def test_a_turned_user_is_a_turned_dipole():
    rays = random_rays(tx_array=(1, 2), rx_array=(1, 1))
    turned = turn_users(rays, torch.tensor([0.7, 0, 0]).double().expand(3, 3))
    sin, cos = torch.tensor(0.7).sin(), torch.tensor(0.7).cos()
    expected = channel_matrix(rays, TR38901().slanted(20), ShortDipole(0, -sin, cos))
    found = channel_matrix(turned, TR38901().slanted(20), ShortDipole(0, 0, 1))
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)


def test_a_layout_has_its_array_and_spread():
    cells = Layout(side=3, spacing=0.7, spread_deg=10).cells(
        random_rays(users=200, paths=1), 9, 4, 0
    )
    azimuths = cells.phi_t.flatten(1).rad2deg()
    assert (azimuths.amax(1) - azimuths.amin(1)).max() <= 10 < azimuths.std()
    assert all(len(cell.unique()) == 4 for cell in azimuths)
    assert torch.pdist(cells.tx_elements_m).min() == pytest.approx(0.7 * 299792458 / 30e9)


def test_an_antenna_whose_states_are_alike_gains_nothing():
    cells = Layout(side=3).cells(random_rays(users=50), 2, 2, 0)
    site = Site(cells, "passive", {"effort": 0.1, "rf_chains": 8})
    rates = site.rates("twins", Design(TR38901().select([0, 0])))
    torch.testing.assert_close(rates.design, rates.fixed, rtol=5e-3, atol=0)


def test_the_best_shape_for_one_direction_is_that_of_the_design():
    one = Layout(side=2).cells(random_rays(users=9, paths=1), 1, 1, 0)
    site = Site(one, "none", {"effort": 0.1, "streams": 1})
    rates = site.rates("harmonics", designs(GaussianBeams())["harmonics"])
    assert rates.element == "harmonics: one shape"
    torch.testing.assert_close(rates.design, rates.fixed, rtol=2e-3, atol=0)


@pytest.mark.slow
def test_an_array_that_moves_or_turns_meets_fixed_arrays_of_its_aperture():
    cells = Layout(side=3, spacing=1).cells(random_rays(users=9, paths=1), 1, 2, 0)
    settings = {"effort": 0.2, "streams": 1}
    movable, rotatable = (designs(TR38901(), cells)[x] for x in ("movable", "rotatable"))
    stretched = fixed_arrays(cells, movable.pattern, settings)["stretched TR 38.901"]
    wider = Layout(side=3, spacing=1.25).cells(random_rays(users=9, paths=1), 1, 2, 0)
    expected = channel_matrix(wider, TR38901())
    torch.testing.assert_close(channel_matrix(cells, stretched), expected, rtol=1e-6, atol=0)

    # With one cell, the array that is best in hindsight is the design itself.
    rates = Site(cells, "none", settings).rates("rotatable", rotatable)
    torch.testing.assert_close(rates.design, rates.fixed, rtol=5e-3, atol=0)


def test_the_command(cli, refused, tmp_path):  # noqa: F811
    save_rays(random_rays(users=40), tmp_path / "pool.npz")
    small = ("payoff", "path=pool.npz", "cells=2", "users=2", "effort=0.05", "base.side=2")
    only = ("vary.side=[]", "vary.spacing=[]", "vary.spread_deg=[]", "vary.tilt_deg=180")
    outcome = cli(*small, *only, "designs=slants", "coupling=none", "out=run")
    with (tmp_path / "run/payoff.csv").open() as file:
        upright, tumbled = csv.DictReader(file)
    assert f"{float(tumbled['gain_percent']):+.1f} ±" in outcome.out
    assert f"({upright['fixed_elements']}): {float(upright['rate_fixed']):.2f}" in outcome.out
    assert float(tumbled["gain_percent"]) > float(upright["gain_percent"])
    assert upright["format_version"] == "1"
    assert (tmp_path / "run/payoff.png").exists()
    assert "designs is 'beams'" in refused(*small, "designs=beams")
    assert "fewer cells" in refused(*small, "cells=99")


@pytest.mark.parametrize(
    ("gain", "margin", "shown"),
    [
        (-17.6, 3.0, "-17.6 ± 3.0 "),
        (17.6, 3.0, "+17.6 ± 3.0 "),
        (-2.0, 3.0, "-2.0 ± 3.0*"),
        (2.0, 3.0, "+2.0 ± 3.0*"),
        (1e-4, 1e-5, "+0.0 ± 0.0*"),
    ],
)
def test_only_an_interval_that_includes_zero_is_marked(gain, margin, shown):
    row = {"design": "states", "coupling": "none", "side": 3, "cells": 8}
    row |= {"gain_percent": gain, "gain_ci95": margin}
    assert shown in format_payoff([row], base={"side": 6})
