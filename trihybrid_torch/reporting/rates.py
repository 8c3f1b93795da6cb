"""One design's rates over some cells, which is what tables and curves of several designs show."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from trihybrid_torch.api import Evaluation
    from trihybrid_torch.precoding.solution import Solution
    from trihybrid_torch.trials import Trial

BITS_PER_MEGABIT = 1e6


class Resources(NamedTuple):
    """What a precoder uses. Its power is the mean of the cells' totals."""

    streams: int
    rf_chains: int | None
    power_mw: float


class Rates(NamedTuple):
    """Arrays with one entry for each cell.

    Attributes:
        rate, rate_digital: Of the hybrid and of the digital precoder, or None if there is none.
        feasible: Whether all constraints hold.
        broken: The names of those that do not, if they are known.
        seconds: The solver's wall time for a cell, if one ran.
        efficiency, efficiency_digital: The two precoders' Mbit/J, if they are known.
        throughput, throughput_digital: Their bits for each resource element, with `link="nr"`.
        resources: What the design uses, if that is known.
    """

    rate: np.ndarray | None
    rate_digital: np.ndarray | None
    feasible: np.ndarray
    broken: tuple[str, ...] = ()
    seconds: float | None = None
    efficiency: np.ndarray | None = None
    efficiency_digital: np.ndarray | None = None
    resources: Resources | None = None
    throughput: np.ndarray | None = None
    throughput_digital: np.ndarray | None = None

    @classmethod
    def of(cls, result: Any) -> Self:
        """From a `Solution`, an `Evaluation`, or plain rates."""
        if isinstance(result, cls):
            return result
        rate = per_cell(getattr(result, "rate", result))
        digital, feasible = (getattr(result, name, None) for name in ("rate_digital", "feasible"))
        return cls(
            rate,
            None if digital is None else per_cell(digital),
            np.ones(len(rate), bool) if feasible is None else per_cell(feasible),
        )


def rates_of_trial(trial: "Trial") -> Rates:
    """The figures of a `trial` that was measured. Its rates are net of any pilots."""
    hybrid, digital = trial.stages.get("hybrid"), trial.stages.get("digital")
    stages = list(trial.stages.values())
    sent = stages[-1]  # The hybrid precoder, if there is one.
    share = data_share(trial.solution)
    return Rates(
        rate=share * per_cell(hybrid.rate) if hybrid else None,
        rate_digital=share * per_cell(digital.rate) if digital else None,
        feasible=np.logical_and.reduce([per_cell(stage.feasible) for stage in stages]),
        broken=tuple(dict.fromkeys(name for stage in stages for name in stage.broken)),
        seconds=trial.seconds,
        efficiency=per_cell(hybrid.bits_per_joule) / BITS_PER_MEGABIT if hybrid else None,
        efficiency_digital=per_cell(digital.bits_per_joule) / BITS_PER_MEGABIT if digital else None,
        throughput=_throughput(hybrid, share),
        throughput_digital=_throughput(digital, share),
        resources=Resources(
            streams=sent.sinr.shape[-1],
            rf_chains=trial.rf_chains,
            power_mw=float(sent.power_mw.sum(-1).mean()),
        ),
    )


def data_share(solution: "Solution | None") -> np.ndarray | float:
    """The share of the time that each cell's pilots leave for data."""
    if solution is None or solution.rate_net is None:
        return 1.0
    net, rate = per_cell(solution.rate_net), per_cell(solution.rate)
    return np.divide(net, rate, out=np.ones_like(net), where=rate > 0)


def _throughput(stage: "Evaluation | None", share: np.ndarray | float) -> np.ndarray | None:
    return None if stage is None or stage.throughput is None else share * per_cell(stage.throughput)


def per_cell(values: Any) -> np.ndarray:
    """Numbers with any batch axes as a flat array."""
    return np.ravel(values.numpy(force=True) if isinstance(values, Tensor) else values)
