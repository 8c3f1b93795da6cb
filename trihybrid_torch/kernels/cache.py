"""The kernels' machine code on disk. Whatever goes wrong here costs only a compilation.

Numba's own cache numbers its files in an index. Two processes that write at once can give one
number to different code, and a damaged file stops every later run. Here each file is named by all
that decides its code, and begins with a checksum.
"""

import functools
import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding

from trihybrid_torch.storage import atomic_path, cache_folder

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Those of Numba's settings that change the machine code.
_NUMBA_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT", "BOUNDSCHECK")
# All files, since a kernel includes the code of its helpers. Read now, as Python reads them.
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]


class KernelCache:
    """Takes the place of a dispatcher's private cache, so Numba dictates the methods."""

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None if its file is absent, damaged or not understood."""
        try:
            from numba.core.compiler import CompileResult

            path = self._path(signature)
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum != _checksum(path, payload):
                return None
            context.refresh()
            return CompileResult._rebuild(context, *pickle.loads(payload))
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store the compiled function, or say why the next run will have to compile it again."""
        try:
            from numba.core.serialize import dumps

            if compiled.library.has_dynamic_globals:  # Addresses, which hold only in this process.
                return
            path, payload = self._path(signature), dumps(compiled._reduce())
            with atomic_path(path) as scratch:
                scratch.write_bytes(_checksum(path, payload) + payload)
        except OSError as error:
            _warn_once(f"{error.strerror}. Set TRIHYBRID_CACHE to a folder that you can write to")
        except Exception as error:
            _warn_once(f"Numba {numba.__version__} gives {error!r}")

    def _path(self, signature: Any) -> Path:
        folder = cache_folder() / f"kernels-{_build_key()}"
        return folder / f"{self.name}-{_short_hash(signature)}.nbc"


@functools.cache
def _build_key() -> str:
    """A hash of all that the machine code depends on: sources, libraries and the kind of CPU."""
    libraries = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
    cpu = [
        binding.get_process_triple(),
        binding.get_host_cpu_name(),
        sorted(binding.get_host_cpu_features().items()),
    ]
    settings = [getattr(numba.config, name, None) for name in _NUMBA_SETTINGS]
    return _short_hash([_SOURCES, libraries, cpu, settings])


def _short_hash(facts: object) -> str:
    return hashlib.sha256(str(facts).encode()).hexdigest()[:16]


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the file's name and folder, so that code that was copied there is not run."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + payload).digest()


@functools.cache
def _warn_once(cause: str) -> None:
    message = "The compiled kernels cannot be cached, so each run compiles them: %s."
    logging.getLogger(__name__).warning(message, cause)
