"""`System`: the settings, checked against a channel's shape, with each name made an object."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.link.modem import Modem, modem_of
from trihybrid_torch.patterns import AntennaArray, ArrayNetwork
from trihybrid_torch.precoding import inputs
from trihybrid_torch.precoding.antennas import Antenna, make_antenna
from trihybrid_torch.precoding.coupling import Coupling
from trihybrid_torch.precoding.energy import PowerModel
from trihybrid_torch.precoding.hybrid.analog import (
    SPARE_CHAINS,
    AnalogNetwork,
    Hybrid,
    analog_network,
)
from trihybrid_torch.precoding.network_coupling import NetworkCoupling
from trihybrid_torch.precoding.objectives import EnergyEfficiency, Objective, PrecoderObjective
from trihybrid_torch.precoding.power import PowerLimit
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.reception import Receiver
from trihybrid_torch.system import arrays, own_parts
from trihybrid_torch.system.base_station import check_soundable, checked_array
from trihybrid_torch.system.knowledge import Knowledge
from trihybrid_torch.system.levels import Levels, amplitudes, as_tensor, levels, of_realisations
from trihybrid_torch.system.settings import DesignSettings, SystemSettings
from trihybrid_torch.system.shape import Shape, axis_names
from trihybrid_torch.system.targets import Targets
from trihybrid_torch.tracers import is_traced

DEFAULT_NOISE_DBM = -90.0
MOST_PHYSICAL_GAIN = 0.01  # Free space loses more than this within one wavelength.
LEAST_UNIT_GAIN = 1e-4  # No antenna takes this much from a channel without path loss.


@dataclass(frozen=True, eq=False)
class System:
    """All that `solve`, `evaluate` and a `Tracker` know beside the values of the channel.

    Attributes:
        settings: As they were given.
        shape: The sizes of the channel.
        objective: The objective of the rates, which is a `precoder_objective`'s guide.
        precoder_objective: A user's objective that also depends on the precoder, if there is one.
        streams: D_k for each user.
        array: The base station, if it is known and its field can be integrated.
        power_limits, noise_levels: √P_n and σ_k in √mW, as `Levels`.
        user_weights: β_k, as `Levels`.
        modem: That of the link, or None for Shannon's.
        dtype, device: Of the channel while it is worked on, and of the results.
    """

    settings: SystemSettings
    shape: Shape
    antenna: Antenna
    objective: Objective
    precoder_objective: PrecoderObjective | None
    knowledge: Knowledge
    streams: tuple[int, ...]
    array: AntennaArray | ArrayNetwork | None
    power_limits: Levels
    noise_levels: Levels
    user_weights: Levels
    modem: Modem | None
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def describe(
        cls, h: Tensor, ports: list[int] | None, settings: SystemSettings, design: DesignSettings
    ) -> Self:
        """The system for channels like `h`. That and `ports` are from `arrays.stack_users`."""
        antenna = _antenna(settings, design, h)
        shape = Shape.of(h, ports, antenna, settings.wideband, design.user_antenna)
        array, shape = checked_array(settings, antenna, h, shape)
        antenna.check_slices(shape.slices)
        check_soundable(settings, design)
        objective, precoder_objective = _objectives(design.objective, shape)
        if isinstance(objective, EnergyEfficiency) and settings.user_weights is not None:
            raise InputError(
                "objective=energy_efficiency counts all users' bits alike: leave out user_weights."
            )
        power_limits = _power_limits(settings, shape)
        return cls(
            settings=settings,
            shape=shape,
            antenna=antenna,
            objective=objective,
            precoder_objective=precoder_objective,
            knowledge=Knowledge.of(design, shape),
            streams=inputs.stream_counts(settings.streams, list(shape.ports)),
            array=array,
            power_limits=power_limits,
            noise_levels=_noise_levels(settings, shape, power_limits),
            user_weights=_user_weights(settings.user_weights, shape),
            modem=None if settings.link is None else modem_of(settings.link),
            dtype=settings.dtype or (torch.complex64 if arrays.is_single(h) else torch.complex128),
            device=arrays.select_device(settings.device, h),
        )

    @property
    def power(self) -> PowerLimit:
        """Which antennas share their power."""
        return self.settings.power_limit

    @property
    def power_model(self) -> PowerModel:
        """What the hardware consumes."""
        return self.settings.power_model

    @property
    def receiver(self) -> Receiver:
        """How the users separate their own streams."""
        return self.settings.receiver

    @property
    def station_count(self) -> int:
        """How many base stations share the axis N."""
        return 1

    @property
    def coupled(self) -> bool:
        """Whether the antennas act on each other."""
        return self.settings.coupling is not None or self.network is not None

    @property
    def network(self) -> ArrayNetwork | None:
        """The base station, if it is a whole array's network."""
        return self.array if isinstance(self.array, ArrayNetwork) else None

    @cached_property
    def targets(self) -> Targets | None:
        """Those of `sensing`, if there are any."""
        return Targets.of(self.settings, self.antenna, self.shape, self.device)

    @cached_property
    def analog(self) -> AnalogNetwork:
        """The RF chains and phase shifters that a design may use."""
        settings = self.settings
        streams = sum(inputs.user_streams(self.streams, list(self.shape.ports)))
        return analog_network(
            settings.analog, settings.rf_chains, settings.phase_bits, self.shape.antennas, streams
        )

    def with_user_weights(self, given: Any) -> Self:
        """This system with other `user_weights`, as a user gives them."""
        return replace(self, user_weights=_user_weights(given, self.shape))

    def with_idle_chains(self, hybrid: Hybrid) -> Hybrid:
        """`hybrid` in the shapes of a result.

        By default those have `SPARE_CHAINS` beyond the streams, even on an array with fewer
        antennas. Chains beyond its antennas are idle: their rows of F_BB are zero.
        """
        if self.settings.rf_chains is not None or self.settings.analog is not AnalogNetwork:
            return hybrid
        antennas = self.shape.antennas
        idle = min(sum(self.streams), antennas) + SPARE_CHAINS - self.analog.chains
        if not idle:
            return hybrid
        f_rf = pad(hybrid.f_rf, (0, idle), value=1 / math.sqrt(antennas))
        return Hybrid(f_rf, pad(hybrid.f_bb, (0, 0, 0, idle)))

    @property
    def crowded(self) -> bool:
        """Whether there are more streams than can be served at once."""
        return sum(self.streams) > min(self.shape.antennas, self.analog.chains)

    @cached_property
    def amplitude(self) -> Tensor:
        """`power_limits` as a tensor, [1 or B, N]."""
        return as_tensor(self.power_limits, self.dtype.to_real(), self.device)

    @cached_property
    def scale(self) -> Tensor:
        """√P_n / σ_k, where a subcarrier has 1/C of the noise, [1 or B, 1, K, 1, N, 1]."""
        noise = as_tensor(self.noise_levels, self.dtype.to_real(), self.device)
        ratio = self.amplitude[:, None, :] / noise[:, :, None] * math.sqrt(self.shape.subcarriers)
        return ratio[:, None, :, None, :, None]

    def laid_flat(self, h: Tensor) -> Tensor:
        """A channel of the user's shape as [B, C, K, M U, N, S], on the system's device."""
        return h.to(self.device, self.dtype).resolve_conj().contiguous().view(self.shape.flat)

    def problem(self, h: Tensor, buffer: Tensor | None = None) -> Problem:
        """The problem in normalised units, for a channel that is `laid_flat`.

        If the realisations differ in power or in the users' weights, only its `part`s can be
        solved. A `buffer` like `h` takes the normalised channel, which spares a large allocation.
        """
        parts = torch.view_as_real(h)
        if buffer is None:
            buffer = torch.view_as_complex(parts * self.scale[..., None])
        else:
            torch.mul(parts, self.scale[..., None], out=torch.view_as_real(buffer))
        return self.normalised_problem(buffer)

    def normalised_problem(self, h: Tensor) -> Problem:
        """`problem`, for a channel that has been multiplied by `scale`."""
        return Problem(
            h.flatten(1, 2),
            self.antenna,
            self.streams,
            tuple(self.user_weights[0].tolist()),
            self.power,
            self.objective,
            self.coupling,
            self.shape.user_states,
        )

    def checked_problem(self, h: Tensor, buffer: Tensor | None = None) -> Problem:
        """`problem`, after the checks of the channel's values, unless a tracer hides those."""
        if is_traced():
            return self.problem(h, buffer)
        parts = torch.view_as_real(h.detach()).view(-1)
        mean_gain = float(parts.dot(parts)) / h.numel()
        if not math.isfinite(mean_gain):
            arrays.finite("h", h.view(self.shape.given))
        problem = self.problem(h, buffer)
        inputs.check_users(problem)
        _check_path_loss(mean_gain, self.settings)
        return problem

    def like_realisations(self) -> list[slice]:
        """The batch, cut wherever the power limits or the users' weights change."""
        count = self.shape.realisations
        if len(self.power_limits) == len(self.user_weights) == 1:
            return [slice(0, count)]
        changes = np.zeros(count - 1, bool)
        for table in (self.power_limits, self.user_weights):
            if len(table) > 1:
                changes |= (table[1:] != table[:-1]).any(-1)
        firsts = [0, *(np.flatnonzero(changes) + 1).tolist()]
        return [slice(*ends) for ends in zip(firsts, [*firsts[1:], count], strict=True)]

    def part(self, problem: Problem, part: slice) -> tuple[Problem, Tensor]:
        """The problem of some `like_realisations`, and their √P_n, [N]."""
        problem, amplitude = problem.cells(part), of_realisations(self.amplitude, part)[0]
        if len(self.user_weights) > 1:
            problem = replace(problem, user_weights=tuple(self.user_weights[part][0].tolist()))
        if len(self.power_limits) > 1 and problem.coupling is not None:
            problem = replace(problem, coupling=problem.coupling.with_amplitude(amplitude))
        return problem, amplitude

    def sum_rate(self, user_rates: Tensor) -> Tensor:
        """Σ β_k R_k for the whole batch's `user_rates` [B, K]."""
        return (user_rates * self._user_weights).sum(-1)

    @cached_property
    def _user_weights(self) -> Tensor:
        return as_tensor(self.user_weights, self.dtype.to_real(), self.device)

    @cached_property
    def coupling(self) -> Coupling | None:
        """What the antennas do to each other, if anything."""
        if isinstance(self.array, ArrayNetwork):
            return NetworkCoupling(self.array, self.amplitude.squeeze(0))
        if self.settings.coupling is None or self.array is None:
            return None
        return self.settings.coupling(self.array, self.amplitude.squeeze(0))


