"""The decorators that compile kernels, by the quickest method that this Numba allows."""

import gc
import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import numba
from numba.core import event
from numpy.typing import NDArray

from trihybrid_torch.kernels.cache import KernelCache

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}


class _Method(NamedTuple):
    """Which private parts of Numba a compilation relies on."""

    short_pipeline: bool
    cache: bool


# When one fails, the next takes over. The last uses only Numba's public interface.
_METHODS = (
    _Method(short_pipeline=True, cache=True),
    _Method(short_pipeline=False, cache=True),
    _Method(short_pipeline=False, cache=False),
)


@dataclass
class _Source:
    """A function to compile.

    Attributes:
        attributes: LLVM's function attributes, for the short pipeline.
        options: Numba's private options, for the short pipeline.
        dispatcher: What Numba has made of the function, by the present method.
    """

    function: Callable[..., Any]
    is_kernel: bool
    attributes: tuple[str, ...] = ()
    options: dict[str, bool] = field(default_factory=dict)
    dispatcher: Any = None

    def prepare(self, method: _Method) -> None:
        """Make a new dispatcher, which compiles on first use."""
        options: dict[str, Any] = {"nogil": self.is_kernel}
        if method.short_pipeline:
            from trihybrid_torch.kernels.pipeline import short_pipeline

            options |= self.options
            options["no_cfunc_wrapper"] = True
            options["no_cpython_wrapper"] = not self.is_kernel
            options["pipeline_class"] = short_pipeline(self.is_kernel, self.attributes)
        compile_lazily = numba.njit(fastmath=FAST_MATH, error_model="numpy", **options)
        self.dispatcher = compile_lazily(self.function)
        if method.cache and self.is_kernel:
            self.dispatcher._cache = KernelCache(self.function)


class _Registry:
    """All kernels and helpers. They are linked together, so they change their method together."""

    def __init__(self) -> None:
        self.sources: list[_Source] = []
        self.method = _METHODS[0]
        self._lock = threading.RLock()

    def add(self, source: _Source) -> _Source:
        """Give `source` its dispatcher."""
        with self._lock:
            try:
                source.prepare(self.method)
            except Exception as error:
                self.fall_back(self.method, error)
                return self.add(source)
            self.sources.append(source)
        return source

    def fall_back(self, failed: _Method, error: Exception) -> None:
        """Go on with the method after `failed`. If there is none, raise `error`."""
        if failed == _METHODS[-1]:
            raise error
        with self._lock:
            if failed != self.method:  # Another thread was first.
                return
            if failed.short_pipeline:
                cause = str(error).strip().partition("\n")[0]
                message = "Numba %s needs the plain way of compiling, which is slower (%s: %s)."
                logging.getLogger(__name__).warning(
                    message, numba.__version__, type(error).__name__, cause
                )
            method = _METHODS[_METHODS.index(failed) + 1]
            for source in self.sources:
                outdated = source.dispatcher
                source.prepare(method)
                self._rebind(outdated, source.dispatcher)
            self.method = method

    def _rebind(self, outdated: Any, dispatcher: Any) -> None:
        """Numba finds a helper among the global names of its caller's module."""
        for source in self.sources:
            names = source.function.__globals__
            names.update({name: dispatcher for name in names if names[name] is outdated})


class _Kernel:
    """Stands for a kernel's present dispatcher, and tries the next method if it cannot compile."""

    def __init__(self, source: _Source) -> None:
        self._source = source

    def __call__(self, *arguments: Any) -> Any:
        method, dispatcher = _REGISTRY.method, self._source.dispatcher
        try:
            return dispatcher(*arguments)
        except Exception as error:
            if tuple(map(numba.typeof, arguments)) in dispatcher.signatures:
                raise  # It has run, and may have overwritten its arguments.
            _REGISTRY.fall_back(method, error)
        return self(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source.dispatcher, name)


class _Notice(event.Listener):
    """Explains the pause when a kernel is not in the cache, and collects no garbage during it."""

    collecting = False

    def on_start(self, compilation: Any) -> None:
        if self._is_kernel(compilation):
            message = "Compiling the CPU kernel %s, once for this machine (up to 10 s)."
            logging.getLogger(__name__).warning(message, compilation.data["dispatcher"].__name__)
            self.collecting = gc.isenabled()
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if self.collecting and self._is_kernel(compilation):
            gc.enable()

    def _is_kernel(self, compilation: Any) -> bool:
        function = getattr(compilation.data.get("dispatcher"), "py_func", None)
        return any(each.is_kernel and each.function is function for each in _REGISTRY.sources)


_REGISTRY = _Registry()
event.register("numba:compile", _Notice())


def _internal(function: _Function, *attributes: str, **options: bool) -> _Function:
    source = _Source(function, is_kernel=False, attributes=attributes, options=options)
    return cast(_Function, _REGISTRY.add(source).dispatcher)


def helper(function: _Function) -> _Function:
    """Compile a function that only other kernels call."""
    return _internal(function, "noinline")


def small(function: _Function) -> _Function:
    """A helper whose loops are too short or too rare to be worth unrolling and vectorising."""
    return _internal(function, "noinline", "optsize")


def leaf(function: _Function) -> _Function:
    """A `small` helper that allocates nothing, and so needs no reference counts."""
    return _internal(function, "noinline", "optsize", _nrt=False)


def inlined(function: _Function) -> _Function:
    """Compile a helper that allocates nothing into its callers, without reference counts.

    For work on one antenna, passing the arrays and counting their references costs as much as the
    arithmetic.
    """
    return _internal(function, forceinline=True, _nrt=False)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, on first use, and cache it on disk if possible."""
    return cast(_Function, _Kernel(_REGISTRY.add(_Source(function, is_kernel=True))))
