"""The unfolded precoders: a start and a few layers, of `solver=fast` or of `solver=paper`."""

import copy
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.hybrid import UnfoldedHybrid, untrained_hybrid
from trihybrid_torch.learning.knowledge import known_problem
from trihybrid_torch.learning.layers import DualLayer, SweepLayer
from trihybrid_torch.learning.parts import MLP, SWEEP_FEATURES
from trihybrid_torch.learning.setup import Setup, channel_tensor
from trihybrid_torch.learning.start import TWIN_OVERLAP, LearnedStart, Shrinkage, antenna_order
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.duality import STEP_BOUND, DualState, transmit
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.inputs import ANTENNAS
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.tensors import plain_torch
from trihybrid_torch.tracers import is_traced, plain

MAX_LAYERS, MAX_HIDDEN = 64, 1024
_SETTINGS = ("bound", "turn_share", "twin_overlap")


class Unfolded(nn.Module):
    """A `start` and `layers` that serve any N, K, S and power.

    Attributes:
        iteration: The solver whose iteration is unfolded.
        architecture: The arguments that, with `antenna`, make an untrained network of this shape.
        hybrid: The hybrid stage that `solve` runs after it, if it has one.
    """

    iteration: ClassVar[str]
    architecture: dict[str, Any]
    start: nn.Module
    layers: nn.ModuleList

    def __init__(self, antenna: str, hidden: int, hybrid_layers: int = 0) -> None:
        super().__init__()
        self.antenna = checks.choice("antenna", antenna, ANTENNAS)
        self.hidden = checks.whole_number("hidden", hidden, 1, MAX_HIDDEN)
        self.shrinkage = Shrinkage(self.hidden)
        self.hybrid_layers = checks.whole_number("hybrid_layers", hybrid_layers, 0, MAX_LAYERS)
        self.hybrid = UnfoldedHybrid(self.hybrid_layers) if self.hybrid_layers else None

    @plain_torch()
    def forward(self, problem: Any, csi_level: float = 0.0, **settings: Any) -> Any:
        """The last layer's precoders, differentiable in the parameters and in the channel.

        Args:
            problem: The channel h [..., K, M, N(, S)] that the station knows, in the units of
                `solve`. Or a normalised `Problem`.
            csi_level: For a `Problem` that comes from `denoised`, the paper's η.
            settings: For h, those of `solve` that describe the system, the `objective` and what the
                station knows. `csi_error` and `pilots` draw from Torch's global random numbers.

        Returns:
            For h, a dict under the names of a `Solution`: `f_digital` [..., N, D] in √mW; with
            a hybrid stage `f_rf` and `f_bb`; and for reconfigurable antennas `weights`.
            For a `Problem`, a `Precoder` in its units.

        Example:
            >>> network = UnfoldedPrecoder("fixed", layers=3, hybrid_layers=2)
            >>> precoders = network(torch.randn(5, 2, 1, 8, dtype=torch.complex64), snr_db=10)
            >>> {name: list(x.shape) for name, x in precoders.items()}
            {'f_digital': [5, 8, 2], 'f_rf': [5, 8, 5], 'f_bb': [5, 5, 2]}
        """
        if isinstance(problem, Problem):
            if settings:
                raise InputError(
                    f"A Problem has its own {next(iter(settings))}: drop it, or give h."
                )
            problem = self.shrinkage(problem, csi_level)
            return self.unroll(problem, self.start(problem))[-1]
        if csi_level:
            raise InputError("csi_level is for a Problem. With h, give its error as robust=0.1.")
        h = channel_tensor(problem)
        setup = Setup.of(h, self.antenna, self.hybrid is not None, settings)
        known, csi_level = known_problem(setup, h, self._sounding_design)
        return setup.precoders(h, *self.design(known, setup.chains, csi_level))

    def design(
        self, problem: Problem, chains: int, csi_level: float = 0.0
    ) -> tuple[Precoder, Hybrid | None]:
        """Both stages' answers to a `problem` with this `csi_level` and this many RF `chains`.

        They are the same with and without gradients.
        """
        shrunk = self.shrinkage(problem, csi_level)
        # The start's kernel gives its filters other phases than Torch does.
        with nullcontext() if is_traced() else compiled.disabled():
            state = self.start(shrunk)
        digital = self.unroll(shrunk, state)[-1]
        if self.hybrid is None:
            return digital, None
        fixed = problem.frozen(digital.weights)
        return digital, self.hybrid.unroll(fixed, digital.f, chains, best=not self.training)

    def _sounding_design(self, problem: Problem, chains: int) -> tuple[Precoder, Hybrid]:
        digital, hybrid = self.design(problem, chains)
        return digital, hybrid or untrained_hybrid(problem, digital, chains)

    def unroll(self, problem: Problem, state: Any) -> list[Precoder]:
        """Each layer's feasible precoder for `problem`, from the `state` that a start gives."""
        raise NotImplementedError

    def state_at(self, problem: Problem, precoder: Precoder) -> Any:
        """The state in which the layers go on from `precoder`, in this `problem`."""
        return precoder

    def untrained(self) -> "Unfolded":
        """A new network of this architecture, of the standard parts."""
        return NETWORKS[self.iteration](self.antenna, **self.architecture)

    def own_modules(self) -> list[str]:
        """The names of the parts that are not those of `untrained`."""
        with torch.device("meta"):
            standard = _outline(self.untrained())
        return sorted({name for name, *_ in _outline(self) ^ standard})


