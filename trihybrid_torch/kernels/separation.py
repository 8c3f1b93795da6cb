"""Streams that a linear receiver can separate: the twin of `precoding.reception.separated`.

With W = Tᴴ T, plane rotations make the columns of each user's T orthogonal (one-sided Jacobi), and
the precoder's columns are turned with them.
"""

import math

import numpy as np

from trihybrid_torch.kernels.jit import Array, kernel, leaf
from trihybrid_torch.kernels.linalg import squared, zeros
from trihybrid_torch.kernels.memory import empty
from trihybrid_torch.kernels.receivers import mmse_receivers

_MOST_SWEEPS = 30
# Two columns count as orthogonal below this squared cosine.
_ORTHOGONAL = 1e-24


@leaf
def _turn(x: Array, left: int, right: int, cosine: float, sine: complex) -> None:
    for row in range(x.shape[0]):
        first, second = x[row, left], x[row, right]
        x[row, left] = cosine * first + sine.conjugate() * second
        x[row, right] = cosine * second - sine * first


@leaf
def _sweep(target: Array, f: Array, shift: int, first: int, last: int) -> bool:
    """Make each pair of one user's columns orthogonal, the longer first. Say if any had to turn."""
    turned = False
    for left in range(first, last):
        for right in range(left + 1, last):
            left_energy, right_energy, overlap = 0.0, 0.0, 0j
            for row in range(first, last):
                left_energy += squared(target[row, left])
                right_energy += squared(target[row, right])
                overlap += target[row, left].conjugate() * target[row, right]
            size = math.sqrt(squared(overlap))
            orthogonal = size * size <= _ORTHOGONAL * left_energy * right_energy
            if orthogonal and left_energy >= right_energy:
                continue
            angle = math.atan2(2 * size, left_energy - right_energy) / 2
            sine = math.sin(angle) * (overlap / size if size > 0 else 1 + 0j)
            _turn(target, left, right, math.cos(angle), sine)
            _turn(f, shift + left, shift + right, math.cos(angle), sine)
            turned = True
    return turned


@kernel
def separate(channel: Array, f: Array, user_rates: Array, offsets: Array, ports: int) -> None:
    """Turn the columns of `f` [X, C D] in place, and add the users' rates to `user_rates` [K].

    `channel` is [C K M, X], for users of M `ports`. Both are complex128.
    """
    users, streams = len(user_rates), offsets[-1]
    rows, subcarriers = users * ports, f.shape[1] // streams
    received, filters = zeros(rows, streams, f), zeros(streams, ports, f)
    ones = empty(users, np.float64)
    for k in range(users):
        ones[k] = 1
    for c in range(subcarriers):
        for row in range(rows):
            for d in range(streams):
                entry = 0j
                for x in range(len(f)):
                    entry += channel[c * rows + row, x] * f[x, c * streams + d]
                received[row, d] = entry
        target = zeros(streams, streams, f)
        mmse_receivers(received, offsets, ones, filters, target)
        for k in range(users):
            for d in range(offsets[k], offsets[k + 1]):
                user_rates[k] += 2 * math.log2(target[d, d].real) / subcarriers
            for _ in range(_MOST_SWEEPS):
                if not _sweep(target, f, c * streams, offsets[k], offsets[k + 1]):
                    break
