"""What the base station knows of the channel, and how far it trusts that."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.channels.csi import add_csi_error
from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.estimation import Pilots
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.robust import denoised
from trihybrid_torch.system.levels import Levels, as_tensor, levels, of_realisations
from trihybrid_torch.system.settings import DesignSettings
from trihybrid_torch.system.shape import Shape

ERROR_LIMITS = (0, 10)
# The error has another stream of random numbers than the solvers' starts, which use the seed.
_ERROR_STREAM = 0x5DEECE66


@dataclass(frozen=True)
class Knowledge:
    """Each user's CSI error η, as `Levels`.

    Attributes:
        error: What is added to the channel that the design sees.
        assumed_error: What a robust design expects there, or None for a trusting design.
        pilots: How the channel is learned, if it is. Their estimate brings its own error.
    """

    error: Levels
    assumed_error: Levels | None
    pilots: Pilots | None = None

    @classmethod
    def of(cls, settings: DesignSettings, shape: Shape) -> Self:
        """From the settings `csi_error`, `pilots` and `robust`."""
        each_user = shape.batch, shape.users, "users", ERROR_LIMITS
        error = levels("csi_error", settings.csi_error, *each_user)
        pilots = settings.pilots
        if pilots is not None and error.any():
            raise InputError("csi_error and pilots both model the estimate's error: give only one.")
        if isinstance(settings.robust, bool | np.bool_):
            return cls(error, error if settings.robust else None, pilots)
        assumed = levels("robust", settings.robust, *each_user)
        if pilots is not None and assumed.any():
            raise InputError("pilots give each user's error level themselves: use robust=true.")
        return cls(error, assumed if assumed.any() else None, pilots)

    @property
    def robust(self) -> bool:
        """Whether the user asked for a robust design."""
        return self.assumed_error is not None

    @cached_property
    def _exact(self) -> bool:
        return not self.error.any()

    def warn_if_idle(self) -> None:
        """Say so if a robust design has no error to allow for."""
        if self.assumed_error is not None and not self.assumed_error.any() and not self.pilots:
            warn(
                "robust has no effect without an error level: set csi_error or pilots, or give the "
                "level of the error in your own h, as in robust=0.1."
            )

    def seen(self, h: Tensor, seed: int) -> Tensor:
        """`h` [B, C, K, M, N, S] with the error, or `h` itself if there is none."""
        if self._exact:
            return h
        error = as_tensor(self.error, h.real.dtype, h.device)[:, None]
        return add_csi_error(h, error, torch.Generator().manual_seed(seed ^ _ERROR_STREAM))

    def believed(self, seen: Problem, part: slice, amplitude: Tensor) -> tuple[Problem, float]:
        """The problem to design for in a `part` of the batch, and its users' RMS error level."""
        if self.assumed_error is None or not self.assumed_error.any():
            return seen, 0.0
        error = of_realisations(self.assumed_error, part)
        level = as_tensor(error, amplitude.dtype, amplitude.device)
        return denoised(seen, level, amplitude), float(np.sqrt(np.mean(error**2)))
