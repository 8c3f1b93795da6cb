"""`trihybrid payoff`: when reconfigurable antennas pay."""

import csv
import itertools
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, load_rays
from trihybrid_torch.cli.cells.mounting import warn_if_crossed
from trihybrid_torch.cli.cells.pattern_groups import build_patterns, shared
from trihybrid_torch.cli.progress import progress_bar
from trihybrid_torch.learning.cells import shipped_pools
from trihybrid_torch.reporting.payoff import format_payoff, save_payoff_plot
from trihybrid_torch.studies import payoff
from trihybrid_torch.studies.layouts import Layout

FORMAT_VERSION = 1
SOLVE_SETTINGS = ("power_dbm", "power_limit", "noise_dbm", "streams", "rf_chains", "effort", "seed")


def run(settings: DictConfig, folder: Path) -> None:
    """Write `payoff.csv` and `payoff.png`, and print the gains."""
    plain: Any = OmegaConf.to_object(settings)
    states = shared(build_patterns(settings, "patterns"))
    known = payoff.designs(states)
    names = [checks.choice("designs", x, known) for x in _listed(plain["designs"]) or [None]]
    if any(known[name].pattern is states for name in names):
        warn_if_crossed(settings, "patterns", states)
    models = [
        checks.choice("coupling", x, ("none", "passive"))
        for x in _listed(plain["coupling"]) or [None]
    ]
    base = Layout(**plain["base"])
    varied = {name: _listed(values) for name, values in (plain["vary"] or {}).items()}
    layouts = [replace(base, **{name: x}) for name, values in varied.items() for x in values]
    count = checks.whole_number("cells", settings.cells, 2, 4096)
    users = checks.whole_number("users", settings.users, 1, 256)
    seed, pools = checks.whole_number("seed", settings.seed, 0), _pools(plain["path"])
    cells = {x: [x.cells(pool, count, users, seed) for pool in pools] for x in [base, *layouts]}
    shared_settings = {name: plain[name] for name in SOLVE_SETTINGS}

    rows: list[dict[str, Any]] = []
    with progress_bar("Solving") as progress:
        for layout, model in itertools.product(cells, models):
            sites = [payoff.Site(rays, model, shared_settings) for rays in cells[layout]]
            for name in names:
                found = payoff.figures([site.rates(name, known[name]) for site in sites])
                rows.append({**asdict(layout), "coupling": model, "design": name, **found})
                progress(len(rows) / (len(cells) * len(models) * len(names)))
    with (folder / "payoff.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*rows[0], "format_version"])
        writer.writeheader()
        writer.writerows(row | {"format_version": FORMAT_VERSION} for row in rows)
    save_payoff_plot(folder / "payoff.png", rows, asdict(base))
    print(format_payoff(rows, asdict(base)))


def _listed(values: Any) -> list[Any]:
    return [] if values is None else values if isinstance(values, list) else [values]


def _pools(path: Any) -> list[Rays]:
    pools = [load_rays(str(x)) for x in _listed(path)] or shipped_pools()
    everyone = (x[torch.ones(x.shape, dtype=torch.bool)] for x in pools if isinstance(x, Rays))
    return [pool.to(torch.float32) for pool in everyone]
