"""From a user's settings to the checked parts of a `Problem`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.precoding import antennas
from trihybrid_torch.precoding.antennas import Antenna, HarmonicSphere
from trihybrid_torch.precoding.problem import Problem

# Checkpoints store an index into these.
ANTENNAS = ("fixed", "states", "harmonics")
DEFAULT_RHO = HarmonicSphere.rho
# Beyond this, double precision cannot tell the noise from the rounding of the interference.
MAX_SNR_DB = 150
# Below this, no user gets a thousandth of a bit.
LOW_SNR_DB = -40
MAX_ABS_DBM = 300
MAX_STREAMS = 2048
MAX_USER_WEIGHT = 1e12


def one_for_each(name: str, value: Any, count: int, thing: str) -> list[Any]:
    """One value for each user or antenna, from a number or a list."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic | Tensor) else value
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [value] * count
    if len(value) != count:
        verb = "is" if count == 1 else "are"
        raise InputError(
            f"{name} has {len(value)} values, and there {verb} {count} {thing}: "
            "give one number for all, or one for each."
        )
    return list(value)


def make_antenna(antenna: str | Antenna, count: int, rho: float, nonnegative: bool) -> Antenna:
    """The antenna of this name for a channel with `count` slices, or a user's own."""
    made = antennas.make_antenna(antenna, rho, nonnegative)
    made.check_slices(count)
    return made


def stream_counts(streams: Any, ports: list[int]) -> tuple[int, ...]:
    """D_k for users with these antenna counts: by default 2, or 1 for one antenna."""
    if streams is None:
        counts = [min(count, 2) for count in ports]
    else:
        given = one_for_each("streams", streams, len(ports), "users")
        counts = [checks.whole_number("streams", x, 1, 1024) for x in given]
    if sum(counts) > MAX_STREAMS:
        raise InputError(
            f"streams add up to {sum(counts)}, and the limit is {MAX_STREAMS}: give fewer users. "
            "Is h in the order [K, M, N(, S)]?"
        )
    return tuple(counts)


def user_streams(streams: Any, ports: list[int], antennas: float = math.inf) -> tuple[int, ...]:
    """`stream_counts`, if the users and a base station of this many `antennas` can carry them."""
    counts = stream_counts(streams, ports)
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
    return counts


def priorities(user_weights: Any, users: int) -> tuple[float, ...]:
    """β_k."""
    given = one_for_each(
        "user_weights", 1 / users if user_weights is None else user_weights, users, "users"
    )
    weights = tuple(checks.number("user_weights", x, 0, MAX_USER_WEIGHT) for x in given)
    if not any(weights):
        raise InputError("user_weights are all zero: give at least one user a positive weight.")
    return weights


def check_users(problem: Problem) -> None:
    """Refuse an SNR that cannot be computed with, and warn of users that are out of reach."""
    peak = np.array(problem.peak_snr.tolist())
    if not peak.max() <= 10 ** (MAX_SNR_DB / 10):
        snr_db = 10 * math.log10(peak.max())
        raise InputError(
            f"h, power_dbm and noise_dbm give an SNR of up to {snr_db:.0f} dB, and the limit is "
            f"{MAX_SNR_DB} dB. h is a field gain that includes the path loss; for a channel "
            "normalised to unit gain, give snr_db, or set noise_dbm=0."
        )
    if peak.min() >= 10 ** (LOW_SNR_DB / 10):
        return
    for index, cells in enumerate((peak == 0).sum(0).tolist()):
        if cells:
            where = f" in {cells} of {len(peak)} cells" if len(peak) > 1 else ""
            message = f"user {index + 1} (index {index}) has an all-zero channel{where}: rate 0."
            warn(message)
    best = peak.max(-1)
    if faint := int(((best > 0) & (best < 10 ** (LOW_SNR_DB / 10))).sum()):
        where = f" in {faint} of {len(peak)} cells" if len(peak) > 1 else ""
        warn(
            f"The SNR is below {LOW_SNR_DB} dB{where}, even with the array's gain, so the rate is "
            "about 0. h is a field gain, not a power gain, and power_dbm and noise_dbm are in dBm."
        )