def _antenna(settings: SystemSettings, design: DesignSettings, h: Tensor) -> Antenna:
    antenna = settings.antenna
    if antenna is None:
        fixed_axes = axis_names(settings.wideband, design.user_antenna, has_slices=False)
        antenna = "fixed" if h.ndim == len(fixed_axes) else "states"
    return make_antenna(antenna, settings.rho, settings.nonnegative)


def _objectives(
    given: Objective | PrecoderObjective, shape: Shape
) -> tuple[Objective, PrecoderObjective | None]:
    if isinstance(given, PrecoderObjective):
        own_parts.check_guide(given)
        return _objectives(given.guide, shape)[0], given
    if not given.standard:
        own_parts.check_objective(given, shape.users)
    return given, None


def _power_limits(settings: SystemSettings, shape: Shape) -> Levels:
    """√P_n. Antennas that share a limit have equal parts of it."""
    groups = own_parts.checked_groups(settings.power_limit, shape.antennas)
    sizes = np.bincount(groups)
    things = "antennas" if len(sizes) == shape.antennas else "groups of antennas that share a limit"
    if len(sizes) == 1 < shape.antennas:
        things = "limit with power_limit=total"
    of_groups = amplitudes("power_dbm", settings.power_dbm, shape.batch, len(sizes), things)
    return (of_groups / np.sqrt(sizes)).take(groups, -1)


