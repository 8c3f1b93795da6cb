"""Power limits. Each bounds the mean power of groups of antennas by 1."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.precoding.compiled_forms import CompiledPart, PowerForm
from trihybrid_torch.precoding.tensors import TINY, norm


@dataclass(frozen=True)
class PowerLimit(CompiledPart, ABC):
    """Which antennas share their power. Precoders `f` are [..., N, D]."""

    @abstractmethod
    def pooled(self, amplitudes: Tensor) -> Tensor:
        """For each antenna, the root mean square of `amplitudes` [..., N] over its group."""

    @abstractmethod
    def group_size(self, antennas: int) -> int:
        """How many antennas share one `power_dbm`."""

    def peak(self, f: Tensor) -> Tensor:
        """The amplitude of the strongest group, [..., 1, 1]. `f` is feasible up to 1."""
        return self.pooled(norm(f, -1)).amax(-1)[..., None, None]

    def scaled(self, f: Tensor) -> Tensor:
        """`f` scaled as a whole, which keeps its nulls, until one group is at the limit."""
        return f / self.peak(f).clamp_min(TINY)

    def projected(self, f: Tensor) -> Tensor:
        """The feasible precoder nearest to `f`."""
        return f / self.pooled(norm(f, -1)).clamp_min(1)[..., None]

    def row_step(self, curvature: Tensor, slope: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """For one antenna of the WMMSE sweep, whose row t z changes the cost by ‖z‖² t (t a − 2):
        the best t and the a that counts. `slope` is ‖z‖, and `noise` is ‖G‖² / N."""
        return 1 / torch.maximum(curvature, slope).clamp_min(TINY), curvature

    def sweep_gain(self, f: Tensor) -> Tensor:
        """The factor [..., 1, 1] by which a sweep of `row_step`s has left `f` too large."""
        return torch.ones_like(f.real[..., :1, :1])


class PerAntenna(PowerLimit):
    """‖F[n, :]‖² ≤ 1 for each antenna: the paper's limit."""

    def compiled_form(self) -> PowerForm:
        return PowerForm(total=False)

    def pooled(self, amplitudes: Tensor) -> Tensor:
        return amplitudes

    def group_size(self, antennas: int) -> int:
        return 1


class Total(PowerLimit):
    """‖F‖² ≤ N.

    A sweep could never move power between antennas under that. So it counts the noise as
    ‖G‖² ‖F‖² / N, which makes the cost blind to the scale of F, and F is scaled afterwards.
    """

    def compiled_form(self) -> PowerForm:
        return PowerForm(total=True)

    def pooled(self, amplitudes: Tensor) -> Tensor:
        return (norm(amplitudes, -1)[..., None] * amplitudes.shape[-1] ** -0.5).expand_as(
            amplitudes
        )

    def group_size(self, antennas: int) -> int:
        return antennas

    def row_step(self, curvature: Tensor, slope: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return 1 / (curvature + noise).clamp_min(TINY), curvature + noise

    def sweep_gain(self, f: Tensor) -> Tensor:
        return self.peak(f).clamp_min(TINY)


POWER_LIMITS = {"antenna": PerAntenna(), "total": Total()}
