"""Settings that are declared once, as the fields of a dataclass.

A field made by `setting` gives the default, the check and the help of one keyword. From it follow
the signatures and docstrings of the functions that take the keyword, and its line in `conf/`.
"""

import difflib
import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, Self, TypeVar

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError

# From a setting's name and the user's value to the value or the object that the code uses.
Check = Callable[[str, Any], Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_DOCSTRING_WIDTH = 100


class UnknownSettingError(InputError, TypeError):
    """A keyword that no setting has. It is also the `TypeError` that Python would raise."""


@dataclass(frozen=True)
class Setting:
    """One keyword.

    Attributes:
        default: As a user would give it.
        check: Turns a user's value into the field's, or raises `InputError`.
        help: What it means, in whole sentences.
        group: The config group that holds it on the command line, as "solver" in `solver.effort`.
        plain: Whether the command line passes it on as it is. It builds the others itself.
    """

    default: Any
    check: Check
    help: str
    group: str = ""
    plain: bool = True
    name: str = ""

    @property
    def override(self) -> str:
        """Its name on the command line."""
        return f"{self.group}.{self.name}" if self.group else self.name


def setting(default: Any, check: Check, help: str, *, group: str = "", plain: bool = True) -> Any:
    """The dataclass field of a `Setting`."""
    return field(metadata={"setting": Setting(default, check, help, group, plain)})


@dataclass(frozen=True)
class Declared:
    """A group of settings with their checked values."""

    @classmethod
    def read(cls, keywords: Mapping[str, Any]) -> Self:
        """Check those of the `keywords` that belong to this group, and default the rest."""
        declared, values = cls.declared(), dict(cls._checked_defaults())
        for name, value in keywords.items():
            if name in declared:
                values[name] = declared[name].check(name, value)
        return cls(**values)

    @classmethod
    @cache
    def declared(cls) -> dict[str, Setting]:
        """The settings by name, in the order of their declarations."""
        return {x.name: replace(x.metadata["setting"], name=x.name) for x in fields(cls)}

    def changed(self) -> list[str]:
        """The names of the settings that do not have their defaults."""
        defaults = self._checked_defaults()
        return [name for name, default in defaults.items() if getattr(self, name) != default]

    @classmethod
    @cache
    def _checked_defaults(cls) -> dict[str, Any]:
        return {name: each.check(name, each.default) for name, each in cls.declared().items()}


def settings_of(*groups: type[Declared]) -> dict[str, Setting]:
    """The settings of all these groups, by name."""
    return {name: each for group in groups for name, each in group.declared().items()}


def refuse_unknown(function: str, keywords: Collection[str], *groups: type[Declared]) -> None:
    """Raise `UnknownSettingError` for a keyword that is in none of these groups."""
    for name in keywords:
        if not any(name in group.declared() for group in groups):
            similar = difflib.get_close_matches(name, settings_of(*groups), n=1)
            cure = f"did you mean {similar[0]}?" if similar else "correct or drop it."
            raise UnknownSettingError(f"{name} is no keyword of {function}: {cure}")


def takes_settings(*groups: type[Declared]) -> Callable[[_Function], _Function]:
    """Show the settings of these groups in place of a function's `**settings`.

    They appear in its signature, and their help replaces a line "{settings}" of its docstring.
    """
    declared = settings_of(*groups).values()

    def document(function: _Function) -> _Function:
        signature = inspect.signature(function)
        own = [x for x in signature.parameters.values() if x.kind is not x.VAR_KEYWORD]
        keywords = [
            inspect.Parameter(each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default)
            for each in declared
        ]
        vars(function)["__signature__"] = signature.replace(parameters=own + keywords)
        if function.__doc__:
            lines = inspect.cleandoc(function.__doc__).splitlines()
            function.__doc__ = "\n".join(_filled_in(line, declared) for line in lines)
        return function

    return document


def _filled_in(line: str, declared: Collection[Setting]) -> str:
    if line.strip() != "{settings}":
        return line
    indent = line.removesuffix("{settings}")
    wrapper = textwrap.TextWrapper(_DOCSTRING_WIDTH, indent, indent + "    ")
    return "\n".join(wrapper.fill(f"{each.name}: {each.help}") for each in declared)


def as_given(name: str, value: Any) -> Any:
    """The check of a value that is judged later, against the channel or another setting."""
    return value


def optional(check: Check) -> Check:
    """`check`, for a setting that may also be None."""
    return lambda name, value: None if value is None else check(name, value)


def number_from(low: float, high: float) -> Check:
    """The check of a number in this range."""
    return lambda name, value: checks.number(name, value, low, high)


def whole_number_from(low: int, high: int) -> Check:
    """The check of a whole number in this range."""
    return lambda name, value: checks.whole_number(name, value, low, high)


def one_of(parts: Mapping[str, Any], own: type | tuple[type, ...] | None = None) -> Check:
    """The check that turns a name into one of these `parts`, and lets an instance of `own` pass."""

    def check(name: str, value: Any) -> Any:
        if own is not None and isinstance(value, own):
            return value
        if own is not None and isinstance(value, type) and issubclass(value, own):
            kind = value.__name__
            raise InputError(f"{name} is the class {kind}: give an instance, {kind}().")
        return parts[checks.choice(name, value, parts)]

    return check
