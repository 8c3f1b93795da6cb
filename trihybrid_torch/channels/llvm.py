"""Importing Sionna RT safely: with an old LLVM it aborts the process, so a child tries first."""

import functools
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path
from types import ModuleType

from trihybrid_torch.errors import InputError

_VARIABLE = "DRJIT_LIBLLVM_PATH"
_LIBRARIES = (
    "usr/lib*/libLLVM*.so*",
    "usr/lib/*/libLLVM*.so*",
    "opt/homebrew/opt/llvm*/lib/libLLVM.dylib",
)
_PROBE_SECONDS = 300
_PROBE = """
import sionna.rt as rt
scene = rt.load_scene(rt.scene.simple_reflector)
scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
scene.rx_array = scene.tx_array
scene.add(rt.Transmitter("tx", [0, -1, 1]))
scene.add(rt.Receiver("rx", [0, 1, 1]))
assert rt.PathSolver()(scene, samples_per_src=100, max_num_paths_per_src=100).valid.numpy().any()
"""


@functools.cache
def import_sionna() -> ModuleType:
    """The module `sionna.rt`, on a back end that was seen to trace, or else an InputError."""
    if library := usable_llvm():
        os.environ[_VARIABLE] = library
    return importlib.import_module("sionna.rt")


def usable_llvm() -> str | None:
    """The LLVM library to name to Dr.Jit, or None if its own choice works."""
    failure = _probe(None)
    if failure is None:
        return None
    if _VARIABLE in os.environ:
        cure = f"{_VARIABLE} is {os.environ[_VARIABLE]}: unset it, or point it at LLVM 19."
    elif "drjit" in sys.modules:
        cure = f"If you have it, set {_VARIABLE} to it before Sionna is first imported."
    else:
        if library := next((x for x in _installed() if _probe(x) is None), None):
            return library
        cure = f"If it is in an unusual place, set {_VARIABLE} to the library file."
    raise InputError(
        f"Ray tracing needs a recent LLVM (14 and 15 abort), and a trial run failed: {failure}\n"
        "Install it with `sudo apt-get install libllvm19` (macOS: `brew install llvm`). "
        f"{cure}\nchannel=munich, random and file need no LLVM."
    )


def _installed() -> list[str]:
    """The LLVM libraries on this machine, newest first."""
    found = {path.resolve() for pattern in _LIBRARIES for path in Path("/").glob(pattern)}
    newest = sorted(found, key=lambda x: [int(n) for n in re.findall(r"\d+", x.name)], reverse=True)
    return [str(path) for path in newest]


def _probe(library: str | None) -> str | None:
    """Why a small trace fails with `library`, or None if it works."""
    try:
        child = subprocess.run(
            # -P keeps a file such as random.py in the user's folder from hiding a real module.
            [sys.executable, "-P", "-c", _PROBE],
            env=os.environ | ({_VARIABLE: library} if library else {}),
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PROBE_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return f"it took more than {_PROBE_SECONDS} s."
    if child.returncode == 0:
        return None
    if child.returncode < 0:
        return f"it was stopped by signal {-child.returncode}."
    return child.stderr.strip().rpartition("\n")[2][:250]
