"""The one polarisation that a pattern made from cuts has in every direction."""

from collections.abc import Sequence

import numpy as np

from trihybrid_torch.patterns.readers.forms import Cut
from trihybrid_torch.patterns.readers.settings import Settings, warn

# Shares of the cuts' power. Above the first, a pattern counts as vertical, and stays real.
_VERTICAL_SHARE = 0.99
_LEAST_MAIN_SHARE = 0.75


def main_polarization(cuts: Sequence[Cut], settings: Settings) -> tuple[complex, complex] | None:
    """The unit (E_θ, E_φ) that holds most of the cuts' power, or None for vertical or unknown."""
    known = [_as_mounted(cut, cut.fields, settings) for cut in cuts if cut.fields is not None]
    if not known or settings.magnitude:
        return None
    fields = np.concatenate(known)
    coherence = fields.T @ fields.conj()
    powers, vectors = np.linalg.eigh(coherence)
    if (share := powers[-1] / powers.sum()) < _LEAST_MAIN_SHARE:
        warn(
            f"its polarisation changes along the cuts, and only the main one is kept, which holds "
            f"{share:.0%} of their power. Export the whole sphere, or set patterns.magnitude=true."
        )
    main = vectors[:, -1]
    if abs(main[0]) ** 2 > _VERTICAL_SHARE or not powers.any():
        return None
    main = main * np.exp(-1j * np.angle(main[np.abs(main).argmax()]))
    return complex(main[0]), complex(main[1])


def warn_if_taken_as_vertical(stated: str, settings: Settings) -> None:
    """For a cut without phases, whose file has `stated` another polarisation."""
    if settings.slant_deg is None and not settings.magnitude:
        warn(
            f"{stated}, but a cut without phases counts as vertically polarised. Set "
            "patterns.slant_deg to its slant as mounted: 90 is horizontal, and 0 vertical."
        )


def _as_mounted(cut: Cut, fields: np.ndarray, settings: Settings) -> np.ndarray:
    """A cut's (E_θ, E_φ) in the element's frame, [P, 2], with a peak of 1."""
    fields = np.nan_to_num(fields)
    fields = fields / (np.linalg.norm(fields, axis=1).max() or 1)
    if {cut.plane, cut.own_plane} == {"horizontal", "vertical"}:
        # To lay the cut into the other plane, the antenna rolls by 90° about its boresight.
        fields = fields[:, ::-1] * [-1, 1]
    if cut.plane != "vertical" and settings.clockwise:
        fields = fields * [1, -1]
    return fields
