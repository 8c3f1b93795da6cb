"""An antenna of your own: any lossless field, as complex coefficients of the harmonics."""

import math

from torch import Tensor

from trihybrid_torch.patterns import Harmonics
from trihybrid_torch.precoding import Antenna


class FreeField(Antenna):
    complex_weights = True
    # What the weights multiply. Its parameter, degree, becomes the setting antenna.degree.
    slice_patterns = Harmonics
    slice_name = "harmonics"

    def nearest(self, direction: Tensor) -> Tensor:
        """The allowed weights [..., S] closest to `direction`: those with ‖w‖² = 4π."""
        length = direction.norm(dim=-1, keepdim=True).clamp_min(1e-30)
        return direction * (math.sqrt(4 * math.pi) / length)
