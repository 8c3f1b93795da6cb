"""MMSE receivers and the rate: the twin of `precoding.receivers`."""

import math

import numpy as np

from trihybrid_torch.kernels.jit import Array, helper
from trihybrid_torch.kernels.linalg import cholesky, solve_lower, solve_upper


@helper
def _identity_plus_outer(a: Array, skip_from: int, skip_to: int, out: Array) -> None:
    """The Cholesky factor of I + a aᴴ, leaving a range of a's columns out."""
    for i in range(a.shape[0]):
        for j in range(i + 1):
            entry = 1 + 0j if i == j else 0j
            for d in range(a.shape[1]):
                if not skip_from <= d < skip_to:
                    entry += a[i, d] * a[j, d].conjugate()
            out[i, j] = entry
    cholesky(out, 1.0)


@helper
def mmse_receivers(
    received: Array, offsets: Array, user_weights: Array, filters: Array, target: Array
) -> float:
    """Return the weighted sum rate in bits, and fill in `filters` [D, M] and `target` [D, D].

    `received` is H F as [K M, D], in complex128 like the outputs. User k owns the streams from
    offsets[k] up to offsets[k + 1]. Only the diagonal blocks of `target` are written.
    """
    ports, most = filters.shape[1], filters.shape[0]
    interference = np.empty((ports, ports), np.complex128)
    signal_space = np.empty((ports, most), np.complex128)
    weight_space = np.empty((most, most), np.complex128)
    rate = 0.0
    for k in range(len(user_weights)):
        first, last = offsets[k], offsets[k + 1]
        count, rows = last - first, received[k * ports : (k + 1) * ports]
        signal, own = signal_space[:, :count], filters[first:last, :]
        weight, root = weight_space[:count, :count], math.sqrt(user_weights[k])

        _identity_plus_outer(rows, first, last, interference)
        for m in range(ports):
            for d in range(count):
                signal[m, d] = rows[m, first + d]
        solve_lower(interference, signal)
        for m in range(ports):
            for d in range(count):
                own[d, m] = signal[m, d].conjugate()
        _identity_plus_outer(own, 0, 0, weight)

        solve_upper(interference, signal)
        for m in range(ports):
            for d in range(count):
                own[d, m] = root * signal[m, d].conjugate()
        solve_lower(weight, own)
        for i in range(count):
            rate += 2 * user_weights[k] * math.log2(weight[i, i].real)
            for j in range(count):
                target[first + i, first + j] = root * weight[j, i].conjugate() if j >= i else 0
    return rate
