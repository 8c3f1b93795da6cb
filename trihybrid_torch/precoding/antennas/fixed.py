"""An antenna with one pattern."""

from dataclasses import dataclass

import torch
from torch import Tensor

from trihybrid_torch.precoding.antennas.base import Antenna, BestRows, Preferences, no_preferences
from trihybrid_torch.precoding.compiled_forms import AntennaForm


@dataclass(frozen=True)
class Fixed(Antenna):
    """S = 1, and every weight is 1."""

    name = "fixed"
    legend_name = "Fixed"
    has_slices = False
    one_pattern = True

    def compiled_form(self) -> AntennaForm:
        return AntennaForm()

    def nearest(self, direction: Tensor) -> Tensor:
        return torch.ones_like(direction)

    def first_weights(self, h: Tensor, preferences: Preferences = no_preferences) -> Tensor:
        return torch.ones_like(h.real[:, :, 0])

    def stand_in(self, weights: Tensor) -> None:
        return None

    def step(
        self, gains: Tensor, residual: Tensor, weights: Tensor, best_rows: BestRows
    ) -> tuple[Tensor, Tensor]:
        return best_rows(gains, residual)[0][:, 0], weights
