import itertools
from dataclasses import replace

import pytest
import torch
from scipy.spatial.transform import Rotation

from trihybrid_torch import InputError, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.channels.geometry import SPEED_OF_LIGHT_M_S
from trihybrid_torch.cli.cells.pattern_groups import build_patterns
from trihybrid_torch.cli.settings.config import compose_settings
from trihybrid_torch.patterns import (
    TR38901,
    AntennaArray,
    ElementPatterns,
    FieldPattern,
    GaussianBeams,
    Isotropic,
    Movable,
    Parasitic,
    Rotatable,
)
from trihybrid_torch.patterns.sphere import tangent_vectors

PLACES = torch.tensor([[0, 0, 0], [0.3, -0.7, 0.1], [-0.2, 0.6, 0.75]], dtype=torch.float64)
TURNS_DEG = [[0, 0, 0], [40, 25, -70], [-100, -60, 10]]


class ShortDipoles(FieldPattern):
    def __init__(self, axes):
        self.axes = torch.as_tensor(axes, dtype=torch.complex128)

    def __len__(self):
        return len(self.axes)

    def evaluate_field(self, theta, phi):
        return (tangent_vectors(theta, phi).to(self.axes) @ self.axes.T).mT


def wide_rays(antennas=3, **options):
    options = {"users": 2, "rx_array": (1, 1), "spacing_wavelengths": 2} | options
    return random_rays(tx_array=(1, antennas), **options)


def built(rays, offsets):
    """The rays of an array whose elements really are at these offsets."""
    wavelength_m = SPEED_OF_LIGHT_M_S / rays.frequency_hz
    return replace(rays, tx_elements_m=rays.tx_elements_m + offsets * wavelength_m)


def chosen(h, states):
    return h[..., torch.arange(len(states)), states]


def test_moved_and_turned_dipoles_are_dipoles_built_there():
    axes = torch.tensor([[0, 0, 1], [0, 1, 1j]], dtype=torch.complex128)
    pattern = Movable(Rotatable(ShortDipoles(axes), TURNS_DEG), PLACES)
    rays, user = wide_rays(), Isotropic().slanted(30)
    h = channel_matrix(rays, pattern, user)
    turns = torch.tensor(Rotation.from_euler("ZYX", TURNS_DEG, degrees=True).as_matrix())
    for state, (place, turn, axis) in enumerate(itertools.product(PLACES, turns, axes)):
        dipole = ShortDipoles((turn.to(axis) @ axis)[None])
        expected = channel_matrix(built(rays, place), dipole, user)[..., 0]
        torch.testing.assert_close(h[..., state], expected, rtol=1e-9, atol=0)


def test_a_turned_arm_carries_its_places_along():
    arm = Rotatable(Movable(Isotropic(), [[0.5, 0, 0]]), azimuths_deg=[0, 90])
    ends = torch.tensor([[0.5, 0, 0], [0, 0.5, 0]]).double()
    torch.testing.assert_close(arm.state_places().offsets, ends)
    rays = wide_rays()
    expected = channel_matrix(rays, Movable(Isotropic(), ends))
    torch.testing.assert_close(channel_matrix(rays, arm), expected, rtol=1e-9, atol=0)


def test_the_overlap_of_moved_isotropic_elements_is_the_sinc_of_their_true_distance():
    # The places reach far beyond the positions, so the integral needs their width.
    positions = torch.tensor([[0, 0, 0], [0.4, 0, 0]]).double()
    pattern = Movable(Isotropic(), [[0, -9.1, 0], [0, 9.1, 0]])
    weights = torch.eye(2).double()
    distance = (positions + pattern.state_places().offsets).diff(dim=0).norm()
    overlap = AntennaArray(pattern, positions).overlap(weights)
    assert complex(overlap[0, 1]) == pytest.approx(float(torch.sinc(2 * distance)), abs=1e-9)


@pytest.mark.parametrize("coupling", ["passive", "reactive"])
def test_coupling_and_the_radiated_power_are_those_of_the_built_array(coupling):
    rays, pattern = wide_rays(), Movable(TR38901(), grid=(1, 3), step_wavelengths=0.85)
    states = torch.tensor([2, 0, 1])
    real_rays = built(rays, pattern.state_places().offsets[states])
    settings = {"coupling": coupling, "solver": "rzf"}
    moved = solve(
        channel_matrix(rays, pattern),
        weights=torch.eye(3)[states],
        array=antenna_array(rays, pattern),
        **settings,
    )
    h = channel_matrix(real_rays, TR38901())[..., 0]
    real = solve(h, array=antenna_array(real_rays, TR38901()), **settings)
    assert float(moved.rate_digital) == pytest.approx(float(real.rate_digital), rel=1e-3)
    radiated = float(real.radiated_ratio_digital)
    assert float(moved.radiated_ratio_digital) == pytest.approx(radiated, rel=1e-3)
    assert radiated < 0.99


