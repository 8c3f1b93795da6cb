"""Cells, clocks and tables."""

import itertools
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.channels import Rays, channel_matrix
from trihybrid_torch.patterns import TR38901, GaussianBeams, Harmonics
from trihybrid_torch.precoding import inputs
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.studies.traced import traced_rays

PATTERNS = {"fixed": TR38901(), "states": GaussianBeams(), "harmonics": Harmonics(6)}
STREAMS, RHO = 2, 0.7
# √P / σ at the default 0 dBm and −90 dBm.
SCALE = 10**4.5


def channel(rays: Rays, antenna: str) -> Tensor:
    """h as `solve` takes it."""
    h = channel_matrix(rays, PATTERNS[antenna]).contiguous()
    return h[..., 0] if antenna == "fixed" else h


def cell(rays: Rays, antenna: str) -> np.ndarray:
    """The same in double precision, as a file holds it."""
    return channel(rays, antenna).to(torch.complex128).contiguous().numpy()


def traced(index: int, **settings: Any) -> Rays:
    """The scenes take turns."""
    return traced_rays(scene=("munich", "san_francisco")[index % 2], seed=1000 + index, **settings)


def problem_of(h: Tensor, antenna: str) -> Problem:
    """One cell with the default settings."""
    h = SCALE * h.reshape(1, *h.shape[:3], -1)
    users, model = h.shape[1], inputs.make_antenna(antenna, h.shape[-1], RHO, False)
    return Problem(h, model, (STREAMS,) * users, (1 / users,) * users)


def seconds(*tasks: Callable[[], object], repeats: int = 7) -> list[float]:
    """The least wall time of each task. They take turns, so that a busy spell hits them alike."""
    times: list[list[float]] = [[] for _ in tasks]
    for _ in range(repeats):
        for task, own in zip(tasks, times, strict=True):
            began = time.perf_counter()
            task()
            own.append(time.perf_counter() - began)
    return [min(own) for own in times]


def print_table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    headings = list(headings)
    for row in itertools.chain([headings, ["---"] * len(headings)], rows):
        print("|", " | ".join(row), "|", flush=True)
    print()
