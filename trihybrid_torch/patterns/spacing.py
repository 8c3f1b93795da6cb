"""The room that movable elements need in an array."""

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import Pattern, Places
from trihybrid_torch.patterns.elements import ElementPatterns

# In wavelengths. Positions in single precision are no more exact than this.
_ROUNDING = 1e-4


def moves(pattern: Pattern | ElementPatterns) -> bool:
    """Whether any element has places of its own."""
    if isinstance(pattern, ElementPatterns):
        return any(own.state_places() is not None for own, _ in pattern.groups())
    return isinstance(pattern, Pattern) and pattern.state_places() is not None


def reached_corners(pattern: Pattern | ElementPatterns, positions: Tensor) -> Tensor:
    """The two corners [2, 3] of the box around all places of elements at `positions` [N, 3]."""
    if not moves(pattern):
        return torch.stack([positions.amin(0), positions.amax(0)])
    kinds, kind_of = _kinds(pattern, len(positions))
    least = torch.stack([places.offsets.amin(0) for places in kinds])[kind_of]
    most = torch.stack([places.offsets.amax(0) for places in kinds])[kind_of]
    return torch.stack([(positions + least).amin(0), (positions + most).amax(0)])


def chosen_offsets(pattern: Pattern | ElementPatterns, weights: Tensor) -> Tensor:
    """Where the one-hot `weights` [..., N, S] put the elements, as offsets [..., N, 3]."""
    kinds, kind_of = _kinds(pattern, weights.shape[-2])
    table = torch.stack([places.offsets.expand(len(pattern), 3) for places in kinds])[kind_of]
    elements = torch.arange(len(table), device="cpu")
    return table[elements, weights.detach().abs().argmax(-1).cpu()].to(weights.real)


def check_spacing(pattern: Pattern | ElementPatterns, positions: Tensor) -> None:
    """Refuse places at which two elements would be too close. `positions` are in wavelengths."""
    if not moves(pattern):
        return
    from scipy.spatial import KDTree

    kinds, kind_of = _kinds(pattern, len(positions))
    offsets = [np.unique(places.offsets.numpy(), axis=0) for places in kinds]
    reach = max(np.linalg.norm(own, axis=-1).max() for own in offsets)
    required = max(places.min_spacing for places in kinds)
    centres = positions.detach().cpu().double().numpy()
    pairs = KDTree(centres).query_pairs(required + 2 * reach, output_type="ndarray")

    # In a regular array, most pairs of neighbours are alike.
    separations = centres[pairs[:, 1]] - centres[pairs[:, 0]]
    cases = np.column_stack([kind_of.numpy()[pairs], (separations / _ROUNDING).round()])
    trees = [KDTree(own) for own in offsets]
    for index in np.unique(cases, axis=0, return_index=True)[1]:
        first, second = kind_of[pairs[index]].tolist()
        distance = trees[first].query(offsets[second] + separations[index])[0].min()
        least = max(kinds[first].min_spacing, kinds[second].min_spacing)
        if distance < least - _ROUNDING:
            raise InputError(
                f"Elements {pairs[index, 0]} and {pairs[index, 1]} can come within {distance:.3g} "
                f"wavelengths of each other, and min_spacing_wavelengths is {least:g}. Give places "
                "that lie closer together, or an array with a wider spacing."
            )


def _kinds(pattern: Pattern | ElementPatterns, elements: int) -> tuple[list[Places], Tensor]:
    """The places of each distinct pattern, and which of those each element has, [N]."""
    groups = pattern.groups() if isinstance(pattern, ElementPatterns) else [(pattern, [])]
    kind_of = torch.zeros(elements, dtype=torch.long, device="cpu")
    for kind, (_, members) in enumerate(groups):
        kind_of[members] = kind
    still = Places(torch.zeros(1, 3, dtype=torch.float64, device="cpu"), 0.0)
    return [own.state_places() or still for own, _ in groups], kind_of
