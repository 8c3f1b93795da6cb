"""Choosing a few of a switched network's codes for a site, without listing them all.

The channel is linear in the ports' fields, so one solution gives the rate's sensitivity for any
code. Coordinate ascent on it, one switch at a time, finds the candidates that `selection` ranks.
"""

import random
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.codebook.selection import (
    best_of,
    coupled_rate,
    greedy,
    local_search,
    rate_and_slopes,
    swaps,
)
from trihybrid_torch.codebook.site import Site
from trihybrid_torch.patterns import SwitchedNetwork
from trihybrid_torch.precision import without_autocast

MOST_CODES = 64
RANDOM_STARTS = 4
# Antennas of one cell see nearly the same, so the ascent looks at a sample of them.
_ANTENNAS_SAMPLED = 1024


@without_autocast()
def search_codes(
    site: Site,
    network: SwitchedNetwork,
    count: int = 8,
    *,
    cells: int = 128,
    steps: int = 40,
    seed: int = 0,
    progress: Callable[[float], object] | None = None,
) -> list[int]:
    """The `count` codes, in rising order, with the highest mean rate found among all of `network`.

    Args:
        site, cells, steps, seed, progress: As in `select_states`.
        network: The antenna whose switch settings are searched.

    Returns:
        The codes, for `SwitchedNetwork(codes=...)`.
    """
    count = checks.whole_number("states", count, 1, min(network.code_count, MOST_CODES))
    steps = checks.whole_number("steps", steps, 1, 10**6)
    drawn = site.draw(cells, seed)
    h = site.channel(drawn, network.ports)
    generator = random.Random(seed)

    def appraise(codes: list[int]) -> tuple[float, Iterator[list[int]]]:
        waves = network.waves(network.digits(codes)).detach().to(h)
        rate, slopes = rate_and_slopes(site, h @ waves.T, h)
        # The first set is a large random one, whose rate is not compared.
        if len(codes) == count and site.array(network.ports) is not None:
            rate = coupled_rate(site, drawn, network.ports.combine(waves))
        return rate, _proposals(network, slopes, codes, count, generator)

    first = next(appraise(random_codes(network, MOST_CODES, generator))[1])
    return local_search(appraise, first, steps, progress)


def random_codes(network: SwitchedNetwork, count: int, generator: random.Random) -> list[int]:
    """`count` different codes in rising order, or all if there are fewer."""
    codes: set[int] = set()
    while len(codes) < min(count, network.code_count):
        codes.add(generator.randrange(network.code_count))
    return sorted(codes)


@torch.no_grad()
def _proposals(
    network: SwitchedNetwork, slopes: Tensor, held: list[int], count: int, generator: random.Random
) -> Iterator[list[int]]:
    """The best set of `count` by sensitivity, and then the sets that differ from `held` in one."""
    sample = slopes[generator.sample(range(len(slopes)), min(len(slopes), _ANTENNAS_SAMPLED))]
    kept = _sensitivity(sample, network.waves(network.digits(held)))
    members, found = greedy(kept, count), set(held)
    for member in members:
        others = best_of(kept, [other for other in members if other != member])
        for start in held[member], *random_codes(network, RANDOM_STARTS, generator):
            found.update(_ascent(network, sample, others, start))
    codes = sorted(found)
    sensitivity = _sensitivity(slopes, network.waves(network.digits(codes)))
    yield [codes[index] for index in greedy(sensitivity, count)]
    for indices in swaps(sensitivity, [codes.index(held[member]) for member in members]):
        yield [codes[index] for index in indices]


def _ascent(network: SwitchedNetwork, slopes: Tensor, others: Tensor, start: int) -> list[int]:
    """A code that no single switch makes a better partner of `others`, and its best neighbours."""
    settings, record = network.digits([start])[0], -torch.inf
    while True:
        changed, waves = network.neighbours(settings)
        totals = _sensitivity(slopes, waves).maximum(others).sum(0).nan_to_num(0, 0).cpu()
        if totals.max() <= record:
            moves = (changed != settings).any(-1)
            nearest = changed[moves][totals[moves].argsort(descending=True)[:3]]
            return [network.code(each.tolist()) for each in (settings, *nearest)]
        settings, record = changed[totals.argmax()], float(totals.max())


def _sensitivity(slopes: Tensor, waves: Tensor) -> Tensor:
    """[antennas, S], from the ports' slopes [antennas, Q, D] and the states' waves [S, Q]."""
    streams = (slope @ waves.T.to(slopes) for slope in slopes.unbind(-1))
    return torch.as_tensor(sum(x.real.square() + x.imag.square() for x in streams)).sqrt()
