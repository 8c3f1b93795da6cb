"""`solve` and `prepare`: from a channel in physical units to precoders and rates."""

import time
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch.api.given import Start
from trihybrid_torch.api.pipeline import SETTINGS, Pipeline, Settings
from trihybrid_torch.api.plan import Plan
from trihybrid_torch.declarations import takes_settings
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.precoding.tensors import plain_torch
from trihybrid_torch.system.arrays import Channel, stack_users
from trihybrid_torch.system.station_system import StationSystem


@takes_settings(*SETTINGS)
@plain_torch()
def solve(
    h: Channel,
    *,
    estimate: Channel | None = None,
    weights: ArrayLike | Tensor | None = None,
    start: Start | None = None,
    progress: Callable[[float], object] | None = None,
    **settings: Any,
) -> Solution:
    """Design digital, analog and antenna-pattern precoders, by default for the weighted sum rate.

    `power_dbm`, `noise_dbm`, `snr_db`, `user_weights`, `csi_error` and `robust` may differ between
    the realisations of a batch. Give them with its axes first: [..., K or N], or [..., 1].

    Args:
        h: Field gains, so that the SNR is |h|² P / σ². [..., K, M, N] for fixed antennas, else
            [..., K, M, N, S] with one slice for each state or harmonic. Leading axes are a batch of
            independent realisations. Users who differ in antennas come as a list of [M_k, N(, S)],
            or with rows of zeros.
        estimate: The channel that the design sees in place of `h`, such as an outdated one.
            With `pilots`, it is the channel that they sound.
        weights: Patterns [..., N, S] to hold as they are. The rest is designed for them.
        start: Skip all initialisation and go on from `f_digital` and, if present,
            `weights_digital` or `weights`: a `Solution`, a mapping or an .npz file.
        progress: Called with the fraction of the work that is done.
        {settings}

    Returns:
        A `Solution` of tensors. If `h` requires a gradient, solver="paper" is differentiated
        through every iteration, and solver="fast" gives its rates the gradient at fixed
        precoders, which at an optimum is the gradient of the optimal rate.

    Raises:
        InputError: A `ValueError` that names the setting, the cause and the cure.

    Example:
        One user hears four antennas of 1 mW equally well, so its SNR is 4² × 1 mW / 1 mW.

        >>> import torch
        >>> solution = solve(torch.ones(1, 1, 4), noise_dbm=0)
        >>> round(2 ** float(solution.rate) - 1)
        16
    """
    began = time.perf_counter()
    h, ports = stack_users(h)
    pipeline = Pipeline(h, ports, Settings.read("solve", settings))
    return pipeline.solve(h, estimate, weights, start, progress, began)


@takes_settings(*SETTINGS)
@plain_torch()
def prepare(h: Channel, **settings: Any) -> Plan:
    """Check the settings and choose the method once, for many channels of one shape.

    Args:
        h: A channel as in `solve`. Only its shape, precision and device are read.
        {settings}

    Returns:
        A `Plan`. Its `run(h)` gives what `solve(h, **settings)` would.

    Example:
        >>> import torch
        >>> plan = prepare(torch.empty(1, 1, 4), noise_dbm=0)
        >>> [round(2 ** float(plan.run(gain * torch.ones(1, 1, 4)).rate) - 1) for gain in (1, 2)]
        [16, 64]
    """
    pipeline = Pipeline(*stack_users(h), Settings.read("prepare", settings))
    if isinstance(pipeline.system, StationSystem) and pipeline.system.options.serving is None:
        raise InputError(
            "prepare does not read the values of h, so it cannot find each user's strongest "
            "station: give stations.serving."
        )
    return Plan(pipeline)
