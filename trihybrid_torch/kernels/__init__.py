"""Compiled CPU twins of the solvers' hot loops: NumPy arrays in, NumPy arrays out.

Each kernel works on one problem and releases the GIL, so that callers can thread over a batch.
The Torch code in `precoding` defines the mathematics, and tests hold the two together.
"""

import functools
import importlib
import logging


@functools.cache
def available() -> bool:
    """Whether kernels can run: Numba can be imported, and `NUMBA_DISABLE_JIT` is not set.

    Their SIMD operations exist only as machine code, so without Numba the Torch code must run.
    """
    try:
        import numba

        for module in ("jit", "memory", "simd"):
            importlib.import_module(f"{__name__}.{module}")
    except (ImportError, AttributeError) as error:
        message = "Numba cannot be used (%s). The slower Torch code runs in place of the kernels."
        logging.getLogger(__name__).warning(message, error)
        return False
    return not vars(numba.config)["DISABLE_JIT"]
