"""A trained network beside its baselines: digital rates on the true channel, and CPU times."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from trihybrid_torch.confidence import confidence_interval
from trihybrid_torch.learning.batches import estimate
from trihybrid_torch.learning.inference import run_network
from trihybrid_torch.learning.network import Unfolded
from trihybrid_torch.precoding.digital.fast import solve_digital
from trihybrid_torch.precoding.digital.paper import solve_paper
from trihybrid_torch.precoding.objectives import SumRate
from trihybrid_torch.precoding.problem import Outcome, Problem
from trihybrid_torch.precoding.receivers import receive
from trihybrid_torch.precoding.robust import denoised

Solver = Callable[[Problem], Outcome]

CELLS_AT_ONCE = 16
# At this effort `fast` runs a single start, which is its best use of very little time.
LEAST_EFFORT = 0.01
FAST = partial(solve_digital, seed=0, start=None, max_iterations=None, tolerance=None, effort=1)


class Trial(NamedTuple):
    """Each cell's rate [B], and the mean CPU time for a cell."""

    rates: Tensor
    seconds: float


@torch.no_grad()
def compare(
    network: nn.Module, problem: Problem, untrained: nn.Module | None = None
) -> dict[str, Trial]:
    """The objective of `fast`, `trained` and `untrained` with exact CSI; and if it is the sum
    rate, also of `paper` and `fast, same time`. `untrained` is by default the standard network."""
    solvers: dict[str, Solver] = {"fast": FAST, "trained": partial(run_network, network)}
    solvers |= _untrained(network, untrained)
    if not isinstance(problem.objective, SumRate):
        return run_trials(solvers, problem, problem)
    trials = run_trials(solvers | {"paper": partial(solve_paper, seed=0)}, problem, problem)
    hurried = {"fast, same time": _hurried(problem, trials["trained"].seconds)}
    return trials | run_trials(hurried, problem, problem)


@torch.no_grad()
def compare_under_error(network: nn.Module, truth: Problem, csi_level: float) -> dict[str, Trial]:
    """`fast` trusting an estimate; and on the denoised one `trained`, `untrained`, `fast, robust`.

    The times leave the denoising out.
    """
    noisy = estimate(truth, csi_level, seed=0)
    solvers: dict[str, Solver] = {
        "trained": partial(run_network, network, csi_level=csi_level),
        **_untrained(network),
        "fast, robust": FAST,
    }
    trusting = run_trials({"fast": FAST}, noisy, truth)
    return trusting | run_trials(solvers, denoised(noisy, csi_level), truth)


def pooled(parts: Sequence[Mapping[str, Trial]]) -> dict[str, Trial]:
    """The trials of equally large sets of cells, as one."""
    return {
        name: Trial(
            torch.cat([part[name].rates for part in parts]),
            sum(part[name].seconds for part in parts) / len(parts),
        )
        for name in parts[0]
    }


def percent(rates: Tensor, reference: Tensor, digits: int = 1) -> str:
    """The ratio of the means in per cent, with its 95% interval from the paired cells."""
    ratio = rates.mean() / reference.mean()
    _, margin = confidence_interval(((rates - ratio * reference) / reference.mean()).tolist())
    return f"{100 * ratio:.{digits}f} ± {100 * margin:.{digits}f}"


def summary(trials: Mapping[str, Trial]) -> dict[str, str]:
    """The cells of a table's row: the rate of `fast`, and the others in per cent of it."""
    fast = trials["fast"].rates
    others = {f"{name} (%)": percent(x.rates, fast) for name, x in trials.items() if name != "fast"}
    return {"fast (bit/s/Hz)": f"{fast.mean():.2f}", **others}


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    """Rows with the same keys as a table that also reads well in a terminal."""
    lines = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.rjust, line, widths))} |" for line in lines)


def _untrained(network: nn.Module, given: nn.Module | None = None) -> dict[str, Solver]:
    """The `given` network, or the standard one of this shape if there is one."""
    if given is None and isinstance(network, Unfolded):
        given = network.untrained()
    return {} if given is None else {"untrained": partial(run_network, given.eval())}


def run_trials(solvers: Mapping[str, Solver], known: Problem, truth: Problem) -> dict[str, Trial]:
    """The solvers take turns on each few cells, so that a busy machine slows all alike."""
    rates: dict[str, list[Tensor]] = {name: [] for name in solvers}
    seconds = dict.fromkeys(solvers, 0.0)
    for solver in solvers.values():  # The first call compiles.
        solver(replace(known, h=known.h[:1]))
    for seen, true in zip(known.h.split(CELLS_AT_ONCE), truth.h.split(CELLS_AT_ONCE), strict=True):
        for name, solver in solvers.items():
            began = time.process_time()
            precoder = solver(replace(known, h=seen)).precoder
            seconds[name] += time.process_time() - began
            rates[name].append(receive(replace(truth, h=true), precoder).rate)
    return {name: Trial(torch.cat(rates[name]), seconds[name] / len(truth.h)) for name in solvers}


def _hurried(problem: Problem, seconds: float) -> Solver:
    """`fast` with as many iterations as fit into `seconds` for a cell, and at least one."""
    solver = partial(FAST, effort=LEAST_EFFORT, tolerance=0)
    few, many = 4, 36
    probes = {str(count): partial(solver, max_iterations=count) for count in (few, many)}
    short, long = (trial.seconds for trial in run_trials(probes, problem, problem).values())
    count = few + (seconds - short) * (many - few) / max(long - short, short / 10, 1e-9)
    return partial(solver, max_iterations=max(math.ceil(count), 1))
