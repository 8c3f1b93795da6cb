"""`pilots=` with several stations: each hears all users' pilots through its own hardware."""

from dataclasses import replace

import torch
from torch import Tensor

from trihybrid_torch.api.sounding import Sounded, believed_task, pilot_generator
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Estimate, FrontEnd, Genie, Pilots, Soundings
from trihybrid_torch.estimation.acquisition import acquire, nmse_db
from trihybrid_torch.estimation.plane_waves import is_searchable
from trihybrid_torch.methods.task import Task
from trihybrid_torch.patterns.station_arrays import StationArrays
from trihybrid_torch.precoding.cluster import Cluster, spans
from trihybrid_torch.precoding.tensors import energy
from trihybrid_torch.system.levels import as_tensor, of_realisations
from trihybrid_torch.system.station_system import StationSystem


def sounded_by_stations(
    system: StationSystem,
    pilots: Pilots,
    actual: Task,
    truth: Tensor,
    at_sounding: Tensor,
    held: Tensor | None,
    update: int = 0,
) -> Sounded:
    """`sounding.sounded` for several stations, all of whose soundings are random.

    Users who share their pilots are heard as one. A station takes that sum for the channel of its
    own user among them, or else of the strongest, and knows nothing of the others. Without
    cooperation a station uses only its own users' estimates.
    """
    if callable(pilots.sounding) or isinstance(pilots.estimator, Genie):
        raise InputError(
            "A pilots.sounding of your own, or a Genie, does not go with several stations: drop it."
        )
    cluster, pilots = actual.problem.cluster, replace(pilots, sounding="random")
    assert cluster is not None
    sharing = _pilot_sets(cluster, system.options.pilot_reuse)
    noise_levels = of_realisations(system.noise_levels, slice(actual.first, actual.first + 1))
    noise_mw = as_tensor(noise_levels, torch.float64, system.device)[0].square()
    generator = pilot_generator(actual, update * system.shape.realisations)
    at_sounding = at_sounding.detach()
    is_alone = system.options.cooperation == "none"

    known, variances, most_symbols = torch.zeros_like(at_sounding), [], 0
    used = torch.zeros_like(known.real[0, :, 0, :, 0], dtype=torch.bool)
    for station, rows in enumerate(spans(cluster.antennas)):
        h = at_sounding[..., rows, :]
        heard = torch.stack([h[:, users].sum(1) for users in sharing], 1)
        owners = [_taken_for(users, cluster, station, h) for users in sharing]
        hardware = _front_end(system, station, None if held is None else held[rows])
        estimate, symbols, _ = acquire(heard, pilots, hardware, noise_mw[owners], _none, generator)
        known[:, owners, :, rows] = estimate.h
        used[cluster.users_of(station) if is_alone else slice(None), rows] = True
        most_symbols = max(most_symbols, symbols)
        if estimate.error_variance is not None:
            variance = estimate.error_variance.new_zeros(len(cluster.serving))
            variance[owners] = estimate.error_variance
            variances.append(variance * used[:, rows.start] * h.shape[-2] / known.shape[-2])

    used = used[:, None, :, None]
    figures = {
        "pilots_used": torch.full((1,), most_symbols, device=system.device),
        "nmse_db": nmse_db(known * used, truth.detach() * used)[None],
    }
    # What is not used for a design serves only the users' reports of interference, which are exact.
    error_variance = torch.stack(variances).sum(0) if variances else None
    believed = Estimate(known.where(used, at_sounding), error_variance)
    return Sounded(believed_task(system, actual, believed), figures)


def _pilot_sets(cluster: Cluster, reuse: int | None) -> list[list[int]]:
    """The users of each set of pilots: the n-th users of the stations that reuse them."""
    sets: dict[tuple[int, int], list[int]] = {}
    for station in range(len(cluster.antennas)):
        for place, user in enumerate(cluster.users_of(station)):
            sets.setdefault((station % (reuse or len(cluster.antennas)), place), []).append(user)
    return list(sets.values())


def _taken_for(users: list[int], cluster: Cluster, station: int, h: Tensor) -> int:
    own = [user for user in users if cluster.serving[user] == station]
    return own[0] if own else max(users, key=lambda user: float(energy(h[:, user].flatten(), 0)))


def _front_end(system: StationSystem, station: int, held: Tensor | None) -> FrontEnd:
    arrays = system.settings.array
    array = arrays.arrays[station] if isinstance(arrays, StationArrays) else None
    hardware = FrontEnd(
        system.antenna,
        system.analog.stations[station],
        system.station_antennas[station],
        system.shape.slices,
        array if array is not None and is_searchable(array) else None,
        system.coupled,
    )
    return replace(hardware, held_weights=held)


def _none(estimate: Estimate) -> Soundings:
    raise AssertionError("Random soundings ask for no design.")
