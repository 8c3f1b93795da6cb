"""`trihybrid evaluate`: the figures of a file's precoder, as it is."""

import warnings
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path

from omegaconf import DictConfig

from trihybrid_torch.cli.cells.cell import build_cell
from trihybrid_torch.cli.cells.moving_users import MOTION_SETTINGS
from trihybrid_torch.cli.cells.pipeline import SOLVE_SETTINGS, solve_arguments, stations_of_cell
from trihybrid_torch.cli.cells.precoder_file import stored_precoder
from trihybrid_torch.cli.cells.unused import check_fixed_pattern, unused_settings
from trihybrid_torch.cli.commands.solve import headline
from trihybrid_torch.cli.settings.config import compose_settings, flattened
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Pilots
from trihybrid_torch.reporting.evaluations import format_evaluations, save_evaluations
from trihybrid_torch.trials.scoring import ANALOG, SCORING, evaluate_stages

# `seed` draws the channel, and `user_antenna` shapes it.
_READ = {*SCORING, "seed", "user_antenna"}
FOR_SOLVING = (
    "solver",
    "link.design",
    "stations.reports",
    "stations.pilot_reuse",
    *MOTION_SETTINGS,
    *(f"pilots.{field.name}" for field in fields(Pilots)),
    *(x for x in SOLVE_SETTINGS if x.rpartition(".")[2] not in _READ),
)


def run(settings: DictConfig, folder: Path) -> None:
    """Score, print, and write `result.json` to `folder`."""
    given, defaults = flattened(settings), flattened(compose_settings("evaluate"))
    changed = [name for name in given if given[name] != defaults.get(name)]
    if "solver.name" not in changed:  # Then the message names the solver's setting.
        changed = [name for name in changed if name != "solver"]
    refuse_for_precoder(changed, (*FOR_SOLVING, "baseline", "plots", "save_mat"))
    check_fixed_pattern(settings)
    arguments, cell = solve_arguments(settings), build_cell(settings)
    arguments["stations"] = stations_of_cell(settings, cell)
    for name, reason in unused_settings(settings, cell):
        warnings.warn(f"{name} has no effect {reason}.", stacklevel=1)
    arrays, origin = stored_precoder(settings, cell)
    if "f_rf" not in arrays and (analog := set(ANALOG).intersection(changed)):
        raise InputError(f"{min(analog)} is for f_rf and f_bb, which are not read here. Drop it.")
    stages = evaluate_stages({"h": cell.h, "array": cell.array, **arguments, **arrays})
    save_evaluations(folder / "result.json", stages, settings.seed)
    columns = arrays["f" if "f" in arrays else "f_bb"].shape[-1]
    chains = arrays["f_rf"].shape[-1] if "f_rf" in arrays else None
    print(headline(settings, cell, chains, columns), origin, sep="\n", end="\n\n")
    print(format_evaluations(stages), end="\n\n")


def refuse_for_precoder(names: Iterable[str], refused: Iterable[str] = FOR_SOLVING) -> None:
    """Refuse those of these settings that only a solver reads."""
    if unusable := {*names} & {*refused}:
        raise InputError(
            f"{min(unusable)} is for `trihybrid solve`: a file's precoder is scored as it "
            "is, on the true channel. Leave it out."
        )
