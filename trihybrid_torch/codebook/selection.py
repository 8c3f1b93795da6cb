"""Choosing a few of an antenna's states for a site.

A solution tells what each antenna would be worth in every state, also in those that it was not
offered. That ranks all changes to a set at once, and only the most promising ones are solved.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.codebook.site import SEARCH_EFFORT, Site
from trihybrid_torch.patterns import Pattern

# The search ends when this many of the most promising swaps all fail.
PATIENCE = 8


def select_states(
    site: Site,
    pattern: Pattern,
    count: int = 8,
    *,
    cells: int = 128,
    steps: int = 40,
    seed: int = 0,
    progress: Callable[[float], object] | None = None,
) -> list[int]:
    """The `count` states of `pattern`, in rising order, with the highest mean rate found.

    Args:
        cells: Random cells on which all sets are compared.
        steps: The most swaps to try.
        progress: Called with the fraction of the work that is done.
    """
    count = checks.whole_number("states", count, 1, len(pattern))
    steps = checks.whole_number("steps", steps, 1, 10**6)
    h = site.channel(site.draw(cells, seed), pattern)
    best = _greedy(_appraise(site, h, list(range(len(pattern))))[1], count)
    record, worth = _appraise(site, h, best)
    tried, failures = [best], 0
    while failures < PATIENCE and len(tried) <= steps:
        states = next((swap for swap in _swaps(worth, best) if swap not in tried), None)
        if states is None:
            break
        tried.append(states)
        rate, its_worth = _appraise(site, h, states)
        failures += 1
        if rate > record:
            best, record, worth, failures = states, rate, its_worth, 0
        if progress:
            progress((len(tried) - 1) / steps)
    return best


def _appraise(site: Site, h: Tensor, states: list[int]) -> tuple[float, Tensor]:
    """The mean rate with only these `states`, and each antenna's worth in all S, [B N, S].

    The worth is the slope of the rate in the antenna's amplitude, if it took that state and the
    best row of F for it. The rate depends on H F, so its gradient in H is A Fᴴ, and in F, Hᴴ A.
    """
    offered = h[..., states].requires_grad_()
    solution = site.solve(offered, effort=SEARCH_EFFORT)
    (slope,) = torch.autograd.grad(solution.rate_digital.sum(), offered)
    f = solution.f_digital.to(h)
    received = slope.sum(-1) @ torch.linalg.pinv(f.mH, rtol=1e-3)[:, None]
    rows = torch.einsum("bkmns,bkmd->bnsd", h, received.conj())
    worth = rows.norm(dim=-1) * f.norm(dim=-1, keepdim=True)
    return float(solution.rate_digital.detach().mean()), worth.flatten(0, 1)


def _with_each(worth: Tensor, states: list[int]) -> Tensor:
    """The antennas' total worth if one state joins `states`, [S]; −∞ for those that are in."""
    totals = (worth.maximum(worth[:, states].amax(-1, keepdim=True)) if states else worth).sum(0)
    totals[states] = -torch.inf
    return totals


def _greedy(worth: Tensor, count: int) -> list[int]:
    """States added one by one for their total worth, then swapped for as long as that rises."""
    states: list[int] = []
    for _ in range(count):
        states = sorted([*states, int(_with_each(worth, states).argmax())])
    while True:
        swap = next(_swaps(worth, states), states)
        if worth[:, swap].amax(-1).sum() <= worth[:, states].amax(-1).sum():
            return states
        states = swap


def _swaps(worth: Tensor, states: list[int]) -> Iterator[list[int]]:
    """Every set that differs from `states` in one state, the one of most worth first."""
    rests = [[state for state in states if state != leaving] for leaving in states]
    totals = torch.stack([_with_each(worth, rest) for rest in rests])
    totals[:, states] = -torch.inf
    order = totals.flatten().argsort(descending=True, stable=True).tolist()
    for index in islice(order, int(totals.isfinite().sum())):
        rest, joining = divmod(index, worth.shape[-1])
        yield sorted([*rests[rest], joining])
