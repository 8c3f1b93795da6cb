"""The signatures of the public API as plain data, and what a later version breaks in them.

To record a release, run this file where that release is installed:

    python tests/signatures.py tests/releases/VERSION
"""

import dataclasses
import importlib
import inspect
import json
import sys
from itertools import zip_longest
from pathlib import Path

PACKAGE = "trihybrid_torch"
POSITIONAL = ("positional_only", "positional_or_keyword")
VARIADIC = ("var_positional", "var_keyword")
SPECIAL_METHODS = ("__call__", "__getitem__", "__iter__", "__len__")


def describe_default(value):
    """A default as text that stays the same when its function moves to another module."""
    if inspect.isroutine(value) or inspect.isclass(value):
        return value.__name__
    if type(value).__repr__ is object.__repr__:
        return f"{type(value).__name__}()"
    return repr(value)


def describe_parameters(function):
    """Each parameter's name, kind and, if it has one, default, in order."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        entry = {"name": parameter.name, "kind": parameter.kind.name.lower()}
        if parameter.default is not parameter.empty:
            entry["default"] = describe_default(parameter.default)
        described.append(entry)
    return described


def own_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith(PACKAGE)]


def field_names(cls):
    """The names that a class or one of its bases declares with an annotation."""
    names = [name for base in own_bases(cls)[::-1] for name in inspect.get_annotations(base)]
    return [name for name in dict.fromkeys(names) if not name.startswith("_")]


def describe_method(cls, name):
    """The parameters that a caller gives, so without `self`."""
    parameters = describe_parameters(getattr(cls, name))
    takes_self = inspect.isfunction(inspect.getattr_static(cls, name))
    return parameters[1:] if takes_self else parameters


def describe_class(cls):
    """The constructor, the methods and the attributes that are ours, and not of Torch's bases."""
    names = {name for base in own_bases(cls) for name in vars(base)}
    public = sorted(name for name in names if name[0] != "_" or name in SPECIAL_METHODS)
    methods = [name for name in public if is_method(cls, name)]
    described = {
        "methods": {name: describe_method(cls, name) for name in methods},
        "attributes": sorted({*public, *field_names(cls)} - set(methods)),
    }
    if not issubclass(cls, Exception):
        described["parameters"] = describe_parameters(cls)
    if issubclass(cls, tuple):
        described["tuple"] = list(cls._fields)
    if dataclasses.is_dataclass(cls):
        described["fields"] = [field.name for field in dataclasses.fields(cls)]
    return described


def is_method(cls, name):
    member = getattr(cls, name, None)
    return inspect.isfunction(member) or inspect.ismethod(member)


def describe(value):
    """A public function or class as plain data. A constant has no signature."""
    if inspect.isclass(value):
        return describe_class(value)
    return {"parameters": describe_parameters(value)} if callable(value) else {}


def broken_calls(released, current):
    """Why a call that fitted the `released` parameters fails, or means something else, today."""
    faults = []
    old_order = [entry for entry in released if entry["kind"] in POSITIONAL]
    new_order = [entry for entry in current if entry["kind"] in POSITIONAL]
    today = {entry["name"]: entry for entry in current if entry["kind"] not in VARIADIC}
    kinds_today = {entry["kind"] for entry in current}

    for position, (old, new) in enumerate(zip_longest(old_order, new_order[: len(old_order)])):
        if new is None or new["name"] != old["name"]:
            faults.append(f"{old['name']} is no longer argument {position + 1}")

    for old in released:
        name, new = old["name"], today.get(old["name"])
        if old["kind"] in VARIADIC:
            if old["kind"] not in kinds_today:
                faults.append(f"the open list of {name} is gone")
        elif new is None:
            faults.append(f"{name} is gone")
        elif new["kind"] == "positional_only" and old["kind"] != "positional_only":
            faults.append(f"{name} can no longer be given by name")
        elif "default" in old and new.get("default") != old["default"]:
            default = new.get("default", "none")
            faults.append(f"{name} had the default {old['default']}, and now {default}")

    old_names = {entry["name"] for entry in released}
    for name, new in today.items():
        if name not in old_names and "default" not in new:
            faults.append(f"{name} is new and has no default")
    return faults


def broken_uses(released, value):
    """Why a program that used the `released` function or class fails with today's `value`."""
    current = describe(value)
    faults = []
    if "parameters" in released:
        faults += broken_calls(released["parameters"], current["parameters"])
    for name, parameters in released.get("methods", {}).items():
        if callable(getattr(value, name, None)):
            found = broken_calls(parameters, describe_method(value, name))
            faults += [f"{name}: {fault}" for fault in found]
        else:
            faults.append(f"the method {name} is gone")
    for name in released.get("attributes", []):
        if name not in current["attributes"]:
            faults.append(f"the attribute {name} is gone")
    for name in released.get("fields", []):
        if name not in current.get("fields", []):
            faults.append(f"{name} is no longer a field, so dataclasses.replace refuses it")
    if "tuple" in released and current.get("tuple") != released["tuple"]:
        faults.append(f"it no longer unpacks into {', '.join(released['tuple'])}")
    return faults


def public_object(dotted_name):
    package, name = dotted_name.rsplit(".", 1)
    return getattr(importlib.import_module(package), name)


def record(folder):
    """Write `signatures.json` for the names in the folder's `names.json`, one name a line."""
    packages = json.loads((folder / "names.json").read_text())
    names = [f"{package}.{name}" for package, exported in packages.items() for name in exported]
    lines = [f' "{name}": {json.dumps(describe(public_object(name)))}' for name in names]
    with (folder / "signatures.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
