"""What every pattern is: a far field over the sphere, one per state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.precision import without_autocast

# Directions are evaluated in blocks of about this many gains, so that temporaries stay in cache.
_BLOCK_GAINS = 1 << 18


class Places(NamedTuple):
    """Where a movable element is, in wavelengths.

    Attributes:
        offsets: From its position in the array, in each state, [S, 3].
        min_spacing: The least distance to any other element.
    """

    offsets: Tensor
    min_spacing: float

    def of_states(self, states: list[int] | Tensor) -> "Places":
        """The places of these `states` alone."""
        return self._replace(offsets=self.offsets[states])


class Pattern(ABC):
    """S field gains G(θ, φ), with θ from the zenith and the element's boresight along +x.

    A lossless pattern has a mean square of 1 over the sphere. Subclasses define `__len__` and
    `evaluate`, whose gains are the field's θ component. `FieldPattern` has both components.
    """

    def __init_subclass__(cls, **options: object) -> None:
        """A subclass that redefines the gains, and not the field, has those gains as its E_θ."""
        super().__init_subclass__(**options)
        if "evaluate_field" not in vars(cls) and {"evaluate", "__call__"} & vars(cls).keys():
            cls._components = Pattern._components  # type: ignore[method-assign]

    @abstractmethod
    def __len__(self) -> int:
        """S, the number of states: 1 for a fixed pattern."""

    @abstractmethod
    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        """Real field gains [P, S], in the angles' precision and on their device.

        Args:
            theta, phi: The zenith angles and the azimuths of P directions, in radians, each [P].
        """

    def __call__(self, theta: Tensor, phi: Tensor) -> Tensor:
        """Real field gains [..., S], whose square is the power gain over an isotropic antenna.

        A real pattern keeps its sign. Any other gives the magnitude of its field.

        Args:
            theta, phi: The zenith angle and the azimuth in radians, which broadcast to [...].
        """
        return _in_blocks(lambda *at: _gains(self.evaluate(*at)[..., None]), len(self), theta, phi)

    def field(self, theta: Tensor, phi: Tensor) -> Tensor:
        """The complex field (E_θ, E_φ) as [..., S, 2]. Time runs as exp(+jωt).

        Args:
            theta, phi: The zenith angle and the azimuth in radians, which broadcast to [...].
        """
        return full_field(components(self, theta, phi))

    def combine(self, weights: Tensor) -> "Pattern":
        """The S' fields Σ_s weights[s', s] e_s, not normalised again.

        Args:
            weights: Real or complex, [S', S], such as those of a `Solution`.
        """
        weights = as_tensor(weights)
        if weights.ndim != 2 or weights.shape[1] != len(self):
            raise InputError(
                f"weights are of shape {list(weights.shape)}. Give a matrix with one row per new "
                f"pattern and {len(self)} columns, one per state."
            )
        return _Combination(self, weights)

    def select(self, states: int | Sequence[int]) -> "Pattern":
        """Only these `states`, counted from 0. A single state is a fixed pattern."""
        chosen = list(states) if isinstance(states, Sequence) else [states]
        if not chosen or not all(isinstance(s, Integral) and 0 <= s < len(self) for s in chosen):
            raise InputError(
                f"state {states!r} is not in this set of {len(self)} patterns. "
                f"Choose a whole number from 0 to {len(self) - 1}."
            )
        return _Selection(self, [int(state) for state in chosen])

    def slanted(self, slant_deg: float | Tensor) -> "Pattern":
        """The same gains, with the polarisation turned by ζ from θ̂ towards φ̂ in every direction.

        A real pattern G becomes (G cos ζ, G sin ζ). That is model 2 of 3GPP TR 38.901, §7.3.2, and
        Sionna's default: 0° is its "V", 90° its "H", and ∓45° its "cross".

        Args:
            slant_deg: ζ.
        """
        if not isinstance(slant_deg, Tensor):
            slant_deg = checks.number("slant_deg", slant_deg, -360, 360)
        return _Slanted(self, slant_deg)

    def magnitude(self) -> "Pattern":
        """The paper's model of this pattern: the real gains that a call returns, as E_θ."""
        if self.state_places() is not None:
            raise InputError(
                "The magnitude of a moved element has lost the phase of its place. Take the "
                "magnitude of the element first, and move that."
            )
        return _Magnitude(self)

    def state_places(self) -> Places | None:
        """Where the element is in each state; None if it does not move."""
        return None

    def switch_settings(self) -> Tensor | None:
        """The position of each of P switches in each state, [S, P]; None if it has no switches."""
        return None

    def _components(self, theta: Tensor, phi: Tensor) -> Tensor:
        gains = self.evaluate if type(self).__call__ is Pattern.__call__ else self
        return gains(theta, phi)[..., None]


class FieldPattern(Pattern):
    """S complex fields in two polarisations. Subclasses define `__len__` and `evaluate_field`.

    A lossless state has a mean |E_θ|² + |E_φ|² of 1 over the sphere. All states have one phase
    reference, which is the element's position.
    """

    @abstractmethod
    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        """(E_θ, E_φ) as [P, S, 2], or [P, S, 1] if there is only E_θ.

        Args:
            theta, phi: The zenith angles and the azimuths of P directions, in radians, each [P].
        """

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        return _gains(self.evaluate_field(theta, phi))

    def _components(self, theta: Tensor, phi: Tensor) -> Tensor:
        field = self.evaluate_field(theta, phi)
        if field.shape not in [(len(theta), len(self), count) for count in (1, 2)]:
            raise InputError(
                f"{type(self).__name__}.evaluate_field returned {list(field.shape)}. Return "
                f"[directions, states, 2], which is {[len(theta), len(self), 2]} here."
            )
        return field


def components(pattern: Pattern, theta: Tensor, phi: Tensor) -> Tensor:
    """The field in its cheapest form: [..., S, 1] if it has only E_θ, and real if it is real."""
    return _in_blocks(pattern._components, len(pattern), theta, phi, tail=(1,))


def full_field(parts: Tensor) -> Tensor:
    """What `components` returns, as complex (E_θ, E_φ)."""
    parts = parts.to(parts.dtype.to_complex())
    return parts if parts.shape[-1] == 2 else torch.cat([parts, torch.zeros_like(parts)], -1)


def joined_components(parts: Sequence[Tensor], dim: int) -> Tensor:
    """Concatenate results of `components`, in the cheapest form that holds them all."""
    alike = len({part.shape[-1] for part in parts}) == 1
    return torch.cat(list(parts if alike else map(full_field, parts)), dim)


def is_real(pattern: Pattern) -> bool:
    """Whether the real gains of a call are all there is to this pattern."""
    angle = torch.ones(1, dtype=torch.float64, device="cpu")
    return _is_real(components(pattern, angle, angle))


def as_tensor(values: Tensor) -> Tensor:
    """A tensor stays on its device, where `torch.as_tensor` would move it to the default one."""
    return values if isinstance(values, Tensor) else torch.as_tensor(values, device="cpu")


def _is_real(parts: Tensor) -> bool:
    return parts.shape[-1] == 1 and not parts.is_complex()


def _gains(parts: Tensor) -> Tensor:
    if _is_real(parts):
        return parts[..., 0]
    if parts.shape[-1] == 1:
        return parts[..., 0].abs()
    planes = torch.view_as_real(parts.resolve_conj()).flatten(-2) if parts.is_complex() else parts
    return torch.linalg.vector_norm(planes, dim=-1)


@without_autocast()
def _in_blocks(
    evaluate: Callable[[Tensor, Tensor], Tensor],
    states: int,
    theta: Tensor,
    phi: Tensor,
    tail: tuple[int, ...] = (),
) -> Tensor:
    """`evaluate`, which gives [P, S] and as many more axes as `tail`, for angles of any shape."""
    dtype = torch.promote_types(theta.dtype, phi.dtype)
    if not dtype.is_floating_point:
        dtype = torch.get_default_dtype()
    theta, phi = torch.broadcast_tensors(theta.to(dtype), phi.to(dtype))
    shape, theta, phi = theta.shape, theta.reshape(-1), phi.reshape(-1)
    values = theta.new_empty(0, states, *tail)
    step = max(_BLOCK_GAINS // max(states, 8) if theta.is_cpu else len(theta), 1024)
    for start in range(0, len(theta), step):
        block = evaluate(theta[start : start + step], phi[start : start + step])
        if start == 0:
            kind = dtype.to_complex() if block.is_complex() else dtype
            values = theta.new_empty(len(theta), states, *block.shape[2:], dtype=kind)
        values[start : start + step] = block
    return values.view(*shape, *values.shape[1:])


class _Combination(FieldPattern):
    def __init__(self, basis: Pattern, weights: Tensor) -> None:
        self._basis, self._weights = basis, weights

    def __len__(self) -> int:
        return len(self._weights)

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        parts = components(self._basis, theta, phi)
        if self._weights.is_complex():
            parts = parts.to(theta.dtype.to_complex())
        return torch.einsum("psc,ts->ptc", parts, self._weights.to(parts))

    def state_places(self) -> Places | None:
        places = self._basis.state_places()
        return places and places.of_states(self._weights.detach().abs().argmax(-1).cpu())


class _Selection(FieldPattern):
    def __init__(self, basis: Pattern, states: list[int]) -> None:
        self._basis, self._states = basis, states

    def __len__(self) -> int:
        return len(self._states)

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        return self._basis(theta, phi)[:, self._states]  # Gains may cost less than fields.

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        states = torch.tensor(self._states, device=theta.device)
        return components(self._basis, theta, phi).index_select(1, states)

    def switch_settings(self) -> Tensor | None:
        settings = self._basis.switch_settings()
        return None if settings is None else settings[self._states]

    def state_places(self) -> Places | None:
        places = self._basis.state_places()
        return places and places.of_states(self._states)


class _Slanted(FieldPattern):
    def __init__(self, upright: Pattern, slant_deg: float | Tensor) -> None:
        self._upright, self._slant_deg = upright, slant_deg

    def __len__(self) -> int:
        return len(self._upright)

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        slant = torch.as_tensor(self._slant_deg, dtype=theta.dtype, device=theta.device).deg2rad()
        cos, sin = slant.cos(), slant.sin()
        parts = components(self._upright, theta, phi)
        turned = parts[..., :1] * torch.stack([cos, sin], -1)
        if parts.shape[-1] == 2:
            turned = turned + parts[..., 1:] * torch.stack([-sin, cos], -1)
        return turned

    def switch_settings(self) -> Tensor | None:
        return self._upright.switch_settings()

    def state_places(self) -> Places | None:
        return self._upright.state_places()


class _Magnitude(Pattern):
    def __init__(self, field: Pattern) -> None:
        self._field = field

    def __len__(self) -> int:
        return len(self._field)

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        return self._field(theta, phi)

    def select(self, states: int | Sequence[int]) -> Pattern:
        return self._field.select(states).magnitude()  # The field may select at less cost.

    def switch_settings(self) -> Tensor | None:
        return self._field.switch_settings()
