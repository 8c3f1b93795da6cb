"""The way from h in physical units to a network's `Problem`, and from its answer back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.declarations import refuse_unknown, settings_of
from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.antennas import Antenna
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.objectives import EnergyEfficiency, Objective
from trihybrid_torch.precoding.power import PowerLimit
from trihybrid_torch.precoding.problem import Precoder, Problem
from trihybrid_torch.precoding.station_masks import StationMasks
from trihybrid_torch.system import arrays
from trihybrid_torch.system.settings import DesignSettings, SystemSettings
from trihybrid_torch.system.station_system import StationSystem, describe_system
from trihybrid_torch.system.system import System
from trihybrid_torch.tracers import constant_when_compiled, is_recording, is_traced, plain

SETTINGS = (SystemSettings, DesignSettings)
_READ_BY_LAYERS = (
    *("antenna", "rho", "array", "power_dbm", "power_limit", "noise_dbm", "snr_db", "streams"),
    *("user_weights", "objective", "csi_error", "pilots", "robust", "device", "dtype", "stations"),
)
# `solve` deals with these after the layers.
_LEFT_TO_SOLVE = ("analog", "phase_bits", "receiver", "link", "power_model")
_USE_SOLVE = 'Train without it, and give it to solve(solver="unfolded", model=network).'

# `Levels` as plain numbers.
Table = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Setup:
    """What a network needs of a `System`, as plain data, which every tracer takes for constant.

    Attributes:
        sizes: K, M, N and S of one realisation.
        axes: How many of the user's axes belong to one realisation.
        power_limits, noise_levels: √P_n and σ_k in √mW, [1 or B][N] and [1 or B][K].
        chains: The number of RF chains.
        knows_h: Whether the design sees h as it is, without `csi_error`, `pilots` or `robust`.
        station_sizes: With several stations, the antennas and the RF chains of each.
        serving: Unless they send jointly, each stream's station, [1 or B][D].
        system: Where all this comes from. Traced code does not read it.
    """

    sizes: tuple[int, int, int, int]
    axes: int
    antenna: Antenna
    streams: tuple[int, ...]
    user_weights: tuple[float, ...]
    power: PowerLimit
    objective: Objective
    power_limits: Table
    noise_levels: Table
    chains: int
    knows_h: bool
    station_sizes: tuple[tuple[int, ...], tuple[int, ...]] | None
    serving: Table | None
    dtype: torch.dtype
    device: torch.device
    system: System

    @staticmethod
    def of(h: Tensor, antenna: str | None, hybrid: bool, settings: Mapping[str, Any]) -> "Setup":
        """Check the `settings` of `solve` against `h` [..., K, M, N(, S)].

        Args:
            antenna: The one that the network is for. With None, the settings name it.
            hybrid: Whether the network has a hybrid stage.
        """
        has_slices = (antenna or settings.get("antenna")) != "fixed"
        axes = 3 + has_slices
        if is_recording():
            settings = {name: _constant(name, value) for name, value in settings.items()}
        # A traced program serves any size of batch, unless a setting has that size.
        batched = any(_has_batch_axes(value) for value in settings.values())
        sizes = h.shape if batched or not is_traced() else h.shape[-axes:]
        shape = tuple(plain(size) for size in sizes)
        values = None if is_traced() else h
        setup = _described(shape, h.dtype, h.device, antenna, hybrid, values, **settings)
        if not is_traced():
            setup.system.checked_problem(setup.system.laid_flat(h.detach()))
        return setup

    def problem(self, h: Tensor) -> Problem:
        """The normalised problem, with the batch axes of `h` as one."""
        h = h.to(self.device, self.dtype).reshape(-1, *self.sizes)
        noise = self._tensor(self.noise_levels)
        scale = self.amplitude()[:, None, :] / noise[:, :, None]
        h = h * scale[:, :, None, :, None]
        parts = self.antenna, self.streams, self.user_weights, self.power, self.objective
        return Problem(h, *parts, station_masks=self._station_masks())

    def amplitude(self) -> Tensor:
        """√P_n in √mW, [1 or B, N]."""
        return self._tensor(self.power_limits)

    def precoders(self, h: Tensor, digital: Precoder, hybrid: Hybrid | None) -> dict[str, Tensor]:
        """The answer for `h` under the names of a `Solution`, in √mW and with its batch axes."""
        amplitude = self.amplitude()[..., None]
        named = {"f_digital": digital.f * amplitude}
        if hybrid is not None:
            named |= {"f_rf": hybrid.f_rf, "f_bb": hybrid.f_bb * amplitude[:, :1]}
        if self.antenna.has_slices:
            named["weights"] = digital.weights
        batch = h.shape[: -self.axes]
        return {name: x.reshape(*batch, *x.shape[1:]) for name, x in named.items()}

    def _station_masks(self) -> StationMasks | None:
        if self.station_sizes is None:
            return None
        if self.serving is None:
            return StationMasks(*self.station_sizes, streams=None)
        serving = self._tensor(self.serving)
        stations = torch.arange(len(self.station_sizes[0]), device=self.device)
        return StationMasks(
            *self.station_sizes, (serving[:, None] == stations[:, None]).to(serving)
        )

    def _tensor(self, table: Table) -> Tensor:
        real = torch.float32 if self.dtype == torch.complex64 else torch.float64
        return torch.tensor(table, dtype=real, device=self.device)


def channel_tensor(h: Any) -> Tensor:
    """A user's `h` as a tensor."""
    if isinstance(h, list | tuple):
        raise InputError("h is a list: give a network one tensor, with zeros for missing antennas.")
    return h if isinstance(h, Tensor) else arrays.tensor("h", h)


