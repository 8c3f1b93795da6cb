"""The network that `trihybrid train` begins with: a new one or a checkpoint's, ours or a user's."""

import copy
from typing import Any

from omegaconf import DictConfig
from torch import nn

from trihybrid_torch import checks
from trihybrid_torch.cli.settings.config import build, known_keywords
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.checkpoints import (
    OWN_PARTS,
    load_network,
    own_parts,
    shipped_checkpoint,
)
from trihybrid_torch.learning.network import ANTENNAS, NETWORKS, Unfolded
from trihybrid_torch.learning.pilot_precoder import PilotPrecoder

_NOT_READ = {"fast": "start_layers", "paper": "turn_layers"}


def own_modules(model: DictConfig) -> dict[str, nn.Module]:
    """The parts of `model` that a user names by `_target_`."""
    given = {name: model.get(name) for name in OWN_PARTS}
    return own_parts({k: build(x) if isinstance(x, DictConfig) else x for k, x in given.items()})


def build_network(settings: DictConfig, own: dict[str, nn.Module]) -> nn.Module:
    """The network with these `own_modules`, ready to be trained."""
    antenna, path = checks.choice("antenna", settings.antenna.name, ANTENNAS), settings.checkpoint
    iteration = checks.choice("model.iteration", settings.model.iteration, NETWORKS)
    network: nn.Module
    if path is not None:
        path = shipped_checkpoint(antenna, iteration) if path == "shipped" else str(path)
        network = load_network(path, **own)
    elif "network" in own:
        network = copy.deepcopy(own["network"])
    else:
        shape = {k: x for k, x in _shape(settings).items() if k != _NOT_READ[iteration]}
        with known_keywords():
            network = NETWORKS[shape.pop("iteration").lower()](antenna, **shape, **own)
    if isinstance(network, Unfolded | PilotPrecoder) and network.antenna != antenna:
        raise InputError(
            f"{path or 'model.network'} is for antenna={network.antenna}, and this is "
            f"antenna={antenna}: change one of them."
        )
    if not any(x.requires_grad for x in network.parameters()):
        raise InputError("model.network has no parameters to train: give it an nn.Parameter.")
    return network.train()


def unused_settings(
    settings: DictConfig, network: nn.Module, own: dict[str, nn.Module]
) -> dict[str, str]:
    """The settings of `model` that `network` does not follow, with the reasons."""
    followed = {}
    if isinstance(network, Unfolded):
        followed = {"iteration": network.iteration, **network.architecture}
        if "start" in own and network.iteration == "paper":
            del followed["start_layers"], followed["turn_share"]
    reason = f"with model.iteration={settings.model.iteration}"
    if settings.checkpoint is not None:
        reason = "with a checkpoint, which has its own"
    elif own.keys() - {"layer"}:
        reason = "with these modules of your own"
    shape = _shape(settings).items()
    return {f"model.{name}": reason for name, x in shape if followed.get(name) != x}


def _shape(settings: DictConfig) -> dict[str, Any]:
    return {str(k): x for k, x in settings.model.items() if k not in OWN_PARTS and x is not None}
