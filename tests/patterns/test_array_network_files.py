"""A whole array read from NEC-2's files, against NEC-2 with the loads in place."""

import numpy as np
import pytest
import torch

from scripts.benchmarks import nec_array
from scripts.benchmarks.nec_array import FREQUENCY_HZ, NecArray
from trihybrid_torch import InputError, evaluate, solve
from trihybrid_torch.channels import antenna_array, channel_matrix, random_rays
from trihybrid_torch.patterns import read_network
from trihybrid_torch.patterns.sphere import unit_vectors

pytest.importorskip("PyNEC")
KEEP = {"efficiency": "keep", "input_power_w": 1}
BAND = [0.97, 1.0, 1.03]
RAYS = random_rays(users=2, rx_array=(1, 2), tx_array=(1, 1)).without_path_loss()


@pytest.fixture(scope="module")
def row(tmp_path_factory):
    """Three feeds 1.5 wavelengths apart, which the files' steps of 10° barely resolve."""
    nec = NecArray(1, 3, 1.5, 2)
    return nec, nec.save(tmp_path_factory.mktemp("row"))


@pytest.fixture(scope="module")
def network(row):
    nec, files = row
    return read_network(*files, **nec.settings(), **KEEP)


def states_of(solution):
    return solution.weights.argmax(-1).tolist()


@pytest.mark.parametrize("snr_db", [0, 40])
def test_the_promised_rate_is_what_nec_delivers(row, network, snr_db):
    h = channel_matrix(RAYS, network)
    solution = solve(h, array=network, snr_db=snr_db, streams=1, rf_chains=2, effort=0.2)
    truth = row[0].channel(RAYS, states_of(solution))
    delivered = evaluate(truth, solution.f_rf @ solution.f_bb, snr_db=snr_db)
    assert float(delivered.rate) == pytest.approx(float(solution.rate), rel=3e-3)
    assert snr_db == 0 or delivered.sinr.min() > 1000


def test_powers_and_reflections_are_those_of_necs_currents(row, network):
    nec, states, f = row[0], [1, 3, 2], np.array([1, 0.5j, -0.2])
    loads = np.array(nec.loads_ohm(states))
    context = nec.context(loads)
    nec_array.drive(context, dict(zip(nec.feeds, nec_array.VOLTS * f, strict=True)))
    context.xq_card(0)
    currents, is_feed = nec_array.port_currents(context, 0), np.arange(9) % 3 == 0
    returned = f - 100 * currents[is_feed] / nec_array.VOLTS
    in_loads = (abs(currents) ** 2 * loads.real / 2)[~is_feed].sum()

    h, given = channel_matrix(RAYS[:1], network), (abs(f) ** 2).sum()
    result = evaluate(h, f[:, None], torch.eye(4)[states], array=network, snr_db=0)
    reflected = (abs(returned) ** 2).sum() / given
    assert result.active_reflection.numpy() == pytest.approx(abs(returned / f), rel=1e-4)
    assert float(result.reflected_ratio) == pytest.approx(reflected, rel=1e-4)
    assert float(result.load_loss_ratio) == pytest.approx(in_loads / given, rel=1e-3)
    assert float(result.radiated_ratio) == pytest.approx(1 - reflected - in_loads / given, abs=0.01)


@pytest.mark.parametrize("field_frequencies", [[1.0], [0.97, 1.0, 1.03]])
def test_a_wide_band_is_what_nec_delivers(tmp_path, recwarn, field_frequencies):
    nec = NecArray(1, 2, 0.6, 2)
    files = nec.save(tmp_path, 15, field_frequencies, BAND)
    network = read_network(*files, **nec.settings(), **KEEP, frequency_hz=FREQUENCY_HZ)
    frequencies = [0.975, 1.0, 1.02]
    band = {"subcarriers_hz": [(x - 1) * RAYS.frequency_hz for x in frequencies]}
    h, array = channel_matrix(RAYS, network, **band), antenna_array(RAYS, network, **band)
    estimated = any("estimated from the S-parameters" in str(x.message) for x in recwarn)
    assert estimated == (len(field_frequencies) == 1)

    settings = {"snr_db": 30, "wideband": True, "streams": 1}
    solution = solve(h, array=array, effort=0.2, **settings)
    truth = torch.stack([nec.channel(RAYS, states_of(solution), x) for x in frequencies])
    delivered = evaluate(truth, f_rf=solution.f_rf, f_bb=solution.f_bb, **settings)
    assert float(delivered.rate) == pytest.approx(float(solution.rate), rel=3e-3)
    with pytest.raises(InputError, match=r"array.s6p.*covers.*narrower bandwidth_hz"):
        channel_matrix(RAYS, network, subcarriers_hz=[0, 0.04 * RAYS.frequency_hz])


