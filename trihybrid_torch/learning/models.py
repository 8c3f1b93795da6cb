"""`solver=unfolded`: the network that the settings of `solve` name, and its answer."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import torch
from torch import nn

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Pilots
from trihybrid_torch.learning.checkpoints import load_network, own_parts, shipped_checkpoint
from trihybrid_torch.learning.inference import FLAT_LAYERS, flat_layers, run_network
from trihybrid_torch.learning.network import (
    ANTENNAS,
    NETWORKS,
    Unfolded,
    UnfoldedSweeps,
)
from trihybrid_torch.learning.pilot_precoder import PilotPrecoder
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.tracers import uncompiled

Model = nn.Module | Mapping[str, nn.Module]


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
    return _layers_of(_chosen_model(problem, checkpoint, iteration, model))


def pilots_for(
    pilots: Pilots, problem: Problem, checkpoint: str | Path | None, model: Model | None
) -> Pilots:
    """`pilots` with the model's soundings and estimator, if it has any and they name no others."""
    chosen = _chosen_model(problem, checkpoint, None, model)
    usual = (pilots.estimator, pilots.sounding) == (Pilots.estimator, Pilots.sounding)
    return chosen.as_pilots(pilots) if isinstance(chosen, PilotPrecoder) and usual else pilots


def _layers_of(model: nn.Module) -> nn.Module:
    return model.network if isinstance(model, PilotPrecoder) else model


def _chosen_model(
    problem: Problem, checkpoint: str | Path | None, iteration: str | None, model: Model | None
) -> nn.Module:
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
    model = _layers_of(uncompiled(model))
    return isinstance(model, UnfoldedSweeps) or flat_layers(model) is not None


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
    FLAT_LAYERS[_layers_of(network)] = flat_layers(_layers_of(network))
    return network