def _noise_levels(settings: SystemSettings, shape: Shape, power_limits: Levels) -> Levels:
    """σ_k. This defines `snr_db`: Σ_n P_n / σ_k², with h left as it is."""
    each_user = shape.batch, shape.users, "users"
    if settings.snr_db is None:
        noise_dbm = DEFAULT_NOISE_DBM if settings.noise_dbm is None else settings.noise_dbm
        return amplitudes("noise_dbm", noise_dbm, *each_user)
    if settings.noise_dbm is not None:
        raise InputError("snr_db and noise_dbm both set the noise: give only one.")
    total = np.linalg.norm(power_limits, axis=-1, keepdims=True)
    return total / amplitudes("snr_db", settings.snr_db, *each_user)


def _user_weights(given: Any, shape: Shape) -> Levels:
    given = 1 / shape.users if given is None else given
    limits = 0, inputs.MAX_USER_WEIGHT
    weights = levels("user_weights", given, shape.batch, shape.users, "users", limits)
    if not weights.any(-1).all():
        raise InputError("user_weights are all zero: give at least one user a positive weight.")
    return weights


def _check_path_loss(mean_gain: float, settings: SystemSettings) -> None:
    """Warn of an h without path loss beside the default noise, and of one with it beside an SNR."""
    if settings.noise_dbm is not None:
        return
    found = f"h has a mean power gain of {mean_gain:.2g}"
    if settings.snr_db is not None and mean_gain < LEAST_UNIT_GAIN:
        warn(
            f"{found}, so it seems to have path loss, and snr_db counts none. Use noise_dbm, or "
            "make h from rays.without_path_loss()."
        )
    if settings.snr_db is None and mean_gain > MOST_PHYSICAL_GAIN:
        warn(
            f"{found}, so it seems to have no path loss, and the noise is {DEFAULT_NOISE_DBM:g} "
            "dBm. Set snr_db, or noise_dbm=0."
        )
