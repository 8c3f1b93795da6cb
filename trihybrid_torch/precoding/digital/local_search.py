"""A search over discrete choices that change the channel: single changes, each judged by its rate.

A precoder's nulls fit the present choices only, so no other looks better under it. Each candidate
therefore gets a few duality iterations of its own.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from trihybrid_torch.precoding.digital.duality import DualState, run_fixed
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import receive

ITERATIONS_PER_TRIAL = 10
MAX_ROUNDS = 12
# The search stops once a round gains no more than this share of the objective.
TOLERANCE = 2e-4


def local_search(
    options: Tensor, problems: Callable[[Tensor], Problem], f: Tensor
) -> tuple[Tensor, Tensor]:
    """Improve the choices of one realisation.

    A round tries every single change, and then the best 1, 2, 4, ... of them together.

    Args:
        options: For each of X places, what it may take, [X, O, ...]. The first is the present one.
        problems: From P choices [P, X, ...] to their problems of fixed antennas, as one batch.
        f: The precoder [N, D] for the present choice.

    Returns:
        The best choice that is found, [X, ...], and its precoder.
    """
    place_count, option_count = options.shape[:2]
    places = torch.arange(place_count, device=f.device)
    every_option = torch.arange(option_count, device=f.device)
    is_changed_place = (places[:, None] == places)[:, None]
    doublings = (place_count - 1).bit_length()
    change_counts = places.new_tensor([0, *(2**power for power in range(doublings + 1))])

    choice = torch.zeros_like(places)
    for _ in range(MAX_ROUNDS):
        single_changes = every_option[:, None].where(is_changed_place, choice).flatten(0, 1)
        rates, _ = _short_runs(problems(options[places, single_changes]), f)
        rate_by_place, best_option = rates.view(place_count, -1).max(-1)
        rank = rate_by_place.argsort(descending=True).argsort()
        joint_changes = best_option.where(rank < change_counts[:, None], choice)
        rates, precoders = _short_runs(problems(options[places, joint_changes]), f)
        best, unchanged_rate = int(rates.argmax()), rates[0]
        if rates[best] - unchanged_rate <= TOLERANCE * unchanged_rate.abs():
            break
        choice, f = joint_changes[best], precoders[best]
    return options[places, choice], f


def _short_runs(trials: Problem, f: Tensor) -> tuple[Tensor, Tensor]:
    """The objective [P] and the precoder [P, N, D] that each of the `trials` reaches from `f`."""
    unit_weights = trials.common_weights()
    start = Precoder(f.expand(len(unit_weights), -1, -1), unit_weights)
    state = DualState.at(receive(trials, start).filters[:, None], unit_weights[:, None])
    run = run_fixed(trials, state, ITERATIONS_PER_TRIAL)
    return run.history[:, 0, -1], run.best.f[:, 0]
