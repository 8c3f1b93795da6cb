"""`error_curves`: a precoder's bit and block errors in Sionna's real chain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.api.evaluation import checked_precoder
from trihybrid_torch.declarations import refuse_unknown
from trihybrid_torch.errors import InputError
from trihybrid_torch.link.chain import count_errors
from trihybrid_torch.link.modem import WEAKEST_SINR, Modem
from trihybrid_torch.link.streams import received_gains, stream_sinrs
from trihybrid_torch.precoding.inputs import one_for_each
from trihybrid_torch.precoding.tensors import plain_torch, short_repr
from trihybrid_torch.system.arrays import Channel
from trihybrid_torch.system.settings import SystemSettings

MOST_POINTS, MOST_BLOCKS, LARGEST_GAIN_DB = 1000, 10**6, 100


@dataclass(frozen=True, repr=False)
class ErrorCurves:
    """What K users got at X levels of the noise. The tensors are on the CPU.

    Attributes:
        gains_db: By how much the noise was lowered, [X].
        mcs: Each user's, or −1 for a user without a stream, [K].
        ber, bler: The shares of its bits and of its transport blocks that were wrong, [X, K].
        user_throughputs: The bits of its right blocks, for each resource element, [X, K].
        predicted_bler, predicted_throughputs: The same by Sionna's PHY abstraction, [X, K].
    """

    gains_db: Tensor
    mcs: Tensor
    ber: Tensor
    bler: Tensor
    user_throughputs: Tensor
    predicted_bler: Tensor
    predicted_throughputs: Tensor

    def __repr__(self) -> str:
        return short_repr("ErrorCurves", vars(self))


@plain_torch()
@torch.no_grad()
def error_curves(
    h: Channel,
    f: ArrayLike | Tensor,
    weights: ArrayLike | Tensor | None = None,
    *,
    gains_db: float | Sequence[float] | Tensor = 0.0,
    mcs: int | Sequence[int] | Tensor | None = None,
    blocks: int = 100,
    seed: int = 0,
    user_states: ArrayLike | Tensor | None = None,
    progress: Callable[[float], object] | None = None,
    **settings: Any,
) -> ErrorCurves:
    """Send random bits through LDPC codes, QAM, a precoder, the channel and LMMSE equalisers.

    The users know their channels. This needs the extra `link`, and runs on the CPU.

    Args:
        h, f, weights, user_states: One realisation and its precoder, as in `evaluate`. For a
            hybrid precoder, `f` is `f_rf @ f_bb`.
        gains_db: The points of the curves: by how much the noise is lowered.
        mcs: A number, or one for each user. By default what link adaptation chooses at 0 dB.
        blocks: The transport blocks for each user and point.
        seed: Fixes the bits and the noise.
        progress: Called with the fraction of the work that is done.
        settings: Those of `evaluate`. `link` is "nr" by default.

    Returns:
        The `ErrorCurves`, beside the abstraction's predictions.
    """
    refuse_unknown("error_curves", settings, SystemSettings)
    points_db = _checked_gains(gains_db)
    blocks = checks.whole_number("blocks", blocks, 1, MOST_BLOCKS)
    seed = checks.whole_number("seed", seed, 0, 2**32 - 1)
    given = checked_precoder(
        h, {"f": f, "weights": weights}, user_states, {"link": "nr"} | settings
    )
    problem, precoder, modem = given.problem, given.precoder, given.system.modem
    if modem is None:
        raise InputError("link=shannon has ideal codes, which make no errors: use link=nr.")
    if given.system.shape.batch:
        raise InputError("error_curves takes one realisation, and h or f is a batch: pick one.")

    nominal = stream_sinrs(problem, precoder)[0].cpu()
    sent, chosen = nominal > WEAKEST_SINR, _checked_mcs(modem, mcs, len(problem.streams))
    chosen = modem.deliver(nominal, chosen).mcs
    points = []
    for gain_db in points_db:
        louder = precoder._replace(f=precoder.f * 10 ** (gain_db / 20))
        predicted = modem.deliver(stream_sinrs(problem, louder)[0].cpu(), chosen, sent)
        gains = received_gains(problem, louder)[0]
        ber, bler = count_errors(modem, gains, problem.streams, sent, predicted, blocks, seed)
        throughputs = (1 - bler) * predicted.block_bits / modem.link.resource_elements
        points.append((ber, bler, throughputs, predicted.bler, predicted.throughput))
        if progress:
            progress(len(points) / len(points_db))
    columns = (torch.stack(column) for column in zip(*points, strict=True))
    return ErrorCurves(torch.tensor(points_db), chosen, *columns)


def _checked_gains(gains_db: Any) -> list[float]:
    values = _plain(gains_db)
    values = values if isinstance(values, list) else [values]
    checks.whole_number("The number of gains_db", len(values), 1, MOST_POINTS)
    return [checks.number("gains_db", x, -LARGEST_GAIN_DB, LARGEST_GAIN_DB) for x in values]


def _checked_mcs(modem: Modem, mcs: Any, users: int) -> Tensor | None:
    if mcs is None:
        return None
    known, given = modem.known_mcs, one_for_each("mcs", _plain(mcs), users, "users")
    return torch.tensor([checks.whole_number("mcs", x, known[0], known[-1]) for x in given])


def _plain(values: Any) -> Any:
    """An array, a range or a tuple as a list, and anything else as it is."""
    if isinstance(values, Tensor | np.ndarray):
        return values.tolist()
    return list(values) if isinstance(values, range | tuple) else values
