"""`Plan`: a system and a method, prepared once and run on many channels."""

import time
from collections.abc import Callable

from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch.api.given import Start
from trihybrid_torch.api.pipeline import Pipeline
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.precoding.tensors import plain_torch, short_repr
from trihybrid_torch.system.arrays import Channel, stack_users


class Plan:
    """Checked settings, a method and its back end, for one shape of h. `prepare` makes one.

    A plan keeps a buffer for the channel, so give each thread a plan of its own.

    Args:
        pipeline: What `prepare` has set up.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline

    def __repr__(self) -> str:
        system, solver = self._pipeline.system, self._pipeline.solver
        sizes = {"h": list(system.shape.given), "antenna": system.antenna.name}
        return short_repr("Plan", sizes | {"solver": solver.name, "backend": self.backend})

    @property
    def backend(self) -> str:
        """What runs the solver's iterations: "numba" for the compiled kernels, or "torch"."""
        return self._pipeline.backend

    @plain_torch()
    def run(
        self,
        h: Channel,
        *,
        estimate: Channel | None = None,
        weights: ArrayLike | Tensor | None = None,
        start: Start | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> Solution:
        """Solve for a channel of the plan's shape.

        Args:
            h, estimate, weights, start, progress: As in `solve`.

        Returns:
            The `Solution`, in the plan's precision and on its device.
        """
        began = time.perf_counter()
        h, ports = stack_users(h)
        shape = self._pipeline.system.shape
        shape.check_alike(h, ports, "the plan was prepared for", "prepare another")
        return self._pipeline.solve(h, estimate, weights, start, progress, began)
