"""`trihybrid solve`: one precoding run, with its table, result files and plots."""

import copy
import warnings
from pathlib import Path

from omegaconf import DictConfig
from torch import Tensor

from trihybrid_torch.channels import StationRays
from trihybrid_torch.cli.cells.antenna_choice import antenna_choice
from trihybrid_torch.cli.cells.cell import Cell, cell_sizes
from trihybrid_torch.cli.cells.pattern_groups import what_was_read
from trihybrid_torch.cli.cells.pipeline import solve_arguments, solve_settings
from trihybrid_torch.cli.cells.unused import check_fixed_pattern, is_changed, unused_settings
from trihybrid_torch.cli.progress import progress_bar
from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.sensing import FloorError
from trihybrid_torch.patterns import ArrayNetwork
from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.reporting.table import format_table
from trihybrid_torch.trials.single_state import best_single_state

# The headline names these settings where they have other values.
USUAL_HARDWARE = {"analog": "full", "coupling": "none"}


def run(settings: DictConfig, folder: Path) -> dict[str, float]:
    """Solve, compare with fixed antennas, and write the results to `folder`."""
    check_fixed_pattern(settings)
    with progress_bar("Solving") as progress:
        cell, solution = solve_settings(settings, progress=progress)
    for name, reason in unused_settings(settings, cell):
        warnings.warn(f"{name} has no effect {reason}.", stacklevel=1)
    if cell.pattern is not None:
        solution = solution.with_switches(_switch_settings(cell))
    baseline = _baseline(settings, cell)
    summary = solution.summary(baseline, settings.seed)
    solution.save(folder, mat=settings.save_mat, summary=summary)
    chains, streams = solution.f_bb.shape[-2:]
    title = headline(settings, cell, chains, streams, f"solver={_name(settings.solver)}")
    print(title, format_table(summary), sep="\n\n", end="\n\n")
    if baseline is not None and not is_changed(settings, "fixed_pattern"):
        print(
            f"The fixed antennas are {_usual_fixed(cell, baseline)}. fixed_pattern= chooses others."
        )
    if settings.plots:
        _save_plots(folder, solution, cell, settings)
    # Only a solver of the user's can break a constraint.
    metrics = ["rate", "rate_digital", *["feasible"] * ("_target_" in settings.solver)]
    if solution.pilots_used is not None:
        metrics += ["rate_net", "nmse_db", "pilots_used"]
    metrics += [
        name for name in ("throughput", "throughput_shannon", "edge_rate") if name in summary
    ]
    return {name: summary[name] for name in metrics}


def _switch_settings(cell: Cell) -> Tensor | None:
    """Those of the cell's pattern. A table for each element is repeated for each station."""
    table = None if cell.pattern is None else cell.pattern.switch_settings()
    if table is None or table.ndim == 2 or not cell.stations:
        return table
    return table.repeat(len(cell.stations), 1, 1)


def _save_plots(folder: Path, solution: Solution, cell: Cell, settings: DictConfig) -> None:
    from trihybrid_torch.reporting.run_plots import save_run_plots
    from trihybrid_torch.reporting.station_plots import save_station_plots

    if solution.serving is None:
        targets = settings.sensing.directions_deg
        save_run_plots(folder, solution, cell.rays, cell.pattern, settings.coupling, targets)
        return
    save_run_plots(folder, solution, None, None, settings.coupling)
    rays = cell.channel if isinstance(cell.channel, StationRays) else None
    save_station_plots(folder, solution, rays)


def _baseline(settings: DictConfig, cell: Cell) -> Solution | None:
    """The same rays, settings and solver, with fixed antennas."""
    kind = antenna_choice(settings).kind
    if cell.rays is None or not kind.has_slices or not settings.baseline:
        return None
    if not kind.one_element:  # Its power limits are those of feeds, so they would differ.
        return None
    if settings.solver.model is not None:  # It was trained for this antenna alone.
        return None
    if isinstance(cell.pattern, ArrayNetwork) and not is_changed(settings, "fixed_pattern"):
        channel = {"h": cell.h, "array": cell.pattern, "estimate": cell.estimate}
        return best_single_state({**solve_arguments(settings), **channel})[1]
    fixed = copy.deepcopy(settings)
    fixed.antenna = {"name": Fixed.name}
    fixed.start = None
    if settings.start is not None:  # A limit meant for a warm start would be unfair to a cold one.
        fixed.solver.max_iterations = None
    try:
        with progress_bar("Fixed antennas") as progress:
            return solve_settings(fixed, cell.channel, progress)[1]
    except InputError as error:
        if settings.solver.name in ("fast", "paper", "zf") and not isinstance(error, FloorError):
            raise
        warnings.warn(f"No gain over fixed antennas is reported: {error}", stacklevel=1)
        return None


def _usual_fixed(cell: Cell, baseline: Solution) -> str:
    if not isinstance(cell.pattern, ArrayNetwork) or baseline.weights is None:
        return "TR 38.901 elements"
    state = int(baseline.weights.argmax(-1).flatten()[0])
    return f"this array with all feeds in its best single state, {state}"


def headline(
    settings: DictConfig, cell: Cell, chains: int | None, streams: int, *notes: str
) -> str:
    """The problem's sizes, so that a file whose axes were misread is noticed.

    Args:
        settings, cell: What was solved or scored.
        chains: The number of RF chains, if there is a hybrid precoder.
        streams: That of all users together.
        notes: Words to add, such as the solver.
    """
    sizes, antenna = cell_sizes(settings, cell), antenna_choice(settings)
    slices = f"{sizes.states} {antenna.kind.slice_name}" if sizes.states else "fixed"
    if antenna.kind.one_element:
        parts = [f"{sizes.antennas} antennas ({slices})"]
    else:
        parts = [f"{sizes.antennas} feeds ({slices} each)"]
    if chains:
        parts.append(f"{chains} RF chains")
    parts += [f"{streams} streams", f"{sizes.users} users × {sizes.user_antennas} antennas"]
    if sizes.user_states:
        parts[-1] += f" ({sizes.user_states} states)"
    if (sizes.subcarriers or 1) > 1:
        parts.append(f"{sizes.subcarriers} subcarriers")

    line = ", ".join(parts)
    if count := len(cell.stations or settings.stations.antennas or ()):
        line = f"{count} stations with in all {line}"
        notes = (*notes, f"cooperation={settings.stations.cooperation or 'coordinated'}")
    if sizes.cells:
        line = f"Mean of {sizes.cells} cells: {line}"
    if "_target_" in settings.antenna:
        notes = (f"antenna={antenna.name}", *notes)
    for name, usual in USUAL_HARDWARE.items():
        if settings[name] != usual:
            notes = (*notes, f"{name}={settings[name]}")
    line = f"{line}; {', '.join(notes)}" if notes else line
    return "\n".join([line, *reading_of(settings, cell)])


def reading_of(settings: DictConfig, cell: Cell) -> list[str]:
    """A line on what the base station's network was read as, if it has one."""
    group = antenna_choice(settings).pattern_group
    return what_was_read(settings, group, cell.pattern) if group else []


def _name(part: DictConfig) -> str:
    """That of a shipped solver, or of a user's function or class."""
    return str(part.get("_target_", part.name)).rpartition(".")[2]