def _constant(name: str, value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        raise InputError(
            f"{name} is an array, and a traced program would keep its values for ever. Give "
            "numbers or lists, or multiply h by the gain that is to vary."
        )
    if isinstance(value, list | tuple):
        return [_constant(name, entry) for entry in value]
    return plain(value) if isinstance(value, int | float) else value


def _has_batch_axes(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return value.ndim > 1
    return isinstance(value, list | tuple) and any(isinstance(x, list | tuple) for x in value)


@constant_when_compiled
def _described(
    shape: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    trained_for: str | None,
    hybrid: bool,
    values: Tensor | None,
    /,
    **given: Any,
) -> Setup:
    refuse_unknown("a network", given, *SETTINGS)
    settings, design = SystemSettings.read(given), DesignSettings.read(given)
    _refuse_unread(given, hybrid)
    if settings.antenna is None:
        settings = replace(settings, antenna=trained_for)
    # A module computes where its input is.
    settings = replace(settings, device=device) if settings.device == "auto" else settings
    if values is None:
        if settings.stations is not None and settings.stations.serving is None:
            raise InputError(
                "A traced program cannot choose the users' stations: give their serving."
            )
        values = torch.empty(shape, dtype=dtype, device="meta")
    system = describe_system(values, None, settings, design)
    if trained_for not in (None, system.antenna.name):
        raise InputError(
            f"The network is for antenna={trained_for}, and this is antenna={system.antenna.name}: "
            "leave that out, or make a network for it."
        )
    _refuse_what_layers_cannot(system, hybrid)
    knowledge = system.knowledge
    users, ports, antennas, slices = system.shape.flat[2:]
    station_sizes, serving = None, None
    if isinstance(system, StationSystem):
        station_sizes = system.station_antennas, tuple(x.chains for x in system.analog.stations)
        if system.options.cooperation != "joint":
            serving = tuple(map(tuple, system.serving.repeat(system.streams, -1).tolist()))
    return Setup(
        sizes=(users, ports, antennas, slices),
        axes=len(shape) - len(system.shape.batch),
        antenna=system.antenna,
        streams=system.streams,
        user_weights=tuple(system.user_weights[0].tolist()),
        power=system.power,
        objective=system.objective,
        power_limits=tuple(map(tuple, system.power_limits.tolist())),
        noise_levels=tuple(map(tuple, system.noise_levels.tolist())),
        chains=system.analog.chains,
        knows_h=not (knowledge.robust or knowledge.pilots or knowledge.error.any()),
        station_sizes=station_sizes,
        serving=serving,
        dtype=system.dtype,
        device=system.device,
        system=system,
    )


def _refuse_unread(given: Mapping[str, Any], hybrid: bool) -> None:
    """Refuse a setting that is turned on, and that no layer reads."""
    for name, declared in settings_of(*SETTINGS).items():
        is_read = name in _READ_BY_LAYERS or (hybrid and name == "rf_chains")
        if is_read or name not in given or given[name] is None or given[name] == declared.default:
            continue
        if name == "rf_chains":
            raise InputError(
                "rf_chains is for a hybrid stage, and this network has none: drop it, or make the "
                "network with hybrid_layers=12."
            )
        cure = _USE_SOLVE if name in _LEFT_TO_SOLVE else "Use solver=fast."
        raise InputError(f"A network's layers do not go with {name}={given[name]!r:.40}. {cure}")


def _refuse_what_layers_cannot(system: System, hybrid: bool) -> None:
    limits = system.power_limits
    beyond_layers = {
        "a whole array's network": system.coupled,
        "objective=energy_efficiency": isinstance(system.objective, EnergyEfficiency),
    }
    if isinstance(system, StationSystem):
        beyond_layers["both pilots and several stations"] = system.knowledge.pilots is not None
        if system.options.cooperation == "none":
            raise InputError(
                "With stations.cooperation=none each station designs alone: train on one "
                'station\'s channels, and give the model to solve(solver="unfolded", stations=...).'
            )
    left_to_solve = {
        "user_weights for each realisation": len(system.user_weights) > 1,
        f"more streams than RF chains or antennas (h is {[*system.shape.given]})": system.crowded,
        "a hybrid stage and unequal power_dbm": hybrid and bool((limits != limits[:, :1]).any()),
    }
    for obstacles, cure in ((beyond_layers, "Use solver=fast."), (left_to_solve, _USE_SOLVE)):
        for name, present in obstacles.items():
            if present:
                raise InputError(f"A network's layers do not go with {name}. {cure}")
