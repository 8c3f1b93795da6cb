"""Choosing a few of an antenna's states for a site.

A solution gives the rate's sensitivity to each antenna in every state, also in those that it was
not offered. That ranks all changes to a set at once, and only the most promising ones are solved.
On a coupled array the ranking is that without coupling, and the solved rates are with it.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays
from trihybrid_torch.codebook.site import SEARCH_EFFORT, Site
from trihybrid_torch.patterns import ArrayNetwork, Pattern
from trihybrid_torch.precision import without_autocast

# The search ends when this many of the most promising changes all fail.
PATIENCE = 8

# From a set of states to its mean rate, and to other sets, the most promising first.
Appraisal = Callable[[list[int]], tuple[float, Iterator[list[int]]]]


@without_autocast()
def select_states(
    site: Site,
    pattern: Pattern | ArrayNetwork,
    count: int = 8,
    *,
    cells: int = 128,
    steps: int = 40,
    seed: int = 0,
    progress: Callable[[float], object] | None = None,
) -> list[int]:
    """The `count` states of `pattern`, in rising order, with the highest mean rate found.

    Args:
        site: The users to serve, and the settings of `solve` for them.
        pattern: The states to choose from.
        count: How many to keep.
        cells: Random cells on which all sets are compared.
        steps: The most swaps to try.
        seed: Fixes the cells.
        progress: Called with the fraction of the work that is done.

    Returns:
        Their numbers, counted from 0, for `pattern.select`.
    """
    count = checks.whole_number("states", count, 1, len(pattern))
    steps = checks.whole_number("steps", steps, 1, 10**6)
    drawn = site.draw(cells, seed)
    h = site.channel(drawn, pattern)
    if isinstance(pattern, ArrayNetwork):
        h = pattern.uncoupled(h)

    def appraise(states: list[int]) -> tuple[float, Iterator[list[int]]]:
        rate, slopes = rate_and_slopes(site, h[..., states], h)
        if site.array(pattern) is not None:
            rate = coupled_rate(site, drawn, pattern.select(states))
        return rate, swaps(slopes.norm(dim=-1), states)

    first = greedy(rate_and_slopes(site, h, h)[1].norm(dim=-1), count)
    return local_search(appraise, first, steps, progress)


def local_search(
    appraise: Appraisal, best: list[int], steps: int, progress: Callable[[float], object] | None
) -> list[int]:
    """Try the most promising changes to a set in turn, and keep each one that raises the rate."""
    record, proposals = appraise(best)
    tried, failures = [best], 0
    while failures < PATIENCE and len(tried) <= steps:
        states = next((each for each in proposals if each not in tried), None)
        if states is None:
            break
        tried.append(states)
        rate, its_proposals = appraise(states)
        failures += 1
        if rate > record:
            best, record, proposals, failures = states, rate, its_proposals, 0
        if progress:
            progress((len(tried) - 1) / steps)
    return best


@torch.no_grad()
def coupled_rate(site: Site, cells: Rays, pattern: Pattern | ArrayNetwork) -> float:
    """The mean rate of these `cells` with the states of `pattern`, on the site's own array."""
    h, array = site.channel(cells, pattern), site.array(pattern)
    return float(site.solve(h, array=array, effort=SEARCH_EFFORT).rate_digital.mean())


def rate_and_slopes(site: Site, offered: Tensor, h: Tensor) -> tuple[float, Tensor]:
    """The mean rate on the channel `offered`, and its slopes [B N, S, D] for the S fields of `h`.

    Both are without coupling. The slopes are linear in the field. Their norm over D is the
    sensitivity: the slope of the rate in an antenna's amplitude, if it took that field and the best
    row of F for it. The rate depends on H F, so its gradient in H is A Fᴴ, and in F, Hᴴ A.
    """
    offered = offered.detach().requires_grad_()
    solution = site.solve(offered, coupling="none", effort=SEARCH_EFFORT)
    (gradient,) = torch.autograd.grad(solution.rate_digital.sum(), offered)
    f = solution.f_digital.to(h)
    received = gradient.sum(-1) @ torch.linalg.pinv(f.mH, rtol=1e-3)[:, None]
    slopes = torch.einsum("bkmns,bkmd->bnsd", h, received.conj()) * f.norm(dim=-1)[..., None, None]
    return float(solution.rate_digital.detach().mean()), slopes.flatten(0, 1)


def greedy(sensitivity: Tensor, count: int) -> list[int]:
    """States added one by one for their total sensitivity, then swapped while that rises."""
    states: list[int] = []
    for _ in range(count):
        states = sorted([*states, int(_with_each(sensitivity, states).argmax())])
    while True:
        swap = next(swaps(sensitivity, states), states)
        if sensitivity[:, swap].amax(-1).sum() <= sensitivity[:, states].amax(-1).sum():
            return states
        states = swap


def swaps(sensitivity: Tensor, states: list[int]) -> Iterator[list[int]]:
    """Every set that differs from `states` in one state, in falling order of total sensitivity."""
    rests = [[state for state in states if state != leaving] for leaving in states]
    totals = torch.stack([_with_each(sensitivity, rest) for rest in rests])
    totals[:, states] = -torch.inf
    order = totals.flatten().argsort(descending=True, stable=True).tolist()
    for index in islice(order, int(totals.isfinite().sum())):
        rest, joining = divmod(index, sensitivity.shape[-1])
        yield sorted([*rests[rest], joining])


def best_of(sensitivity: Tensor, states: list[int]) -> Tensor:
    """Each antenna's sensitivity in the best of `states`, [B N, 1]; 0 if there are none."""
    return torch.nn.functional.pad(sensitivity[:, states], (1, 0)).amax(-1, keepdim=True)


def _with_each(sensitivity: Tensor, states: list[int]) -> Tensor:
    """The antennas' total sensitivity if one state joins `states`, [S]; −∞ for those in it."""
    totals = sensitivity.maximum(best_of(sensitivity, states)).sum(0)
    totals[states] = -torch.inf
    return totals
