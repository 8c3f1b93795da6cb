"""Elements at their positions: the field that they radiate together."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import Pattern, as_tensor, components
from trihybrid_torch.patterns.elements import ElementPatterns
from trihybrid_torch.patterns.spacing import check_spacing, reached_corners
from trihybrid_torch.patterns.sphere import sphere_quadrature, unit_vectors
from trihybrid_torch.precision import without_autocast

# The array's phases take π rings of quadrature for each wavelength of its width. The patterns' own
# detail takes more on top, and a least number in all: for results, and for a search.
FINE_RINGS, COARSE_RINGS = (24, 48), (4, 16)
# Directions times elements, which bounds the time of an integral. A 96 × 96 array at half a
# wavelength is just within it.
MOST_SAMPLES = 2**30
# The memory that coupling may take, in bytes.
MOST_COUPLING_BYTES = 2.5e9
# The same for the search for patterns. It admits 64 × 64 elements at half a wavelength.
MOST_SEARCH_BYTES = 7e9
# At their peak, coupling holds this many N × N matrices, and the search for a coupled array's
# patterns this many tables of every element's field. Both are measured.
_OVERLAP_COPIES, _FIELD_COPIES = 4, 5
_BLOCK_ENTRIES = 2**17


class Samples(NamedTuple):
    """An array's fields toward Q directions, scaled so that a sum is a mean over the sphere.

    Attributes:
        fields: The states of each distinct pattern, [Q, P, S], in P = 1 or 2 polarisations.
        members: The elements that have each of these patterns.
        steering: exp(j 2π u · r_n / λ), [Q, N].
    """

    fields: list[Tensor]
    members: list[Tensor]
    steering: Tensor

    def elements(self, weights: Tensor) -> Tensor:
        """Each element's field e_n a_n for its `weights` [..., N, S], as [..., Q P, N]."""
        groups = zip(self.fields, self.members, strict=True)
        if len(self.fields) == 1:
            joined = _product(self.fields[0].flatten(0, 1), weights.mT)
        else:
            parts = [_product(x.flatten(0, 1), weights[..., own, :].mT) for x, own in groups]
            joined = torch.cat(parts, -1)[..., torch.cat(self.members).argsort()]
        by_direction = joined.unflatten(-2, (len(self.steering), -1))
        return (by_direction * self.steering[:, None]).flatten(-3, -2)

    def adjoint(self, x: Tensor) -> Tensor:
        """The adjoint of `elements`: from [Q P, N] to [N, S]."""
        x = (x.unflatten(0, (len(self.steering), -1)) * self.steering.conj()[:, None]).flatten(0, 1)
        groups = zip(self.fields, self.members, strict=True)
        parts = [_product(field.flatten(0, 1).mH, x[:, members]).T for field, members in groups]
        return torch.cat(parts)[torch.cat(self.members).argsort()]

    def overlaps(self, elements: Tensor, weights: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        """For some `elements` [n] with each of their `weights` [n, X, S]: the mean of the field
        times each of `others` [Q P, N], as [n, X, N], and the efficiency, [n, X]."""
        parts, places = [], []
        for field, members in zip(self.fields, self.members, strict=True):
            places.append(own := torch.isin(elements, members).nonzero()[:, 0])
            parts.append(_product(weights[own], field.flatten(0, 1).T))
        options = torch.cat(parts)[torch.cat(places).argsort()] if parts[1:] else parts[0]
        efficiency = torch.linalg.vecdot(options, options).real
        steering = self.steering.T[elements].repeat_interleave(self.fields[0].shape[1], -1)
        return (options * steering[:, None]) @ others, efficiency


def _product(a: Tensor, b: Tensor) -> Tensor:
    """a b, where either may be real. A real `a` takes half the work."""
    if a.is_complex() or not b.is_complex():
        return a @ b.to(a.dtype)
    planes = torch.view_as_real(b.resolve_conj().contiguous()).flatten(-2)
    return torch.view_as_complex((a @ planes).unflatten(-1, (-1, 2)))


def _check_memory(needed_bytes: int, most_bytes: float, task: str, cure: str) -> None:
    if needed_bytes > most_bytes:
        raise InputError(
            f"{task} needs {needed_bytes / 1e9:.2f} GB of memory, and the limit of "
            f"coupling=passive is {most_bytes / 1e9:g} GB: {cure}."
        )


@dataclass(frozen=True, eq=False)
class AntennaArray:
    """The base station behind a channel h, which coupling and the radiated power depend on.

    `channels.antenna_array` makes one from rays.

    Attributes:
        pattern: The S states or harmonics of h's last axis, for all elements or for each.
        positions: [N, 3] in wavelengths, in the frame of the patterns.
    """

    pattern: Pattern | ElementPatterns
    positions: Tensor

    def __post_init__(self) -> None:
        positions = as_tensor(self.positions).detach().to("cpu", torch.float64)
        if positions.ndim != 2 or positions.shape[1] != 3 or not positions.isfinite().all():
            raise InputError(f"positions are {list(positions.shape)}: give [N, 3] in wavelengths.")
        object.__setattr__(self, "positions", positions)
        if isinstance(self.pattern, ElementPatterns):
            wavelength_m = self.pattern.wavelength_m or 1.0
            placed = self.pattern.placed(len(positions), positions * wavelength_m, wavelength_m)
            object.__setattr__(self, "pattern", placed)
        check_spacing(self.pattern, positions)

    def __repr__(self) -> str:
        kind = type(self.pattern).__name__
        return f"AntennaArray({len(self.positions)} elements, {len(self.pattern)} × {kind})"

    @property
    def embedded(self) -> bool:
        """Whether the patterns contain the coupling already."""
        return isinstance(self.pattern, ElementPatterns) and self.pattern.embedded

    @property
    def integrable(self) -> bool:
        """Whether the array is small enough for its field to be integrated."""
        return 2 * self._rings(*FINE_RINGS) ** 2 * len(self.positions) <= MOST_SAMPLES

    @without_autocast()
    def overlap(self, weights: Tensor) -> Tensor:
        """R[n, m] = mean of conj(e_n a_n) · e_m a_m over the sphere, for `weights` [..., N, S].

        Raises:
            InputError: If coupling by these matrices [..., N, N] would take too much memory.
        """
        self.check_overlap_memory(weights.shape[:-2].numel())
        blocks = (samples.elements(weights) for samples in self._blocks(weights))
        return sum((x.mH @ x for x in blocks), weights.new_zeros(()))

    @without_autocast()
    def radiated(self, weights: Tensor, currents: Tensor) -> Tensor:
        """The radiated power tr(Xᴴ R X), [...], without forming R.

        Args:
            weights: Each antenna's pattern weights, [..., N, S].
            currents: X, [..., N, D]. The power is in the square of their unit.
        """
        fields = (samples.elements(weights) for samples in self._blocks(weights))
        blocks = (torch.einsum("...qn,...nd->...qd", x, currents) for x in fields)
        powers = [torch.view_as_real(x).square().sum((-3, -2, -1)) for x in blocks]
        return torch.stack(powers).sum(0)

    def check_overlap_memory(self, matrices: int = 1) -> None:
        """Refuse to couple the array if this many overlap `matrices` would take too much memory."""
        elements = len(self.positions)
        needed_bytes = _OVERLAP_COPIES * matrices * elements**2 * torch.complex128.itemsize
        if matrices == 1:
            task, cure = f"Coupling {elements:,} elements", "use coupling=none, or fewer elements"
        else:
            task = f"Coupling {elements:,} elements for {matrices} sets of patterns at once"
            cure = "give fewer realisations in one call"
        _check_memory(needed_bytes, MOST_COUPLING_BYTES, task, cure)

    def coarse_samples(self, like: Tensor) -> Samples:
        """Just enough directions to compare patterns, in the precision of `like`.

        Raises:
            InputError: If a search on them would take too much memory.
        """
        theta, phi, area = sphere_quadrature(self._rings(*COARSE_RINGS))
        one_direction = self._samples(theta[:1], phi[:1], area[:1], like)
        polarizations = one_direction.fields[0].shape[1]
        entries = len(theta) * polarizations * len(self.positions)
        _check_memory(
            _FIELD_COPIES * entries * one_direction.steering.itemsize,
            MOST_SEARCH_BYTES,
            f"Designing the patterns of {len(self.positions):,} coupled elements",
            "use a smaller array, or design with coupling=none and evaluate with coupling=passive",
        )
        return self._samples(theta, phi, area, like)

    @property
    def width_wavelengths(self) -> float:
        """The diagonal of the box that holds everything that radiates."""
        width = float(reached_corners(self.pattern, self.positions).diff(dim=0).norm())
        # A metasurface's feed is an array in itself.
        own = self.pattern.patterns if isinstance(self.pattern, ElementPatterns) else [self.pattern]
        return width + max(getattr(pattern, "width_wavelengths", 0) for pattern in own)

    def toward(self, theta: Tensor, phi: Tensor) -> Samples:
        """The fields toward Q directions, in the angles' precision, and not scaled.

        Args:
            theta, phi: Their zenith angles and azimuths in radians, each [Q].
        """
        if isinstance(self.pattern, ElementPatterns):
            groups = self.pattern.groups()
            members = [torch.tensor(elements, device=theta.device) for _, elements in groups]
            fields = [components(pattern, theta, phi).mT for pattern, _ in groups]
            most = max(x.shape[1] for x in fields)
            fields = [torch.nn.functional.pad(x, (0, 0, 0, most - x.shape[1])) for x in fields]
        else:
            members = [torch.arange(len(self.positions), device=theta.device)]
            fields = [components(self.pattern, theta, phi).mT]
        positions = self.positions.to(theta)
        phase = 2 * math.pi * unit_vectors(theta, phi) @ (positions - positions.mean(0)).T
        return Samples(fields, members, torch.complex(phase.cos(), phase.sin()))

    def _rings(self, spare: int, least: int) -> int:
        return max(math.ceil(math.pi * self.width_wavelengths) + spare, least)

    def _blocks(self, weights: Tensor) -> Iterator[Samples]:
        size = max(_BLOCK_ENTRIES // weights[..., 0].numel(), 256)
        nodes = sphere_quadrature(self._rings(*FINE_RINGS))
        for theta, phi, area in zip(*(x.split(size) for x in nodes), strict=True):
            yield self._samples(theta, phi, area, weights)

    def _samples(self, theta: Tensor, phi: Tensor, area: Tensor, like: Tensor) -> Samples:
        theta, phi, area = (x.to(like.real) for x in (theta, phi, area))
        samples = self.toward(theta, phi)
        scale = (area / (4 * math.pi)).sqrt()[:, None, None]
        return samples._replace(fields=[field * scale for field in samples.fields])
