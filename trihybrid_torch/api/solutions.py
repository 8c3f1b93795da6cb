"""From designs to a `Solution`: scored on the true channel, in the user's units and shapes."""

import time
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.api.batches import in_parts
from trihybrid_torch.errors import warn
from trihybrid_torch.link.modem import Modem
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.task import Task
from trihybrid_torch.precoding.digital.bound import capacity_bound
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.receivers import per_subcarrier
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.precoding.tensors import plain_torch
from trihybrid_torch.system import arrays, scoring
from trihybrid_torch.system.station_system import StationSystem
from trihybrid_torch.system.system import System


class Scored(NamedTuple):
    """A part of a batch.

    Attributes:
        figures: By their names in a `Solution`, each [B, 2, ...] for the digital and the hybrid
            precoder.
    """

    design: Design
    figures: dict[str, Tensor]


def scored(system: System, actual: Task, design: Design, designed_on_it: bool) -> Scored:
    """The figures of a `design` on the `actual` channel, which it was designed on or not."""
    rates = design.rates if designed_on_it else None
    if rates is None:
        rates = design.user_rates(actual)
    sent = torch.stack([actual.physical(design.f), design.f_rf @ design.f_bb], 1)
    figures = {"rate": actual.problem.sum_rate(rates), "user_rates": rates}
    figures |= scoring.energy_figures(system, rates, sent, None, design.f_rf)
    if system.array is not None:
        of_array = partial(scoring.array_figures, system, actual.problem)
        if torch.equal(design.weights, design.hybrid_weights):
            figures |= of_array(design.weights, sent)
        else:
            digital = of_array(design.weights, sent[:, :1])
            hybrid = of_array(design.hybrid_weights, sent[:, 1:])
            figures |= {name: torch.cat([digital[name], hybrid[name]], 1) for name in digital}
    if system.targets is not None:
        of_targets = partial(system.targets.figures, actual.problem.coupling)
        digital = of_targets(design.weights, sent[:, 0])
        hybrid = of_targets(design.hybrid_weights, sent[:, 1])
        figures |= {name: torch.stack([digital[name], hybrid[name]], 1) for name in digital}
    if system.modem is not None:
        figures["throughput"], of_hybrid = _throughputs(system.modem, actual, design)
        design = replace(design, figures={**design.figures, **of_hybrid})
    return Scored(design, figures)


def _throughputs(modem: Modem, actual: Task, design: Design) -> tuple[Tensor, dict[str, Tensor]]:
    """The throughput of both precoders, [B, 2], and the further figures of the hybrid one."""
    problem = design.settled(actual).problem

    def throughput(precoder: Precoder) -> Tensor:
        return problem.sum_rate(scoring.link_figures(modem, problem, precoder)["user_throughputs"])

    figures = scoring.link_figures(modem, problem, design.sent(actual))
    if design.shannon is not None:
        figures["throughput_shannon"] = throughput(design.shannon.sent(actual))
    both = throughput(design.digital), problem.sum_rate(figures["user_throughputs"])
    return torch.stack(both, 1), figures


def assembled(
    system: System,
    truth: Problem,
    parts: list[Scored],
    check_analog: bool,
    culprit: str,
    bounded: bool,
    backend: str,
    began: float,
) -> Solution:
    """The `parts` of a batch as one solution.

    Args:
        check_analog: Whether F_RF may break its constraint.
        culprit: What a warning blames for a broken constraint.
        bounded: Whether the solution gets an upper bound.
        began: When the call began, by `time.perf_counter`.
    """
    shape, design = system.shape, Design.joined([part.design for part in parts])
    restored = shape.restored
    figures: dict[str, Any] = dict.fromkeys(["weights", "weights_digital", "upper_bound"])
    figures |= {name: restored(x) for name, x in design.figures.items()}
    for name in parts[0].figures:
        each = [part.figures[name] for part in parts]
        both = restored(torch.cat(each) if len(each) > 1 else each[0])
        digital, hybrid = both.unbind(len(shape.batch))
        figures[f"{name}_digital"], figures[name] = digital.clone(), hybrid.clone()
    if system.antenna.has_slices:
        figures["weights"] = restored(design.hybrid_weights)
        figures["weights_digital"] = restored(design.weights)
    if design.user_states is not None:
        figures["user_states"] = restored(design.user_states)
    if system.crowded:
        figures["served"] = restored(_served(truth, design.f))
    if isinstance(system, StationSystem):
        user_rates = figures["user_rates"].reshape(-1, shape.users)
        of_stations = system.station_figures(user_rates, design.f_rf @ design.f_bb)
        figures |= {name: restored(x) for name, x in of_stations.items()}
    if bounded:
        # A copy, since the bound is worked out later, when a plan's buffer may hold another h.
        kept = replace(truth, h=truth.h.detach().clone())
        figures["upper_bound"] = partial(_upper_bound, system, kept)
    f_rf, f_bb = system.with_idle_chains(design.hybrid)
    streams = design.iterations.new_tensor(system.streams).expand(shape.realisations, -1)
    return Solution(
        **figures,
        f_digital=shape.restored_precoder(design.f * system.amplitude[..., None]),
        f_rf=restored(f_rf),
        f_bb=shape.restored_precoder(f_bb),
        history=restored(design.history),
        iterations=restored(design.iterations),
        converged=restored(design.converged),
        feasible=restored(_feasible(system, truth, design, parts, check_analog, culprit)),
        streams=restored(streams),
        backend=backend,
        seconds=time.perf_counter() - began,
    )


def _feasible(
    system: System,
    truth: Problem,
    design: Design,
    parts: list[Scored],
    check_analog: bool,
    culprit: str,
) -> Tensor:
    """Whether each realisation meets the constraints, [B], with a warning if one does not."""
    analog = system.analog.violation(design.f_rf.detach()) if check_analog else None
    broken = scoring.violations(truth, design.digital, arrays.is_single(truth.h), analog)
    if system.targets is not None:
        weaker = torch.cat([part.figures["eirp_dbm"] for part in parts]).amin(1)
        broken |= scoring.floor_violation(system.targets, weaker, arrays.is_single(truth.h))
    feasible = scoring.is_feasible(broken)
    if not feasible.all():
        amounts = (f"{name} by {100 * x.max():.3g}%" for name, x in broken.items() if x.any())
        warn(
            f"{culprit} breaks the constraint on {' and on '.join(amounts)}. Its precoders and "
            "its weights are scored as they are."
        )
    return feasible


@plain_torch()
def _upper_bound(system: System, truth: Problem) -> Tensor:
    def bound(part: slice) -> Tensor:
        problem, _ = system.part(truth, part)
        return capacity_bound(problem.frozen(problem.common_weights()))

    bounds = in_parts(bound, truth.h, system.like_realisations(), threaded=False)
    return system.shape.restored(torch.cat(list(bounds)))


def _served(problem: Problem, f: Tensor) -> Tensor:
    """How many of each user's columns are not zero, [B, K]."""
    used = (per_subcarrier(problem, f) != 0).any(-2).any(-2)
    return (used.to(problem.ownership) @ problem.ownership.T).long()
