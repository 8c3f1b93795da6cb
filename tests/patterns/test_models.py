import math

import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.special
import torch

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import (
    TR38901,
    GaussianBeams,
    Harmonics,
    Isotropic,
    Parasitic,
    SampledPattern,
    negative_energy_ratio,
    sphere_quadrature,
    summarize,
)
from trihybrid_torch.patterns.parasitic import mutual_impedance_ohm
from trihybrid_torch.patterns.sphere import mean_square

LOSSLESS = [
    Isotropic(),
    TR38901(),
    GaussianBeams(),
    GaussianBeams(5, half_power_width_deg=10),
    GaussianBeams(3, half_magnitude_width_deg=300),
    Parasitic(),
]
SAMPLED = SampledPattern([0, 1, 3], [0, 2, 4], torch.arange(18.0).reshape(3, 3, 2))


def directions(count=200):
    theta, phi = torch.rand(2, count, generator=torch.Generator().manual_seed(0)).double()
    return theta * math.pi, (2 * phi - 1) * math.pi


@pytest.mark.parametrize("pattern", LOSSLESS)
def test_power_integrates_to_four_pi(pattern):
    theta = (torch.arange(180).double() + 0.5).deg2rad()[:, None]
    power = pattern(theta, torch.arange(360).double().deg2rad()).square()
    integral = (power * theta.sin()[..., None]).sum((0, 1)) * math.radians(1) ** 2
    np.testing.assert_allclose(integral, 4 * math.pi, rtol=3e-3)


@pytest.mark.parametrize("pattern", [*LOSSLESS, Harmonics(), SAMPLED, Parasitic().select([3, 9])])
def test_shapes_dtypes_and_blocks(pattern):
    theta, phi = directions(40_000)
    gains = pattern(theta.reshape(2, -1), phi.reshape(2, -1))
    assert gains.shape == (2, 20_000, len(pattern))
    torch.testing.assert_close(gains[1, -50:], pattern(theta[-50:], phi[-50:] + 2 * math.pi))
    single = pattern(theta[:50].float(), phi[:50].float())
    assert single.dtype == torch.float32
    torch.testing.assert_close(single.double(), gains[0, :50], atol=2e-3, rtol=0)
    assert pattern(theta[:0], phi[:0]).shape == (0, len(pattern))
    assert pattern(torch.tensor([0, math.pi]), torch.tensor(0)).isfinite().all()


@pytest.mark.parametrize(
    "pattern", [TR38901(), GaussianBeams(4), Parasitic(), Harmonics(3), SAMPLED]
)
def test_gradients_in_the_angles(pattern):
    angles = [angle.requires_grad_() for angle in directions(3)]
    assert torch.autograd.gradcheck(pattern, angles, fast_mode=True)


def test_combine_and_select():
    beams, angles = GaussianBeams(4), directions()
    gains = beams(*angles)
    mixed = beams.combine(torch.tensor([[1, 0, -2, 0]]))(*angles)
    torch.testing.assert_close(mixed[:, 0], gains[:, 0] - 2 * gains[:, 2])
    assert torch.equal(beams.select(2)(*angles), gains[:, [2]])
    assert torch.equal(beams.select([3, 0])(*angles), gains[:, [3, 0]])


def test_tr38901_follows_its_table(gain_db):
    levels = gain_db(TR38901(), [90, 90, 122.5, 122.5, 90], [0, 32.5, 0, 327.5, 180])
    np.testing.assert_allclose(levels - levels[0], [0, -3, -3, -6, -30], atol=1e-9)


def test_default_beams_are_the_papers():
    beams = GaussianBeams()
    np.testing.assert_allclose(beams(*beams.centres.T).diagonal(), 3.2687, atol=5e-5)
    np.testing.assert_allclose(beams.centres[10].rad2deg(), [90 + 90 / 7, -90 + 2 * 180 / 7])


