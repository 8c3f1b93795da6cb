import math
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from trihybrid_torch.channels import channel_matrix, moved_rays, settings, tr38901_rays
from trihybrid_torch.channels.sionna_phy import has_sionna_phy
from trihybrid_torch.channels.tr38901 import draw_rays
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import TR38901

CARRIER_HZ, OFFSETS_HZ = 3.5e9, [-20e6, 0.0, 7e6]


@pytest.fixture(scope="module")
def phy():
    if not has_sionna_phy():
        pytest.skip("needs the extra tr38901")
    with torch.random.fork_rng(devices=[]):
        return pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("los", [True, False])
@pytest.mark.parametrize(
    ("name", "height_m", "ports"),
    [
        ("UMa", 25, [("dual", "cross"), ("dual", "VH")]),
        ("UMi", 10, [("single", "V"), ("single", "V")]),
        ("RMa", 35, [("dual", "VH"), ("single", "V")]),
        ("InH", 3, [("dual", "cross"), ("dual", "cross")]),
    ],
)
def test_the_channel_is_sionnas_own(phy, relative_error, name, height_m, ports, los):
    models, random = phy.channel.tr38901, phy.config.torch_rng("cpu").manual_seed(1)
    common = {"carrier_frequency": CARRIER_HZ, "precision": "double", "device": "cpu"}
    model = getattr(models, name)(
        bs_array=models.PanelArray(2, 3, *ports[0], "38.901", **common),
        ut_array=models.PanelArray(1, 2, *ports[1], "omni", **common),
        direction="downlink",
        **({"o2i_model": "low"} if name.startswith("U") else {}),
        **common,
    )
    place, turn, velocity = torch.rand(3, 2, 3, 3, dtype=torch.float64, generator=random)
    model.set_topology(
        (place * torch.tensor([60, 80, 0])) + torch.tensor([30, -40, 1.5]),
        torch.tensor([0, 0, height_m]).double().repeat(2, 1, 1),
        6 * turn,
        torch.tensor([[[0.3, 0.2, -0.4]], [[-0.5, 0.1, 0.8]]]).double(),
        10 * velocity,
        torch.tensor([[False, False, True]] * 2) | (name == "InH"),
        los,
    )
    random.manual_seed(2)
    offsets = torch.tensor(OFFSETS_HZ).double()
    theirs = phy.channel.cir_to_ofdm_channel(offsets, *model(2, 100.0))[:, :, :, 0]
    random.manual_seed(2)
    rays = draw_rays(model, *settings.arrays_m((2, 3), (1, 2), 0.5, CARRIER_HZ))

    # Sionna's element has a peak of 8 dBi, where ours is normalised to 4π.
    peak = TR38901()(torch.tensor(torch.pi / 2).double(), torch.zeros(()).double())
    tx, rx = ("single" if kind == "V" else kind for _, kind in ports)

    def ours(rays, **options):
        h = channel_matrix(rays, TR38901(), polarization=tx, user_polarization=rx, **options)
        return h[..., 0] * 10 ** (8 / 20) / peak

    moving = ours(moved_rays(rays, 10 * velocity, [0, 0.01], (6 * turn).rad2deg())).movedim(0, -1)
    # Sionna has no beam squint, so off the carrier only the delays count.
    late = [torch.exp(-2j * math.pi * offset * rays.delay_s) for offset in OFFSETS_HZ]
    wide = torch.stack([ours(replace(rays, gain=rays.gain * x)) for x in late], -1)
    for user in range(3):  # Each by itself, as their levels differ by tens of dB.
        assert relative_error(moving[:, user], theirs[:, user, ..., 1]) < 1e-9
        assert relative_error(wide[:, user], theirs[:, user, ..., 0, :]) < 1e-9


@pytest.mark.parametrize(
    ("scenario", "los", "height_m", "law", "shadowing_db"),
    [  # Table 7.4.1-1: a constant, and the slopes in distance and in frequency.
        ("uma", True, 23.5, (28, 22, 20), 4),
        ("uma", False, 23.5, (13.54, 39.08, 20), 6),
        ("umi", False, 8.5, (22.4, 35.3, 21.3), 7.82),
        ("indoor", True, 2, (32.4, 17.3, 20), 3),
    ],
)
def test_the_gain_follows_the_standards_path_loss(phy, scenario, los, height_m, law, shadowing_db):
    upright = {"bs_orientation_deg": (0, 0, 0), "distance_m": (60, 100)}
    rays = tr38901_rays(scenario, cells=300, users=1, los=los, **upright)
    distance_m = (rays.user_positions_m[..., :2].square().sum(-1) + height_m**2).sqrt()
    loss_db = law[0] + law[1] * distance_m.log10() + law[2] * math.log10(30)
    excess_db = 10 * rays.gain.abs().square().sum((2, 3, 4)).log10() + loss_db
    assert abs(excess_db.mean()) < 3 * shadowing_db / math.sqrt(300)
    assert float(excess_db.std()) == pytest.approx(shadowing_db, rel=0.15)


def test_walls_take_power_and_the_direct_path(phy):
    def draw(**walls):
        return tr38901_rays("umi", users=30, los=True, **walls).gain.abs().square()[..., 0, 0]

    outside, low = draw(), draw(indoor_probability=1)
    levels = [
        x.sum(1).log10().mean() for x in (outside, low, draw(indoor_probability=1, high_loss=True))
    ]
    assert outside[:, 0].all() and not low[:, 0].any()
    assert (np.diff(levels) < -1).all()


def test_a_seed_gives_one_cell_and_leaves_other_random_numbers_alone(phy):
    states = torch.get_rng_state(), phy.config.torch_rng("cpu").get_state()
    first, other = (tr38901_rays("rma", frequency_hz=CARRIER_HZ, seed=seed) for seed in (1, 2))
    assert torch.equal(torch.get_rng_state(), states[0])
    assert torch.equal(phy.config.torch_rng("cpu").get_state(), states[1])
    torch.rand(1), torch.rand(1, generator=phy.config.torch_rng("cpu"))
    assert torch.equal(first.jones, tr38901_rays("rma", frequency_hz=CARRIER_HZ, seed=1).jones)
    assert first.shape == (3,) and not torch.equal(first.gain, other.gain)


def test_rma_warns_beyond_the_band_of_its_clusters(phy):
    with pytest.warns(UserWarning, match="7 GHz"):
        tr38901_rays("rma")


def test_without_the_extra_the_cure_is_named(monkeypatch, tmp_path):
    (tmp_path / "sionna").mkdir()
    (tmp_path / "sionna/__init__.py").write_text("raise ImportError('no LLVM')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sionna", raising=False)
    with pytest.raises(InputError, match="pip install 'sionna-no-rt"):
        tr38901_rays()


@pytest.mark.parametrize(
    "setting",
    [
        {"scenario": "city"},
        {"frequency_hz": 140e9},
        {"distance_m": (1, 50)},
        {"cells": 10**5},
        {"los": "yes"},
        {"high_loss": True},
        {"indoor_probability": 0.5, "scenario": "indoor"},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        tr38901_rays(**setting)
