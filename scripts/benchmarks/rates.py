"""`solver=fast` against the paper's algorithm and a long search, on 100 traced cells."""

import torch
from tqdm import tqdm

from benchmarks.common import PATTERNS, STREAMS, channel, print_table
from trihybrid_torch import solve
from trihybrid_torch.channels import draw_cells
from trihybrid_torch.learning.cells import shipped_pools

CELLS, POWERS_DBM, LONG_EFFORT = 100, (-20, -10, 0, 10, 20), 20


def _ratios(h: torch.Tensor, antenna: str, power_dbm: float) -> dict[str, torch.Tensor]:
    streams, settings = STREAMS * len(h), {"antenna": antenna, "power_dbm": power_dbm}
    fast, paper = solve(h, **settings), solve(h, solver="paper", **settings)
    long = solve(h, effort=LONG_EFFORT, seed=1, rf_chains=2 * streams, **settings)
    fewest = solve(h, rf_chains=streams, **settings)
    return {
        "digital / paper's": fast.rate_digital / paper.rate_digital,
        "hybrid / paper's": fast.rate / paper.rate,
        "digital / long run": fast.rate_digital
        / torch.maximum(long.rate_digital, fast.rate_digital),
        "hybrid / digital, D + 3": fast.rate / fast.rate_digital,
        "hybrid / digital, D": fewest.rate / fewest.rate_digital,
    }


def report() -> None:
    pools, columns = shipped_pools(), []
    for antenna in PATTERNS:
        cells = []
        for i in tqdm(range(CELLS), antenna, leave=False, disable=None):
            rays = draw_cells(pools[i % 2], cells=1, users=2 + i % 7, seed=i)[0]
            cells.append(_ratios(channel(rays, antenna), antenna, POWERS_DBM[i % 5]))
        ratios = {name: torch.stack([cell[name] for cell in cells]) for name in cells[0]}
        columns.append([f"{x.mean():.4f} ({x.min():.4f})" for x in ratios.values()])
    print_table(["mean (least)", *PATTERNS], zip(ratios, *columns, strict=True))