class UnfoldedPrecoder(Unfolded):
    """`layers` iterations of `solver=fast`.

    The last iteration only has to transmit, so `self.layers` holds one `DualLayer` fewer.

    Args:
        antenna: "fixed", "states" or "harmonics".
        hidden: The width of every learned part.
        turn_share: The share of the antennas that choose their pattern in a layer.
        turn_layers: In how many layers they do. The rest let the precoder settle.
        start: A module from a `Problem` to a `DualState`, in place of `LearnedStart`.
        layer: A module that is called like a `DualLayer`. Every layer is a copy of it.
        twin_overlap: As in `LearnedStart`.
        hybrid_layers: Those of its `UnfoldedHybrid`. With 0, `solve` takes `hybrid=brief`.

    Example:
        >>> from trihybrid_torch import solve
        >>> h = torch.randn(2, 1, 8, 4, dtype=torch.complex64)
        >>> network = UnfoldedPrecoder("states", layers=3)
        >>> solve(h, solver="unfolded", model=network, noise_dbm=0).weights.shape
        torch.Size([8, 4])
    """

    iteration = "fast"

    def __init__(
        self,
        antenna: str,
        layers: int = 8,
        hidden: int = 24,
        turn_share: float = 0.2,
        turn_layers: int = 5,
        start: nn.Module | None = None,
        *,
        layer: nn.Module | None = None,
        twin_overlap: float = TWIN_OVERLAP,
        hybrid_layers: int = 0,
    ) -> None:
        super().__init__(antenna, hidden, hybrid_layers)
        self.depth = checks.whole_number("layers", layers, 2, MAX_LAYERS)
        self.turn_share = checks.number("turn_share", turn_share, 0, 1)
        self.turn_layers = checks.whole_number("turn_layers", turn_layers, 0, MAX_LAYERS)
        twin_overlap = checks.number("twin_overlap", twin_overlap, 0, 1)
        self.start = LearnedStart(self.hidden, twin_overlap) if start is None else start
        self.layers = _repeated(layer, lambda: DualLayer(self.hidden), self.depth - 1)
        self.twin_overlap = twin_overlap

    @property
    def architecture(self) -> dict[str, Any]:  # type: ignore[override]
        names = ("hidden", "turn_share", "turn_layers", "twin_overlap", "hybrid_layers")
        return {"layers": self.depth, **{name: getattr(self, name) for name in names}}

    def unroll(self, problem: Problem, state: DualState) -> list[Precoder]:
        return _dual_precoders(problem, state, self.layers, self.turn_sizes(problem.h.shape[-2]))

    def state_at(self, problem: Problem, precoder: Precoder) -> DualState:
        return DualState.at(receive(problem, precoder).filters, precoder.weights)

    def turns(self, problem: Problem) -> list[Tensor]:
        """The indices of the antennas of `problem` that choose their pattern in each layer."""
        return _turns(problem, self.turn_sizes(problem.h.shape[-2]))

    def turn_sizes(self, antennas: int) -> list[int]:
        """How many of an array's `antennas` choose their pattern in each of `self.layers`."""
        return _turn_sizes(plain(antennas) * self.turn_share, self.turn_layers, len(self.layers))


