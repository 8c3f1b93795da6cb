from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.precoding.reference import approx, normal, user_rates
from trihybrid_torch import InputError, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, munich_rays, random_rays
from trihybrid_torch.patterns import (
    TR38901,
    AntennaArray,
    ElementPatterns,
    GaussianBeams,
    Harmonics,
    Isotropic,
    Parasitic,
)
from trihybrid_torch.patterns.parasitic import mutual_impedance_ohm
from trihybrid_torch.precoding.digital import coupled
from trihybrid_torch.precoding.digital.multistart import solve_fast

PATTERNS = {"fixed": TR38901(), "states": GaussianBeams(), "harmonics": Harmonics(6)}


def scene(rays, pattern, **options):
    h = channel_matrix(rays, pattern, **options)
    return h.squeeze(-1), antenna_array(rays, pattern, **options)


def midpoint_overlap(pattern, weights, positions):
    """R by another rule than the package's."""
    theta, phi = np.meshgrid((np.arange(200) + 0.5) * np.pi / 200, np.arange(120) * np.pi / 60)
    theta, phi = theta.ravel(), phi.ravel()
    toward = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], 1)
    field = pattern.field(torch.tensor(theta), torch.tensor(phi)).numpy()
    field = (field.transpose(0, 2, 1) @ weights.T) * np.exp(2j * np.pi * toward @ positions.T)[
        :, None
    ]
    return np.einsum("q,qpn,qpm->nm", np.sin(theta) / np.sin(theta).sum(), field.conj(), field)


def test_isotropic_elements_overlap_as_a_sinc():
    positions = torch.tensor(normal(0, 6, 3).real)
    overlap = AntennaArray(Isotropic(), positions).overlap(torch.ones(6, 1).double())
    np.testing.assert_allclose(overlap, np.sinc(2 * torch.cdist(positions, positions)), atol=1e-9)


def test_dipoles_overlap_by_their_mutual_resistance():
    class Dipole(Isotropic):
        def evaluate(self, theta, phi):
            return (1.6409**0.5 * (torch.pi / 2 * theta.cos()).cos() / theta.sin())[:, None]

    array = AntennaArray(Dipole(), torch.tensor([[0, 0, 0], [0.3, 0, 0.2]]))
    resistance = mutual_impedance_ohm(*torch.tensor([0.3, 0.2]).double()).real
    assert array.overlap(torch.ones(2, 1).double())[0, 1].real == approx(resistance / 73.13, 1e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(0, 1), st.floats(0.1, 2), st.integers(1, 9))
def test_it_never_radiates_more_than_it_is_given(seed, spread, level, antennas):
    pattern = Harmonics(2).combine(torch.tensor(normal(seed, 3, 9)) * level).slanted(seed % 90)
    array = AntennaArray(pattern, torch.tensor(normal(seed, antennas, 3).real * spread))
    weights = np.eye(3)[np.arange(antennas) % 3]
    # The eigenvectors of R hold the precoder that radiates most.
    f = torch.linalg.eigh(array.overlap(torch.tensor(weights))).eigenvectors.T[..., None]
    h = 1e-5 * normal(0, 1, 1, antennas, 3)
    ratios = evaluate(h, f, weights, coupling="passive", array=array).radiated_ratio
    assert ratios.max() <= 1 + 1e-9


@pytest.mark.slow
@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(0.3, 1))
def test_it_is_the_papers_model_where_the_fields_do_not_overlap(seed, level):
    line = torch.arange(6)[:, None] * torch.tensor([0, 0.3, 0.4]).double()
    array = AntennaArray(Isotropic().combine(torch.tensor([[level]]).double()), line)
    h = 3e-5 * normal(seed, 2, 2, 6)
    plain, passive = (solve(h, coupling=x, array=array, effort=0.1) for x in ("none", "passive"))
    assert passive.rate_digital == approx(plain.rate_digital, rel=1e-5)
    assert (passive.radiated_ratio, plain.radiated_ratio) == (approx(level**2),) * 2


@pytest.mark.parametrize(
    ("antenna", "pattern", "solver"),
    [
        ("fixed", TR38901(), "fast"),
        ("states", Parasitic().select(range(5)).slanted(30), "fast"),
        ("harmonics", Harmonics(2), "fast"),
        ("harmonics", Harmonics(2), "paper"),
        ("states", GaussianBeams(9), "zf"),
    ],
)
def test_the_results_follow_from_the_equations(antenna, pattern, solver):
    h, array = scene(random_rays(users=2, tx_array=(3, 3), rx_array=(1, 2)), pattern)
    power_dbm, effort = np.linspace(-3, 3, 9), 0.1 if solver == "fast" else 1
    shared = {"antenna": antenna, "coupling": "passive", "array": array, "power_dbm": power_dbm}
    x = solve(h, solver=solver, effort=effort, **shared)
    weights = np.ones((9, 1)) if x.weights is None else x.weights.numpy()
    overlap = midpoint_overlap(pattern, weights, array.positions.numpy())
    f = (x.f_rf @ x.f_bb).numpy()
    currents = 2 * np.linalg.solve(np.eye(9) + overlap, f)
    channel = np.einsum("kmns,ns->kmn", h.reshape(2, 2, 9, -1), weights)
    np.testing.assert_allclose(x.user_rates, user_rates(channel, currents, [2, 2], 1e-9), rtol=1e-3)
    radiated = np.trace(currents.conj().T @ overlap @ currents).real / np.linalg.norm(f) ** 2
    assert x.radiated_ratio == approx(radiated, rel=1e-3)
    scored = evaluate(h, weights=x.weights, f_rf=x.f_rf, f_bb=x.f_bb, **shared)
    assert scored.feasible and scored.rate == approx(x.rate)


