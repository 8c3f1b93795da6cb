"""From what a user passes, in physical units, to a checked and normalised `Problem`."""

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.antennas import Antenna, Fixed, Harmonics, States
from trihybrid_torch.precoding.nonnegative import MAX_DEGREE, Nonnegative
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.tensors import norm

# Beyond this, double precision cannot tell the noise from the rounding of the interference.
MAX_SNR_DB = 150
MAX_ABS_DBM = 300
_COMPLEX = {"float32": torch.complex64, "float64": torch.complex128}


def option(name: str, value: Any, options: Sequence[str]) -> str:
    """`value`, if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {value!r}: choose one of {', '.join(options)}.")
    return value


def switch(name: str, value: Any) -> bool:
    """`value`, if it is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}: give true or false.")
    return bool(value)


def number(name: str, value: Any, least: float, most: float) -> float:
    """`value`, if it is a real number in this closed range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} is {value!r}: give a number.")
    if not least <= float(value) <= most:
        raise InputError(f"{name} is {value}: give a number from {least:g} to {most:g}.")
    return float(value)


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """`value`, if it is an integer in this closed range."""
    if not number(name, value, least, most).is_integer():
        raise InputError(f"{name} is {value}: give a whole number.")
    return int(value)


def _each(name: str, value: Any, count: int, thing: str) -> list[Any]:
    """One value for each user or antenna, from a number or a list."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic | Tensor) else value
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [value] * count
    if len(value) != count:
        raise InputError(
            f"{name} has {len(value)} values, and there are {count} {thing}: "
            "give one number for all, or one for each."
        )
    return list(value)


def amplitudes(name: str, dbm: Any, count: int, thing: str, like: Tensor) -> Tensor:
    """Powers in dBm as amplitudes in √mW, [count]."""
    levels = [number(name, x, -MAX_ABS_DBM, MAX_ABS_DBM) for x in _each(name, dbm, count, thing)]
    return like.real.new_tensor([10 ** (level / 20) for level in levels])


def _tensor(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "iufcb":
            raise TypeError(f"it holds {array.dtype}")
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}.") from None


def _finite(name: str, x: Tensor) -> Tensor:
    if not x.detach().sum().isfinite() and not (finite := x.isfinite()).all():
        where = (~finite).nonzero()[0].tolist()
        raise InputError(f"{name} has NaN or infinity, first at index {where}: mend or zero it.")
    return x


def stack_users(h: Any) -> tuple[Tensor, list[int] | None]:
    """`h` as one tensor. A list of users with different antenna counts is filled up with zero
    rows, and those counts are returned too."""
    if not isinstance(h, list | tuple) or not h:
        return _tensor("h", h), None
    users = [_tensor(f"h[{k}]", user) for k, user in enumerate(h)]
    if any(user.ndim < 2 or user.shape[1:] != users[0].shape[1:] for user in users):
        shapes = [list(user.shape) for user in users]
        raise InputError(f"h is a list of shapes {shapes}: give each user as [M_k, N(, S)].")
    ports = [len(user) for user in users]
    padded = [torch.cat([x, x.new_zeros(max(ports) - len(x), *x.shape[1:])]) for x in users]
    return torch.stack(padded), ports if len(set(ports)) > 1 else None


def select_device(device: str | torch.device, h: Tensor) -> torch.device:
    """For "auto": the accelerator that `h` is on, else CUDA if there is one, else the CPU."""
    if device == "auto":
        return h.device if not h.is_cpu or not torch.cuda.is_available() else torch.device("cuda")
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise InputError(f"device={device} is not available here: use auto or cpu.") from None


def channel_tensor(h: Tensor, antenna: str, wideband: bool, dtype: str | None) -> Tensor:
    """`h` checked, and as complex [..., C, K, M, N, S]."""
    axes = ["C"] * wideband + ["K", "M", "N"] + ["S"] * (antenna != "fixed")
    if h.ndim < len(axes) or 0 in h.shape:
        hint = " For a channel of fixed antennas, set antenna=fixed." * (antenna != "fixed")
        raise InputError(
            f"h has the shape {list(h.shape)}, and antenna={antenna} needs "
            f"[..., {', '.join(axes)}] with no empty axis.{hint}"
        )
    if dtype is None:
        dtype = "float32" if h.dtype in (torch.float32, torch.complex64) else "float64"
    h = _finite("h", h.to(_COMPLEX[option("dtype", dtype, list(_COMPLEX))]))
    h = h[..., None] if antenna == "fixed" else h
    return h if wideband else h.unsqueeze(-5)