class SweepStart(nn.Module):
    """A first precoder for the paper's sweeps: regularised zero forcing from a `LearnedStart`,
    after `layers` `DualLayer`s, in all but the last of which some antennas choose their pattern.

    It stands where the paper runs hundreds of sweeps with fixed antennas.

    Args:
        hidden, turn_share, twin_overlap: As in `UnfoldedPrecoder`.
    """

    def __init__(
        self,
        hidden: int = 24,
        layers: int = 4,
        turn_share: float = 0.2,
        twin_overlap: float = TWIN_OVERLAP,
    ) -> None:
        super().__init__()
        self.first, self.turn_share = LearnedStart(hidden, twin_overlap), turn_share
        self.layers = nn.ModuleList(DualLayer(hidden) for _ in range(layers))

    def forward(self, problem: Problem) -> Precoder:
        """A feasible precoder for the normalised `problem`."""
        count = len(self.layers)
        sizes = _turn_sizes(plain(problem.h.shape[-2]) * self.turn_share, count - 1, count)
        return _dual_precoders(problem, self.first(problem), self.layers, sizes)[-1]


class UnfoldedSweeps(Unfolded):
    """`layers` iterations of `solver=paper`.

    Args:
        antenna, hidden, hybrid_layers: As in `UnfoldedPrecoder`.
        start_layers, turn_share, twin_overlap: Those of the `SweepStart`.
        start: A module from a `Problem` to a feasible `Precoder`, in place of that.
        layer: A module that is called like a `SweepLayer`. Every layer is a copy of it.
    """

    iteration = "paper"

    def __init__(
        self,
        antenna: str,
        layers: int = 12,
        hidden: int = 24,
        start_layers: int = 4,
        turn_share: float = 0.2,
        start: nn.Module | None = None,
        *,
        layer: nn.Module | None = None,
        twin_overlap: float = TWIN_OVERLAP,
        hybrid_layers: int = 0,
    ) -> None:
        super().__init__(antenna, hidden, hybrid_layers)
        layers = checks.whole_number("layers", layers, 1, MAX_LAYERS)
        start_layers = checks.whole_number("start_layers", start_layers, 0, MAX_LAYERS)
        turn_share = checks.number("turn_share", turn_share, 0, 1)
        twin_overlap = checks.number("twin_overlap", twin_overlap, 0, 1)
        self.architecture = {
            **{"layers": layers, "hidden": self.hidden, "start_layers": start_layers},
            **{"turn_share": turn_share, "twin_overlap": twin_overlap},
            "hybrid_layers": self.hybrid_layers,
        }
        if start is None:
            start = SweepStart(self.hidden, start_layers, turn_share, twin_overlap)
        self.start = start
        self.layers = _repeated(
            layer, lambda: SweepLayer(MLP(SWEEP_FEATURES, self.hidden, 4, STEP_BOUND)), layers
        )

    def unroll(self, problem: Problem, state: Precoder) -> list[Precoder]:
        return [state := layer(problem, state) for layer in self.layers]


NETWORKS: dict[str, Callable[..., Unfolded]] = {"fast": UnfoldedPrecoder, "paper": UnfoldedSweeps}


def _repeated(own: nn.Module | None, make: Callable[[], nn.Module], count: int) -> nn.ModuleList:
    return nn.ModuleList(make() if own is None else copy.deepcopy(own) for _ in range(count))


def _turn_sizes(antennas: float, turn_layers: int, layers: int) -> list[int]:
    return [math.ceil(antennas - 1e-9) * (i < turn_layers) for i in range(layers)]


def _turns(problem: Problem, sizes: list[int]) -> list[Tensor]:
    order = antenna_order(problem)
    return list(order[torch.arange(sum(sizes), device=order.device) % len(order)].split(sizes))


def _dual_precoders(
    problem: Problem, state: DualState, layers: nn.ModuleList, turn_sizes: list[int]
) -> list[Precoder]:
    """The precoder that enters each of these `DualLayer`s, and the one that leaves the last."""
    channel, precoders = problem.channel(state.weights), []
    for layer, turn in zip(layers, _turns(problem, turn_sizes), strict=True):
        state, channel, precoder = layer(problem, state, channel, turn)
        precoders.append(precoder)
    sent = transmit(problem, channel, state.filters, state.prices)
    return [*precoders, Precoder(problem.power.scaled(sent.f), state.weights)]


def _defines_methods(kind: type) -> bool:
    return any(not name.startswith("__") for name in vars(kind))


def _outline(network: nn.Module) -> set[tuple[Any, ...]]:
    """All that decides what a network computes, except for the values of its parameters."""
    return {
        (
            name,
            next(kind for kind in type(module).__mro__ if _defines_methods(kind)),
            tuple(x.shape for x in module.parameters(recurse=False)),
            *(getattr(module, setting, None) for setting in _SETTINGS),
            getattr(module, "score", None) is None,
            "forward" in vars(module),
        )
        for name, module in network.named_modules(remove_duplicate=False)
    }
