"""Running a trained network, in a compiled kernel where one applies."""

import inspect
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.layers import DualLayer
from trihybrid_torch.learning.network import (
    Unfolded,
    UnfoldedPrecoder,
)
from trihybrid_torch.learning.parts import MLP
from trihybrid_torch.learning.start import antenna_order
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.duality import STEP_BOUND, DualState, run_compiled
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.tracers import is_traced, uncompiled

# The `flat_layers` of networks that only `models` holds, and which therefore never change.
FLAT_LAYERS: WeakKeyDictionary[nn.Module, Tensor | None] = WeakKeyDictionary()


@torch.no_grad()
def run_network(
    network: nn.Module, problem: Problem, start: Precoder | None = None, csi_level: float = 0.0
) -> Outcome:
    """The best precoder that any layer reaches, or `start` if none improves on it.

    A module that is not `Unfolded` counts as one layer. With a `csi_level`, `problem` is what
    `precoding.robust.denoised` made of the estimate.

    Args:
        network: An `Unfolded` network, or a module from `problem, csi_level` to a `Precoder`.
        problem: The normalised channel [B, K, M, N, S], with its users, antenna and limits.
        start: A precoder that the layers go on from, in place of the network's own start.
        csi_level: The paper's η.

    Returns:
        The precoder, and as its `history` the best objective so far, [B, 1 + layers].
    """
    network = uncompiled(network)
    if isinstance(network, Unfolded) and type(network).forward is Unfolded.forward:
        problem = network.shrinkage(problem, csi_level)
        state = network.start(problem) if start is None else network.state_at(problem, start)
        best, rates = _run_layers(network, problem, state)
        start = within_limit(problem, state) if isinstance(state, Precoder) else start
    else:
        best, rates = _best(problem, [answer_of(network, problem, csi_level)])
    first = rates[:, 0]
    if start is not None:
        first = receive(problem, start).rate
        best = best.where(rates.amax(-1) > first, start)
    return Outcome.after(best, torch.cat([first[:, None], rates], -1).cummax(-1).values)


def answer_of(network: nn.Module, problem: Problem, csi_level: float) -> Precoder:
    """What `network` returns, with a plain error if it takes other arguments."""
    try:
        inspect.signature(uncompiled(network).forward).bind(problem, csi_level)
    except TypeError:
        raise InputError(
            f"{type(uncompiled(network)).__name__} is called with a Problem and the level of its "
            "CSI error: define forward(self, problem, csi_level)."
        ) from None
    answer: Precoder = network(problem, csi_level)
    return answer


def within_limit(problem: Problem, answer: Precoder) -> Precoder:
    """A network's `answer`, checked, and made feasible where it is not.

    Otherwise training would reward weights that no antenna has.
    """
    batch, _, _, antennas, count = problem.h.shape
    wanted = [[batch, antennas, sum(problem.streams)], [batch, antennas, count]]
    parts = answer if isinstance(answer, tuple) else (answer,)
    if (found := [list(getattr(x, "shape", ())) for x in parts]) != wanted:
        raise InputError(
            f"The network's answer has the shapes {found}. Return a Precoder(f, weights) of "
            f"[B, N, D] and [B, N, S], which here are {wanted}."
        )
    f, weights = Precoder(*answer).to(problem.h)
    if (stations := problem.station_masks) is not None and stations.streams is not None:
        f = f * (stations.of_antennas(f).T @ stations.streams)
    # Allowed weights keep their own gradient, which a second projection would flatten.
    broken = problem.antenna.violation(weights.detach()).max() > 1e-4
    if is_traced() or broken:
        weights = torch.where(broken, problem.antenna.trainable().nearest(weights), weights)
    return Precoder(f / problem.power.peak(f).clamp_min(1), weights)


def flat_layers(network: nn.Module) -> Tensor | None:
    """A row of parameters for each layer, if the kernel knows them. The start may be any module."""
    if not isinstance(network, UnfoldedPrecoder):
        return None
    standard = type(network).unroll is UnfoldedPrecoder.unroll and all(
        type(layer) is DualLayer
        and layer.score is None
        and type(layer.steps) is MLP
        and (layer.steps.first.out_features, layer.steps.bound) == (network.hidden, STEP_BOUND)
        for layer in network.layers
    )
    if not standard:
        return None
    flat = torch.cat([x.detach().flatten() for x in network.layers.parameters()])
    return flat.view(len(network.layers), -1).double()


def _run_layers(network: Unfolded, problem: Problem, state: Any) -> tuple[Precoder, Tensor]:
    parts = compiled.parts(problem) if problem.station_masks is None else None
    if parts and not parts.cone and isinstance(network, UnfoldedPrecoder):
        layers = FLAT_LAYERS[network] if network in FLAT_LAYERS else flat_layers(network)
        if layers is not None:
            order, alone = antenna_order(problem), DualState(*(x[:, None] for x in state))
            sizes = [*network.turn_sizes(len(order)), 0]
            run = run_compiled(problem, parts, alone, order, sizes, layers=layers)
            return Precoder(*(x[:, 0] for x in run.best)), run.history[:, 0]
    return _best(problem, network.unroll(problem, state))


def _best(problem: Problem, answers: list[Precoder]) -> tuple[Precoder, Tensor]:
    """The best layer's precoder, and every layer's rate, [B, L]."""
    feasible = (within_limit(problem, answer) for answer in answers)
    layers = Precoder(*(torch.stack(x, 1) for x in zip(*feasible, strict=True)))
    rates = receive(problem, layers).rate
    cells = torch.arange(len(rates), device=rates.device)
    return Precoder(*(x[cells, rates.argmax(-1)] for x in layers)), rates
