"""What every pattern is: real field gains over the sphere, one per state."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError

# Directions are evaluated in blocks of about this many gains, so that temporaries stay in cache.
_BLOCK_GAINS = 1 << 18


class Pattern(ABC):
    """S real field gains G(θ, φ), with θ from the zenith and the element's boresight along +x.

    A lossless pattern has a mean square of 1 over the sphere. Subclasses define `__len__` and
    `evaluate`.
    """

    @abstractmethod
    def __len__(self) -> int:
        """S, the number of states: 1 for a fixed pattern."""

    @abstractmethod
    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        """Gains [P, S] for flat angles [P], in their dtype and on their device."""

    def __call__(self, theta: Tensor, phi: Tensor) -> Tensor:
        """Gains [..., S] for angles in radians that broadcast to [...]."""
        dtype = torch.promote_types(theta.dtype, phi.dtype)
        if not dtype.is_floating_point:
            dtype = torch.get_default_dtype()
        theta, phi = torch.broadcast_tensors(theta.to(dtype), phi.to(dtype))
        gains = theta.new_empty(*theta.shape, len(self))
        theta, phi, flat = theta.reshape(-1), phi.reshape(-1), gains.view(-1, len(self))
        step = max(_BLOCK_GAINS // max(len(self), 8) if theta.is_cpu else len(theta), 1024)
        for start in range(0, len(theta), step):
            block = slice(start, start + step)
            flat[block] = self.evaluate(theta[block], phi[block])
        return gains

    def combine(self, weights: Tensor) -> "Pattern":
        """The S' patterns Σ_s weights[s', s] G_s, not normalised again."""
        weights = torch.as_tensor(weights)
        if weights.ndim != 2 or weights.shape[1] != len(self) or weights.is_complex():
            raise InputError(
                f"weights are {weights.dtype} of shape {list(weights.shape)}. Give a real matrix "
                f"with one row per new pattern and {len(self)} columns, one per state."
            )
        return _Combination(self, weights)

    def select(self, states: int | Sequence[int]) -> "Pattern":
        """Only the given states, counted from 0. A single state is a fixed pattern."""
        chosen = list(states) if isinstance(states, Sequence) else [states]
        if not chosen or not all(isinstance(s, Integral) and 0 <= s < len(self) for s in chosen):
            raise InputError(
                f"state {states!r} is not in this set of {len(self)} patterns. "
                f"Choose a whole number from 0 to {len(self) - 1}."
            )
        one_hot = torch.nn.functional.one_hot(torch.tensor(chosen).long(), len(self))
        return self.combine(one_hot.double())


class _Combination(Pattern):
    def __init__(self, basis: Pattern, weights: Tensor) -> None:
        self._basis = basis
        self._weights = weights

    def __len__(self) -> int:
        return len(self._weights)

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        return self._basis(theta, phi) @ self._weights.to(theta).T
