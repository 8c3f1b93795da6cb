"""The best that a whole array does if its switches never move."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch

from trihybrid_torch.api import Solution, solve

# Of more states, rough solutions pick this many to be solved in full.
FINALISTS = 16
ROUGH = {"effort": 0.01, "max_iterations": 12, "hybrid": "brief"}
# These choose the states, or are meant for a search that does.
_FOR_THE_SEARCH = ("start", "state_selection", "progress")


def best_single_state(keywords: Mapping[str, Any]) -> tuple[int, Solution]:
    """The state with the highest mean rate if all feeds hold it, and the solution for it.

    Args:
        keywords: Those of `solve`, with an `ArrayNetwork` as the `array`.
    """
    network = keywords["array"]
    shared = {name: value for name, value in keywords.items() if name not in _FOR_THE_SEARCH}
    if keywords.get("start") is not None:  # A limit meant for a warm start is unfair to a cold one.
        shared.pop("max_iterations", None)

    def held(state: int, **changes: Any) -> Solution:
        weights = torch.zeros(network.feeds, len(network), device="cpu")
        weights[:, state] = 1
        with warnings.catch_warnings(action="ignore"):  # They would repeat for each state.
            return solve(**shared | changes, weights=weights)

    states = list(range(len(network)))
    if len(states) > FINALISTS:
        states.sort(key=lambda x: -float(held(x, solver="fast", **ROUGH).rate_digital.mean()))
    solved = ((state, held(state)) for state in states[:FINALISTS])
    return max(solved, key=lambda pair: float(pair[1].rate.mean()))
