"""An element whose states follow from its ports' fields, its S-parameters and its switches' loads.

With port 1 driven, the waves a that enter the ports obey a = (1, 0, …) + diag(r) S a, where r holds
the loads' reflection coefficients and is 0 at the feed. The element's field is Σ_p a_p e_p.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import FieldPattern, Pattern, components
from trihybrid_torch.patterns.readers.settings import MAX_STATES
from trihybrid_torch.patterns.sphere import quadrature_blocks

_NAMED_LOADS = {"open": math.inf, "short": 0}


class SwitchedNetwork(FieldPattern):
    """A multiport antenna with port 1 driven, and each of its P other ports switched among loads.

    A state's code has one digit a switch, which is the index of its load; port 2's is the lowest.

    Args:
        ports: as its 1 + P states, the field with each port driven and all others matched.
        s: the S-parameters, [1 + P, 1 + P].
        loads_ohm: impedances: [L] for all switches, or a list for each. They may be "open" (or
            infinite) and "short". A tensor may require a gradient, and then change in place.
        reference_ohm: the impedance that `s` and `ports` refer to, or one for each port.
        codes: the states to offer. By default all, which can be listed only up to 4,096.
        normalize: make each state lossless. Otherwise it keeps its mismatch and its losses.

    Attributes:
        positions: how many loads each switch has, [P].
        code_count: their product.
        overlap: the mean of conj(e_p) · e_q over the sphere, [1 + P, 1 + P].
    """

    def __init__(
        self,
        ports: Pattern,
        s: Any,
        loads_ohm: Any,
        *,
        reference_ohm: Any = 50.0,
        codes: Sequence[int] | None = None,
        normalize: bool = False,
    ) -> None:
        self.ports, self.normalize = ports, normalize
        self.s, self.reference_ohm = as_complex("s", s), as_complex("reference_ohm", reference_ohm)
        count = len(ports)
        if count < 2 or self.s.shape != (count, count) or not self.s.isfinite().all():
            raise InputError(
                f"There are fields for {count} ports, and S is {list(self.s.shape)}. Give a field "
                "for the feed and for each switch, and a finite S of that size."
            )
        sound = (self.reference_ohm.real > 0) & self.reference_ohm.isfinite()
        if sound.shape not in [(), (count,)] or not sound.all():
            raise InputError(f"reference_ohm must be above 0: give one number, or {count}.")
        self.loads_ohm, self.positions = load_table("loads_ohm", loads_ohm, count - 1)
        if (self.loads_ohm.real < 0).any():
            raise InputError("A load has a negative resistance. Give passive loads.")
        self.code_count = math.prod(self.positions)
        self.codes = (
            None if codes is None else state_numbers("patterns.codes", codes, self.code_count)
        )
        self.overlap = _overlap(ports)
        self._kept: Tensor | None = None

    def __len__(self) -> int:
        count = self.code_count if self.codes is None else len(self.codes)
        if count > MAX_STATES:
            raise InputError(
                f"This network has {count:,} states, and at most {MAX_STATES:,} can be listed. "
                "Search them with `trihybrid codebook patterns=network` and the same patterns.* "
                "settings, or choose some with the setting codes, as in patterns.codes=[0,5]."
            )
        return count

    def switch_settings(self) -> Tensor:
        return self.digits(self.codes or range(len(self)))

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        return components(self.ports.combine(self._state_waves()), theta, phi)

    def combine(self, weights: Tensor) -> Pattern:
        super().combine(weights)  # It checks the shape.
        waves = self._state_waves()
        return self.ports.combine(torch.as_tensor(weights).to(waves) @ waves)

    def select(self, states: int | Sequence[int]) -> Self:
        """Only the given states. Unless `codes` was given, a state's number is its code."""
        chosen = state_numbers("states", states, len(self.codes) if self.codes else self.code_count)
        selection = copy.copy(self)
        selection.codes = [self.codes[state] for state in chosen] if self.codes else chosen
        selection._kept = None
        return selection

    def digits(self, codes: Iterable[int]) -> Tensor:
        """The switch settings [S, P] of S `codes`: for each switch, the index of its load."""
        places = list(zip(self._place_values(), self.positions, strict=True))
        settings = [[code // value % base for value, base in places] for code in codes]
        return torch.tensor(settings, device="cpu")

    def code(self, settings: Sequence[int] | Tensor) -> int:
        """The code of one state's switch `settings` [P]."""
        return sum(int(d) * value for d, value in zip(settings, self._place_values(), strict=True))

    def waves(self, settings: Tensor) -> Tensor:
        """The weights a [S, 1 + P] of the ports' fields, for the switch `settings` [S, P]."""
        reflections = self._reflections().gather(1, settings.T).T
        blocks = reflections.split(max(2**22 // self.s.numel(), 1))
        waves = torch.cat([self._response(block)[..., 0] for block in blocks])
        if not waves.isfinite().all():
            raise InputError(
                "With these loads the network resonates without any loss, and its field is "
                "undefined. Give the loads a small resistance."
            )
        return self._levelled(waves)

    def neighbours(self, settings: Tensor) -> tuple[Tensor, Tensor]:
        """`settings` [P] with each switch in turn in each position, [T, P], and their `waves`.

        One switch changes the system by rank one, so a single inverse serves all.
        """
        table, positions = self._reflections(), torch.tensor(self.positions, device="cpu")
        switch, load = (torch.arange(table.shape[1], device="cpu") < positions[:, None]).nonzero().T
        present = table.gather(1, settings[:, None])[:, 0]
        response = self._response(present)
        leaving, port, change = self.s @ response, switch + 1, table[switch, load] - present[switch]
        added = change * leaving[port, 0] / (1 - change * leaving[port, port])
        changed = settings.repeat(len(switch), 1).scatter(1, switch[:, None], load[:, None])
        return changed, self._levelled(response[:, 0] + added[:, None] * response.T[port])

    def _state_waves(self) -> Tensor:
        if self.loads_ohm.requires_grad or self.s.requires_grad:
            return self.waves(self.switch_settings())
        if self._kept is None:
            self._kept = self.waves(self.switch_settings())
        return self._kept

    def _place_values(self) -> list[int]:
        return [math.prod(self.positions[:switch]) for switch in range(len(self.positions))]

    def _reflections(self) -> Tensor:
        """r of each switch in each position, [P, L]."""
        loads = self.loads_ohm.to(self.s).expand(len(self.positions), -1)
        return reflection_coefficients(loads, self.reference_ohm.expand(len(self.s))[1:, None])

    def _response(self, reflections: Tensor) -> Tensor:
        """(I − diag(r) S)⁻¹ for the switches' r [..., P]."""
        loop = torch.nn.functional.pad(reflections, (1, 0))[..., None] * self.s
        return torch.linalg.inv_ex(torch.eye(len(self.s), device="cpu") - loop).inverse

    def _levelled(self, waves: Tensor) -> Tensor:
        if not self.normalize:
            return waves
        power = (waves.conj() @ self.overlap * waves).real.sum(-1, keepdim=True)
        return waves * power.clamp(min=1e-30).rsqrt()


def reflection_coefficients(loads_ohm: Tensor, reference_ohm: Tensor) -> Tensor:
    """r = (Z − Z₀) / (Z + Z₀), which is 1 for an infinite load."""
    finite = loads_ohm.masked_fill(loads_ohm.isinf(), 0)
    return ((finite - reference_ohm) / (finite + reference_ohm)).masked_fill(loads_ohm.isinf(), 1)


def load_table(name: str, loads: Any, switches: int) -> tuple[Tensor, list[int]]:
    """Loads as [L] or [P, L], filled up with zeros, and how many each switch has."""
    if isinstance(loads, Tensor):
        table, counts = loads, list(loads.shape[-1:]) * switches
    else:
        given = list(loads) if is_list(loads) else [loads]
        nested = any(map(is_list, given))
        rows = [list(row) if is_list(row) else [row] for row in (given if nested else [given])]
        counts = [len(row) for row in rows] * (1 if nested else switches)
        table = as_complex(name, [row + [0] * (max(counts) - len(row)) for row in rows])
        table = table if nested else table[0]
    if not table.ndim or table.shape[:-1] not in [(), (switches,)] or not min(counts):
        raise InputError(
            f"{name} must be one list of loads for all switches, such as [-80,open], or a list of "
            f"{switches} such lists, for ports 2 to {switches + 1}."
        )
    if (table.isnan() & ~table.isinf()).any():
        raise InputError(f"{name} holds NaN. Give numbers, open or short.")
    return table, counts


def is_list(value: Any) -> bool:
    """Whether a user's value holds several."""
    is_scalar = isinstance(value, str) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not is_scalar


def as_complex(name: str, values: Any) -> Tensor:
    """A user's numbers, "open" or "short", in double precision on the CPU."""
    if isinstance(values, Tensor):
        return values.to("cpu", torch.complex128)
    try:
        entries = np.array(values, dtype=object)
        numbers = [complex(_NAMED_LOADS.get(str(x).lower(), x)) for x in entries.flat]
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise InputError(
            f"{name} is {values!r:.80}. Give numbers; a load may be open or short."
        ) from None
    return torch.tensor(numbers, dtype=torch.complex128, device="cpu").view(entries.shape)


def state_numbers(name: str, given: Any, count: int) -> list[int]:
    """A user's one or more states, among `count`."""
    numbers = list(given) if is_list(given) else [given]
    if not numbers or not all(isinstance(n, Integral) and 0 <= int(n) < count for n in numbers):
        raise InputError(f"{name} is {given!r:.80}. Give whole numbers from 0 to {count - 1}.")
    return list(map(int, numbers))


@torch.no_grad()
def _overlap(ports: Pattern) -> Tensor:
    total = torch.zeros(len(ports), len(ports), dtype=torch.complex128, device="cpu")
    for theta, phi, area in quadrature_blocks(128):
        fields = components(ports, theta, phi) * (area / (4 * math.pi)).sqrt()[:, None, None]
        total += torch.einsum("dpc,dqc->pq", fields.conj(), fields)
    return total
