"""The figures that `solve` and `evaluate` both report, beside the rates."""

import torch
from torch import Tensor

from trihybrid_torch.link.modem import Modem
from trihybrid_torch.link.streams import stream_sinrs
from trihybrid_torch.patterns import AntennaArray
from trihybrid_torch.precoding.coupling import radiated_ratio
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.tensors import energy
from trihybrid_torch.system.system import System
from trihybrid_torch.system.targets import Targets
from trihybrid_torch.tracers import is_traced

# The relative error up to which a constraint holds, in single and in double precision.
SINGLE_TOLERANCE, DOUBLE_TOLERANCE = 1e-4, 1e-6


def violations(
    problem: Problem,
    precoder: Precoder,
    single: bool,
    analog: Tensor | None = None,
    stray: Tensor | None = None,
) -> dict[str, Tensor]:
    """The relative amount [B] by which each constraint is broken, or 0 where it holds.

    Args:
        single: Whether any array was in single precision.
        analog: The analog network's `violation`, if there is one to check.
        stray: The share of the amplitude that leaves from other stations than a user's own.
    """
    amounts = {
        "power": problem.power.peak(precoder.f.detach())[:, 0, 0].square() - 1,
        "weights": problem.antenna.violation(precoder.weights.detach()).amax(-1),
    }
    if analog is not None:
        amounts["analog"] = analog
    if stray is not None:
        amounts["cooperation"] = stray
    tolerance = SINGLE_TOLERANCE if single else DOUBLE_TOLERANCE
    return {name: amount.where(amount > tolerance, 0) for name, amount in amounts.items()}


def floor_violation(targets: Targets, eirp_dbm: Tensor, single: bool) -> dict[str, Tensor]:
    """As `violations`, for any floors of the `targets`, which get `eirp_dbm` [B, T]."""
    if (amount := targets.shortfall(eirp_dbm)) is None:
        return {}
    return {"eirp": amount.where(amount > (SINGLE_TOLERANCE if single else DOUBLE_TOLERANCE), 0)}


def is_feasible(broken: dict[str, Tensor]) -> Tensor:
    """Whether none of these `violations` is above 0, [B]."""
    return torch.stack([*broken.values()]).sum(0) == 0


def array_figures(
    system: System, problem: Problem, weights: Tensor, sent: Tensor
) -> dict[str, Tensor]:
    """Where the power of P precoders `sent` [B, P, N, D] in √mW goes, as far as that is known.

    Each figure is [B, P, ...], under its name in a `Solution`.
    """
    if problem.coupling is not None:
        return problem.coupling.figures(weights, sent)
    if isinstance(system.array, AntennaArray):
        return {"radiated_ratio": radiated_ratio(system.array, weights, sent, sent)}
    return {}


def energy_figures(
    system: System, user_rates: Tensor, sent: Tensor, *f_rf: Tensor | None
) -> dict[str, Tensor]:
    """What P precoders `sent` [B, P, N, D] in √mW consume and achieve, each [B, P].

    Each has an `f_rf` of the chains that count, or None for a fully digital array.
    """
    model, antennas = system.power_model, system.shape.antennas
    tuned, stations = system.antenna.has_slices, system.station_count
    circuits_mw = [model.circuits_mw(antennas, tuned, x, stations) for x in f_rf]
    if is_traced():
        stacked_mw = torch.stack([user_rates.new_zeros(()) + x for x in circuits_mw])
    else:
        stacked_mw = user_rates.new_tensor(circuits_mw)
    return model.figures(user_rates, energy(sent, (-2, -1)), stacked_mw)


def link_figures(modem: Modem, problem: Problem, precoder: Precoder) -> dict[str, Tensor]:
    """What each user's modem makes of the `precoder`, [B, K], by the names in results."""
    with torch.no_grad():
        delivery = modem.deliver(stream_sinrs(problem, precoder))
    streams = delivery.block_symbols / modem.link.resource_elements
    return {
        "user_throughputs": delivery.throughput.to(problem.h.real),
        "mcs": delivery.mcs,
        "bler": delivery.bler.to(problem.h.real),
        "streams_sent": streams.ceil().long(),
    }
