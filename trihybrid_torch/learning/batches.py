"""What one step of training works on, and how a `DataLoader`'s channels become that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from trihybrid_torch.channels import add_csi_error
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.robust import denoised


class Batch:
    """Problems of one size: the `truth`, and what is `known` at the CSI error `csi_level`.

    The base station has `spare_chains` more RF chains than streams. This is no dataclass, since
    Lightning would take one apart to change its precision.
    """

    def __init__(
        self, truth: Problem, known: Problem, csi_level: float, spare_chains: int = 3
    ) -> None:
        self.truth, self.known = truth, known
        self.csi_level, self.spare_chains = csi_level, spare_chains

    @classmethod
    def estimated(cls, truth: Problem, csi_level: float, seed: int, spare_chains: int = 3) -> Self:
        """The batch in which the base station knows a denoised estimate of `truth`."""
        known = denoised(estimate(truth, csi_level, seed), csi_level) if csi_level else truth
        return cls(truth, known, csi_level, spare_chains)

    @property
    def chains(self) -> int:
        """The number of RF chains."""
        return sum(self.truth.streams) + self.spare_chains

    def to(self, target: torch.device | torch.dtype, **_: Any) -> Self:
        """This batch on a device, or in a complex precision."""
        truth, known = (replace(x, h=x.h.to(target)) for x in (self.truth, self.known))
        return type(self)(truth, known, self.csi_level, self.spare_chains)


def estimate(truth: Problem, csi_level: float, seed: int) -> Problem:
    """`truth` with the paper's CSI error."""
    return replace(truth, h=add_csi_error(truth.h, csi_level, torch.Generator().manual_seed(seed)))


def estimate_and_truth(loaded: Any) -> tuple[Tensor | None, Tensor]:
    """The channels in what a `DataLoader` gave. The estimate is None where h is known."""
    parts = list(loaded) if isinstance(loaded, list | tuple) else [loaded]
    if isinstance(loaded, Mapping) and loaded.keys() in ({"h"}, {"estimate", "h"}):
        parts = [loaded[name] for name in sorted(loaded)]
    if len(parts) not in (1, 2) or not all(isinstance(part, Tensor) for part in parts):
        found = ", ".join(type(part).__name__ for part in parts)
        raise InputError(
            f"A batch holds {found or 'nothing'}. Let the DataLoader give a tensor h, a pair "
            '(estimate, h), or a dict of "h" and perhaps "estimate".'
        )
    if parts[0].shape != parts[-1].shape:
        raise InputError(
            f"A batch is a pair of {list(parts[0].shape)} and {list(parts[1].shape)}: give an "
            "estimate and the true h, in this order and of one shape."
        )
    return parts[0] if len(parts) == 2 else None, parts[-1]
