"""A whole array's network: simpler models against it, its search, and its time. It needs PyNEC."""

import itertools
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.common import print_table
from benchmarks.nec_array import GAIN_PER_VOLT, NecArray
from benchmarks.release import checkouts
from benchmarks.worker import Worker
from trihybrid_torch import evaluate, solve
from trihybrid_torch.channels import Rays, antenna_array, channel_matrix
from trihybrid_torch.channels.whole_array import at_feeds
from trihybrid_torch.patterns import (
    ArrayNetwork,
    Pattern,
    SampledField,
    dipole_array,
    read_network,
)
from trihybrid_torch.studies import traced_rays

RELEASE = "7abb6e1"
CELLS, STEP_DEG = 8, 5
# Both reflectors are on in this state, which is the best single one for users in front.
FORWARD = 3
# Without path loss, these put the streams' median SINR near 15 and 35 dB.
SNRS_DB = (7, 27)


def _from_nec(nec: NecArray) -> ArrayNetwork:
    settings = nec.settings() if nec.parasites else {"feeds": nec.feeds, "boresight": "+x"}
    with tempfile.TemporaryDirectory() as folder:
        files = nec.save(Path(folder), STEP_DEG)
        return read_network(*files, **settings, efficiency="keep", input_power_w=1)


def _sampled(patterns: list[Pattern]) -> SampledField:
    """One table, whose states are these patterns."""
    theta, phi = torch.arange(0, 181, 2.0).deg2rad(), torch.arange(0, 360, 2.0).deg2rad()
    fields = [pattern.field(theta.double()[:, None], phi.double()) for pattern in patterns]
    return SampledField(theta.clamp_max(torch.pi), phi, torch.cat(fields, 2))


def _lone_element(alone: ArrayNetwork) -> SampledField:
    return _sampled([alone.select(s).embedded_patterns().patterns[0] for s in range(len(alone))])


def _embedded_channel(rays: Rays, network: ArrayNetwork) -> Tensor:
    """h of each feed's states while all its neighbours are in one state."""
    h = channel_matrix(rays, network).flatten(-2)
    count, feeds = len(network), network.feeds
    states = torch.full((feeds, count, feeds), min(FORWARD, count - 1))
    states[range(feeds), :, range(feeds)] = torch.arange(count)
    waves = network.waves(torch.eye(count)[states])[:, :, 0].diagonal(0, 0, -1)
    return torch.einsum("bkmp,spn->bkmns", h, waves) if count > 1 else h[..., None]


def _models(rays: Rays, network: ArrayNetwork, lone: Pattern) -> Iterator[dict[str, Any]]:
    placed = at_feeds(rays, network)
    h, array = channel_matrix(placed, lone), antenna_array(placed, lone)
    yield {"h": h}
    yield {"h": h, "array": array, "coupling": "passive"}
    yield {"h": h, "array": array, "coupling": "reactive"}
    yield {"h": _embedded_channel(rays, network)}


def _model_rows(parasites: int, spacing: float, lone: Pattern) -> Iterator[list[str]]:
    rays = traced_rays(cells=CELLS, rx_array=(1, 1), seed=1000).without_path_loss()
    nec = NecArray(1, 8, spacing, parasites)
    network = _from_nec(nec)
    exact = {"h": channel_matrix(rays, network), "array": network}
    for snr_db in SNRS_DB:
        best = solve(**exact, snr_db=snr_db)
        assert best.weights is not None
        states, f = best.weights.argmax(-1).tolist(), best.f_rf @ best.f_bb
        truth = torch.stack([nec.channel(rays[cell], states[cell]) for cell in range(CELLS)])
        in_nec = evaluate(truth, f, snr_db=snr_db)
        sinr_db = 10 * in_nec.sinr.median().log10()
        row = [str(parasites), f"{spacing:g}", f"{sinr_db:.0f}", f"{in_nec.rate.mean():.2f}"]
        pairs = []
        for model in _models(rays, network, lone):
            design = solve(**model, snr_db=snr_db)
            f = design.f_rf @ design.f_bb
            pairs.append(
                (design.rate, evaluate(**exact, f=f, weights=design.weights, snr_db=snr_db).rate)
            )
        for rates in (*pairs, (best.rate, in_nec.rate)):
            row.append(" / ".join(f"{100 * x.mean() / in_nec.rate.mean():.1f}" for x in rates))
        yield row


