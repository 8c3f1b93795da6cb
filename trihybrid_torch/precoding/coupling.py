"""What antennas do to each other, and the model of an array that conserves energy.

The paper adds the elements' fields as if each stood alone. They then radiate tr(Fᴴ R F), where R
is the overlap of their fields, and that can exceed ‖F‖². The passive array takes R for its
resistance matrix, with the reactances tuned out and each source matched to a lone element. Its
currents are 2 (I + R)⁻¹ F, and an eigenvalue r of R radiates the share 4 r / (1 + r)² ≤ 1.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.patterns.array import AntennaArray
from trihybrid_torch.patterns.reactance import mutual_reactance
from trihybrid_torch.precoding.tensors import as_array, constant_on_cpu, energy


def combined(h: Tensor, weights: Tensor) -> Tensor:
    """`Problem.channel` without coupling."""
    weights = weights.to(h.dtype)
    if weights.ndim == 3 and constant_on_cpu(h, weights):
        # In half of Torch's time. NumPy's `@` would start threads that Torch's setting misses.
        conjugate = as_array(weights).conj()[:, None, None]
        return torch.from_numpy(np.vecdot(conjugate, as_array(h), order="C"))
    return torch.einsum("bkmns,b...ns->b...kmn", h, weights)


def admittance(overlap: Tensor) -> Tensor:
    """(I + R)⁻¹. A lossy element's resistance includes its loss, so R's diagonal is at least 1."""
    efficiency = overlap.diagonal(dim1=-2, dim2=-1).real
    return torch.linalg.inv(overlap + torch.diag_embed(1 + (1 - efficiency).clamp_min(0)))


def once_if_alike(weights: Tensor) -> Tensor:
    """The first cell's `weights` alone if all cells have them, which spares their integrals."""
    return weights[:1] if not weights.requires_grad and (weights == weights[:1]).all() else weights


def radiated_ratio(array: AntennaArray, weights: Tensor, currents: Tensor, sent: Tensor) -> Tensor:
    """The power that `currents` [B, P, N, D] radiate, over that of the precoders `sent`, [B, P]."""
    supplied = energy(sent, (-2, -1))
    radiated = array.radiated(once_if_alike(weights)[:, None], currents)
    return radiated / supplied.where(supplied > 0, 1)


class Coupling(ABC):
    """How the patterns of all antennas together make a `Problem`'s channel from its h.

    A subclass is a dataclass.

    Attributes:
        amplitude: The antennas' limits √P_n, [(B,) N], by which h has been multiplied.
    """

    amplitude: Tensor

    @abstractmethod
    def channel(self, h: Tensor, weights: Tensor) -> Tensor:
        """`Problem.channel`."""

    @abstractmethod
    def figures(self, weights: Tensor, sent: Tensor) -> dict[str, Tensor]:
        """What becomes of P precoders `sent` [B, P, N, D] in √mW, by the names in a `Solution`."""

    def uncoupled(self, h: Tensor) -> Tensor:
        """The h of `Problem.uncoupled`."""
        return h

    def weight_count(self, h: Tensor) -> int:
        """`Problem.weight_count`."""
        return h.shape[-1]

    def with_amplitude(self, amplitude: Tensor) -> Self:
        """This coupling for other limits."""
        return replace(cast(Any, self), amplitude=amplitude)


@dataclass(frozen=True, eq=False)
class Passive(Coupling):
    """The coupling of an `array` whose antennas have the `amplitude` limits √P_n, [(B,) N]."""

    name: ClassVar[str] = "passive"

    array: AntennaArray
    amplitude: Tensor
    # The last weights and their currents, which a solve asks for at each stage.
    _last: list[tuple[object, Tensor, Tensor]] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        self.array.check_overlap_memory()

    def channel(self, h: Tensor, weights: Tensor) -> Tensor:
        return self.coupled(combined(h, weights), self.currents(weights).to(h))

    def figures(self, weights: Tensor, sent: Tensor) -> dict[str, Tensor]:
        currents = self.currents(weights).to(sent)[:, None] @ sent
        return {"radiated_ratio": radiated_ratio(self.array, weights, currents, sent)}

    def currents(self, weights: Tensor) -> Tensor:
        """2 (I + R)⁻¹ for the patterns of `weights` [B, ..., N, S]."""
        weights, mode = once_if_alike(weights), (weights.dtype, torch.is_grad_enabled())
        for known_mode, known, currents in self._last[:]:
            if known_mode == mode and not weights.requires_grad and torch.equal(known, weights):
                return currents
        currents = 2 * admittance(self._impedance(weights))
        if not currents.requires_grad:
            self._last[:] = [(mode, weights.clone(), currents)]
        return currents

    def _impedance(self, weights: Tensor) -> Tensor:
        return self.array.overlap(weights)

    def coupled(self, channel: Tensor, currents: Tensor) -> Tensor:
        """A normalised `channel` [..., K, M, N] from the currents, as one from the sources."""
        amplitude = self.amplitude.to(channel.real)
        return channel @ (currents * (amplitude[..., None, :] / amplitude[..., None])).unsqueeze(-3)


@dataclass(frozen=True, eq=False)
class Reactive(Passive):
    """The passive array with its mutual reactances X: the currents are 2 (I + R + jX)⁻¹ F.

    X is Hermitian, so it stores power and radiates none. The search for patterns leaves it out.
    """

    name = "reactive"

    def _impedance(self, weights: Tensor) -> Tensor:
        return self.array.overlap(weights) + 1j * mutual_reactance(self.array, weights)
