"""Sounding one channel from start to end.

Of this package's files, only this one holds both the true channel and an estimator. All that it
passes from one to the other is an `Observation`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation.baselines import LEAST_SQUARES_MEASUREMENTS, least_squares
from trihybrid_torch.estimation.estimators import check_array, estimated, find_estimator
from trihybrid_torch.estimation.observation import Estimate, Observation
from trihybrid_torch.estimation.options import Pilots
from trihybrid_torch.estimation.soundings import Soundings, joined, receive_pilots
from trihybrid_torch.estimation.strategies import FrontEnd, SoundingRound, repeated
from trihybrid_torch.precoding.tensors import energy

# Random soundings give at most this many different measurements of an antenna. Further symbols
# repeat them, which lowers the noise as much and adds nothing to the estimator's work.
MOST_RANDOM_MEASUREMENTS = 1024
# Entries of all soundings' phases, weights and noise.
MOST_ENTRIES = 2**27


class Acquired(NamedTuple):
    """The end of sounding.

    Attributes:
        estimate: With `h` [C, K, M, N, S].
        symbols_used: A whole number of soundings.
        observation: All that was received.
    """

    estimate: Estimate
    symbols_used: int
    observation: Observation


def acquire(
    h: Tensor,
    pilots: Pilots,
    front_end: FrontEnd,
    noise_mw: Tensor,
    design: Callable[[Estimate], Soundings],
    generator: torch.Generator | None = None,
) -> Acquired:
    """Sound one realisation as `pilots` say, and estimate it.

    Args:
        h: The true channel [C, K, M, N, S] in physical units, with C = 1 for a narrow band. An
            antenna that a user lacks has zeros, and takes no symbols.
        front_end: The station's hardware.
        noise_mw: σ² over the whole band, for each user's pilots, [K].
        design: From an estimate to the precoder's F_RF [1, N, R] and weights [1, N, S].
        generator: Draws the random soundings and the noise, on the CPU.
    """
    h = h.detach()
    check_array(front_end.array, h.shape[-2], h.shape[-1], front_end.coupled)
    # A user whom no path reaches still sends pilots.
    ports = (h != 0).flatten(-2).any(-1).any(0).sum(-1)
    ports = ports.where(ports > 0, h.shape[2])
    symbols_each = int(ports.sum())
    total = pilots.soundings(symbols_each)
    _check_size(h, total, front_end)
    noise = pilots.noise_variance(noise_mw.to(h.device), ports).to(h.real)
    estimator, strategy = find_estimator(pilots.estimator), pilots.strategy()
    coupled = front_end.array if front_end.coupled else None
    most = LEAST_SQUARES_MEASUREMENTS if estimator is least_squares else MOST_RANDOM_MEASUREMENTS
    # Room is left for the soundings through designs.
    most_random = max(int(0.98 * most) // front_end.analog.chains, 1)
    made: list[Soundings] = []
    received: list[Tensor] = []

    def observation() -> Observation:
        if not made:
            raise InputError("pilots.sounding must make a sounding before it stops or estimates.")
        y = torch.cat(received, -2)
        return Observation(y, *joined(made), front_end.array, noise, front_end.coupled)

    def random(count: int) -> Soundings:
        return repeated(front_end.random(min(count, most_random), generator), count)

    def estimate() -> Estimate:
        return estimated(estimator, observation())

    count = 0
    while count < total:
        chosen = strategy(SoundingRound(front_end, count, total - count, random, estimate, design))
        if chosen is None:
            break
        soundings = _checked(chosen, front_end, total - count, h)
        made.append(soundings)
        received.append(receive_pilots(h, *soundings, noise, generator, coupled=coupled))
        count += len(soundings.combiners)
    return Acquired(estimate(), count * symbols_each, observation())


def nmse_db(estimate: Tensor, h: Tensor) -> Tensor:
    """The error's energy over that of `h`, in dB."""
    return 10 * (energy((estimate - h).flatten(), 0) / energy(h.flatten(), 0)).log10()


def _checked(chosen: Soundings, front_end: FrontEnd, left: int, like: Tensor) -> Soundings:
    """A strategy's answer, in the precision and on the device of `like`."""
    try:
        combiners, weights = (torch.as_tensor(x).detach() for x in chosen)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"pilots.sounding gave {chosen!r:.60}: return Soundings(combiners, weights), or None."
        ) from None
    weights = weights.to(like if weights.is_complex() else like.real)
    soundings = Soundings(combiners.to(like), weights)
    front_end.check(soundings)
    if len(combiners) > left:
        raise InputError(
            f"pilots.sounding gave {len(combiners)} soundings, but pilots.symbols has room for "
            f"{left} more. Give fewer, or raise pilots.symbols."
        )
    return soundings


def _check_size(h: Tensor, soundings: int, front_end: FrontEnd) -> None:
    columns = h.shape[:3].numel()
    each = front_end.antennas * (front_end.states + front_end.analog.chains + columns)
    if soundings * each > MOST_ENTRIES:
        raise InputError(
            f"pilots.symbols gives {soundings} soundings, and the limit for a channel of this size "
            f"is {MOST_ENTRIES // each}. Give fewer symbols."
        )
