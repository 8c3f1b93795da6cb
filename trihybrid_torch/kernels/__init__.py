"""Compiled CPU twins of the solvers' hot loops: NumPy arrays in, NumPy arrays out.

Each kernel works on one problem and releases the GIL, so that callers can thread over a batch.
The Torch code in `precoding` defines the mathematics, and tests hold the two together.
"""
