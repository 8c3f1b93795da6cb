"""A whole array's network against circuits that are solved by their impedances."""

import math

import pytest
import torch

from tests.patterns.networks import PointSources
from trihybrid_torch import InputError, evaluate
from trihybrid_torch.channels import channel_matrix, random_rays
from trihybrid_torch.patterns import ArrayNetwork, FieldPattern, dipole_array, dipoles
from trihybrid_torch.patterns.multiport import Multiport

RAYS = random_rays(users=2, rx_array=(1, 1), tx_array=(1, 1)).without_path_loss()


class Loaded(FieldPattern):
    def __init__(self, sources, loads_ohm, feeds):
        self.sources, self.currents = sources, sources.currents(torch.tensor(loads_ohm))[:, feeds]

    def __len__(self):
        return self.currents.shape[1]

    def evaluate_field(self, theta, phi):
        return self.sources.radiated(self.currents, theta, phi)[..., None]


def test_feeds_in_any_order_with_unequal_switches_give_the_circuits_channel():
    sources = PointSources(6)
    loads = [["open", 5 - 30j], [20j, "short", 10], [3 + 80j, -50j]]
    network = ArrayNetwork(sources, sources.s, [5, 1, 3], [[6, 2], [], [4]], loads)
    assert len(network) == 6
    assert network.switch_settings()[:, 3].tolist() == [[1, 1], [-1, -1], [1, -1]]

    circuit = Loaded(sources, [50, 10, 50, 3 + 80j, 50, 5 - 30j], [4, 0, 2])
    truth = channel_matrix(RAYS, circuit)[:, :, 0]
    f, weights = torch.randn(3, 2, dtype=torch.complex128), torch.eye(6)[[5, 1, 2]]
    settings = {"snr_db": 20, "power_dbm": [0, 3, -4]}
    result = evaluate(channel_matrix(RAYS, network), f, weights, array=network, **settings)
    assert torch.allclose(result.sinr, evaluate(truth, f, **settings).sinr, rtol=1e-5)
    embedded = network.embedded_patterns(weights)
    placed = RAYS.with_elements("tx", embedded.positions_at(299_792_458 / RAYS.frequency_hz))
    assert torch.allclose(channel_matrix(placed, embedded)[..., 0], truth, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_all_power_is_radiated_reflected_or_lost_in_the_loads(seed):
    sources, generator = PointSources(6, seed), torch.Generator().manual_seed(seed)
    network = ArrayNetwork(sources, sources.s, [1, 4], [[2, 3], [5, 6]], [8 - 40j, 30j])
    f = torch.randn(16, 2, 2, dtype=torch.complex128, generator=generator)
    weights = torch.eye(4)[torch.randint(4, (16, 2), generator=generator)]
    result = evaluate(channel_matrix(RAYS, network), f, weights, array=network, snr_db=0)
    total = result.radiated_ratio + result.reflected_ratio + result.load_loss_ratio
    assert (total - 1).abs().max() < 1e-9
    assert result.radiated_ratio.max() < 1 and result.load_loss_ratio.max() > 0.01


def test_one_state_is_a_fixed_array():
    network, f = dipole_array(1, 3, parasites=2), torch.ones(3, 2, dtype=torch.complex128).tril()
    switched = evaluate(
        channel_matrix(RAYS, network), f, torch.eye(4)[[2, 2, 2]], array=network, snr_db=10
    )
    one = network.select(2)
    fixed = evaluate(channel_matrix(RAYS, one)[..., 0], f, array=one, snr_db=10)
    for name in "sinr", "radiated_ratio", "load_loss_ratio", "active_reflection":
        assert torch.allclose(getattr(fixed, name), getattr(switched, name))


def test_a_network_without_a_band_refuses_subcarriers():
    sources = PointSources(2)
    with pytest.raises(InputError, match="known at one frequency"):
        channel_matrix(RAYS, ArrayNetwork(sources, sources.s, [1, 2]), subcarriers_hz=[0, 1e6])


def test_half_wave_dipoles_have_the_textbooks_impedances():
    distance = torch.tensor([1e-5, 0.5, 1.0]).double().numpy()
    found = dipoles._impedance_ohm(distance, 0 * distance, half_length=0.25)
    assert found == pytest.approx([73.1 + 42.5j, -12.5 - 29.9j, 4.0 + 17.7j], abs=0.1)


@pytest.mark.parametrize("frequency", [0.92, 1.0])
def test_the_shipped_array_radiates_what_it_accepts(frequency):
    (ports,) = dipole_array(2, 2, 0.5).in_band([frequency]).subcarriers
    integrated = Multiport(ports.fields, ports.s, ports.reference_ohm, ports.centres).overlap
    assert (integrated - ports.accepted).abs().max() < 1e-4


def test_the_shipped_arrays_reflectors_face_it_forward():
    network, horizon = dipole_array(1, 1), torch.tensor(math.pi / 2)
    (element,) = network.select(3).embedded_patterns().patterns
    front, back = element(horizon, torch.tensor([0, math.pi]))[:, 0]
    assert front > 1.8 and back < front / 2
