"""A solver's time without what only its first call in a process costs."""

import functools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch

from trihybrid_torch.api import solve
from trihybrid_torch.errors import InputError
from trihybrid_torch.link.modem import modem_of
from trihybrid_torch.link.options import link_of
from trihybrid_torch.precoding.antennas import ANTENNAS

# [K, M, N, S]. Four slices suit every antenna: they are also the harmonics of degree 1.
TOY_SHAPE = (2, 1, 8, 4)
# The keywords of `solve` that decide which code and which trained model are loaded.
CHOICES_OF_CODE = ("solver", "hybrid", "antenna", "iteration")
# Users' solvers are never called on the toy problem. These names load what follows them.
STAND_IN = {"solver": "rzf", "hybrid": "matched"}


def warm_up(keywords: Mapping[str, Any]) -> None:
    """Load what `solve(**keywords)` needs, by solving a toy problem once in this process."""
    names = {key: keywords[key] for key in CHOICES_OF_CODE if isinstance(keywords.get(key), str)}
    if "solver" in keywords and "solver" not in names:
        names = STAND_IN | names
    _solve_toy_problem(**names)
    if link := link_of(keywords.get("link")):
        modem_of(link)


@functools.cache
def _solve_toy_problem(antenna: str = "states", **names: Any) -> None:
    generator = torch.Generator().manual_seed(0)
    h = torch.randn(TOY_SHAPE, dtype=torch.complex128, generator=generator, device="cpu")
    if antenna in ANTENNAS and not ANTENNAS[antenna].has_slices:
        h = h[..., 0]
    # The real solve follows, and says what is wrong with these names.
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        solve(h, antenna=antenna, noise_dbm=0, **names)


@contextmanager
def loading_seconds() -> Iterator[list[float]]:
    """Yield a list that receives the seconds which the block spends on loading CPU kernels."""
    from numba.core.event import install_timer

    seconds: list[float] = []
    with install_timer("numba:compiler_lock", seconds.append):
        yield seconds
