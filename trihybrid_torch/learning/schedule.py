"""The learning rate over a run, whether steps, a clock or nothing sets its end."""

import math

from lightning import Trainer
from lightning.pytorch.callbacks import Timer

WARM_UP_SHARE = 0.05
# The warm-up of a run whose number of steps is not known.
WARM_UP_STEPS = 50
# A trainer may go on after its time, as for `min_steps`. It then keeps the rate of this moment.
LAST_TIME_SHARE = 0.95


class WarmCosine:
    """The share of the peak learning rate at each step: a linear rise, then half a cosine.

    The cosine ends with the trainer's steps or with its `max_time`, whichever is further along.
    With neither, the rate stays at its peak.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        steps = trainer.estimated_stepping_batches  # −1 or infinite, if it is not known.
        is_known = 0 < steps < math.inf
        self._steps = steps if is_known else math.inf
        self._warm_up_steps = WARM_UP_SHARE * steps if is_known else WARM_UP_STEPS

    def factor(self, step: int) -> float:
        """The share for this step, counted from 0."""
        time_share = self._time_share()
        warmth = min(max((step + 1) / self._warm_up_steps, time_share / WARM_UP_SHARE), 1)
        progress = max(step / self._steps, time_share)
        return warmth * (1 + math.cos(math.pi * progress)) / 2

    def _time_share(self) -> float:
        """The used share of `max_time`, by the first process's clock, so that all take one step."""
        for timer in self._trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (remaining_s := timer.time_remaining()) is not None:
                elapsed_s = timer.time_elapsed()
                share = elapsed_s / (elapsed_s + remaining_s) if remaining_s > 0 else 1.0
                return self._trainer.strategy.broadcast(min(share, LAST_TIME_SHARE))
        return 0.0
