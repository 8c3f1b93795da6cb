"""The hybrid stages that come as close to the digital precoder as they can."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.task import Task
from trihybrid_torch.methods.two_stage import HybridStage
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.hybrid.any_network import fit_any_network
from trihybrid_torch.precoding.hybrid.decomposition import matched_baseband, paper_hybrid
from trihybrid_torch.precoding.hybrid.manifold import manifold_altmin
from trihybrid_torch.precoding.hybrid.pursuit import matching_pursuit
from trihybrid_torch.precoding.problem import Precoder
from trihybrid_torch.system.system import System


def _closest_fit(task: Task, f: Tensor) -> Hybrid:
    fit = fit_any_network if task.analog.is_users_own else paper_hybrid
    return fit(f, task.analog, task.seed)


class Fitted(HybridStage):
    """A stage that looks at F alone. With an RF chain for each antenna, the fit is exact."""

    def split(self, task: Task, digital: Precoder) -> tuple[Hybrid, Tensor]:
        f = task.physical(digital.f)
        return task.analog.invertible_split(f) or self.fit(task, f), digital.weights

    @abstractmethod
    def fit(self, task: Task, f: Tensor) -> Hybrid:
        """F_RF and F_BB for the precoder `f` [B, N, D] in √mW."""


@dataclass(frozen=True)
class PaperFit(Fitted):
    """The paper's decomposition."""

    def fit(self, task: Task, f: Tensor) -> Hybrid:
        return _closest_fit(task, f)


@dataclass(frozen=True)
class MatchingPursuit(Fitted):
    """Orthogonal matching pursuit over the array's beams."""

    def check(self, system: System) -> None:
        if not system.analog.fully_connected:
            raise InputError(
                "hybrid=omp gives each RF chain a beam of the whole array, which analog=subarrays "
                "or a network of your own cannot form: use analog=full, or hybrid=paper."
            )

    def fit(self, task: Task, f: Tensor) -> Hybrid:
        return matching_pursuit(f, task.analog, task.positions)


@dataclass(frozen=True)
class AlternatingMinimisation(Fitted):
    """Least squares for F_BB, in turn with a descent on the manifold of phases."""

    def check(self, system: System) -> None:
        if not system.analog.has_phase_shifters():
            raise InputError(
                "hybrid=altmin turns phase shifters, and your analog network has its own nearest: "
                "use hybrid=paper, or leave hybrid out."
            )

    def fit(self, task: Task, f: Tensor) -> Hybrid:
        return manifold_altmin(f, task.analog, task.seed)


@dataclass(frozen=True)
class Matched(HybridStage):
    """The paper's phases, with the F_BB that gives the users the digital precoder's signals."""

    def split(self, task: Task, digital: Precoder) -> tuple[Hybrid, Tensor]:
        f = task.physical(digital.f)
        if exact := task.analog.exact_split(f):
            return exact, digital.weights
        f_rf, fixed = _closest_fit(task, f).f_rf, task.fixed(digital.weights)
        f_bb = matched_baseband(fixed, fixed.h[..., 0] / task.amplitude, f, f_rf)
        return Hybrid(f_rf, f_bb), digital.weights


@dataclass(frozen=True)
class FullyDigital(HybridStage):
    """No hybrid stage at all, for a search that compares digital precoders."""

    def split(self, task: Task, digital: Precoder) -> tuple[Hybrid, Tensor]:
        f = task.physical(digital.f)
        wires = torch.eye(f.shape[1], dtype=f.dtype, device=f.device).expand(len(f), -1, -1)
        return Hybrid(wires, f), digital.weights