@pytest.mark.filterwarnings("ignore:.*no passive antenna")
def test_fields_in_volts_are_scaled_to_a_lossless_antenna(row, network):
    nec, files = row
    scaled = read_network(*files, **nec.settings())
    h, expected = channel_matrix(RAYS, scaled), channel_matrix(RAYS, network)
    assert (h - expected).norm() < 5e-3 * expected.norm()
    with pytest.raises(InputError, match=r"radiate more than .* accept"):
        read_network(*files, **nec.settings(), efficiency="keep", input_power_w=0.5)


@pytest.mark.slow
def test_fields_may_refer_to_their_ports_positions(row, network, tmp_path):
    nec, (ports, touchstone) = row
    angles = np.deg2rad(np.meshgrid(np.arange(0, 181, 10), np.arange(0, 360, 10), indexing="ij"))
    directions = unit_vectors(*torch.from_numpy(angles)).flatten(0, 1).numpy()
    index = []
    for port, centre in enumerate(nec.centres, 1):
        text = (ports / f"port{port}.ffd").read_text().splitlines()
        field = (
            np.loadtxt(text[4:]).view(complex) * np.exp(-2j * np.pi * directions @ centre)[:, None]
        )
        header = "\n".join(text[:4])
        np.savetxt(tmp_path / f"port{port}.ffd", field.view(float), header=header, comments="")
        index.append(f"P{port}:1 port{port} {' '.join(map(str, centre))}")
    (tmp_path / "ports.txt").write_text("\n".join(["Source Name File Name X Y Z", *index]))

    local = read_network(tmp_path, touchstone, **nec.settings(), **KEEP)
    h, expected = channel_matrix(RAYS, local), channel_matrix(RAYS, network)
    assert (h - expected).norm() < 1e-3 * expected.norm()
    assert "their ports' positions" in local.description and "one origin" in network.description
    with pytest.raises(InputError, match="one origin"):
        read_network(tmp_path, touchstone, **nec.settings(), **KEEP, phase_reference="array")


@pytest.mark.slow
def test_ports_whose_phase_turns_by_cycles_between_samples_are_found(tmp_path):
    nec = NecArray(1, 2, 24, 1)
    network = read_network(*nec.save(tmp_path, 10), **nec.settings(), **KEEP, codes=[1])
    h, truth = channel_matrix(RAYS, network)[..., 0], nec.channel(RAYS, [1, 1])
    assert (h - truth).norm() < 3e-3 * truth.norm()


def test_the_array_turns_with_its_boresight(row):
    nec, files = row
    turned = read_network(*files, **nec.settings() | {"boresight": "+y"})
    expected = torch.tensor([[-1.5, 0, 0], [0, 0, 0], [1.5, 0, 0]])
    assert (turned.positions - expected).abs().max() < 0.02


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feeds": [0, 3, 6]}, "ports 1 to 9. Count them from 1"),
        ({"feeds": [1, 4]}, "3 list.*2 port"),
        ({"switches": [2, 3, 5]}, "a list for each"),
        ({"switches": [[2, 3], [5, 6], [8, 6]]}, "port 6 more than once"),
        ({"switches": [[2, 3], [5, 6], [8]]}, "leave out port 9"),
        ({"feeds": None}, "add patterns.feeds"),
        ({"reactances_ohm": None}, "reactances_ohm is missing"),
        ({"reactances_ohm": [[0, 1]] * 4}, "4 lists.*feed's 2 switches.*array's 6"),
        ({"resistances_ohm": -1}, "0 or more"),
        ({"codes": [4]}, "from 0 to 3"),
    ],
)
def test_bad_settings_are_refused(row, changes, message):
    nec, files = row
    with pytest.raises(InputError, match=message):
        read_network(*files, **nec.settings() | changes)
