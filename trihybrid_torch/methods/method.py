"""What every method offers, and the base of those that wrap another."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.precoding.problem import Problem

# The back ends: the compiled kernels, and the Torch code that defines them.
NUMBA, TORCH = "numba", "torch"


class Method(ABC):
    """A way to a whole design. It never changes, so that threads and calls can share it."""

    @abstractmethod
    def design(self, task: Task) -> Design:
        """The best design that it finds, from nothing or from the task's start."""

    @abstractmethod
    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        """The `previous` design, updated at a low cost for a channel that has changed a little."""

    @abstractmethod
    def backend(self, problem: Problem) -> str:
        """What runs the solver's iterations on this problem: `NUMBA` or `TORCH`."""

    @property
    @abstractmethod
    def runs_user_code(self) -> bool:
        """Whether a stage is a user's, which may break a constraint and may not suit threads."""

    def merit(self, task: Task, design: Design) -> Tensor:
        """How good the hybrid precoder is, [B], for a choice between designs."""
        return task.problem.value(design.hybrid_rates(task))


@dataclass(frozen=True, eq=False)
class Wrapper(Method):
    """A method that adds one thing to an `inner` one, and passes on all that it does not change."""

    inner: Method

    def design(self, task: Task) -> Design:
        return self.inner.design(task)

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        return self.inner.follow(task, previous, changes)

    def backend(self, problem: Problem) -> str:
        return self.inner.backend(problem)

    @property
    def runs_user_code(self) -> bool:
        return self.inner.runs_user_code

    def merit(self, task: Task, design: Design) -> Tensor:
        return self.inner.merit(task, design)
