"""Composing a command's settings with Hydra, and saying plainly what is wrong with them."""

import itertools
import re
import warnings
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import yaml
from hydra import initialize_config_module
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, InstantiationException
from hydra.types import RunMode
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from trihybrid_torch.cli.settings.hints import nearest
from trihybrid_torch.cli.settings.overrides import parse_override
from trihybrid_torch.errors import InputError

FRAME = "+hydra/frame=common"
MOST_VALUES_CHECKED = 100
KEYWORD_SECTIONS = ("hydra", "trainer", "model", "cells", "data", "loss", "solver.model")
EXTRAS = {
    "joblib": "joblib",
    "ray": "ray",
    "submitit_local": "submitit",
    "submitit_slurm": "submitit",
    "optuna": "optuna",
}


def compose_settings(config: str, arguments: Sequence[str] = ()) -> DictConfig:
    """The resolved settings of `conf/<config>.yaml` under `arguments`, as on the command line."""
    with hydra_session() as loader:
        overrides = checked_overrides(loader, config, arguments)
        return job_settings(loader.load_configuration(config, overrides, RunMode.RUN))


def job_settings(composed: DictConfig) -> DictConfig:
    """Drop Hydra's own section, resolve interpolations, and insist on the required settings."""
    with open_dict(composed):
        composed.pop("hydra", None)
    with plain_errors():
        if missing := sorted(OmegaConf.missing_keys(composed)):
            raise InputError(f"{missing[0]} is required here. Add {missing[0]}=... to the command.")
        OmegaConf.resolve(composed)
    return composed


def build(node: DictConfig, **arguments: Any) -> Any:
    """Call the `_target_` of a config with plain Python values, and let its own errors through."""
    try:
        return instantiate(node, _convert_="all", **arguments)
    except InstantiationException as error:
        cause = error.__cause__
        if cause is None or "Error locating target" in str(error):
            raise InputError(_first_lines(error)) from error
        with known_keywords():
            raise cause from cause.__cause__


def imported_target(node: DictConfig, group: str) -> Any:
    """The class or function that `node`, the settings of `group`, names as its `_target_`."""
    try:
        return get_object(node._target_)
    except (ImportError, ValueError) as error:
        cause = str(error.__cause__ or error).partition("\n")[0]
        raise InputError(
            f"{group}._target_={node._target_} cannot be imported: {cause}. Its module must be "
            "installed, in the working folder or in --config-dir."
        ) from error


@contextmanager
def known_keywords() -> Iterator[None]:
    """For a call whose keywords are settings: refuse one that the function does not take."""
    try:
        yield
    except TypeError as error:
        if "keyword argument" not in str(error):
            raise
        raise InputError(f"A setting is not understood: {error}. Remove it.") from error


@contextmanager
def hydra_session() -> Iterator[ConfigLoader]:
    """Hydra on the packaged configs, with its errors turned into `InputError`. May be nested."""
    session = (
        nullcontext()
        if GlobalHydra.instance().is_initialized()
        else initialize_config_module("trihybrid_torch.conf", "trihybrid", version_base="1.3")
    )
    with session, plain_errors():
        yield GlobalHydra.instance().config_loader()


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn what Hydra, OmegaConf and YAML raise into `InputError`."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        cause = f"\n{_first_lines(error.__cause__)}" if error.__cause__ else ""
        raise InputError(f"The settings cannot be used: {_first_lines(error)}{cause}") from error


