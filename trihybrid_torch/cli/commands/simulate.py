"""`trihybrid simulate`: moving users over many slots, with a table, result files and a plot."""

import copy
from pathlib import Path

from omegaconf import DictConfig
from torch import Tensor

from trihybrid_torch.channels.motion import ground_velocities, warn_if_far
from trihybrid_torch.cli.cells.moving_users import MOTION_SETTINGS
from trihybrid_torch.cli.cells.pipeline import solve_keywords
from trihybrid_torch.cli.cells.unused import check_fixed_pattern, unused_settings
from trihybrid_torch.cli.progress import progress_bar
from trihybrid_torch.errors import InputError, warn
from trihybrid_torch.reporting.simulations import format_simulation, save_simulation_plot
from trihybrid_torch.simulation import simulate
from trihybrid_torch.simulation.result import PERCENTILES
from trihybrid_torch.simulation.timing import Timing

METRICS = ("throughput", *(f"throughput_p{p}" for p in PERCENTILES), "bler", "overhead")
FOR_SOLVE = ("csi_age_s", "start", "baseline", "save_mat")


def run(settings: DictConfig, folder: Path) -> dict[str, float]:
    """Simulate, and write the results to `folder`."""
    for name in FOR_SOLVE:
        if settings[name] not in (None, False):
            raise InputError(f"{name} is for `trihybrid solve`. Leave it out.")
    check_fixed_pattern(settings)
    of_timing = {name: settings[name] for name in Timing.declared()}
    timing = Timing.read(of_timing)

    at_rest = copy.deepcopy(settings)
    at_rest.update(dict.fromkeys(MOTION_SETTINGS))
    cell, keywords = solve_keywords(at_rest)
    if cell.rays is None or cell.h_after is None:
        raise InputError("Moving users need rays, and this channel is a bare h. Choose another.")
    for name, reason in unused_settings(settings, cell):
        warn(f"{name} has no effect {reason}.")
    for name in ("h", "estimate", "start"):
        del keywords[name]
    h_after, motion = cell.h_after, (settings.speed_m_s, settings.heading_deg, settings.seed)
    velocity_m_s = ground_velocities(cell.rays, *motion)
    warn_if_far(velocity_m_s, timing.slots * timing.slot_s, "the simulation")

    def channel_at(time_s: float) -> Tensor:
        return h_after(velocity_m_s, time_s)

    with progress_bar("Simulating") as progress:
        simulation = simulate(channel_at, **keywords, **of_timing, progress=progress)
    simulation.save(folder, seed=settings.seed)
    print(format_simulation(simulation), end="\n\n")
    if settings.plots:
        save_simulation_plot(folder / "throughput.png", simulation)
    summary = simulation.summary()
    return {name: summary[name] for name in METRICS}
