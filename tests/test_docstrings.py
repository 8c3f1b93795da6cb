"""Every public function, class and method says what its arguments are."""

import importlib
import inspect
import pkgutil
import re
from typing import Protocol

import pytest

import trihybrid_torch
from tests.signatures import is_method, own_bases

PACKAGES = [
    importlib.import_module(f"trihybrid_torch.{found.name}")
    for found in pkgutil.iter_modules(trihybrid_torch.__path__)
    if found.ispkg
]
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in [trihybrid_torch, *PACKAGES]
    for name in getattr(package, "__all__", ())
}


def documented_names(text):
    """The names that stand in backticks, or that begin an entry of Args or Attributes."""
    quoted = re.findall(r"`\**(\w+)`", text)
    entries = re.findall(r"^ +(\**\w+(?:, \**\w+)*):", text, re.MULTILINE)
    return {*quoted, *(name for entry in entries for name in re.findall(r"\w+", entry))}


def unexplained(function, text):
    """The parameters of `function` that its documentation `text` leaves out."""
    names = [name for name in inspect.signature(function).parameters if name[0] != "_"]
    return [name for name in names if name not in {"self", *documented_names(text)}]


def own_text(value):
    """A dataclass or a named tuple without a docstring gets its signature, which says nothing."""
    text = inspect.getdoc(value) or ""
    return "" if text.startswith(f"{value.__name__}(") else text


def public_methods(cls):
    """Ours, except for those that override a library's, whose documentation is the library's."""
    foreign = [base for base in cls.__mro__ if base not in own_bases(cls)]
    for name in sorted({name for base in own_bases(cls) for name in vars(base)}):
        is_hook = name != "forward" and any(hasattr(base, name) for base in foreign)
        if (name[0] != "_" or name == "__call__") and not is_hook and is_method(cls, name):
            yield name, getattr(cls, name)


def method_text(cls, name):
    """The nearest docstring of ours: an override inherits what its base says."""
    members = (getattr(base, name) for base in own_bases(cls) if name in vars(base))
    return "\n".join(inspect.cleandoc(member.__doc__) for member in members if member.__doc__)


def faults(value):
    parts = [(value.__name__, value, own_text(value))]
    if inspect.isclass(value):
        if issubclass(value, Exception) or Protocol in value.__bases__:  # It has no arguments.
            parts = [(value.__name__, lambda: None, own_text(value))]
        elif own_text(value):  # The arguments may also stand in the constructor's docstring.
            parts = [
                (value.__name__, value, f"{own_text(value)}\n{method_text(value, '__init__')}")
            ]
        for name, method in public_methods(value):
            parts.append((method.__qualname__, method, method_text(value, name)))
    found = []
    for name, function, text in parts:
        if not text:
            found.append(f"{name} has no docstring")
        elif missing := unexplained(function, text):
            found.append(f"{name} does not explain {', '.join(missing)}")
    return found


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_every_argument_is_named(name):
    found = faults(PUBLIC[name])
    assert not found, "\n".join(found)


def test_the_check_takes_entries_and_backticks_but_not_plain_words():
    def rate(h, power_dbm, noise_dbm, seed, streams):
        """The rate of `h`, for a seed.

        Args:
            power_dbm, noise_dbm: Levels, for all streams.
        """

    assert faults(rate) == ["rate does not explain seed, streams"]
    assert faults(lambda h: h) == ["<lambda> has no docstring"]
