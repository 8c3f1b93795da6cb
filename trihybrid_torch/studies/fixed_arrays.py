"""The fixed arrays that elements which move or turn have to beat."""

from collections.abc import Mapping
from typing import Any

import torch

from trihybrid_torch.api import solve
from trihybrid_torch.channels import Rays, antenna_array, channel_matrix
from trihybrid_torch.patterns import TR38901, ElementPatterns, Movable, Pattern, Rotatable
from trihybrid_torch.patterns.spacing import moves, reached_corners
from trihybrid_torch.precoding.tensors import TINY

# Of a study's movable element, as shares of the least distance between the array's positions. On a
# rectangular grid, such elements stay half that distance apart.
STEP_SHARE, MIN_SPACING_SHARE = 0.25, 0.25
USUAL_SPACING_WAVELENGTHS = 0.5


def movable_element(cells: Rays | None) -> Movable:
    """A TR 38.901 element with 3 × 3 places, for the array of these `cells`."""
    spacing = USUAL_SPACING_WAVELENGTHS
    if cells is not None and cells.antennas[1] > 1:
        distances = torch.pdist(antenna_array(cells, TR38901()).positions)
        spacing = max(float(distances.min()), TINY)
    return Movable(
        TR38901(),
        step_wavelengths=STEP_SHARE * spacing,
        min_spacing_wavelengths=MIN_SPACING_SHARE * spacing,
    )


def fixed_arrays(
    cells: Rays, pattern: Pattern, settings: Mapping[str, Any]
) -> dict[str, ElementPatterns]:
    """Arrays within the aperture of these `cells`' array of `pattern`, if that moves or turns."""
    found = {}
    if moves(pattern) or isinstance(pattern, Rotatable):
        found["one state for each element"] = _best_for_all_cells(cells, pattern, settings)
    if moves(pattern):
        found["stretched TR 38.901"] = _stretched(cells, pattern)
    return found


def _best_for_all_cells(
    cells: Rays, pattern: Pattern, settings: Mapping[str, Any]
) -> ElementPatterns:
    """Each element in the state that in hindsight serves all cells best.

    The cells are solved as the subcarriers of one wide band: those share their patterns, and each
    has its own digital precoder.
    """
    h, array = channel_matrix(cells, pattern), antenna_array(cells, pattern)
    weights = solve(h, array=array, wideband=True, hybrid="paper", **settings).weights_digital
    assert weights is not None
    states = weights.argmax(-1).tolist()
    elements = {state: pattern.select(state) for state in states}
    return ElementPatterns([elements[state] for state in states], embedded=False)


def _stretched(cells: Rays, pattern: Pattern) -> ElementPatterns:
    """The array, stretched evenly until it fills the box around all places."""
    positions = antenna_array(cells, pattern).positions
    least, most = reached_corners(pattern, positions)
    shares = (positions - positions.amin(0)) / (positions.amax(0) - positions.amin(0))
    offsets = least + shares.nan_to_num(0.5) * (most - least) - positions
    elements = [
        Movable(TR38901(), [offset], min_spacing_wavelengths=0) for offset in offsets.tolist()
    ]
    return ElementPatterns(elements, embedded=False)
