"""Which parts the compiled kernels can stand in for.

A kernel mirrors the methods of one class. That class says so with a method `compiled_form`. A
subclass inherits the form as long as it overrides none of the mirrored methods. One that does runs
in Torch, unless it defines `compiled_form` itself, to say that the kernel is still right for it.
"""

from functools import cache
from inspect import isroutine
from typing import Any, NamedTuple


class AntennaForm(NamedTuple):
    """How a kernel updates an antenna's weights. The default tries each slice of h in turn.

    Attributes:
        sphere_steps: For weights on a sphere, the gradient steps of each antenna in a sweep.
        nonnegative: Whether those weights are harmonics of a pattern that is nowhere negative.
    """

    sphere_steps: int = 0
    nonnegative: bool = False


class PowerForm(NamedTuple):
    """A kernel's power limit: on the sum of all antennas if `total`, else on each."""

    total: bool


class ObjectiveForm(NamedTuple):
    """A kernel's objective: the weighted sum rate."""


class CompiledPart:
    """A part of a `Problem` that may have a compiled form."""

    def compiled_form(self) -> AntennaForm | PowerForm | ObjectiveForm | None:
        """What the kernels run in place of this part's methods, or None to run those in Torch."""
        return None


# These describe a part or check its input. No kernel stands in for them.
_NOT_MIRRORED = frozenset({"name", "check_slices", "from_settings", "violation", "trainable"})


def behaves_as(part: object, parent: type) -> bool:
    """Whether `part` is a `parent` that overrides none of its methods."""
    kind: type = type(part)
    return parent in kind.__mro__ and _overrides_nothing(kind, parent)


def form_of(part: CompiledPart) -> Any:
    """The compiled form that `part` supplies or inherits, or None."""
    kind: type = type(part)
    return part.compiled_form() if _keeps_its_form(kind) else None


@cache
def _keeps_its_form(kind: type) -> bool:
    supplier = next(ancestor for ancestor in kind.__mro__ if "compiled_form" in vars(ancestor))
    return _overrides_nothing(kind, supplier)


@cache
def _overrides_nothing(child: type, parent: type) -> bool:
    for name in dir(parent):
        if name.startswith("_") or name in _NOT_MIRRORED:
            continue
        original, own = _definition(parent, name), _definition(child, name)
        is_code = isroutine(original) or isinstance(original, property)
        if is_code and own is not original:
            return False
    return True


def _definition(kind: type, name: str) -> object:
    return next(vars(ancestor)[name] for ancestor in kind.__mro__ if name in vars(ancestor))
