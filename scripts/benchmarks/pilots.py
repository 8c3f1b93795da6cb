"""One channel estimate, beside a default solve of release 0.2.0 on the same cell."""

import time
from contextlib import closing

import numpy as np
import torch

from benchmarks.common import PATTERNS, cell, print_table, traced
from benchmarks.release import checkouts
from benchmarks.worker import Worker
from trihybrid_torch import solve
from trihybrid_torch.channels import antenna_array
from trihybrid_torch.estimation import Observation, Pilots, estimate_channel
from trihybrid_torch.patterns import AntennaArray

RELEASE, CELLS, TURNS = "7abb6e1", 16, 3
CASES = [(36, "adaptive"), (60, "adaptive"), (200, "adaptive"), (60, "random"), (200, "random")]


def _estimate(observation: Observation) -> torch.Tensor:
    received, settings = observation.received[0], (observation.combiners, observation.weights)
    return estimate_channel(received, *settings, observation.array, observation.noise).h


def _sounded(
    h: np.ndarray, array: AntennaArray, symbols: int, sounding: str
) -> tuple[Observation, float]:
    """All that a solve with these pilots receives, and the CPU time of that whole solve."""
    observations = []

    def recording(observation: Observation) -> torch.Tensor:
        observations.append(observation)
        return _estimate(observation)

    began = time.process_time()
    solve(h, array=array, pilots=Pilots(symbols, estimator=recording, sounding=sounding))
    return observations[-1], time.process_time() - began


def _cpu_seconds(observation: Observation) -> float:
    began = time.process_time()
    _estimate(observation)
    return time.process_time() - began


def report() -> None:
    torch.set_num_threads(1)
    rays = [traced(index) for index in range(CELLS)]
    cells, array = [cell(x, "states") for x in rays], antenna_array(rays[0], PATTERNS["states"])
    _sounded(cells[0], array, *CASES[0])  # Loads the kernels.
    rows = []
    with checkouts(RELEASE) as sources, closing(Worker(*sources[0])) as release:
        for symbols, sounding in CASES:
            times = []
            for h in cells:
                observation, whole = _sounded(h, array, symbols, sounding)
                turns = [
                    (release.solve(h).cpu_seconds, _cpu_seconds(observation)) for _ in range(TURNS)
                ]
                times.append([*np.min(turns, 0), whole])
            old, estimate, whole = 1e3 * np.mean(times, 0)
            figures = f"{old:.1f}", f"{estimate:.0f}", f"{estimate / old:.1f}", f"{whole:.0f}"
            rows.append([f"{symbols}, {sounding}", *figures])
    headings = ["0.2.0's solve, ms", "one estimate, ms", "ratio", "a solve with pilots, ms"]
    print_table(["symbols", *headings], rows)