def checked_overrides(
    loader: ConfigLoader, config: str, arguments: Sequence[str], *, multirun: bool = False
) -> list[str]:
    """Check every name and kind of value, and return the overrides as Hydra needs them."""
    overrides = [parse_override(argument, multirun=multirun) for argument in arguments]
    if removal := next((each for each in overrides if each.is_delete()), None):
        raise InputError(f"{_line(removal)}: a setting cannot be removed. Give it a value.")
    search = [_line(each) for each in overrides if each.key_or_group == "hydra.searchpath"]
    options = {
        key: loader.get_group_options(key, overrides=search)
        for key in {override.key_or_group for override in overrides}
    }
    choices = [_choices(o, options[o.key_or_group]) for o in overrides if options[o.key_or_group]]
    # Each option once, and not each combination: composing takes a tenth of a second.
    for position in range(max(map(len, choices), default=1)):
        chosen = [alternatives[position % len(alternatives)] for alternatives in choices]
        defaults = loader.load_configuration(config, [FRAME, *search, *chosen], RunMode.RUN)
        spelled_out = [_with_group(override, defaults) for override in overrides]
        if spelled_out != list(map(_line, overrides)):
            return checked_overrides(loader, config, spelled_out, multirun=multirun)
        if multirun and (implied := _experiment_choices(loader, defaults, options)):
            return checked_overrides(loader, config, [*implied, *spelled_out], multirun=True)
        frame = [FRAME, *_presets(loader, defaults)]
        if len(frame) > 1:
            defaults = loader.load_configuration(config, [*frame, *search, *chosen], RunMode.RUN)
        for override in overrides:
            if not options[override.key_or_group]:
                _check_value(loader, override, defaults)
    if any(len(alternatives) > 1 for alternatives in choices):
        # Hydra first composes without the swept groups, and would miss their settings there.
        spelled_out = [re.sub(r"^(?!hydra)(?=\w+\.[\w.]+=)", "++", line) for line in spelled_out]
    return [*frame, *spelled_out]


def flattened(settings: Any, prefix: str = "") -> dict[str, Any]:
    """Every setting and section by its dotted name, unresolved."""
    if isinstance(settings, DictConfig):
        settings = OmegaConf.to_container(settings)
    found = {}
    for name, value in settings.items():
        found[f"{prefix}{name}"] = value
        if isinstance(value, Mapping):
            found.update(flattened(value, f"{prefix}{name}."))
    return found


def _line(override: Override) -> str:
    return str(override.input_line)


def _values(override: Override) -> list[Any]:
    """The value, or the first values of a sweep. An interval names none."""
    if not override.is_sweep_override():
        return [override.value()]
    if not override.is_discrete_sweep():
        return []
    texts = itertools.islice(override.sweep_string_iterator(), MOST_VALUES_CHECKED)
    return [parse_override(f"x={text}").value() for text in texts]


def _with_group(override: Override, composed: DictConfig) -> str:
    """Let `user_pattern=x` stand for `patterns@user_pattern=x`, where the config has the latter."""
    for choice in composed.hydra.runtime.choices:
        group, _, package = choice.partition("@")
        if _line(override).startswith(f"{package}="):
            return f"{group}@{_line(override)}"
    return _line(override)


def _experiment_choices(
    loader: ConfigLoader, composed: DictConfig, typed: Container[str]
) -> list[str]:
    """The options that an experiment gives all its jobs, whose settings must be known early."""
    params = composed.hydra.sweeper.get("params") or {}
    return [
        f"{group}={option}"
        for group, option in params.items()
        if group not in typed and option in loader.get_group_options(group)
    ]


def _presets(loader: ConfigLoader, composed: DictConfig) -> Iterator[str]:
    """The overrides that lay our settings for the launcher and sweeper over their plugins' own."""
    for group in ("hydra/launcher", "hydra/sweeper"):
        chosen = composed.hydra.runtime.choices[group]
        if chosen != "basic" and chosen in loader.get_group_options(f"{group}_preset"):
            yield f"+{group}_preset={chosen}"


def _choices(override: Override, options: list[str]) -> list[str]:
    """One override for each option of a config group that `override` names."""
    values = _values(override)
    if not values or (override.is_add() and isinstance(values[0], list)):
        return [_line(override)]
    name = override.package or override.key_or_group
    for value in map(str, values):
        if value in options:
            continue
        if name.startswith("hydra/") and value in EXTRAS:
            cure = f"In the repository's folder, run: pip install '.[{EXTRAS[value]}]'"
            raise InputError(f"{name}={value} needs a plugin that is not installed. {cure}")
        readers = [option for option in options if option in ("file", "files")]
        if readers and re.search(r"[./\\]", value):
            cure = f"For a file, write {name}={readers[0]} {name}.path={value}"
        else:
            cure = nearest(value, options)
        raise InputError(f"{name}={value} is not an option. {cure}")
    return [f"{override.get_key_element()}={value}" for value in values]


