"""The unfolded precoder: a start and a few layers."""

import math

import torch
from torch import Tensor, nn

from trihybrid_torch.learning.layers import DualLayer
from trihybrid_torch.learning.start import LearnedStart, Shrinkage, antenna_order
from trihybrid_torch.precoding import inputs
from trihybrid_torch.precoding.duality import DualState, feasible, transmit
from trihybrid_torch.precoding.problem import Precoder, Problem

ANTENNAS = ("fixed", "states", "harmonics")
MAX_LAYERS, MAX_HIDDEN = 64, 1024


class UnfoldedPrecoder(nn.Module):
    """`layers` iterations of `solver=fast`, for any N, K, S and power.

    The last iteration only has to transmit, so `self.layers` holds one `DualLayer` fewer.

    Args:
        antenna: "fixed", "states" or "harmonics".
        hidden: The width of every learned part.
        turn_share: The share of the antennas that choose their pattern in a layer.
        turn_layers: In how many layers they do. The rest let the precoder settle.
        start: A module from a `Problem` to a `DualState`, in place of `LearnedStart`.
    """

    def __init__(
        self,
        antenna: str,
        layers: int = 8,
        hidden: int = 24,
        turn_share: float = 0.2,
        turn_layers: int = 5,
        start: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.antenna = inputs.option("antenna", antenna, ANTENNAS)
        self.depth = inputs.whole_number("layers", layers, 2, MAX_LAYERS)
        self.hidden = inputs.whole_number("hidden", hidden, 1, MAX_HIDDEN)
        self.turn_share = inputs.number("turn_share", turn_share, 0, 1)
        self.turn_layers = inputs.whole_number("turn_layers", turn_layers, 0, MAX_LAYERS)
        self.shrinkage = Shrinkage(self.hidden)
        self.start = LearnedStart(self.hidden) if start is None else start
        self.layers = nn.ModuleList(DualLayer(self.hidden) for _ in range(self.depth - 1))

    @property
    def architecture(self) -> dict[str, float]:
        """The arguments that, with `antenna`, make an untrained network of this shape."""
        return {
            "layers": self.depth,
            "hidden": self.hidden,
            "turn_share": self.turn_share,
            "turn_layers": self.turn_layers,
        }

    def forward(self, problem: Problem, csi_level: float = 0.0) -> Precoder:
        """The last layer's precoder. With a `csi_level`, `problem` comes from `denoised`."""
        problem = self.shrinkage(problem, csi_level)
        return self.unroll(problem, self.start(problem))[-1]

    def unroll(self, problem: Problem, state: DualState) -> list[Precoder]:
        """Every layer's precoder, each of them feasible."""
        channel, precoders = problem.channel(state.weights), []
        for layer, turn in zip(self.layers, self.turns(problem), strict=True):
            state, channel, precoder = layer(problem, state, channel, turn)
            precoders.append(precoder)
        sent = transmit(problem, channel, state.filters, state.prices)
        return [*precoders, Precoder(feasible(sent.f), state.weights)]

    def turns(self, problem: Problem) -> list[Tensor]:
        """The antennas that choose their pattern in each of `self.layers`."""
        order = antenna_order(problem)
        size = math.ceil(len(order) * self.turn_share - 1e-9)
        places = torch.arange(len(self.layers) * size, device=order.device) % len(order)
        turns = order[places].view(len(self.layers), size)
        return [turn if i < self.turn_layers else turn[:0] for i, turn in enumerate(turns)]
