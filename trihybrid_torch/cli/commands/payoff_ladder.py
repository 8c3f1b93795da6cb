"""`trihybrid payoff study=ladder`: what is left of the gain, step by step."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from trihybrid_torch import checks
from trihybrid_torch.channels import StationRays, draw_drops, read_channel, square_rays
from trihybrid_torch.channels.settings import elements_m
from trihybrid_torch.cli.progress import progress_bar
from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Pilots
from trihybrid_torch.patterns import Pattern
from trihybrid_torch.reporting.ladder import format_ladder, save_ladder_plot, verdict
from trihybrid_torch.studies import ladder, payoff

FORMAT_VERSION = 1
MOST_DROPS = 4096


def run_ladder(
    plain: Mapping[str, Any],
    states: Pattern,
    names: Sequence[str],
    solve_settings: Mapping[str, Any],
    folder: Path,
) -> None:
    """Write `ladder.csv` and `ladder.png` for the designs of these `names`, and print them."""
    options = plain["ladder"]
    given = options["cooperation"]
    kinds: Sequence[Any] = given if isinstance(given, list) else [given]
    steps = ladder.steps([checks.choice("ladder.cooperation", x, ladder.NEIGHBOURS) for x in kinds])
    pilots = Pilots(options["pilot_symbols"], coherence_symbols=options["coherence_symbols"])
    drops = _drops(plain)
    pilots.soundings(drops.shape[-1] * drops.stations[0].antennas[0])  # Refuses too few at once.
    designs = {name: payoff.designs(states, drops.stations[0])[name] for name in names}
    study = ladder.Ladder(drops, pilots, solve_settings)

    rows: list[dict[str, Any]] = []
    with progress_bar("Solving") as progress:
        for step in steps:
            for name, design in designs.items():
                figures = payoff.figures([study.rates(step, name, design)])
                rows.append(
                    {"step": step.name, "design": name, **figures, "verdict": verdict(figures)}
                )
                progress(len(rows) / (len(steps) * len(designs)))
    with (folder / "ladder.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*rows[0], "format_version"])
        writer.writeheader()
        writer.writerows(row | {"format_version": FORMAT_VERSION} for row in rows)
    save_ladder_plot(folder / "ladder.png", rows)
    print(format_ladder(rows))


def _drops(plain: Mapping[str, Any]) -> StationRays:
    """From the shipped square, or from a user's pool of several stations."""
    count = checks.whole_number("ladder.drops", plain["ladder"]["drops"], 2, MOST_DROPS)
    if plain["path"] is None:
        drops = square_rays(users=plain["users"], cells=count, seed=plain["seed"])
    else:
        pool = read_channel(str(plain["path"]))
        if not isinstance(pool, StationRays):
            raise InputError(
                f"{plain['path']} does not hold rays of several stations, which study=ladder "
                "needs: trace it with a list of channel.bs_position_m."
            )
        drops = draw_drops(pool, count, plain["users"], plain["seed"])
    side, spacing = plain["base"]["side"], plain["base"]["spacing"]
    array_m = elements_m("tx_array", plain["tx_array"] or [side, side], spacing, drops.frequency_hz)
    return drops.map(lambda rays: rays.with_elements("tx", array_m)).to(torch.float32)