def _check_value(loader: ConfigLoader, override: Override, defaults: DictConfig) -> None:
    key, known = override.key_or_group, flattened(defaults)
    if key not in known:
        into_list = isinstance(known.get(key.rpartition(".")[0]), list)
        if not (override.is_add() or override.is_force_add() or into_list):
            raise InputError(_unknown_setting(loader, key, defaults))
        if not _takes_any_setting(key.rpartition(".")[0], known):
            warnings.warn(_unknown_setting(loader, key, defaults), stacklevel=1)
        return
    for value in _values(override):
        if not key.startswith("hydra.") and (kind := _expected_kind(known[key], value)):
            raise InputError(f"{key}={value} cannot be used: {key} must be {kind}.")


def _takes_any_setting(section: str, known: Mapping[str, Any]) -> bool:
    """Whether what is added to a section reaches code that will use it or refuse it."""
    parts = section.split(".")
    sections = [".".join(parts[: n + 1]) for n in range(len(parts))]
    return any(
        each in KEYWORD_SECTIONS or f"{each}._target_" in known or isinstance(known.get(each), list)
        for each in sections
    )


def _expected_kind(default: Any, value: Any) -> str | None:
    """What a setting with this default should be, if `value` is clearly something else."""
    if isinstance(value, str) and (value == "auto" or "${" in value):
        return None
    if isinstance(default, bool):
        return None if isinstance(value, int | float) else "true or false"
    if isinstance(default, int | float) and isinstance(value, str | bool | dict):
        return "a number"
    if isinstance(default, dict) and not isinstance(value, dict | None):
        return f"set by its parts ({', '.join(name for name in default if name[0] != '_')})"
    return None


def _unknown_setting(loader: ConfigLoader, key: str, defaults: DictConfig) -> str:
    section, _, name = key.partition(".")
    choices, for_hydra = defaults.hydra.runtime.choices, key.startswith("hydra")
    names = {*flattened(defaults), *choices, *loader.list_groups("")}
    names = {n for n in names if n.startswith("hydra") == for_hydra and "@" not in n}
    beside = {n.removeprefix(f"{section}.") for n in names if n.startswith(f"{section}.")}
    for choice, chosen in choices.items():
        if choice.rpartition("@")[2] == section and name:
            group = choice.partition("@")[0]
            options = _option_settings(loader, group)
            if owners := [f"{section}={option}" for option, own in options.items() if name in own]:
                return f"{section}={chosen} has no setting {key}. Add {' or '.join(owners)}."
            if beside <= {"_target_"}:  # This option takes nothing, so another must be meant.
                beside = beside.union(*options.values())
    word, prefix = key, ""
    if name and beside and not for_hydra:
        word, prefix, names = name, f"{section}.", beside
    hint = nearest(word, (n for n in names if "_target_" not in n), prefix)
    return f"There is no setting '{key}'. {hint}"


def _option_settings(loader: ConfigLoader, group: str) -> dict[str, dict[str, Any]]:
    """The settings of each option of a config group."""
    found = {}
    for option in loader.get_group_options(group):
        with suppress(HydraException):  # An overlay works only on top of a command's config.
            composed = loader.load_configuration(None, [f"+{group}={option}"], RunMode.RUN)
            found[option] = flattened(composed.get(group, {}))
    return found


def _first_lines(error: BaseException) -> str:
    """The message without Hydra's search path and OmegaConf's internals."""
    text = str(error).partition("Config search path")[0].partition("    reference_type")[0]
    lines = text.partition("    object_type")[0].strip().splitlines()
    return "\n".join(line for line in lines[:4] if line.strip())