@pytest.mark.parametrize(
    ("antenna", "ratio", "least"),
    [("fixed", 2.09, 17.06), ("states", 2.26, 17.3), ("harmonics", 2.94, 18.2)],
)
def test_the_shipped_cell(antenna, ratio, least):
    h, array = scene(munich_rays(), PATTERNS[antenna])
    plain, passive = (
        solve(h, antenna=antenna, coupling=x, array=array) for x in ("none", "passive")
    )
    assert plain.radiated_ratio_digital == approx(ratio, rel=0.01)
    assert passive.rate_digital >= least and passive.rate >= 0.995 * least
    assert passive.radiated_ratio <= 1


@pytest.mark.parametrize(("seed", "power_limit"), [(0, "antenna"), (1, "antenna"), (2, "total")])
def test_the_states_of_a_small_array_are_the_best_of_all(seed, power_limit):
    rays = random_rays(
        users=2, tx_array=(2, 2), rx_array=(1, 1), spacing_wavelengths=0.3, seed=seed
    )
    h, array = scene(rays, GaussianBeams(3, theta_range_deg=(100, 100), phi_range_deg=(-50, 50)))
    every = torch.eye(3).double()[torch.cartesian_prod(*[torch.arange(3)] * 4)]
    channels = torch.einsum("kmns,bns->bkmn", h, every.to(h))
    channels = channels @ (2 * torch.linalg.inv(torch.eye(4) + array.overlap(every)))[:, None]
    shared = {"power_dbm": 15, "power_limit": power_limit, "rf_chains": 4}
    best = solve(channels, antenna="fixed", effort=0.25, **shared).rate_digital.max()
    assert solve(h, coupling="passive", array=array, **shared).rate_digital >= 0.999 * best


@pytest.mark.slow
def test_the_slope_is_that_of_the_optimal_rate():
    from docs.examples.own_antenna import FreeField
    from trihybrid_torch.precoding import Precoder, Problem
    from trihybrid_torch.precoding.coupling import Passive
    from trihybrid_torch.precoding.receivers import receive

    rays = random_rays(users=2, tx_array=(2, 2), rx_array=(1, 2))
    h, array = scene(rays, Harmonics(1), polarization="cross")
    coupling = Passive(array, torch.linspace(1, 2, 8).double())
    problem = Problem(1e5 * h[None], FreeField(), (1, 1), (0.4, 0.6), coupling=coupling)
    weights = 0.9 * FreeField().nearest(torch.tensor(normal(0, 1, 8, 4)))
    weights[0, :3] *= 1.5
    design = coupled.PatternAscent(coupled.CoupledArray(problem), weights)
    design.begin(solve_fast(design.loaded.fixed, 0, effort=0.01).precoder.f, iterations=300)
    moving = weights.clone().requires_grad_()
    (exact,) = torch.autograd.grad(receive(problem, Precoder(design.best.f, moving)).rate, moving)
    slope = design.uplink().slope()
    torch.testing.assert_close(slope / slope.norm(), exact / exact.norm(), rtol=0, atol=2e-3)


def test_a_band_a_batch_and_a_warm_start():
    rays, pattern = random_rays(users=2, cells=2, tx_array=(3, 3)), GaussianBeams(81)
    h = channel_matrix(rays, pattern, subcarriers_hz=[-1e7, 1e7])
    shared = {"wideband": True, "array": antenna_array(rays, pattern), "effort": 0.1}
    plain = solve(h, **shared)
    warm = solve(h, coupling="passive", start=plain, **shared)
    kept = solve(h, coupling="passive", start=plain, max_iterations=0, **shared)
    assert torch.equal(kept.weights, plain.weights)
    assert (warm.rate_digital > 1.01 * kept.rate_digital).all()


def test_what_does_not_combine_is_refused_by_name():
    rays = random_rays(tx_array=(3, 3))
    h, array = scene(rays, TR38901())
    embedded = antenna_array(rays, ElementPatterns([TR38901()] * 9))
    for change, message in [
        ({"array": None}, "coupling=passive needs the elements' patterns and positions"),
        ({"array": embedded}, "contain their coupling"),
        ({"array": replace(array, pattern=GaussianBeams())}, "9 elements of 64"),
        ({"array": replace(array, positions=1e4 * array.positions)}, "too many wavelengths"),
        ({"solver": "unfolded"}, "coupling is beyond solver=unfolded"),
        ({"coupling": "active"}, "none, passive"),
    ]:
        with pytest.raises(InputError, match=message):
            solve(h, **{"coupling": "passive", "array": array} | change)
