"""A whole `solve` and a tracker's update, beside a checkout of release 0.1.0."""

import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import tracking
from benchmarks.common import PATTERNS, cell, print_table, traced
from benchmarks.worker import Timed, Worker
from trihybrid_torch.channels import munich_rays, random_rays

ROOT, RELEASE = Path(__file__).parents[2], "40f24ee"
CELLS, TURNS = 24, 3
POWERS_DBM = (-20, -10, 0, 10, 20)


@contextmanager
def checkouts(release: str = RELEASE) -> Iterator[list[tuple[Path, Path]]]:
    """The release's source and this one's, each with an empty cache."""
    archive = subprocess.run(
        ["git", "archive", release], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        raise SystemExit(f"This part needs a clone that has commit {release}.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "release", filter="data")
        yield [(folder / "release", folder / "old"), (ROOT, folder / "new")]


def in_turns(
    workers: list[Worker], h: np.ndarray, new_solver: str = "fast", **settings: Any
) -> list[Timed]:
    """Each worker's fastest run. The release's solver is `fast`."""
    runs: list[list[Timed]] = [[] for _ in workers]
    for _ in range(TURNS):
        for own, worker, solver in zip(runs, workers, ("fast", new_solver), strict=True):
            own += [worker.solve(h, solver=solver, **settings) for _ in range(2)]
    return [min(own, key=lambda run: run.seconds) for own in runs]


def _row(name: list[str], pairs: list[list[Timed]]) -> list[str]:
    old, new = np.array(pairs).transpose(1, 2, 0)
    times, shares = (old[1].mean(), new[1].mean()), 100 * new[0] / old[0]
    speed = f"{times[0] / times[1]:.1f} ({(old[1] / new[1]).min():.1f})"
    return [
        *name,
        *(f"{1e3 * x:.1f}" for x in times),
        speed,
        f"{shares.mean():.2f} ({shares.min():.1f})",
    ]


def _whole(workers: list[Worker]) -> None:
    usual = [(traced(i), 0) for i in range(CELLS)]
    mixed = [(traced(i, users=2 + i % 7), POWERS_DBM[i % 5]) for i in range(CELLS, 2 * CELLS)]
    sets = {
        "shipped cell": ("fast", [(munich_rays(), 0)]),
        "3 users, 0 dBm": ("fast", usual),
        "2 to 8 users, −20 to 20 dBm": ("fast", mixed),
        "3 users, now `unfolded`": ("unfolded", usual),
    }
    rows = [
        _row(
            [name, kind],
            [in_turns(workers, cell(x, kind), solver, antenna=kind, power_dbm=p) for x, p in cells],
        )
        for name, (solver, cells) in sets.items()
        for kind in PATTERNS
    ]
    headings = ["0.1.0, ms", "now, ms", "times faster (least)", "% of its rate (least)"]
    print_table(["cells", "antenna", *headings], rows)


def _small(workers: list[Worker]) -> None:
    shape, rows = {"users": 4, "tx_array": (2, 4)}, []
    sets = {
        "traced": [traced(i, **shape) for i in range(CELLS)],
        "random rays": [random_rays(seed=1000 + i, **shape) for i in range(CELLS)],
    }
    for name, cells in sets.items():
        hs = [cell(rays, "states") for rays in cells]
        runs = np.array([in_turns(workers, h, power_dbm=10) for h in hs])
        long = [max(x.solve(h, power_dbm=10, effort=100).rate for x in workers) for h in hs]
        shares = 100 * runs[..., 0] / np.array(long)[:, None]
        rows.append([name, *(f"{x.mean():.2f} ({x.min():.1f})" for x in shares.T)])
        rows[-1].append(f"{runs[:, 1, 1].mean() / runs[:, 0, 1].mean():.2f}")
    print_table(["8 antennas: % of effort=100 (least)", "0.1.0", "now", "time / 0.1.0's"], rows)


def _large(sources: list[tuple[Path, Path]]) -> list[list[str]]:
    h, runs = cell(random_rays(users=16, tx_array=(32, 32), seed=0), "states"), []
    for source in sources:
        with closing(Worker(*source)) as worker:
            runs.append([worker.solve(h, threads) for threads in (1, *(1, 2) * 5)][1:])
    return [
        ["N = 1024, S = 64, K = 16: rate", *(f"{x[0].rate:.3f}" for x in runs)],
        ["its seconds on one thread", *(f"{min(y.seconds for y in x[::2]):.2f}" for x in runs)],
        ["its seconds on two", *(f"{min(y.seconds for y in x[1::2]):.2f}" for x in runs)],
        ["its MB beyond the imports, h included", *(f"{x[-1].megabytes:.0f}" for x in runs)],
    ]


def report() -> None:
    with checkouts() as sources:
        workers, h = [Worker(*source) for source in sources], cell(munich_rays(), "states")
        compiling = [f"{worker.solve(h).cpu_seconds:.1f}" for worker in workers]
        _whole(workers)
        _small(workers)
        tracking.report(workers[0])
        for worker in workers:
            worker.close()
        print_table(
            ["", "0.1.0", "now"], [["first solve, CPU seconds", *compiling], *_large(sources)]
        )
