"""One way to score a precoder, whether a solver has just made it or a user has given it."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import torch

from trihybrid_torch.api import Evaluation, Solution, evaluate, solve
from trihybrid_torch.errors import InputError

SOLVING = frozenset(inspect.signature(solve).parameters)
SCORING = frozenset(inspect.signature(evaluate).parameters)
PRECODERS = ("f", "f_digital", "f_rf", "f_bb")
ANALOG = ("analog", "rf_chains", "phase_bits")
# The arrays of a `Solution` that say what is sent and received.
SENT = (*PRECODERS, "weights", "weights_digital", "streams", "user_states")


def has_precoder(keywords: Mapping[str, Any]) -> bool:
    """Whether `keywords` give a precoder to score, and so need no solver."""
    return any(name in keywords for name in PRECODERS)


def sent_by(solution: Solution) -> dict[str, Any]:
    """The arrays of `solution` that `SENT` names, as keywords of `evaluate_stages`."""
    arrays = {name: getattr(solution, name, None) for name in SENT}
    sent: dict[str, Any] = {name: array for name, array in arrays.items() if array is not None}
    if "streams" in sent:  # All realisations have the same.
        first_realisation = (0,) * solution.rate.ndim
        sent["streams"] = sent["streams"][first_realisation].tolist()
    return sent


@torch.no_grad()
def evaluate_stages(keywords: Mapping[str, Any]) -> dict[str, Evaluation]:
    """Score the digital and the hybrid precoder, as far as they are given.

    Args:
        keywords: Those of `evaluate`, and the arrays that `SENT` names. Keywords that only `solve`
            takes are passed over.

    Returns:
        The figures under the keys "digital" and "hybrid", in this order.
    """
    given = {name: value for name, value in keywords.items() if value is not None}
    if given.get("user_antenna", "fixed") != "fixed" and "user_states" not in given:
        raise InputError("user_antenna=states needs the precoder's user_states, as [K, M].")
    if "f" in given and "f_digital" in given:
        raise InputError("f and f_digital are the same thing: give one of them.")

    of_one_stage = {*PRECODERS, *ANALOG, "weights"}
    shared = {name: given[name] for name in (given.keys() & SCORING) - of_one_stage}
    stages = {}

    f_digital = given.get("f", given.get("f_digital"))
    if f_digital is not None:
        weights = given.get("weights_digital", given.get("weights"))
        stages["digital"] = evaluate(f=f_digital, weights=weights, **shared)

    if "f_rf" in given or "f_bb" in given:
        hybrid = {name: given[name] for name in ("f_rf", "f_bb", *ANALOG) if name in given}
        with warnings.catch_warnings(action="ignore" if stages else None):  # They would repeat.
            stages["hybrid"] = evaluate(weights=given.get("weights"), **shared, **hybrid)
    return stages
