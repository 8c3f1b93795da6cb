"""The config group `antenna` → what the chosen antenna declares about its channel."""

import inspect
import typing
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from omegaconf import DictConfig, OmegaConf

from trihybrid_torch import checks
from trihybrid_torch.channels import Waveguides
from trihybrid_torch.cli.settings.config import imported_target, known_keywords
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Pattern
from trihybrid_torch.precoding.antennas import ANTENNAS, Antenna


@dataclass(frozen=True)
class AntennaChoice:
    """A shipped antenna or a user's own, as far as building h needs to know it.

    Attributes:
        name: What messages call it.
        kind: The class whose declarations hold.
        given: The settings under `antenna` that are not null.
    """

    name: str
    kind: type[Antenna]
    given: dict[str, Any]

    @property
    def pattern_group(self) -> str | None:
        """The config group that gives its patterns, or None if it has its own."""
        if self.kind.slice_patterns is not None:
            return None
        return "fixed_pattern" if self.kind.one_pattern else "patterns"

    def own_patterns(self) -> Pattern | None:
        """The patterns that its weights multiply, if it declares them."""
        return self._made(self.kind.slice_patterns)

    def waveguides(self) -> Waveguides | None:
        """Those that join its elements into feeds, if it has any."""
        return self._made(Waveguides if self.kind.on_waveguides else None)

    def changed(self, maker: Any) -> list[str]:
        """The settings of `maker`, a function or None, that differ from their defaults."""
        defaults = _defaults(maker).items()
        return [key for key, default in defaults if self.given.get(key, default) != default]

    def _made(self, maker: Any) -> Any:
        if maker is None:
            return None
        keywords = {}
        for key, default in _defaults(maker).items():
            if key in self.given:
                keywords[key] = self.given[key]
            elif default is inspect.Parameter.empty:
                raise InputError(f"antenna={self.name} needs {key}. Add +antenna.{key}=...")
        with known_keywords():
            return maker(**keywords)


def antenna_choice(settings: DictConfig) -> AntennaChoice:
    """The antenna that `settings.antenna` names.

    A user's `_target_` speaks for itself, unless its config has the `name` of a shipped antenna.
    """
    node = settings.antenna
    values: Any = OmegaConf.to_container(node, resolve=True)
    given = {key: value for key, value in values.items() if value is not None}
    if "_target_" not in node:
        name = checks.choice("antenna", node.name, ANTENNAS)
        return AntennaChoice(name, ANTENNAS[name], given)
    kind = ANTENNAS.get(node.get("name")) or _class_made_by(imported_target(node, "antenna"))
    return AntennaChoice(node._target_.rpartition(".")[2], kind, given)


def channel_settings(kind: type[Antenna]) -> list[str]:
    """The settings under `antenna` that shape the h of this `kind` of antenna."""
    waveguides = Waveguides if kind.on_waveguides else None
    return [*_defaults(kind.slice_patterns), *_defaults(waveguides)]


def shipped_channel_settings() -> dict[str, str]:
    """The `channel_settings` of all shipped antennas, each with the name of its antenna."""
    return {key: name for name, kind in ANTENNAS.items() for key in channel_settings(kind)}


def _class_made_by(target: Any) -> type[Antenna]:
    """A class itself, or what a function is annotated to return. Otherwise the defaults hold."""
    made = target
    if not isinstance(target, type):
        with suppress(NameError, TypeError):
            made = typing.get_type_hints(target).get("return")
    return made if isinstance(made, type) and issubclass(made, Antenna) else Antenna


def _defaults(maker: Any) -> dict[str, Any]:
    if maker is None:
        return {}
    parameters = inspect.signature(maker).parameters.values()
    named = (x for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD))
    return {parameter.name: parameter.default for parameter in named}
