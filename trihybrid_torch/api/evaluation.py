"""`evaluate`: what the users get from any precoder, and whether it can be built."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch.declarations import refuse_unknown, takes_settings
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.antennas import make_antenna
from trihybrid_torch.precoding.hybrid.analog import AnalogNetwork, analog_network
from trihybrid_torch.precoding.inputs import stream_counts
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.tensors import energy, plain_torch, short_repr
from trihybrid_torch.system import arrays, scoring
from trihybrid_torch.system.arrays import Channel
from trihybrid_torch.system.base_station import check_array_is_given
from trihybrid_torch.system.settings import DesignSettings, SystemSettings
from trihybrid_torch.system.shape import Shape, axis_names
from trihybrid_torch.system.station_system import StationSystem, describe_system
from trihybrid_torch.system.system import System


@dataclass(frozen=True, repr=False)
class Evaluation:
    """A precoder's figures. Every tensor starts with the batch axes.

    Attributes:
        rate: Weighted sum rate in bit/s/Hz.
        user_rates: Each user's unweighted rate, [K].
        sinr: Each stream's linear SINR at the `receiver`, [D], or [C, D] in a wide band. A user's
            log₂(1 + SINR) sum to its rate. With "sic" it cancels its last stream first.
        power_mw: What each antenna is given, [N].
        violations: For "power", "weights" and, with `f_rf`, "analog": the relative amount by which
            that constraint is broken, or 0 where it holds. Stations that do not transmit jointly
            also have "cooperation": the share of the amplitude that leaves from other stations
            than a user's own.
        feasible: Whether all hold.
        radiated_ratio: Radiated over supplied power, if an `array` is given.
        consumed_mw, bits_per_joule: By the `power_model`; without `f_rf`, of a fully digital array.
        reflected_ratio, load_loss_ratio, active_reflection: As in a `Solution`, on a whole array's
            network.
        throughput: With `link="nr"`, the delivered bits for each resource element, weighted as
            `rate` is. It has no gradient.
        user_throughputs, mcs, bler, streams_sent: Each user's unweighted throughput, its MCS or
            −1, its block error rate and the number of its streams, [K].
        serving, station_antennas, station_rates, station_power_mw: With several stations, as in a
            `Solution`. Unless `stations.serving` is given, a user's is the one that sends it most.
        eirp_dbm, crb_deg: As in a `Solution`, with `sensing`. A floor adds "eirp" to `violations`.
    """

    rate: Tensor
    user_rates: Tensor
    sinr: Tensor
    power_mw: Tensor
    violations: dict[str, Tensor]
    feasible: Tensor
    radiated_ratio: Tensor | None
    consumed_mw: Tensor
    bits_per_joule: Tensor
    reflected_ratio: Tensor | None = None
    load_loss_ratio: Tensor | None = None
    active_reflection: Tensor | None = None
    throughput: Tensor | None = None
    user_throughputs: Tensor | None = None
    mcs: Tensor | None = None
    bler: Tensor | None = None
    streams_sent: Tensor | None = None
    serving: Tensor | None = None
    station_antennas: Tensor | None = None
    station_rates: Tensor | None = None
    station_power_mw: Tensor | None = None
    eirp_dbm: Tensor | None = None
    crb_deg: Tensor | None = None

    def __repr__(self) -> str:
        return short_repr("Evaluation", vars(self) | {"violations": None, "broken": self.broken})

    @property
    def broken(self) -> list[str]:
        """The constraints that do not hold in some realisation."""
        return [name for name, amount in self.violations.items() if amount.any()]


@takes_settings(SystemSettings)
@plain_torch()
def evaluate(
    h: Channel,
    f: ArrayLike | Tensor | None = None,
    weights: ArrayLike | Tensor | None = None,
    *,
    f_rf: ArrayLike | Tensor | None = None,
    f_bb: ArrayLike | Tensor | None = None,
    user_states: ArrayLike | Tensor | None = None,
    **settings: Any,
) -> Evaluation:
    """Score a precoder as it is. Nothing is scaled or repaired.

    The rates, SINRs and powers are differentiable in `h`, the precoder and `weights`. The batch
    axes of these broadcast against each other.

    Four defaults follow from the precoder. `antenna` is "fixed" without `weights`, and "states"
    with them. The users share the D columns equally as their `streams`. `rf_chains` is the most
    that `f_rf` may have. The `device` is the accelerator that an argument is on, or else the CPU.

    Args:
        h: The channel, as in `solve`.
        f: The precoder [..., N, D] in √mW, with columns in user order.
        weights: The pattern weights [..., N, S] of reconfigurable antennas.
        f_rf, f_bb: A hybrid precoder in place of `f`: [..., N, N_RF] with |entry|² = 1/N where
            `analog` has a phase shifter and 0 elsewhere, and [..., N_RF, D].
        user_states: The state [..., K, M] of each user antenna, if `h` has an axis of them.
        {settings}

    Returns:
        An `Evaluation` of tensors.

    Example:
        Four antennas send 2 mW each, in phase, which breaks their limit of 1 mW.

        >>> import torch
        >>> result = evaluate(torch.ones(1, 1, 4), torch.full((4, 1), 2**0.5), noise_dbm=0)
        >>> round(float(result.sinr)), result.broken
        (32, ['power'])
    """
    refuse_unknown("evaluate", settings, SystemSettings)
    matrices = {"f": f, "f_rf": f_rf, "f_bb": f_bb, "weights": weights}
    given = checked_precoder(h, matrices, user_states, settings)
    system, problem, precoder, sent, counted_phases, analog_error, single = given
    shape = system.shape

    rates = system.receiver.rates(problem, problem.channel(precoder.weights), precoder.f)
    sinr = (rates.streams * math.log(2)).expm1()
    stray, of_stations = None, {}
    if isinstance(system, StationSystem):
        system = system.suiting(sent)
        stray = system.stray_share(sent.detach())
        of_stations = system.station_figures(rates.users, sent)
    broken = scoring.violations(problem, precoder, single, analog_error, stray)
    figures = scoring.energy_figures(system, rates.users[:, None], sent[:, None], counted_phases)
    figures |= scoring.array_figures(system, problem, precoder.weights, sent[:, None])
    reported: dict[str, Any] = {"radiated_ratio": None}
    reported |= {name: shape.restored(x[:, 0]) for name, x in figures.items()}
    reported |= {name: shape.restored(x) for name, x in of_stations.items()}
    if system.targets is not None:
        sensed = system.targets.figures(problem.coupling, precoder.weights, sent)
        reported |= {name: shape.restored(x) for name, x in sensed.items()}
        broken |= scoring.floor_violation(system.targets, sensed["eirp_dbm"], single)
    if system.modem is not None:
        delivered = scoring.link_figures(system.modem, problem, precoder)
        delivered["throughput"] = system.sum_rate(delivered["user_throughputs"])
        reported |= {name: shape.restored(x) for name, x in delivered.items()}
    return Evaluation(
        rate=shape.restored(system.sum_rate(rates.users)),
        user_rates=shape.restored(rates.users),
        sinr=shape.restored_precoder(sinr[:, None])[..., 0, :],
        power_mw=shape.restored(energy(sent, -1)),
        violations={name: shape.restored(amount) for name, amount in broken.items()},
        feasible=shape.restored(scoring.is_feasible(broken)),
        **reported,
    )


class CheckedPrecoder(NamedTuple):
    """A user's channel and precoder, with the batch as one axis.

    Attributes:
        problem, precoder: In normalised units.
        sent: F in √mW, [B, N, C D].
        counted_phases, analog_error: Of a hybrid precoder: the part of F_RF that consumes power,
            and by how much F_RF breaks its constraint.
        single: Whether any array is in single precision.
    """

    system: System
    problem: Problem
    precoder: Precoder
    sent: Tensor
    counted_phases: Tensor | None
    analog_error: Tensor | None
    single: bool


def checked_precoder(
    h: Channel, matrices: dict[str, Any], user_states: Any, settings: dict[str, Any]
) -> CheckedPrecoder:
    """From the arguments of `evaluate`. The `matrices` are the precoder and `weights`, by name."""
    h, ports = arrays.stack_users(h)
    given = _given(**matrices)
    single = any(arrays.is_single(x) for x in (h, *given.values()))
    h, system = _system(h, ports, given, SystemSettings.read(settings), user_states is not None)
    shape, problem = system.shape, system.checked_problem(system.laid_flat(h))
    if user_states is not None:
        problem = problem.with_user_states(_checked_states(shape, user_states).to(system.device))

    sent, counted_phases, analog_error = _sent(system, given)
    patterns = given.get("weights", torch.ones(shape.antennas, 1))
    patterns = shape.flattened("weights", patterns, shape.antennas, shape.slices)
    precoder = Precoder(sent / system.amplitude[..., None], patterns).to(problem.h)
    single = single or arrays.is_single(sent)
    return CheckedPrecoder(system, problem, precoder, sent, counted_phases, analog_error, single)


def _system(
    h: Tensor,
    ports: list[int] | None,
    given: dict[str, Tensor],
    settings: SystemSettings,
    has_user_states: bool,
) -> tuple[Tensor, System]:
    """`h` with the batch axes of all arrays, and the system with the defaults that they imply."""
    analog = settings.analog, settings.rf_chains, settings.phase_bits
    if "f_rf" not in given and analog != (AnalogNetwork, None, None):
        raise InputError(
            "analog, rf_chains and phase_bits are for f_rf and f_bb: give those in place of f."
        )
    has_weights, antenna = "weights" in given, settings.antenna
    if antenna is None:
        antenna = "states" if has_weights else "fixed"
    check_array_is_given(settings, h)
    if (kind := make_antenna(antenna)).has_slices != has_weights:
        cure = "leave them out" if has_weights else "give them as [N, S]"
        raise InputError(f"weights do not go with antenna={kind.name}: {cure}.")

    device, streams = settings.device, settings.streams
    if device == "auto":
        device = next((x.device for x in (h, *given.values()) if not x.is_cpu), h.device)
    axes = axis_names(settings.wideband, has_user_states, has_weights)
    h = _broadcast(h, len(axes), given, settings.wideband)
    if streams is None and h.ndim >= len(axes):
        columns = int(given["f" if "f" in given else "f_bb"].shape[-1])
        streams = _equal_shares(columns, int(h.shape[axes.index("K") - len(axes)]), ports)
    settings = replace(settings, antenna=antenna, device=device, streams=streams)
    design = replace(DesignSettings.read({}), user_antenna=has_user_states)
    return h, describe_system(h, ports, settings, design)


def _sent(system: System, given: dict[str, Tensor]) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """F [B, N, C D]. For a hybrid precoder, also the phases that consume power, and their error."""
    shape, settings, streams = system.shape, system.settings, sum(system.streams)
    place = system.device, system.dtype
    if "f" in given:
        f = shape.flattened_precoder("f", given["f"], shape.antennas, streams)
        return f.to(*place), None, None
    chains = int(given["f_rf"].shape[-1])
    f_rf = shape.flattened("f_rf", given["f_rf"], shape.antennas, chains).to(*place)
    f_bb = shape.flattened_precoder("f_bb", given["f_bb"], chains, streams).to(*place)
    if isinstance(system, StationSystem):
        return f_rf @ f_bb, f_rf, system.analog_violation(f_rf.detach())
    most, counted = settings.rf_chains, f_rf
    if most is None and not isinstance(settings.analog, AnalogNetwork):
        most = chains
        # As in `solve`, idle chains beyond the number of antennas are only there for the shape.
        if chains > shape.antennas and not f_bb[:, shape.antennas :].any():
            counted = f_rf[..., : shape.antennas]
    network = analog_network(settings.analog, most, settings.phase_bits, shape.antennas, chains)
    return f_rf @ f_bb, counted, network.violation(f_rf.detach())


def _given(**values: Any) -> dict[str, Tensor]:
    given = {name: arrays.tensor(name, x) for name, x in values.items() if x is not None}
    if given.keys() - {"weights"} not in ({"f"}, {"f_rf", "f_bb"}):
        raise InputError("Give the precoder either as f, or as both f_rf and f_bb.")
    for name, x in given.items():
        if x.ndim < 2 or 0 in x.shape:
            raise InputError(
                f"{name} has the shape {list(x.shape)}: give a matrix, even of 1 column."
            )
    return given


def _checked_states(shape: Shape, user_states: Any) -> Tensor:
    states = shape.flattened("user_states", user_states, shape.users, max(shape.ports))
    choices = shape.user_states
    if states.is_complex() or (states != states.long().clamp(0, choices - 1)).any():
        raise InputError(f"user_states must be whole numbers from 0 to {choices - 1}.")
    return states.long()


def _broadcast(h: Tensor, axes: int, given: dict[str, Tensor], wideband: bool) -> Tensor:
    """`h`, whose last `axes` are one realisation's, with the batch axes of all arguments."""
    if h.ndim < axes:
        return h
    leading = {
        name: x.shape[: -2 - (wideband and name in ("f", "f_bb"))] for name, x in given.items()
    }
    try:
        return h.expand(
            *torch.broadcast_shapes(h.shape[:-axes], *leading.values()), *h.shape[-axes:]
        )
    except RuntimeError:
        found = ", ".join(f"{name} {list(x.shape)}" for name, x in {"h": h, **given}.items())
        raise InputError(
            f"The batch axes of {found} differ: give each realisation its own."
        ) from None


def _equal_shares(columns: int, users: int, ports: list[int] | None) -> int | list[int]:
    if ports and columns == sum(usual := stream_counts(None, ports)):
        return list(usual)
    if not users or columns % users:
        raise InputError(
            f"The precoder has {columns} columns, which {users} users cannot share equally: give "
            "streams for each user. If h has an axis of states, give weights too."
        )
    return columns // users
