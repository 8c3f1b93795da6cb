"""`solver=unfolded`: run a trained network, in a compiled kernel where one applies."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.checkpoints import load_network, own_parts, shipped_checkpoint
from trihybrid_torch.learning.layers import DualLayer
from trihybrid_torch.learning.network import (
    ANTENNAS,
    NETWORKS,
    Unfolded,
    UnfoldedPrecoder,
    UnfoldedSweeps,
)
from trihybrid_torch.learning.parts import MLP
from trihybrid_torch.learning.start import antenna_order
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.digital.duality import STEP_BOUND, DualState, run_compiled
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.receivers import receive

Model = nn.Module | Mapping[str, nn.Module]
# The `_flat_layers` of networks that only this module holds, and which therefore never change.
_FLAT: WeakKeyDictionary[nn.Module, Tensor | None] = WeakKeyDictionary()


def solve_unfolded(
    problem: Problem,
    checkpoint: str | Path | None = None,
    start: Precoder | None = None,
    csi_level: float = 0.0,
    iteration: str | None = None,
    model: Model | None = None,
) -> Outcome:
    """`run_network` with the `chosen_network`, which has to be one for this antenna."""
    antenna, source = problem.antenna.name, "model" if checkpoint is None else checkpoint
    if antenna not in ANTENNAS and model is None:
        raise InputError(f"solver=unfolded has no model for antenna={antenna}: use solver=fast.")
    network = chosen_network(problem, checkpoint, iteration, model)
    if isinstance(network, Unfolded) and network.antenna != antenna:
        raise InputError(
            f"{source} was trained for antenna={network.antenna}, and this is antenna={antenna}: "
            f"leave it out, or make a model with `trihybrid train antenna={antenna}`."
        )
    if iteration not in (None, getattr(network, "iteration", None)):
        raise InputError(f"{source} does not unfold iteration={iteration}: leave one of them out.")
    return run_network(network, problem, start, csi_level)


def chosen_network(
    problem: Problem, checkpoint: str | Path | None, iteration: str | None, model: Model | None
) -> nn.Module:
    """The network that these arguments of `solve` name. It may be shared: do not change it.

    An antenna without a shipped model gets that of fixed antennas, whose hybrid stage serves all.
    """
    if not isinstance(checkpoint, str | Path | None):
        raise InputError(f"checkpoint is {checkpoint!r:.60}: give the path of a model.pt.")
    iteration = "fast" if iteration is None else checks.choice("iteration", iteration, NETWORKS)
    if own := own_parts(dict(model) if isinstance(model, Mapping) else {"network": model}):
        network = _own_network(checkpoint, own).to(problem.h.device)
        return network.double() if problem.h.dtype == torch.complex128 else network.float()
    antenna = problem.antenna.name if problem.antenna.name in ANTENNAS else "fixed"
    if checkpoint is None:
        return _cached_network(shipped_checkpoint(antenna, iteration), (), problem.h.device)
    return _cached_network(Path(checkpoint), _version(Path(checkpoint)), problem.h.device)


def runs_compiled(problem: Problem, model: Model | None) -> bool:
    """Whether kernels run the layers of the network that `solve` makes of this `model`."""
    if compiled.parts(replace(problem, h=problem.h.detach())) is None:
        return False
    if model is None or isinstance(model, Mapping):
        return not {"layer", "network"} & set(model or ())
    return isinstance(model, UnfoldedSweeps) or _flat_layers(model) is not None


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
        inspect.signature(network.forward).bind(problem, csi_level)
    except TypeError:
        raise InputError(
            f"{type(network).__name__} is called with a Problem and the level of its CSI error: "
            "define forward(self, problem, csi_level)."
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
    # Allowed weights keep their own gradient, which a second projection would flatten.
    if problem.antenna.violation(weights.detach()).max() > 1e-4:
        weights = problem.antenna.trainable().nearest(weights)
    return Precoder(f / problem.power.peak(f).clamp_min(1), weights)


def _own_network(checkpoint: str | Path | None, own: dict[str, nn.Module]) -> nn.Module:
    if checkpoint is not None:
        return load_network(checkpoint, **own)
    if "network" not in own:
        raise InputError("A start or layer of your own needs the checkpoint of its training.")
    return copy.deepcopy(own["network"]).eval()


def _version(path: Path) -> tuple[int, ...]:
    """Changes when the file does. The reader explains a file that is not there."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns


@lru_cache(maxsize=16)
def _cached_network(path: Path, version: tuple[int, ...], device: torch.device) -> nn.Module:
    network: nn.Module = load_network(path).to(device)
    _FLAT[network] = _flat_layers(network)
    return network


def _flat_layers(network: nn.Module) -> Tensor | None:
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
    parts = compiled.parts(problem)
    if parts and not parts.cone and isinstance(network, UnfoldedPrecoder):
        layers = _FLAT[network] if network in _FLAT else _flat_layers(network)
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
