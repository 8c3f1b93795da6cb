"""Who is served by crowded stations that coordinate."""

import math
from dataclasses import replace

from trihybrid_torch.precoding.cluster import spans
from trihybrid_torch.precoding.objectives import SumRate
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.served import ServedStreams
from trihybrid_torch.precoding.stations.search import solve_stations

# A short design has one start and this many iterations.
SHORT_EFFORT, SHORT_ITERATIONS = 0.01, 16


def pruned_schedule(cell: Problem, capacities: list[int]) -> tuple[int, ...]:
    """How many streams each user gets, so that no station has more than its `capacities`.

    All streams of the one realisation `cell` are designed for, with their interference. Each
    crowded station then drops the weakest half of its excess, and so on.
    """
    assert cell.cluster is not None
    counts, by_rate = list(cell.streams), replace(cell, objective=SumRate())
    while True:
        loads = cell.cluster.loads(counts)
        excesses = [max(load - most, 0) for load, most in zip(loads, capacities, strict=True)]
        if not any(excesses):
            return tuple(counts)
        worths = _stream_worths(by_rate, counts)
        for station, excess in enumerate(excesses):
            for _ in range(math.ceil(excess / 2)):
                users = [user for user in cell.cluster.users_of(station) if counts[user]]
                if cell.objective.serves_all:  # A user's last stream goes last.
                    users = [user for user in users if counts[user] > 1] or users
                weakest = min(users, key=lambda user: worths[user][counts[user] - 1])
                counts[weakest] -= 1


def _stream_worths(cell: Problem, counts: list[int]) -> dict[int, list[float]]:
    """For each user with streams, their weighted rates in a short design, the best first."""
    served = ServedStreams.first(cell, counts)
    problem = served.problem(cell)
    outcome = solve_stations(problem, 0, None, SHORT_ITERATIONS, 0, SHORT_EFFORT)
    rates = receive(problem, outcome.precoder).stream_rates.view(cell.subcarriers, -1).mean(0)
    return {
        user: sorted((cell.user_weights[user] * rates[own]).tolist(), reverse=True)
        for user, own in zip(served.users, spans(served.counts), strict=True)
    }