@pytest.mark.parametrize(
    ("name", "pattern"), [("states", GaussianBeams()), ("harmonics", Harmonics())]
)
def test_reference_channels_mix_these_patterns(shared, name, pattern):
    rays = np.load(shared / "channels/paper_rays.npz")
    h = np.load(shared / f"channels/paper_{name}.npz")["h"][0, 0, 5]
    angles = (torch.tensor(rays[key][0, : rays["paths"][0], 0, 5]) for key in ("theta_t", "phi_t"))
    gains = pattern(*angles).numpy().T
    path_gains = np.linalg.lstsq(gains, h)[0]  # 11 unknowns, for 49 or 64 equations.
    np.testing.assert_allclose(gains @ path_gains, h, atol=1e-12 * abs(h).max(), rtol=0)


@pytest.mark.parametrize(
    ("count", "rows"), [(1, [1]), (3, [3]), (5, [3, 2]), (20, [5] * 4), (35, [7] * 5)]
)
def test_any_count_fills_even_rows(count, rows):
    assert GaussianBeams(count).centres[:, 0].unique(return_counts=True)[1].tolist() == rows


@pytest.mark.parametrize(("width", "drop"), [("power", 0.5), ("magnitude", 0.25)])
def test_widths_mean_what_their_names_say(gain_db, width, drop):
    beam = GaussianBeams(1, theta_range_deg=(90, 90), **{f"half_{width}_width_deg": 50})
    assert np.diff(gain_db(beam, 90, [0, 25])) == pytest.approx(10 * math.log10(drop))


def test_mutual_impedances_of_side_by_side_dipoles_match_the_closed_form():
    distance = np.array([0.1, 0.3, 0.5, 1.0])
    reach = np.hypot(distance, 0.5)
    sine, cosine = scipy.special.sici(2 * np.pi * np.array([distance, reach + 0.5, reach - 0.5]))
    expected = 30 * np.array([2, -1, -1]) @ (cosine - 1j * sine)
    found = mutual_impedance_ohm(torch.tensor(distance), torch.zeros(4))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert found[2].item() == pytest.approx(-12.5 - 29.9j, abs=0.05)


def test_parasitic_states_conserve_energy_face_forward_and_differ():
    # The circuit sets the level, so this ties the impedances, in echelon too, to the far field.
    np.testing.assert_allclose(mean_square(Parasitic(), 32), np.ones(64), atol=1e-5)
    theta, phi, area = sphere_quadrature(32)
    gains = Parasitic()(theta, phi)
    assert (area * (phi.cos() > 0) @ gains.square() > 0.55 * 4 * math.pi).all()
    assert ((gains.T * area) @ gains / (4 * math.pi)).fill_diagonal_(0).max() < 0.99


@pytest.mark.parametrize("degree", [0, 6, 20])
def test_harmonics_are_orthonormal(degree):
    theta, phi, area = sphere_quadrature(degree + 1)
    values = Harmonics(degree)(theta, phi)
    np.testing.assert_allclose((values.T * area) @ values, np.eye((degree + 1) ** 2), atol=1e-12)


@pytest.mark.parametrize("u", [1, 5, 128])
def test_harmonics_are_scipys_without_its_sign(u):
    theta, phi = directions(20)
    q = np.arange(-u, u + 1)
    theirs = (-1.0) ** q * scipy.special.sph_harm_y(u, abs(q), theta[:, None], phi[:, None])
    expected = np.where(q < 0, theirs.imag, theirs.real) * np.where(q == 0, 1, math.sqrt(2))
    np.testing.assert_allclose(Harmonics(u)(theta, phi)[:, u * u :], expected, atol=1e-10)
    single = Harmonics(u)(theta.float(), phi.float())
    np.testing.assert_allclose(single[:, u * u :], expected, atol=2e-3)


def test_decompose_and_truncate():
    coefficients = torch.randn(2, 25, generator=torch.Generator().manual_seed(0)).double()
    pattern, angles = Harmonics(4).combine(coefficients), directions()
    torch.testing.assert_close(Harmonics(4).decompose(pattern), coefficients)
    expected = Harmonics(2)(*angles) @ coefficients[:, :9].T
    torch.testing.assert_close(Harmonics(2).truncate(pattern)(*angles), expected)


