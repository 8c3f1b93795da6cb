"""Checks of a user's own objective and power limit, which fail early and name the cure."""

import inspect

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.objectives import EnergyEfficiency, Objective, PrecoderObjective
from trihybrid_torch.precoding.power import PowerLimit


def check_objective(objective: Objective, users: int) -> None:
    """Refuse an `objective` whose value is not one differentiable number for each candidate."""
    name = type(objective).__name__
    try:
        inspect.signature(objective.value).bind("user_rates", "user_weights")
    except TypeError:
        raise InputError(
            f"{name}.value must take user_rates and user_weights. For one that also takes f and "
            "weights, subclass PrecoderObjective."
        ) from None
    with torch.enable_grad():
        user_rates = torch.ones(2, 3, users, dtype=torch.float64, requires_grad=True)
        value = objective.value(user_rates, torch.ones(users, dtype=torch.float64))
    if not isinstance(value, Tensor) or value.shape != user_rates.shape[:-1]:
        raise InputError(
            f"{name}.value must turn rates [..., K] into a tensor [...]: reduce over the last axis "
            "only, as in sum(-1)."
        )
    if not value.requires_grad:
        raise InputError(f"{name}.value has no gradient in the rates: use Torch operations.")


def check_guide(objective: PrecoderObjective) -> None:
    """Refuse a guide from which no ascent can start."""
    if not isinstance(objective.guide, Objective) or isinstance(objective.guide, EnergyEfficiency):
        raise InputError(
            f"{type(objective).__name__}.guide is {objective.guide!r:.60}: give an instance of an "
            "Objective of the rates, or leave it out."
        )


def checked_groups(limit: PowerLimit, antennas: int) -> NDArray[np.int64]:
    """The group of each antenna under this `limit`, [N]."""
    given = limit.groups(antennas)
    groups = np.asarray(given.tolist() if isinstance(given, Tensor) else given)
    is_numbered = groups.shape == (antennas,) and groups.dtype.kind in "iu" and groups.min() >= 0
    if not (is_numbered and groups.max() < antennas and np.bincount(groups).all()):
        raise InputError(
            f"{type(limit).__name__}.groups must give each of the {antennas} antennas a whole "
            "number: that of its group, counted from 0 without gaps."
        )
    return groups
