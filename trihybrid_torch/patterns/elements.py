"""An array whose elements have patterns of their own."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import FieldPattern, Pattern, components, joined_components
from trihybrid_torch.patterns.sphere import unit_vectors

# Positions that differ by less than this many wavelengths, or 3.6° of phase, are the same.
_SAME_PLACE = 0.01


class ElementPatterns:
    """One pattern for each of an array's N elements, each with the same number S of states.

    It stands wherever `channel_matrix` takes a pattern, and its `len` is S too.

    Args:
        patterns: in the order of the rays' antennas, and in the array's frame.
        positions_m: [N, 3] in the array's frame. If given, the rays' array must be the same, up
            to a shift.
        embedded: whether each was found with its neighbours in place and terminated. Such
            patterns contain the array's coupling, so none may be added.
        phase_reference: "element" if each pattern's phase refers to its own element's position.
            "array" if all refer to the origin of the positions, and so contain the factor
            exp(j 2π u · r_n / λ). The rays bring that factor too, so `placed` takes it out.
        wavelength_m: the one that the patterns are for, if known. On rays of another, the array
            stands for a scale model, with the same positions in wavelengths.
    """

    def __init__(
        self,
        patterns: Sequence[Pattern],
        positions_m: Tensor | None = None,
        *,
        embedded: bool = True,
        phase_reference: Literal["element", "array"] = "element",
        wavelength_m: float | None = None,
    ) -> None:
        if isinstance(patterns, Pattern):
            raise InputError(
                "Give a list with a pattern for each element. If this pattern's states are the "
                "elements, give [pattern.select(n) for n in range(len(pattern))]."
            )
        self.patterns = tuple(patterns)
        if len(counts := {len(pattern) for pattern in self.patterns}) != 1:
            raise InputError(
                f"The elements have {sorted(counts)} states. Give one element or more, each with "
                "the same number of states."
            )
        if phase_reference not in ("element", "array"):
            raise InputError(f"phase_reference is {phase_reference!r}. Choose element or array.")
        if positions_m is not None:
            positions_m = torch.as_tensor(positions_m, dtype=torch.float64, device="cpu")
            if positions_m.shape != (self.elements, 3) or not positions_m.isfinite().all():
                raise InputError(
                    f"positions_m is {list(positions_m.shape)}. Give a finite [x, y, z] for each "
                    f"of the {self.elements} patterns."
                )
        self.positions_m = positions_m
        self.embedded = embedded
        self.phase_reference = phase_reference
        self.wavelength_m = wavelength_m

    def __len__(self) -> int:
        return len(self.patterns[0])

    @property
    def elements(self) -> int:
        """How many elements there are, N."""
        return len(self.patterns)

    def __call__(self, theta: Tensor, phi: Tensor) -> Tensor:
        """Every element's real gains, [..., N, S].

        Args:
            theta, phi: The zenith angle and the azimuth in radians, which broadcast to [...].
        """
        gains = {id(pattern): pattern(theta, phi) for pattern, _ in self.groups()}
        return torch.stack([gains[id(pattern)] for pattern in self.patterns], -2)

    def field(self, theta: Tensor, phi: Tensor) -> Tensor:
        """Every element's (E_θ, E_φ), [..., N, S, 2], with the phases of `phase_reference`.

        Args:
            theta, phi: The zenith angle and the azimuth in radians, which broadcast to [...].
        """
        fields = {id(x): x.field(theta, phi) for x, _ in self.groups()}
        return torch.stack([fields[id(pattern)] for pattern in self.patterns], -3)

    def switch_settings(self) -> Tensor | None:
        """Every element's `Pattern.switch_settings`, [N, S, P], if all have them."""
        own = {id(x): s for x, _ in self.groups() if (s := x.switch_settings()) is not None}
        if len(own) < len(self.groups()):
            return None
        return torch.stack([own[id(pattern)] for pattern in self.patterns])

    def groups(self) -> list[tuple[Pattern, list[int]]]:
        """Each distinct pattern, and the elements that have it."""
        found: dict[int, tuple[Pattern, list[int]]] = {}
        for element, pattern in enumerate(self.patterns):
            found.setdefault(id(pattern), (pattern, []))[1].append(element)
        return list(found.values())

    def as_states(self, weights: Tensor | None = None) -> Pattern:
        """A pattern whose states are the N elements, each set by its row of `weights` [N, S].

        Without weights it has all N S fields, element by element.
        """
        if weights is None:
            return _Joined(self.patterns)
        groups = self.groups()
        order = [element for _, elements in groups for element in elements]
        joined = _Joined([pattern.combine(weights[elements]) for pattern, elements in groups])
        return joined.select(sorted(range(self.elements), key=order.__getitem__))

    def first_elements(self, count: int) -> "ElementPatterns":
        """The first `count` elements. Embedded ones keep the others as idle neighbours."""
        positions_m = None if self.positions_m is None else self.positions_m[:count]
        return self._with(patterns=self.patterns[:count], positions_m=positions_m)

    def positions_at(self, wavelength_m: float) -> Tensor | None:
        """`positions_m` [N, 3], if they are known, scaled to the carrier's `wavelength_m`."""
        scale = wavelength_m / (self.wavelength_m or wavelength_m)
        return None if self.positions_m is None else self.positions_m * scale

    def combine(self, weights: Tensor) -> "ElementPatterns":
        """`Pattern.combine` of every element, with the same `weights` [S', S]."""
        return self._map(lambda pattern: pattern.combine(weights))

    def select(self, states: int | Sequence[int]) -> "ElementPatterns":
        """Only these `states` of every element, counted from 0."""
        return self._map(lambda pattern: pattern.select(states))

    def slanted(self, slant_deg: float | Tensor) -> "ElementPatterns":
        """`Pattern.slanted` of every element, by the same `slant_deg`."""
        return self._map(lambda pattern: pattern.slanted(slant_deg))

    def magnitude(self) -> "ElementPatterns":
        """`Pattern.magnitude` of every element. The positions' phases then come from the rays."""
        return self._map(lambda pattern: pattern.magnitude())._with(phase_reference="element")

    def placed(
        self, antennas: int, elements_m: Tensor | None, wavelength_m: float
    ) -> "ElementPatterns":
        """These patterns on the rays' array, with each phase referred to its own element.

        Args:
            antennas: N, the size of that array.
            elements_m: Its positions [N, 3], if they are known.
            wavelength_m: That of the rays.
        """
        if antennas != self.elements:
            raise InputError(
                f"There are patterns for {self.elements} elements, but the rays' array has "
                f"{antennas}. Make the rays for the array that the patterns belong to "
                "(channel.tx_array, or channel.rx_array for users)."
            )
        own_m = self.positions_at(wavelength_m)
        if own_m is not None and elements_m is not None:
            offsets = (own_m.to(elements_m) - elements_m).detach() / wavelength_m
            worst = (offsets - offsets.mean(0)).norm(dim=-1).max(0)
            if worst.values > _SAME_PLACE:
                raise InputError(
                    f"The pattern of element {int(worst.indices)} belongs {float(worst.values):.2g}"
                    " wavelengths away from that antenna of the rays. Make the rays for the array "
                    "that the patterns belong to, with its elements in the same order, or put that "
                    "array in their place with `rays.with_elements`."
                )
        if self.phase_reference == "element":
            return self
        origins_m = elements_m if own_m is None else own_m
        if origins_m is None:
            raise InputError(
                "The patterns' phases refer to the array's origin, but neither they nor the rays "
                "give the elements' positions. Give positions_m."
            )
        pairs = zip(self.patterns, origins_m / wavelength_m, strict=True)
        return self._with(patterns=[Recentred(*x) for x in pairs], phase_reference="element")

    def _map(self, change: Callable[[Pattern], Pattern]) -> "ElementPatterns":
        changed = {id(pattern): change(pattern) for pattern, _ in self.groups()}
        return self._with(patterns=[changed[id(pattern)] for pattern in self.patterns])

    def _with(self, **changes: Any) -> "ElementPatterns":
        names = "patterns", "positions_m", "embedded", "phase_reference", "wavelength_m"
        return ElementPatterns(**{name: getattr(self, name) for name in names} | changes)


class _Joined(FieldPattern):
    """The states of several patterns, one after another."""

    def __init__(self, parts: Sequence[Pattern]) -> None:
        self._parts = parts

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        return joined_components([components(part, theta, phi) for part in self._parts], dim=1)


class Recentred(FieldPattern):
    """A field with its phase referred to a point [3], in wavelengths."""

    def __init__(self, pattern: Pattern, centre: Tensor) -> None:
        self._pattern, self._centre = pattern, centre

    def __len__(self) -> int:
        return len(self._pattern)

    def evaluate(self, theta: Tensor, phi: Tensor) -> Tensor:
        return self._pattern(theta, phi).abs()  # Gains cost less than fields.

    def evaluate_field(self, theta: Tensor, phi: Tensor) -> Tensor:
        lead = unit_vectors(theta, phi) @ self._centre.to(theta)
        return components(self._pattern, theta, phi) * (-2j * math.pi * lead).exp()[:, None, None]