def test_negative_energy_ratio():
    # G = 1 + 2 cos θ is negative below cos θ = −1/2, where it has (1/6) / (14/3) of its energy.
    weights = torch.tensor([[1, 0, 2 / math.sqrt(3), 0], [0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]])
    ratios = negative_energy_ratio(Harmonics(1).combine(weights))
    np.testing.assert_allclose(ratios, [1 / 28, 0.5, 0, 0], atol=1e-5)


def test_sampled_pattern_interpolates_like_scipy_and_joins_the_seam():
    rng = np.random.default_rng(0)
    thetas, phis = np.sort(rng.uniform(0.2, 3, 7)), np.sort(rng.uniform(-2, 4, 9))
    gains = rng.normal(size=(7, 9, 3))
    closed = (thetas, np.append(phis, phis[0] + 2 * np.pi)), gains[:, [*range(9), 0]]
    theta, phi = directions()
    points = theta.clip(thetas[0], thetas[-1]), (phi - phis[0]) % (2 * np.pi) + phis[0]
    expected = scipy.interpolate.interpn(*closed, np.column_stack(points))
    np.testing.assert_allclose(
        SampledPattern(thetas, phis, gains)(theta, phi), expected, atol=1e-12
    )


def test_summary_of_a_steered_beam():
    ranges = {"theta_range_deg": (120.3, 120.3), "phi_range_deg": (-40.6, 179.8)}
    beams = GaussianBeams(2, half_power_width_deg=20, **ranges).combine(0.5 * torch.eye(2))
    power = scipy.integrate.quad(lambda a: 0.5 ** (np.rad2deg(a) / 10) ** 2 * np.sin(a), 0, 1)[0]
    for summary, phi_deg in zip(summarize(beams), (-40.6, 179.8), strict=True):
        assert (summary.theta_deg, summary.phi_deg) == pytest.approx((120.3, phi_deg), abs=0.08)
        assert summary.horizontal_width_deg == pytest.approx(20, abs=0.02)
        assert summary.vertical_width_deg == pytest.approx(20, abs=0.02)
        assert summary.peak_dbi == pytest.approx(10 * math.log10(0.25 * 2 / power), abs=0.001)
        assert summary.efficiency == pytest.approx(0.25)


def test_summary_of_a_short_dipole():
    theta = torch.linspace(0, math.pi, 181, dtype=torch.float64)
    (summary,) = summarize(SampledPattern(theta, [0.0], 1.5**0.5 * theta.sin()[:, None]))
    assert (summary.peak_dbi, summary.theta_deg, summary.phi_deg) == pytest.approx(
        (1.761, 90, 0), abs=0.001
    )
    assert summary.horizontal_width_deg is None
    assert summary.vertical_width_deg == pytest.approx(90, abs=0.01)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: GaussianBeams(0), "patterns.count"),
        (lambda: GaussianBeams(2.5), "patterns.count"),
        (lambda: GaussianBeams(half_power_width_deg=math.nan), "patterns.half_power_width_deg"),
        (lambda: GaussianBeams(half_power_width_deg=9, half_magnitude_width_deg=9), "both"),
        (lambda: GaussianBeams(theta_range_deg=90), "patterns.theta_range_deg"),
        (lambda: Harmonics(-1), "degree"),
        (lambda: Parasitic().select(64), "0 to 63"),
        (lambda: Parasitic().combine(torch.ones(2, 3)), "64 columns"),
        (lambda: SampledPattern([0, 90], [0], torch.ones(2, 1)), "radians"),
        (lambda: SampledPattern([0, 1], [0, 2 * math.pi], torch.ones(2, 2)), "seam"),
        (lambda: SampledPattern([0, 1], [0], torch.ones(3, 1)), "shape"),
        (lambda: SampledPattern([0, 1], [0], torch.full((2, 1), math.nan)), "finite"),
    ],
)
def test_bad_arguments(make, named):
    with pytest.raises(InputError, match=named):
        make()
