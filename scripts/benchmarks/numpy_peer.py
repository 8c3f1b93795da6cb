"""The paper's algorithms in plain NumPy: residual form, vectorised over states, float64.

It makes the same iterates as `solver=paper`, which the race checks.
"""

import math
import time

import numpy as np
from scipy.linalg import block_diag

from benchmarks.common import RHO, STREAMS

Trace = list[tuple[float, float]]


def receivers(channel: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Filters [K, D_k, M], the target and the rate, for equal user weights."""
    users = len(channel)
    received = channel @ f
    signal = np.stack([received[k, :, k * STREAMS : (k + 1) * STREAMS] for k in range(users)])
    covariance = received @ received.conj().mT + np.eye(channel.shape[1])
    filters = np.linalg.solve(covariance, signal).conj().mT
    weight = np.linalg.inv(np.eye(STREAMS) - filters @ signal)
    root = np.linalg.cholesky(weight / users).conj().mT
    return root @ filters, block_diag(*root), np.log2(np.linalg.det(weight).real).mean()


def _best_row(gain: np.ndarray, residual: np.ndarray) -> np.ndarray:
    z = gain.conj() @ residual
    return z / max(np.vdot(gain, gain).real, math.sqrt(np.vdot(z, z).real))


def _sphere_steps(gains: np.ndarray, residual: np.ndarray, row: np.ndarray, w: np.ndarray) -> None:
    power, goal, free = np.vdot(row, row).real, residual @ row.conj(), gains[:, 1:]
    curvature, radius = power * np.vdot(free, free).real, math.sqrt(4 * math.pi * (1 - RHO))
    for _ in range(10):
        moved = curvature * w[1:] - ((power * (gains @ w) - goal).conj() @ free).real
        w[1:] = moved * (radius / math.sqrt(moved @ moved))


def iterate(h: np.ndarray, antenna: str, f: np.ndarray, w: np.ndarray) -> tuple[float, float]:
    """One iteration, in place. Returns the rate before it, and the cost after it."""
    users, ports, antennas, count = h.shape
    filters, target, rate = receivers(np.einsum("kmns,ns->kmn", h, w), f)
    gains = (filters @ h.reshape(users, ports, -1)).reshape(-1, antennas, count)
    gains = np.ascontiguousarray(gains.transpose(1, 0, 2))
    present = (gains @ w[:, :, None])[..., 0]
    residual = target - present.T @ f
    if antenna == "states":
        energies = (gains.real**2 + gains.imag**2).sum(1)
    for n in range(antennas):
        gain = present[n]
        residual += gain[:, None] * f[n]
        if antenna == "states":
            z = residual.conj().T @ gains[n]
            correlation = (z.real**2 + z.imag**2).sum(0)
            step = 1 / np.maximum(energies[n], np.sqrt(correlation))
            state = (correlation * step * (step * energies[n] - 2)).argmin()
            w[n], w[n, state] = 0, 1
            f[n], gain = step[state] * z[:, state].conj(), gains[n, :, state]
        else:
            f[n] = _best_row(gain, residual)
        if antenna == "harmonics":
            _sphere_steps(gains[n], residual, f[n], w[n])
            gain = gains[n] @ w[n]
        residual -= gain[:, None] * f[n]
    return rate, np.vdot(residual, residual).real + np.vdot(filters, filters).real - rate


def solve(h: np.ndarray, antenna: str, f: np.ndarray, w: np.ndarray) -> Trace:
    """The whole digital algorithm from a random `f` and a common pattern `w`: (time, rate)s."""
    began, trace, f, w = time.perf_counter(), [], f.copy(), w.copy()
    stages = [(h, antenna, w)]
    if antenna != "fixed":
        fixed = h.mean(-1) if antenna == "states" else np.einsum("kmns,ns->kmn", h, w)
        stages.insert(0, (fixed[..., None], "fixed", np.ones((len(f), 1))))
    for channel, kind, weights in stages:
        cost = np.inf
        for _ in range(400):
            previous, now = cost, time.perf_counter() - began
            rate, cost = iterate(channel, kind, f, weights)
            trace.append((now, rate))
            if abs(cost - previous) < 2.8e-3:
                break
    rate = receivers(np.einsum("kmns,ns->kmn", h, w), f)[2]
    return [*trace, (time.perf_counter() - began, rate)]
