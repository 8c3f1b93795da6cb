"""Power limits. Each bounds the mean power of groups of antennas by 1."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from trihybrid_torch.precoding.compiled_forms import CompiledPart, PowerForm, form_of
from trihybrid_torch.precoding.tensors import TINY, norm


class PowerLimit(CompiledPart):
    """Which antennas share their power. A subclass needs only `groups`.

    Precoders `f` are [..., N, D], in units in which each antenna's share of its group's limit is 1.
    For limits that overlap, such as one on each antenna and one on their sum, override `pooled`.
    """

    def groups(self, antennas: int) -> Tensor | NDArray[np.int64]:
        """The group of each of the `antennas`, counted from 0, [N]. Each has one `power_dbm`."""
        return np.arange(antennas) // self.group_size(antennas)

    def group_size(self, antennas: int) -> int:
        """How many of the `antennas` share one `power_dbm`, in the mean and rounded up."""
        if type(self).groups is PowerLimit.groups:
            return 1
        return math.ceil(antennas / len(torch.as_tensor(self.groups(antennas)).unique()))

    def pooled(self, amplitudes: Tensor) -> Tensor:
        """For each antenna, the load on its tightest limit, as an amplitude, [..., N].

        A precoder is feasible if none is above 1. They must scale as the rows' `amplitudes`
        [..., N] do. By default each is their root mean square over the antenna's group.
        """
        groups = torch.as_tensor(self.groups(amplitudes.shape[-1])).to(amplitudes.device).long()
        powers = torch.zeros_like(amplitudes).index_add(-1, groups, amplitudes.square())
        sizes = groups.bincount()[groups]
        return (powers[..., groups] / sizes).clamp_min(TINY).sqrt()

    def is_by_groups(self, antennas: int) -> bool:
        """Whether `groups` says all about this limit on these `antennas`, as searches assume."""
        if form_of(self) is not None:
            return True
        # All on one antenna, and uneven powers on all.
        places = torch.arange(antennas, dtype=torch.float64, device="cpu")
        probes = torch.stack([(places == 0).double(), 1 + places.cos() / 2])
        return torch.allclose(self.pooled(probes), PowerLimit.pooled(self, probes))

    @property
    def has_sweep(self) -> bool:
        """Whether `row_step` is that of this limit, so that the paper's sweep can serve it."""
        kind = type(self)
        own_step = next(x for x in kind.__mro__ if "row_step" in vars(x))
        limit = "groups", "group_size", "pooled", "peak"
        alike = PerAntenna if own_step is PowerLimit else own_step
        return all(getattr(kind, name) is getattr(alike, name) for name in limit)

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
        """The best t, and the a that counts, for one antenna of the paper's sweep.

        Its row t z changes the cost by ‖z‖² t (t a − 2). `curvature` is a, `slope` is ‖z‖, and
        `noise` is ‖G‖² / N. The default is for a limit on each antenna.
        """
        return 1 / torch.maximum(curvature, slope).clamp_min(TINY), curvature

    def sweep_gain(self, f: Tensor) -> Tensor:
        """The factor [..., 1, 1] by which a sweep of `row_step`s has left `f` too large."""
        return torch.ones_like(f.real[..., :1, :1])


@dataclass(frozen=True)
class PerAntenna(PowerLimit):
    """‖F[n, :]‖² ≤ 1 for each antenna: the paper's limit."""

    def compiled_form(self) -> PowerForm:
        return PowerForm(total=False)

    def pooled(self, amplitudes: Tensor) -> Tensor:
        return amplitudes

    def group_size(self, antennas: int) -> int:
        return 1


@dataclass(frozen=True)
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
