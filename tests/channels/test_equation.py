from dataclasses import replace

import numpy as np
import openpyxl
import pytest
import torch

from trihybrid_torch.channels import Rays, channel_matrix, load_rays, random_rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import TR38901, GaussianBeams, Harmonics, Isotropic, Pattern

C = 299_792_458.0
SMALL = {"users": 2, "paths": 5, "tx_array": (2, 3), "rx_array": (1, 2)}


def unit(theta, phi):
    return torch.stack([theta.sin() * phi.cos(), theta.sin() * phi.sin(), theta.cos()], -1)


def per_antenna(rays):
    """The same plane waves, with a delay and angles for each pair of antennas."""
    lead = (unit(rays.theta_t, rays.phi_t) * rays.tx_elements_m).sum(-1)
    lead = lead + (unit(rays.theta_r, rays.phi_r) * rays.rx_elements_m[:, None]).sum(-1)
    angles = {name: getattr(rays, name).expand(lead.shape) for name in ("theta_t", "phi_t")}
    return replace(rays, delay_s=rays.delay_s - lead / C, **angles)


class TurnedCut(Pattern):
    """The reference channels' fixed pattern: a cut, made symmetric and turned about boresight."""

    def __init__(self, workbook):
        table = np.array([row[:3] for row in openpyxl.load_workbook(workbook).active.values])
        self.angle, self.field = (
            np.radians(table[:, 0]),
            10 ** ((table[:, 2] + table[::-1, 2]) / 40),
        )
        off = np.linspace(0, np.pi, 2001)
        power = np.interp(off, self.angle, self.field) ** 2
        self.field /= np.sqrt(np.trapezoid(power * np.sin(off), off) / 2)

    def __len__(self):
        return 1

    def evaluate(self, theta, phi):
        off = np.arccos((theta.sin() * phi.cos()).numpy())
        return torch.from_numpy(np.interp(off, self.angle, self.field))[:, None]


@pytest.mark.parametrize("name", ["fixed", "states", "harmonics"])
def test_matches_the_reference_channels(shared, name, relative_error):
    fixed = TurnedCut(shared / "munich" / "measurement.xlsx")
    pattern = {"fixed": fixed, "states": GaussianBeams(), "harmonics": Harmonics()}[name]
    rays = load_rays(shared / "channels" / "paper_rays.npz")
    h = channel_matrix(rays, pattern, fixed, normalize_paths=True).squeeze(-1).numpy()
    expected = np.load(shared / "channels" / f"paper_{name}.npz")["h"]
    # The two sides integrate the cut on different grids, which leaves one real factor.
    scale = np.linalg.norm(expected) / np.linalg.norm(h)
    assert scale == pytest.approx(1, abs=5e-5)
    assert relative_error(scale * h, expected) < 1e-10


def test_is_the_sum_over_paths_written_out(relative_error):
    rays, pattern, user = random_rays(**SMALL), Harmonics(2), TR38901()
    offsets = [-4e8, 0, 1e8]
    expected = torch.zeros(3, 2, 2, 6, 9, dtype=torch.complex128)
    for c, k, path, m, n in np.ndindex(3, 2, 5, 2, 6):
        at = k, path, 0, 0
        departure, arrival = (rays.theta_t[at], rays.phi_t[at]), (rays.theta_r[at], rays.phi_r[at])
        lead = unit(*departure) @ rays.tx_elements_m[n] + unit(*arrival) @ rays.rx_elements_m[m]
        phase = -2 * np.pi * (30e9 + offsets[c]) * (rays.delay_s[at] - lead / C)
        expected[c, k, m, n] += (
            rays.gain[at] * (1j * phase).exp() * user(*arrival) * pattern(*departure)
        )
    for form in rays, per_antenna(rays):
        h = channel_matrix(form, pattern, user, subcarriers_hz=offsets)
        assert relative_error(h, expected) < 1e-10


