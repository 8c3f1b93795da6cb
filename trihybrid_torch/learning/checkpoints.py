"""The stored form of a trained network: a flat `torch.save` of named numbers.

A file names no code. One with modules of a user's holds a checksum of their classes' names, and is
loaded into modules that the user builds again.

Format 1 is format 2 with the iteration "fast", a `twin_overlap` of 1 and no hybrid stage, and has
no checksum. Format 3 is only for a `PilotPrecoder`: format 2 of its network, with its own sizes
and parameters.
"""

import copy
import zlib
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.files.arrays import read_arrays
from trihybrid_torch.learning.network import ANTENNAS, NETWORKS, Unfolded
from trihybrid_torch.learning.pilot_precoder import PilotPrecoder
from trihybrid_torch.storage import atomic_path
from trihybrid_torch.tracers import uncompiled

FORMAT_VERSION, PILOTS_FORMAT_VERSION = 2, 3
_PILOT_SIZES = ("antennas", "states", "chains", "learned_soundings", "waves", "estimator_layers")
OWN_PARTS = ("start", "layer", "network")
_ITERATIONS = list(NETWORKS)
_CURE = "Give the model.pt that `trihybrid train` wrote."
_OWN, _CHECKSUM = "own_modules", "own_checksum"
_OWN_CURE = (
    "Name the modules that it was trained with, as in +solver.model.start._target_=mine.Start "
    "(or .layer, or .network), solve(model=...) or load_network(path, start=...); or build the "
    "network and call load_state_dict."
)


@cache
def shipped_checkpoint(antenna: str, iteration: str = "fast") -> Path:
    """The packaged model for this antenna and iteration."""
    name = antenna if iteration == "fast" else f"{antenna}_{iteration}"
    return Path(str(resources.files("trihybrid_torch.checkpoints") / f"{name}.pt"))


def save_network(network: nn.Module, path: str | Path) -> None:
    """Write `network` to the file `path` atomically, for `solve(checkpoint=)` and `load_network`.

    Example:
        >>> from trihybrid_torch.learning import UnfoldedPrecoder
        >>> save_network(UnfoldedPrecoder("states", layers=3), "model.pt")
        >>> load_network("model.pt").architecture["layers"]
        3
    """
    network = uncompiled(network)
    weights = {
        name: (x.byte() if x.dtype == torch.bool else x).cpu()  # Flags do not count as numbers.
        for name, x in network.state_dict().items()
    }
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save({**_header(network), **weights}, file)


def load_network(
    path: str | Path,
    *,
    start: nn.Module | None = None,
    layer: nn.Module | None = None,
    network: nn.Module | None = None,
) -> Any:
    """Read a network. Nothing but numbers is loaded.

    One that was saved with a `start` or a `layer` of your own needs new ones of the same classes.
    One that was put together in any other way needs a whole `network` like it. They are copied.

    Args:
        path: A file that `save_network` or `trihybrid train` wrote.

    Returns:
        The network, in evaluation mode.
    """
    if Path(path).suffix == ".ckpt":
        raise InputError(f"{path} is Lightning's file for resuming. {_CURE}")
    own = copy.deepcopy(own_parts({"start": start, "layer": layer, "network": network}))
    arrays = read_arrays(path)
    try:
        stored = _stored_numbers(arrays)
        if _OWN in stored and not own:
            raise InputError(f"it holds numbers only, and not the code of its parts. {_OWN_CURE}")
        loaded: Any = own["network"] if "network" in own else _untrained(stored, own)
        if "learned_soundings" in stored and not isinstance(loaded, PilotPrecoder):
            with torch.random.fork_rng(devices=[]):
                loaded = PilotPrecoder(loaded, *(stored.get(name, 0) for name in _PILOT_SIZES))
        header = _header(loaded)
        _check_header(header, stored)
        _fill(loaded, {name: x for name, x in arrays.items() if name not in header})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return loaded.eval()


