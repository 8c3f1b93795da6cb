"""The config groups `patterns`, `fixed_pattern` and `user_pattern` → their patterns."""

import functools
import inspect
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from trihybrid_torch import checks
from trihybrid_torch.cli.cells.antenna_choice import antenna_choice
from trihybrid_torch.cli.settings.config import build
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import ArrayNetwork, ElementPatterns, Pattern, read_patterns

# Every option of the groups takes these.
COMMON = ("magnitude", "slant_deg")

AnyPatterns = Pattern | ElementPatterns | ArrayNetwork


def build_patterns(settings: DictConfig, name: str) -> AnyPatterns:
    """All states of the group `name`, after its `magnitude` and `slant_deg`."""
    node = OmegaConf.select(settings, name)
    given = [key for key in COMMON if node.get(key) is not None]
    ours = [key for key in given if not _takes(node._target_, key)]
    held_back = {*ours, *({*COMMON} - {*given}), *(() if name == "patterns" else ("state",))}
    keys = [key for key in node if key not in held_back]
    # An element that moves or turns is a group of its own.
    parts = {key: build_patterns(settings, f"{name}.{key}") for key in keys if _is_group(node, key)}
    keys = [key for key in keys if key not in parts]
    with _settings_under(name, [*keys, *COMMON]):
        pattern = build(OmegaConf.masked_copy(node, keys), **parts)
    if isinstance(pattern, ArrayNetwork):
        if changes := [key for key in ours if node[key]]:
            raise InputError(
                f"{name}.{changes[0]} does not go with a whole array's network, which is exact "
                "only with its fields as they are. Leave it out."
            )
        return pattern
    if "magnitude" in ours and checks.flag(f"{name}.magnitude", node.magnitude):
        pattern = pattern.magnitude()
    if "slant_deg" in ours and checks.number(f"{name}.slant_deg", node.slant_deg, -360, 360):
        pattern = pattern.slanted(node.slant_deg)
    return pattern


def one_pattern(settings: DictConfig, name: str) -> AnyPatterns:
    """The single state that the group `name`, `fixed_pattern` or `user_pattern`, describes."""
    pattern, state = build_patterns(settings, name), settings[name].state
    state = 0 if state is None and len(pattern) == 1 else state
    if type(state) is not int or not 0 <= state < len(pattern):
        raise InputError(
            f"{name} has {len(pattern)} states and must be a single pattern. "
            f"Pick one with {name}.state=N, from 0 to {len(pattern) - 1}."
            + " In `solve`, user_antenna=states uses them all."
            * (name == "user_pattern")
        )
    return pattern if len(pattern) == 1 else pattern.select(state)


def base_station_pattern(settings: DictConfig) -> AnyPatterns:
    """The patterns that the antenna of `settings` asks for: its own, one for all, or the states."""
    antenna = antenna_choice(settings)
    if (own := antenna.own_patterns()) is not None:
        return own
    if antenna.kind.one_pattern:
        return one_pattern(settings, "fixed_pattern")
    return build_patterns(settings, "patterns")


def shared(pattern: AnyPatterns) -> Pattern:
    """The pattern, for a command in which all elements have the same one."""
    if isinstance(pattern, ArrayNetwork):
        raise InputError(
            "A whole array's network works in solve, evaluate, compare, payoff, codebook and "
            "patterns. Give one element here."
        )
    if isinstance(pattern, ElementPatterns):
        raise InputError(
            "A pattern for each element (embedded=true) works only in `trihybrid solve` and "
            "`trihybrid patterns`. Give one element's file here."
        )
    return pattern


def what_was_read(settings: DictConfig, name: str, pattern: AnyPatterns | None) -> list[str]:
    """A line on a network from the group `name`: the same files may be an element or an array."""
    if isinstance(pattern, ArrayNetwork):
        return [pattern.description]
    if pattern is None or "touchstone" not in settings[name]:
        return []
    return [
        f"{name}=network is read as one element, of which every antenna is a copy: port 1 is its "
        f"feed, and the others are switches. For a whole array, add {name}.feeds and "
        f"{name}.switches."
    ]


def _is_group(node: DictConfig, key: Any) -> bool:
    return key == "element" and isinstance(node[key], DictConfig) and "_target_" in node[key]


def _takes(target: str, key: str) -> bool:
    """Whether a `_target_` deals with a common setting itself."""
    with suppress(ImportError, ValueError, TypeError):  # `build` will say what is wrong.
        function = get_object(target)
        return function is read_patterns or key in inspect.signature(function).parameters
    return False


@contextmanager
def _settings_under(name: str, keys: list[str]) -> Iterator[None]:
    """Make errors and warnings say `name.key` where the patterns' own say `patterns.key`."""
    rename = functools.partial(
        re.compile(rf"(?<![\w/])patterns(?=\.({'|'.join(map(re.escape, keys))})\b)").sub, name
    )
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(rename(str(error))) from None
    for warning in caught:
        warnings.warn(rename(str(warning.message)), warning.category, stacklevel=1)