def make_antenna(name: str, count: int, rho: float, nonnegative: bool) -> Antenna:
    """The antenna model for a channel with `count` slices."""
    if name != "harmonics":
        if nonnegative:
            raise InputError(f"nonnegative is for antenna=harmonics, not antenna={name}: drop it.")
        return Fixed() if name == "fixed" else States()
    if count < 4 or math.isqrt(count) ** 2 != count:
        raise InputError(
            f"h has {count} slices, and antenna=harmonics needs (degree + 1)² of them, with a "
            "degree of 1 or more. For a channel with one slice a state, set antenna=states."
        )
    if nonnegative:
        whole_number("the degree of non-negative harmonics", math.isqrt(count) - 1, 1, MAX_DEGREE)
        return Nonnegative()
    if not 0 < number("rho", rho, -math.inf, math.inf) <= 1:
        raise InputError(f"rho is {rho}: the isotropic share must be above 0 and at most 1.")
    return Harmonics(float(rho))


def user_streams(streams: Any, ports: list[int], antennas: int) -> tuple[int, ...]:
    """D_k for users with these antenna counts."""
    counts = [
        whole_number("streams", x, 1, 1024) for x in _each("streams", streams, len(ports), "users")
    ]
    for user, (count, most) in enumerate(zip(counts, ports, strict=True), 1):
        if count > most:
            raise InputError(
                f"streams is {count} for user {user}, who has only {most} antenna(s): "
                f"give at most {most}."
            )
    if sum(counts) > antennas:
        raise InputError(
            f"streams add up to {sum(counts)}, and the base station has only {antennas} "
            "antenna(s): serve fewer streams or users. Is h in the order [K, M, N(, S)]?"
        )
    return tuple(counts)


def priorities(user_weights: Any, users: int) -> tuple[float, ...]:
    """β_k."""
    given = _each(
        "user_weights", 1 / users if user_weights is None else user_weights, users, "users"
    )
    weights = tuple(number("user_weights", x, 0, 1e12) for x in given)
    if not any(weights):
        raise InputError("user_weights are all zero: give at least one user a positive weight.")
    return weights


def normalized(h: Tensor, amplitude: Tensor, noise: Tensor) -> Tensor:
    """h [B, C, K, M, N, S] √P_n / σ_k as [B, C K, M, N, S]; a subcarrier has 1/C of the noise."""
    scale = amplitude[:, None] / noise[:, None, None, None] * math.sqrt(h.shape[1])
    parts = torch.view_as_real(h.resolve_conj().contiguous())
    return torch.view_as_complex(parts * scale[..., None]).flatten(1, 2)


def check_users(problem: Problem) -> None:
    """Refuse an SNR that cannot be computed with, and warn of users that nothing reaches."""
    peak = problem.peak_snr
    if not (snr_db := 10 * float(peak.max().log10())) <= MAX_SNR_DB:
        raise InputError(
            f"h, power_dbm and noise_dbm give an SNR of up to {snr_db:.0f} dB, and the limit is "
            f"{MAX_SNR_DB} dB. h is a field gain that includes the path loss; for a channel "
            "normalised to unit gain, set noise_dbm=0."
        )
    for index, cells in enumerate((peak == 0).sum(0).tolist()):
        if cells:
            where = f" in {cells} of {len(peak)} cells" if len(peak) > 1 else ""
            message = f"user {index + 1} (index {index}) has an all-zero channel{where}: rate 0."
            warnings.warn(message, stacklevel=3)


def _start_array(name: str, value: Any, shape: tuple[int, ...], axes: int) -> Tensor:
    x = _finite(f"start's {name}", _tensor(f"start's {name}", value))
    if tuple(x.shape) not in (shape, shape[-axes:]):
        raise InputError(
            f"start's {name} has the shape {list(x.shape)}, and this problem needs {list(shape)}: "
            "use the antenna, streams and array of the run that made it."
        )
    return x.expand(shape).reshape(-1, *shape[-axes:])


def warm_start(
    problem: Problem,
    f: Any,
    weights: Any,
    amplitude: Tensor,
    batch: tuple[int, ...],
    wideband: bool,
) -> Precoder:
    """A user's start, normalised, and moved to the nearest feasible point if it is not one."""
    antennas, count = problem.h.shape[-2:]
    shape = (*batch, *[problem.subcarriers] * wideband, antennas, sum(problem.streams))
    f = _start_array("f_digital", f, shape, 2 + wideband).to(problem.h)
    f = (f.transpose(1, 2).flatten(2) if wideband else f) / amplitude[:, None]
    if not f.flatten(1).any(-1).all():
        raise InputError("start's f_digital is all zero, and no iteration leaves that: drop start.")
    f = f / norm(f, -1).clamp_min(1)[..., None]
    if weights is None or isinstance(problem.antenna, Fixed):
        return Precoder(f, problem.common_weights())
    weights = _start_array("weights", weights, (*batch, antennas, count), 2).real.to(amplitude)
    return Precoder(f, problem.antenna.nearest(weights))
