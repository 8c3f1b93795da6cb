"""Proportional-fair priorities for a scheduler that serves several users at once."""

import torch
from torch import Tensor

# In bits for each resource element. A user who gets nothing is not more urgent than at this mean.
LEAST_MEAN = 0.05


class FairShares:
    """Each user's recent throughput, and the weights that follow from it.

    A scheduler that maximises Σ R_k / (k's recent throughput) in each slot maximises the sum of
    the logarithms of the mean throughputs in the long run (Kushner and Whiting, 2004).

    Args:
        priorities: Each user's weight in that sum, [..., K].
        window_slots: The time constant of the mean.
    """

    def __init__(self, priorities: Tensor, window_slots: float) -> None:
        self._priorities, self._window_slots = priorities.double().cpu(), window_slots
        self._means, self._slots = torch.zeros_like(self._priorities), 0

    def record(self, throughput: Tensor) -> None:
        """Take in what each user got in one slot, [..., K]."""
        self._slots += 1
        self._means += (throughput - self._means) / min(self._slots, self._window_slots)

    def weights(self) -> Tensor:
        """For the weighted sum rate of the next slot, [..., K], with a sum of 1."""
        weights = self._priorities / self._means.clamp_min(LEAST_MEAN)
        return weights / weights.sum(-1, keepdim=True)