def own_parts(given: dict[str, Any]) -> dict[str, nn.Module]:
    """Those of `OWN_PARTS` that are `given`, checked."""
    parts = {name: part for name, part in given.items() if part is not None}
    for name, part in parts.items():
        checks.choice("a part of model", name, OWN_PARTS)
        if not isinstance(part, nn.Module):
            raise InputError(f"model's {name} is {part!r:.60}: give an instance of an nn.Module.")
    if "network" in parts and len(parts) > 1:
        raise InputError("A whole network of your own takes no start or layer: leave them out.")
    return {name: uncompiled(part) for name, part in parts.items()}


def _header(network: nn.Module) -> dict[str, Any]:
    if isinstance(network, PilotPrecoder):
        return _header(network.network) | network.sizes | {"format_version": PILOTS_FORMAT_VERSION}
    header: dict[str, Any] = {"format_version": FORMAT_VERSION}
    own = [""]
    if isinstance(network, Unfolded):
        header["antenna"] = ANTENNAS.index(network.antenna)
        header["iteration"] = _ITERATIONS.index(network.iteration)
        header |= network.architecture
        own = network.own_modules()
    if own:
        modules = network.named_modules(remove_duplicate=False)
        classes = sorted(f"{name} {type(x).__name__}" for name, x in modules if name in own)
        header |= {_OWN: len(own), _CHECKSUM: zlib.crc32(repr(classes).encode())}
    return header


def _stored_numbers(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    stored = {name: x.item() for name, x in arrays.items() if x.size == 1}
    if "format_version" not in stored:
        raise InputError(f"this is not a trained precoder. {_CURE}")
    if (version := stored.pop("format_version")) not in (1, FORMAT_VERSION, PILOTS_FORMAT_VERSION):
        raise InputError(
            f"format_version is {version}, but this release reads up to "
            f"{PILOTS_FORMAT_VERSION}: upgrade trihybrid-torch."
        )
    implied = {"iteration": 0, "twin_overlap": 1.0, "hybrid_layers": 0} if version == 1 else {}
    return implied | stored


def _untrained(stored: dict[str, Any], own: dict[str, nn.Module]) -> Unfolded:
    try:
        antenna = dict(enumerate(ANTENNAS))[stored["antenna"]]
        kind = dict(enumerate(NETWORKS.values()))[stored["iteration"]]
        with torch.device("meta"):
            settings = {name: stored[name] for name in kind(antenna).architecture}
    except KeyError:
        cure = _OWN_CURE if _OWN in stored else _CURE
        raise InputError(f"this is not a trained precoder of a standard kind. {cure}") from None
    with torch.random.fork_rng(devices=[]):  # Loading must not move the caller's random numbers.
        return kind(antenna, **settings, **own)


def _check_header(header: dict[str, Any], stored: dict[str, Any]) -> None:
    """Numbers that fit another network's shapes must never pass for its own."""
    if (_OWN in header) != (_OWN in stored) or (
        _CHECKSUM in stored and stored[_CHECKSUM] != header.get(_CHECKSUM)
    ):
        cure = _OWN_CURE if _OWN in stored else "They are all standard: leave yours out."
        raise InputError(f"it was saved from other modules than those given. {cure}")
    for name in sorted(header.keys() & stored.keys() - {_OWN}):
        if header[name] != stored[name]:
            raise InputError(
                f"its {name} is {stored[name]}, and that of the given network is {header[name]}: "
                "build the network as it was trained."
            )


def _fill(network: nn.Module, weights: dict[str, np.ndarray]) -> None:
    wanted = network.state_dict()
    shapes = [{(name, tuple(x.shape)) for name, x in each.items()} for each in (wanted, weights)]
    if misfits := sorted(name for name, _ in shapes[0] ^ shapes[1]):
        raise InputError(
            f"'{misfits[0]}' does not fit the network. {_CURE} Build any modules of your own with "
            "the sizes that they had in training."
        )
    for name, value in weights.items():
        if np.iscomplexobj(value) > wanted[name].is_complex() or not np.isfinite(value).all():
            raise InputError(f"'{name}' is not real and finite: train the model again.")
    network.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