def models() -> None:
    """What each model promises and delivers, in per cent of what the exact design delivers."""
    rows: list[list[str]] = []
    for parasites in 0, 2:
        lone = _lone_element(_from_nec(NecArray(1, 1, 1, parasites))) if parasites else _dipole()
        for spacing in 0.5, 0.7, 1.0:
            rows += _model_rows(parasites, spacing, lone)
    names = ["`none`", "`passive`", "`reactive`", "embedded", "network"]
    print_table(["switches", "spacing, λ", "SINR, dB", "rate", *names], rows)


def _dipole() -> SampledField:
    """A lone dipole. A network has two ports or more, so it is read from NEC-2's field as it is."""
    volts, _ = NecArray(1, 1, 1, 0).ports(2)
    theta, phi = (torch.arange(0, end, 2.0).double().deg2rad() for end in (181, 360))
    return SampledField(theta, phi, GAIN_PER_VOLT * torch.from_numpy(volts[0]))


def search() -> None:
    """The digital rate over that of brute force, which solves every setting of the switches."""
    rows = []
    for shape, users, snr_db in [((2, 2, 0.6, 2), 2, 30), ((2, 3, 0.5, 2), 3, 15)]:
        network = dipole_array(*shape)
        rays = traced_rays(users=users, cells=CELLS, rx_array=(1, 1), seed=1000)
        h, count = channel_matrix(rays.without_path_loss(), network), len(network)
        every = torch.tensor(list(itertools.product(range(count), repeat=network.feeds)))
        channels = h.flatten(-2)[:, None] @ network.waves(torch.eye(count)[every])
        rates = solve(channels, antenna="fixed", snr_db=snr_db, hybrid="matched").rate_digital
        single = rates[:, (every == every[:, :1]).all(1)].amax(1)
        found = solve(h, array=network, snr_db=snr_db).rate_digital
        shares = (100 * x / rates.amax(1) for x in (single, found))
        name = f"{shape[0]} × {shape[1]}, {len(every)} settings"
        rows.append([name, *(f"{x.mean():.2f} ({x.min():.2f})" for x in shares)])
    print_table(["% of brute force (least)", "best single state", "search"], rows)


def speed() -> None:
    """64 feeds and 256 switches, beside release 0.2.0's passive array of the same lone element."""
    network, lone = dipole_array(8, 8), _lone_element(dipole_array(1, 1))
    times = []
    with (
        checkouts(RELEASE) as (old, new),
        closing(Worker(*old)) as release,
        closing(Worker(*new)) as now,
    ):
        for seed in range(1000, 1004):
            rays = at_feeds(traced_rays(seed=seed), network)
            passive = {"array": antenna_array(rays, lone), "coupling": "passive"}
            h_lone, h = (channel_matrix(rays, x).numpy() for x in (lone, network))
            runs = [
                (release.solve(h_lone, **passive), now.solve(h, array=network)) for _ in range(2)
            ]
            times.append(np.min([[run.cpu_seconds for run in pair] for pair in runs], 0))
    old_s, new_s = np.array(times).T
    ratio = f"{new_s.mean() / old_s.mean():.1f} ({(new_s / old_s).max():.1f})"
    headings = ["0.2.0 passive, CPU s", "network, CPU s", "times as long (most)"]
    print_table(headings, [[f"{old_s.mean():.2f}", f"{new_s.mean():.2f}", ratio]])


def report() -> None:
    models()
    search()
    speed()
