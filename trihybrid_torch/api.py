"""`solve`: from a channel in physical units to precoders and rates."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch.channels.csi import add_csi_error
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding import inputs
from trihybrid_torch.precoding.batches import in_parts
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.settings import Settings, chain_count
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.solvers import SOLVERS, Design, Score, assemble, score

Start = str | Path | Mapping[str, Any] | Solution


def solve(
    h: ArrayLike | Tensor | Sequence[Tensor],
    *,
    antenna: str | None = None,
    solver: str = "fast",
    power_dbm: ArrayLike | Tensor = 0.0,
    noise_dbm: ArrayLike | Tensor = -90.0,
    streams: ArrayLike | Tensor = 2,
    user_weights: ArrayLike | Tensor | None = None,
    rf_chains: int | None = None,
    phase_bits: int | None = None,
    rho: float = 0.7,
    nonnegative: bool = False,
    wideband: bool = False,
    csi_error: float = 0.0,
    robust: bool | float = False,
    start: Start | None = None,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    effort: float = 1.0,
    checkpoint: str | Path | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | None = None,
    progress: Callable[[float], object] | None = None,
) -> Solution:
    """Design digital, analog and antenna-pattern precoders for the largest weighted sum rate.

    Args:
        h: Field gains, so that the SNR is |h|² P / σ². [..., K, M, N] for fixed antennas, else
            [..., K, M, N, S] with one slice per state or harmonic. Leading axes are a batch of
            independent cells. Users who differ in antennas come as a list of [M_k, N(, S)], or
            with rows of zeros.
        antenna: "fixed", "states" (Model I) or "harmonics" (Model II). By default "states", or
            "fixed" if `h` has no axis for them.
        solver: "fast", "paper", "zf" or "unfolded".
        power_dbm: The limit of each antenna: a number or N of them.
        noise_dbm: The noise at each user, over the whole band: a number or K of them.
        streams: Streams for each user: a number or K of them.
        user_weights: β_k: a number or K of them. By default 1/K.
        rf_chains: By default three more than there are streams.
        phase_bits: The resolution of the phase shifters. By default they are continuous.
        rho: Model II's isotropic share ρ, in (0, 1].
        nonnegative: Keep Model II's patterns at G ≥ 0 everywhere, in place of a fixed ρ.
        wideband: `h` has a subcarrier axis before K, which `f_digital` and `f_bb` get too.
        csi_error: The paper's η. The design sees `h` with this error; rates are on `h` itself.
        robust: Maximise the expected rate under CSI error. True takes the level from
            `csi_error`; a number gives the level of the error that is in your own `h`.
        start: Skip all initialisation and go on from `f_digital` and, if present,
            `weights_digital` or `weights`: a `Solution`, a mapping or an .npz file.
        max_iterations: The iteration limit, by default the solver's own.
        tolerance: The stop rule's threshold, by default the solver's own. 0 never stops early.
        effort: Scales the work of solver="fast", from 0.01 (one start) to 100.
        checkpoint: The model for solver="unfolded", by default the shipped one.
        seed: Fixes the starts and the CSI error.
        device: Where to compute, and where the results are. "auto" prefers CUDA.
        dtype: "float32" or "float64", by default the precision of `h`.
        progress: Called with the fraction of the work that is done.

    Returns:
        A `Solution` of tensors. If `h` requires a gradient, solver="paper" is differentiated
        through every iteration, and solver="fast" gives its rates the gradient at fixed
        precoders, which at an optimum is the gradient of the optimal rate.

    Raises:
        InputError: A `ValueError` that names the setting, the cause and the cure.
    """
    began = time.perf_counter()
    wideband = inputs.switch("wideband", wideband)
    nonnegative = inputs.switch("nonnegative", nonnegative)
    h, ports = inputs.stack_users(h)
    if antenna is None:
        antenna = "fixed" if h.ndim == 3 + wideband else "states"
    inputs.option("antenna", antenna, ("fixed", "states", "harmonics"))
    design = SOLVERS[inputs.option("solver", solver, list(SOLVERS))]
    h = inputs.channel_tensor(h, antenna, wideband, dtype).to(inputs.select_device(device, h))
    batch, (users, most_ports, antennas, count) = tuple(h.shape[:-5]), h.shape[-4:]
    h = h.reshape(-1, *h.shape[-5:])

    amplitude = inputs.amplitudes("power_dbm", power_dbm, antennas, "antennas", h)
    noise = inputs.amplitudes("noise_dbm", noise_dbm, users, "users", h)
    truth = Problem(
        inputs.normalized(h, amplitude, noise),
        inputs.make_antenna(antenna, count, rho, nonnegative),
        inputs.user_streams(streams, ports or [most_ports] * users, antennas),
        inputs.priorities(user_weights, users),
    )
    inputs.check_users(truth)
    csi_error = inputs.number("csi_error", csi_error, 0, 10)
    settings = Settings(
        amplitude=amplitude,
        rf_chains=chain_count(rf_chains, sum(truth.streams)),
        phase_bits=phase_bits,
        max_iterations=max_iterations,
        tolerance=tolerance,
        effort=effort,
        checkpoint=checkpoint,
        error_level=csi_error * robust if isinstance(robust, bool) else robust,
        seed=seed,
    )
    _check_extensions(
        solver,
        wideband=wideband,
        nonnegative=nonnegative,
        robust=bool(robust) and solver != "unfolded",
    )

    known = truth
    if csi_error:
        # Another stream of random numbers than the starts', which use the seed itself.
        generator = torch.Generator().manual_seed(settings.seed ^ 0x5DEECE66)
        estimate = add_csi_error(h, csi_error, generator)
        known = replace(truth, h=inputs.normalized(estimate, amplitude, noise))
    first = None
    if start is not None:
        first = inputs.warm_start(known, *_start_arrays(start), amplitude, batch, wideband)

    def solve_part(part: slice) -> tuple[Design, Score]:
        begin = first and Precoder(first.f[part], first.weights[part])
        made = design(replace(known, h=known.h[part]), settings, begin)
        bounded = solver == "fast" and antenna == "fixed"
        return made, score(replace(truth, h=truth.h[part]), made, settings, bounded)

    parts = []
    with closing(in_parts(solve_part, truth.h, *(first or ()))) as solved:
        for part in solved:
            parts.append(part)
            if progress:
                progress(sum(len(made.f) for made, _ in parts) / len(h))
    return assemble(truth, parts, settings, batch, wideband, began)


def _check_extensions(solver: str, **extensions: bool) -> None:
    for name, used in extensions.items():
        if used and solver != "fast":
            raise InputError(f"{name} is beyond solver={solver}: use solver=fast.")


def _start_arrays(start: Start) -> tuple[Any, Any]:
    """The digital precoder of a start, and the pattern weights that go with it, or None."""
    source = "start"
    if isinstance(start, str | Path):
        from trihybrid_torch.channels import read_arrays

        source, start = f"start={start}", read_arrays(start)
    arrays = vars(start) if isinstance(start, Solution) else start
    if not isinstance(arrays, Mapping) or "f_digital" not in arrays:
        raise InputError(f"{source} has no f_digital: give the solution of an earlier run.")
    return arrays["f_digital"], arrays.get("weights_digital", arrays.get("weights"))
