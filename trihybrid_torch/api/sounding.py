"""`pilots=` in a solve: each realisation is sounded, and the design sees only the estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.estimation import Estimate, FrontEnd, Genie, Pilots, Soundings
from trihybrid_torch.estimation.acquisition import acquire, nmse_db
from trihybrid_torch.estimation.plane_waves import is_searchable
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.task import Task
from trihybrid_torch.patterns import AntennaArray, ArrayNetwork
from trihybrid_torch.patterns.station_arrays import StationArrays
from trihybrid_torch.precoding.tensors import TINY, energy
from trihybrid_torch.system.levels import as_tensor, of_realisations
from trihybrid_torch.system.system import System

# The pilots have another stream of random numbers than the solvers' starts, and each realisation
# has its own. The step is odd and large, so that no two seeds of a sweep share one.
_PILOT_STREAM, _REALISATION_STEP = 0x2545F491, 0x9E3779B1


class Sounded(NamedTuple):
    """One realisation after its pilots.

    Attributes:
        task: On the channel that the station believes in.
        figures: `pilots_used` and `nmse_db`, each [1].
    """

    task: Task
    figures: dict[str, Tensor]


def front_end(system: System) -> FrontEnd:
    """The hardware through which the `system` hears pilots."""
    shape, array = system.shape, system.settings.array
    assert not isinstance(array, ArrayNetwork), "`System` refuses pilots on a network"
    if array is not None and not is_searchable(array):
        array = None
    return FrontEnd(
        system.antenna, system.analog, shape.antennas, shape.slices, array, system.coupled
    )


def warn_without_geometry(system: System) -> None:
    """Say so if the default estimator cannot look for paths."""
    pilots = system.knowledge.pilots
    if pilots is None or pilots.estimator != "paths":
        return
    array = system.settings.array
    each = array.arrays if isinstance(array, StationArrays) else [array]
    if all(isinstance(own, AntennaArray) and is_searchable(own) for own in each):
        return
    cause = "is too many wavelengths wide to search"
    if array is None:
        cause = "is not known (it takes rays, or array= in Python)"
    warn(
        f"The array {cause}, so the pilots give an LMMSE estimate, which needs far more of them. "
        "pilots.estimator=lmmse accepts that without this warning."
    )


def sounded(
    system: System,
    pilots: Pilots,
    actual: Task,
    truth: Tensor,
    at_sounding: Tensor,
    design: Callable[[Task], Design],
    held: Tensor | None,
    update: int = 0,
) -> Sounded:
    """Sound one realisation.

    Args:
        actual: Its task on the true channel, which gives the hardware and the limits.
        truth, at_sounding: Its channel [C, K, M, N, S] when data is sent, and during the pilots.
        design: The method that gives the soundings through the design.
        held: Pattern weights [N, S] that may not change, if any.
        update: Counts a tracker's updates, each of which has its own random soundings and noise.
    """
    index = actual.first
    hardware = replace(front_end(system), held_weights=held)
    noise_levels = of_realisations(system.noise_levels, slice(index, index + 1))
    noise_mw = as_tensor(noise_levels, torch.float64, system.device)[0].square()
    if isinstance(pilots.estimator, Genie):
        genie = pilots.estimator.realisation(index, system.shape.realisations)
        pilots = replace(pilots, estimator=genie)

    def through_design(estimate: Estimate) -> Soundings:
        made = design(replace(believed_task(system, actual, estimate), for_sounding=True))
        return hardware.nearest(made.f_rf, made.hybrid_weights)

    generator = pilot_generator(actual, update * system.shape.realisations)
    estimate, symbols, _ = acquire(
        at_sounding, pilots, hardware, noise_mw, through_design, generator
    )
    figures = {
        "pilots_used": torch.full((1,), symbols, device=system.device),
        "nmse_db": nmse_db(estimate.h, truth.detach())[None],
    }
    return Sounded(believed_task(system, actual, estimate), figures)


def pilot_generator(task: Task, earlier: int = 0) -> torch.Generator:
    """The random numbers for the pilots of the `task`'s one realisation, after `earlier` ones."""
    seed = ((task.seed ^ _PILOT_STREAM) + (earlier + task.first) * _REALISATION_STEP) % 2**63
    return torch.Generator().manual_seed(seed)


def believed_task(system: System, actual: Task, estimate: Estimate) -> Task:
    """The task of one realisation on an `estimate` [C, K, M, N, S] in physical units.

    For a robust design, what the error lets through of all the power sent counts as noise.
    """
    scale = of_realisations(system.scale, slice(actual.first, actual.first + 1))
    h, error_level = estimate.h * scale, 0.0
    if system.knowledge.robust:
        if estimate.error_variance is None:
            raise InputError(
                "robust needs each user's error variance, which this pilots.estimator does not "
                "give. Use paths or lmmse, return it in an Estimate, or drop robust."
            )
        pattern_energy = energy(actual.problem.common_weights(), -1).mean()
        gain = energy(scale.flatten(3), -1).flatten() / system.shape.subcarriers
        noise = 1 + estimate.error_variance * gain * pattern_energy
        h = h / noise.sqrt()[:, None, None, None]
        power = estimate.h.abs().square().mean((0, 2, 3, 4)).clamp_min(TINY)
        error_level = float((estimate.error_variance / power).mean().sqrt())
    return actual.allowing_for(replace(actual.problem, h=h.flatten(1, 2)), error_level)
