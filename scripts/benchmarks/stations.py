"""Several stations: the kinds of cooperation, the published optima, and the cost of 21 sectors."""

import resource
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import PATTERNS, print_table, seconds
from trihybrid_torch import Stations, solve
from trihybrid_torch.channels import channel_matrix, hexagonal_rays, square_rays
from trihybrid_torch.patterns import GaussianBeams
from trihybrid_torch.precoding.antennas import States
from trihybrid_torch.precoding.cluster import Cluster
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.stations.blocks import Blocks
from trihybrid_torch.precoding.stations.climbing import Climber

OPTIMA = Path(__file__).parents[3] / "shared" / "channels" / "interference_optima.npz"
DROPS = 6


def sectors() -> None:
    """21 sectors of 64 antennas with 16 states, and four users for each."""
    h = channel_matrix(hexagonal_rays().to(torch.float32), GaussianBeams(16))
    settings = {"power_dbm": 44, "power_limit": "total", "noise_dbm": -92}
    began = time.process_time()
    result = solve(h, stations=Stations([64] * 21), **settings)
    rows = [
        ["CPU time", f"{time.process_time() - began:.1f} s"],
        ["peak memory, with the channel's making", f"{_peak_gb():.2f} GB"],
        ["digital and hybrid rate", f"{result.rate_digital:.2f}, {result.rate:.2f}"],
    ]
    print_table(["21 sectors, coordinated", "measured"], rows)


def _peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def growth() -> None:
    """One iteration at ten times the stations, which is a hundred times the links."""
    few, many = seconds(_iteration(4), _iteration(40), repeats=3)
    print_table(["time an iteration", "measured"], [["40 stations over 4", f"{many / few:.0f} ×"]])


def _iteration(stations: int) -> partial[object]:
    users, antennas = 4 * stations, 64
    h = torch.randn(1, users, 2, stations * antennas, 16, dtype=torch.complex64)
    cluster = Cluster((antennas,) * stations, tuple(user // 4 for user in range(users)))
    problem = Problem(h, States(), (2,) * users, (1.0,) * users, cluster=cluster)
    blocks = Blocks(problem)
    weights = blocks.by_block(problem.common_weights(), -2)[:, None]
    f = blocks.split(torch.randn(1, stations * antennas, 2 * users, dtype=torch.complex64) / 4)
    channel, climber = blocks.channel(weights), Climber(blocks)
    return partial(climber.step, climber.at(f, weights, channel), channel, torch.arange(6), 0)


def cooperation() -> None:
    """The shipped square, with each station's three users."""
    rays, serving = square_rays(cells=DROPS), [0, 0, 0, 1, 1, 1, 2, 2, 2]
    own = torch.arange(3).repeat_interleave(36) == torch.tensor(serving)[:, None]
    kinds = {
        "each station alone": ("none", 0, own[:, None, :, None]),
        "those designs, with the neighbours on": ("none", 0, 1),
        "none": ("none", None, 1),
        "coordinated": ("coordinated", None, 1),
        "joint": ("joint", None, 1),
    }
    channels = {name: channel_matrix(rays, PATTERNS[name]) for name in ("fixed", "states")}
    rows = []
    for title, (kind, reports, links) in kinds.items():
        rows.append([title])
        for name, h in channels.items():
            stations, h = Stations([36] * 3, serving, kind, reports=reports), h * links
            result = solve(h[..., 0] if name == "fixed" else h, antenna=name, stations=stations)
            rows[-1] += [f"{result.rate_digital.mean():.2f}", f"{result.rate.mean():.2f}"]
    print_table(["", "fixed, digital", "hybrid", "64 states, digital", "hybrid"], rows)


def optima() -> None:
    """Links of one antenna, against their published global optima."""
    if not OPTIMA.exists():
        print("The published optima are not here.")
        return
    data, rows = np.load(OPTIMA), []
    for links, best in enumerate(data["optima"], 2):
        h = np.sqrt(data["gains"][:, :links, None, :links])
        stations = Stations([1] * links, list(range(links)))
        rate = solve(h, antenna="fixed", stations=stations, noise_dbm=-20).rate.mean()
        rows.append([str(links), f"{100 * links * rate / best.mean():.2f}%"])
    print_table(["links", "of the optimum"], rows)


def report() -> None:
    for part in sectors, growth, cooperation, optima:
        part()
