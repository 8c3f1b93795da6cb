"""`trihybrid payoff`: when reconfigurable antennas pay."""

import csv
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from functools import cache, partial, reduce
from operator import getitem
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, load_rays
from trihybrid_torch.channels.ports import for_each_station
from trihybrid_torch.channels.settings import is_planar
from trihybrid_torch.cli.cells.mounting import warn_if_crossed
from trihybrid_torch.cli.cells.pattern_groups import build_patterns, shared, what_was_read
from trihybrid_torch.cli.commands.payoff_ladder import run_ladder
from trihybrid_torch.cli.progress import progress_bar
from trihybrid_torch.cli.settings.config import compose_settings
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.cells import shipped_pools
from trihybrid_torch.patterns import ArrayNetwork, Pattern
from trihybrid_torch.reporting.payoff import format_payoff, save_payoff_plot
from trihybrid_torch.studies import payoff
from trihybrid_torch.studies.layouts import Layout
from trihybrid_torch.system.settings import COUPLINGS

FORMAT_VERSION = 1
SOLVE_SETTINGS = ("power_dbm", "power_limit", "noise_dbm", "streams", "rf_chains", "effort", "seed")

# From the cells of each pool, to each design's name and its rates in them.
Study = Callable[[list[Rays]], Iterator[tuple[str, list[payoff.Rates]]]]


def run(settings: DictConfig, folder: Path) -> None:
    """Write `payoff.csv` and `payoff.png`, and print the gains."""
    plain: Any = OmegaConf.to_object(settings)
    built = build_patterns(settings, "patterns")
    for line in what_was_read(settings, "patterns", built):
        print(line, end="\n\n")
    shared_settings = {name: plain[name] for name in SOLVE_SETTINGS}
    if checks.choice("study", settings.study, ("layouts", "ladder")) == "ladder":
        _refuse_for(
            "ladder", plain, ("coupling", "vary", "cells", "base.spread_deg", "base.tilt_deg")
        )
        states = shared(for_each_station(built))
        run_ladder(plain, states, _chosen_designs(settings, states), shared_settings, folder)
        return
    _refuse_for("layouts", plain, [f"ladder.{name}" for name in plain["ladder"]])
    if isinstance(built, ArrayNetwork):
        warn_if_crossed(settings, "patterns", built)
        studies, tx_array = _of_network(plain, built, shared_settings), built.positions.tolist()
    else:
        studies, tx_array = (
            _of_elements(settings, shared(built), shared_settings),
            plain["tx_array"],
        )

    settled = _settled_by(tx_array)
    _refuse_changed(plain, settled)
    base = Layout(**plain["base"])
    varied = {name: _listed(x) for name, x in (plain["vary"] or {}).items() if name not in settled}
    layouts = [replace(base, **{name: x}) for name, values in varied.items() for x in values]
    count = checks.whole_number("cells", settings.cells, 2, 4096)
    users = checks.whole_number("users", settings.users, 1, 256)
    seed, pools = checks.whole_number("seed", settings.seed, 0), _pools(plain["path"])
    cells = {
        layout: [layout.cells(pool, count, users, seed, tx_array) for pool in pools]
        for layout in [base, *layouts]
    }

    rows: list[dict[str, Any]] = []
    with progress_bar("Solving") as progress:
        for done, (layout, model) in enumerate(itertools.product(cells, studies), 1):
            place = asdict(layout) | dict.fromkeys(settled)
            for name, sites in studies[model](cells[layout]):
                rows.append({**place, "coupling": model, "design": name, **payoff.figures(sites)})
            progress(done / (len(cells) * len(studies)))
    with (folder / "payoff.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*rows[0], "format_version"])
        writer.writeheader()
        writer.writerows(row | {"format_version": FORMAT_VERSION} for row in rows)
    shown = {name: value for name, value in asdict(base).items() if name not in settled}
    save_payoff_plot(folder / "payoff.png", rows, shown)
    print(format_payoff(rows, shown))


def _chosen_designs(settings: DictConfig, states: Pattern) -> list[str]:
    plain: Any = OmegaConf.to_object(settings)
    known = payoff.designs(states)
    names = [checks.choice("designs", x, known) for x in _listed(plain["designs"]) or [None]]
    if any(known[name].pattern is states for name in names):
        warn_if_crossed(settings, "patterns", states)
    return names


def _of_elements(
    settings: DictConfig, states: Pattern, shared_settings: dict[str, Any]
) -> dict[str, Study]:
    """The study of the chosen designs under each model of coupling."""
    plain: Any = OmegaConf.to_object(settings)
    names = _chosen_designs(settings, states)

    def study(model: str, pools: list[Rays]) -> Iterator[tuple[str, list[payoff.Rates]]]:
        sites = [payoff.Site(rays, model, shared_settings) for rays in pools]
        for name in names:
            design = payoff.designs(states, pools[0])[name]
            yield name, [site.rates(name, design) for site in sites]

    models = [checks.choice("coupling", x, COUPLINGS) for x in _listed(plain["coupling"]) or [None]]
    return {model: partial(study, model) for model in models}


def _refuse_for(study: str, plain: dict[str, Any], names: Iterable[str]) -> None:
    """Refuse those settings of the other study that were changed."""
    for name in names:
        given, default = (reduce(getitem, name.split("."), x) for x in (plain, _defaults()))
        if given not in (default, None):
            raise InputError(f"{name} does not go with study={study}. Leave it out.")


def _of_network(
    plain: dict[str, Any], network: ArrayNetwork, shared_settings: dict[str, Any]
) -> dict[str, Study]:
    """The one study of a whole array, which has its own states, geometry and coupling."""
    defaults = _defaults()
    harmless = {"designs": ["states"], "coupling": ["none"], "tx_array": []}
    for name, value in harmless.items():
        if plain[name] != defaults[name] and _listed(plain[name]) != value:
            raise InputError(
                f"{name} does not go with a whole array's network, which has its own states, "
                "geometry and coupling. Leave it out."
            )

    def study(pools: list[Rays]) -> Iterator[tuple[str, list[payoff.Rates]]]:
        yield "states", [payoff.network_rates(rays, network, shared_settings) for rays in pools]

    return {payoff.NETWORK: study}


def _settled_by(tx_array: Any) -> tuple[str, ...]:
    """The fields of a `Layout` that have no meaning beside this array."""
    if tx_array is None:
        return ()
    return ("side",) if is_planar(tx_array) else ("side", "spacing")


def _refuse_changed(plain: dict[str, Any], fields: tuple[str, ...]) -> None:
    for group, name in itertools.product(("base", "vary"), fields):
        if (plain[group] or {}).get(name) not in (None, [], _defaults()[group][name]):
            raise InputError(f"{group}.{name} is settled by your own array. Leave it out.")


@cache
def _defaults() -> Any:
    return OmegaConf.to_object(compose_settings("payoff"))


def _listed(values: Any) -> list[Any]:
    return [] if values is None else values if isinstance(values, list) else [values]


def _pools(path: Any) -> list[Rays]:
    pools = [load_rays(str(x)) for x in _listed(path)] or shipped_pools()
    everyone = (x[torch.ones(x.shape, dtype=torch.bool)] for x in pools if isinstance(x, Rays))
    return [pool.to(torch.float32) for pool in everyone]