@pytest.mark.parametrize("form", [lambda rays: rays, per_antenna])
def test_batches_elements_and_precision(form, relative_error):
    rays, pattern = form(random_rays(cells=4, **SMALL)), Harmonics(1)
    h = channel_matrix(rays, pattern)
    assert h.shape == (4, 2, 2, 6, 4)
    assert relative_error(channel_matrix(rays[2], pattern), h[2]) < 1e-12
    assert relative_error(channel_matrix(rays[..., [1]], pattern), h[:, [1]]) < 1e-12
    assert relative_error(channel_matrix(rays.first_elements(4), pattern), h[..., :4, :]) < 1e-12
    assert relative_error(channel_matrix(rays, pattern, subcarriers_hz=[1e7, 0])[:, 1], h) < 1e-12
    single = channel_matrix(rays.to(torch.float32), pattern)
    assert single.dtype == torch.complex64
    assert relative_error(single, h) < 5e-6


def test_one_antenna_at_each_end_keeps_its_phase(relative_error):
    rays = per_antenna(random_rays(**SMALL | {"rx_array": [[0, 0.3, 0]]}))
    h = channel_matrix(rays, Isotropic())
    assert relative_error(channel_matrix(rays.first_elements(1), Isotropic()), h[:, :, :1]) < 1e-12


def test_normalising_counts_each_users_own_paths(relative_error):
    rays = random_rays(**SMALL | {"users": 3})
    rays.gain[1, 2:] = rays.gain[2] = 0
    expected = channel_matrix(rays, Isotropic()) / torch.tensor([5.0, 2, 1]).double().sqrt().view(
        3, 1, 1, 1
    )
    assert relative_error(channel_matrix(rays, Isotropic(), normalize_paths=True), expected) < 1e-12


def test_an_antenna_without_gain_is_a_zero_row():
    rays = random_rays(**SMALL)
    present = torch.tensor([[1, 1], [1, 0]]).view(2, 1, 2, 1)
    h = channel_matrix(replace(rays, gain=rays.gain * present), Isotropic())
    assert (h != 0).all(-2).flatten().tolist() == [True, True, True, False]


def test_synthetic_rays_evaluate_a_pattern_once_for_each_path():
    directions = []

    class Counting(Isotropic):
        def evaluate(self, theta, phi):
            directions.append(len(theta))
            return super().evaluate(theta, phi)

    channel_matrix(random_rays(users=3, paths=7), Counting(), subcarriers_hz=[0, 1e6])
    assert sum(directions) == 21


@pytest.mark.parametrize("form", [lambda rays: rays, per_antenna])
def test_gradients(form):
    rays = form(random_rays(**SMALL | {"frequency_hz": 1e8, "users": 1}))

    def h(gain, delay_us, theta_t, phi_r, weights):
        moved = replace(rays, gain=gain, delay_s=delay_us * 1e-6, theta_t=theta_t, phi_r=phi_r)
        return channel_matrix(moved, Harmonics(1).combine(weights), TR38901())

    inputs = (
        rays.gain * 1e3,
        rays.delay_s * 1e6,
        rays.theta_t,
        rays.phi_r,
        torch.ones(1, 4).double(),
    )
    assert torch.autograd.gradcheck(h, [x.clone().requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize("form", [lambda rays: rays, per_antenna])
def test_stays_on_the_device_of_the_rays(form):
    rays = form(random_rays(**SMALL)).to("meta", torch.float32)
    h = channel_matrix(rays, Isotropic(), normalize_paths=True, subcarriers_hz=[0.0])
    assert (h.device.type, h.dtype) == ("meta", torch.complex64)


def test_bad_arguments():
    rays = random_rays(**SMALL)
    with pytest.raises(InputError, match="user pattern has 4"):
        channel_matrix(rays, Isotropic(), Harmonics(1))
    with pytest.raises(InputError, match="offsets from the carrier"):
        channel_matrix(rays, Isotropic(), subcarriers_hz=[30e9, 30.1e9])
    with pytest.raises(InputError, match="fewer cells"):
        channel_matrix(random_rays(cells=100, tx_array=(256, 256)), Harmonics())
    with pytest.raises(InputError, match="choose 1 to 6"):
        rays.first_elements(7)
    with pytest.raises(InputError, match="float64"):
        replace(rays, delay_s=rays.delay_s.float())
    with pytest.raises(InputError, match="'phi_t'"):
        replace(rays, phi_t=rays.phi_t[:, :2])
    with pytest.raises(InputError, match="users, paths"):
        Rays(*[torch.zeros(3, 2).double()] * 6, 1e9)