@pytest.mark.slow
def test_the_estimator_finds_places_that_were_never_sounded():
    rays = wide_rays(8, paths=2, users=1)
    pattern = Movable(TR38901(), grid=(3, 5), step_wavelengths=0.35)
    h, array = channel_matrix(rays, pattern), antenna_array(rays, pattern)
    # Four soundings visit at most 4 of each element's 15 places.
    pilots = {"symbols": 4, "power_dbm": 40, "sounding": "random"}
    assert solve(h, array=array, pilots=pilots).nmse_db < -30
    unmoved = antenna_array(rays, TR38901().select([0] * 15))
    assert solve(h, array=unmoved, pilots=pilots).nmse_db > -10


@pytest.mark.slow
@pytest.mark.parametrize(
    "pattern",
    [
        Movable(Isotropic(), grid=(1, 5), step_wavelengths=0.35),
        Rotatable(TR38901(), [[-50, 0, 0], [0, 0, 0], [50, 0, 0], [0, 30, 0], [0, 0, 60]]),
    ],
    ids=["movable", "rotatable"],
)
def test_the_choice_is_that_of_brute_force(pattern):
    choices, ratios = torch.tensor(list(itertools.product(range(5), repeat=3))), []
    for seed in range(2):
        h = channel_matrix(wide_rays(seed=seed), pattern)
        every = torch.stack([chosen(h, states) for states in choices])
        best = solve(every, antenna="fixed", power_dbm=20, hybrid="brief").rate_digital.max()
        ratios.append(float(solve(h, power_dbm=20).rate_digital / best))
    assert 0.99 < min(ratios) <= max(ratios) < 1.001


def test_places_that_come_too_close_are_refused():
    rays = random_rays(tx_array=(2, 3))
    just = Movable(Isotropic(), step_wavelengths=0.1, min_spacing_wavelengths=0.3)
    assert channel_matrix(rays, just).shape[-1] == 9
    close = Movable(Isotropic(), step_wavelengths=0.11, min_spacing_wavelengths=0.3)
    for pattern in close, close.slanted(10), close.select([0, 8, 2]), close.magnitude():
        with pytest.raises(InputError, match=r"can come within 0\.28 wavelengths"):
            channel_matrix(rays, pattern)
    toward_each_other = ElementPatterns([close.select(7), close.select(1)], embedded=False)
    with pytest.raises(InputError, match=r"Elements 0 and 1 can come within 0\.28"):
        AntennaArray(toward_each_other, torch.tensor([[0, 0, 0], [0, 0.5, 0]]))
    AntennaArray(toward_each_other, torch.tensor([[0, 0.5, 0], [0, 0, 0]]))
    with pytest.raises(InputError, match="polarization=cross would let the two ports"):
        channel_matrix(rays, just, polarization="cross")


def test_switches_repeat_at_every_place_and_orientation():
    class Switched(GaussianBeams):
        def switch_settings(self):
            return torch.tensor([[0], [1]])

    pattern = Movable(Rotatable(Switched(2), rolls_deg=[0, 90]), grid=(1, 2))
    assert pattern.switch_settings().flatten().tolist() == [0, 1] * 4


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Movable(Isotropic(), [0, 0.1, 0]), r"a list of \[x, y, z\]"),
        (lambda: Movable(Isotropic(), PLACES, grid=(2, 2)), "the list or the grid"),
        (lambda: Movable(Isotropic(), grid=(2.5, 2)), "whole number"),
        (lambda: Movable(Isotropic(), grid=(10**6, 10**6)), "the limit is 4,096"),
        (lambda: Movable(Parasitic(), grid=(9, 9)), "5,184 states"),
        (lambda: Movable(ElementPatterns([Isotropic()])), "one element"),
        (lambda: Rotatable(Isotropic(), TURNS_DEG, rolls_deg=[0]), "the list or the grid"),
        (lambda: Rotatable(Isotropic(), rolls_deg=[float("nan")]), "list of angles"),
        (lambda: Rotatable(Movable(Isotropic())).magnitude(), "lost the phase"),
    ],
)
def test_bad_settings_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@pytest.mark.slow
def test_the_groups_nest_on_the_command_line():
    typed = "patterns=movable patterns.grid=[1,2] patterns.element=rotatable"
    typed += " patterns.element.rolls_deg=[0,45,90] patterns.element.element=gaussian"
    settings = compose_settings("solve", [*typed.split(), "patterns.element.element.count=4"])
    assert len(build_patterns(settings, "patterns")) == 2 * 3 * 4
    settings.patterns.element.rolls_deg = "all"
    with pytest.raises(InputError, match=r"patterns\.element\.rolls_deg is 'all'"):
        build_patterns(settings, "patterns")
