"""`trihybrid codebook`: design states for a site, and compare them on held-out users."""

import json
import math
import random
import re
import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeGuard

import torch
from omegaconf import DictConfig, OmegaConf

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays
from trihybrid_torch.channels.settings import elements_m, is_planar
from trihybrid_torch.channels.whole_array import at_feeds
from trihybrid_torch.cli.cells.mounting import warn_if_crossed
from trihybrid_torch.cli.cells.pattern_groups import (
    build_patterns,
    one_pattern,
    shared,
    what_was_read,
)
from trihybrid_torch.cli.progress import progress_bar
from trihybrid_torch.cli.settings.config import build, compose_settings
from trihybrid_torch.cli.settings.overrides import quoted
from trihybrid_torch.cli.settings.unused import warn_of_unused
from trihybrid_torch.codebook import Site, learn_patterns, search_codes, select_states
from trihybrid_torch.codebook.site import MAX_CELLS, SiteRates
from trihybrid_torch.codebook.switch_search import random_codes
from trihybrid_torch.confidence import confidence_interval
from trihybrid_torch.errors import InputError
from trihybrid_torch.learning.cells import shipped_pools
from trihybrid_torch.patterns import (
    TR38901,
    ArrayNetwork,
    Pattern,
    SwitchedNetwork,
    summarize,
    write_patterns,
)
from trihybrid_torch.reporting.pattern_sheet import format_summary, save_sheet

FORMAT_VERSION = 1
SOLVE_SETTINGS = (
    *("power_dbm", "noise_dbm", "streams", "user_weights", "rf_chains", "phase_bits"),
    *("coupling", "seed", "device"),
)
UNUSED = {"learn": ["cells"], "select": ["peak_dbi", "degree"]}
# A network with more states than this is compared through as many random ones.
MOST_BASELINE_CODES = 256
USUAL_SPACING = 0.5

Offered = Pattern | ArrayNetwork


def run(settings: DictConfig, folder: Path) -> None:
    """Write `patterns.csv`, `result.json` and a sheet of plots to `folder`."""
    is_network = _network_option(settings) is not None
    default = "select" if is_network else "learn"
    method = checks.choice("method", settings.method or default, ("learn", "select"))
    cells = checks.whole_number("test_cells", settings.test_cells, 2, MAX_CELLS)
    warn_of_unused(settings, dict.fromkeys(UNUSED[method], f"with method={method}"), "codebook")
    if (
        "touchstone" in settings.patterns
        and settings.patterns.magnitude
        and settings.patterns.codes is None
    ):
        raise InputError(
            "patterns.magnitude=true drops the phases by which a network's codes are searched. "
            "Leave it out here, or give patterns.codes."
        )
    built = build_patterns(settings, "patterns")
    offered = built if isinstance(built, ArrayNetwork) else shared(built)
    for line in what_was_read(settings, "patterns", offered):
        print(line, end="\n\n")
    baseline, sampling = _baseline(offered, checks.whole_number("seed", settings.seed, 0, 2**63))
    warn_if_crossed(settings, "patterns", baseline)
    seen, unseen = _site(settings, offered).split(settings.held_out_share)
    unseen.score(baseline, 1)  # Refuse a bad setting of the hybrid stage before the long search.
    pattern, facts = (
        _learn(settings, seen, baseline) if method == "learn" else _select(settings, seen, offered)
    )
    compared = {"codebook": pattern, "baseline": baseline}
    scores = {name: unseen.score(each, cells, settings.seed) for name, each in compared.items()}
    # Beside a whole array, which conserves energy, the ideal elements must do so too.
    for_fixed = unseen.with_coupling("passive") if isinstance(offered, ArrayNetwork) else unseen
    scores["fixed"] = for_fixed.score(TR38901(), cells, settings.seed)
    result = {
        "format_version": FORMAT_VERSION,
        "method": method,
        **facts,
        **sampling,
        "design_users": len(seen.pool),
        "held_out_users": len(unseen.pool),
        "seed": settings.seed,
        **{name: _figures(score, scores["baseline"]) for name, score in scores.items()},
    }
    (folder / "result.json").write_text(json.dumps(result, indent=2) + "\n", encoding="utf-8")
    if isinstance(pattern, ArrayNetwork):  # No table of one element's patterns can stand for it.
        print(_table(result), _network_usage(settings, result), sep="\n\n")
        return
    write_patterns(folder / "patterns.csv", pattern)
    summaries = summarize(pattern)
    if settings.plots:
        save_sheet(folder / "patterns.png", pattern, summaries)
    print(format_summary(pattern, summaries), _table(result), _usage(settings, result), sep="\n\n")


def _network_option(settings: DictConfig) -> str | None:
    """The option of `patterns`, if its states have codes."""
    if "touchstone" in settings.patterns:
        return "network"
    return "dipoles" if settings.patterns._target_.endswith(".dipole_array") else None


def _site(settings: DictConfig, offered: Offered) -> Site:
    pool = build(settings.channel) if "channel" in settings else shipped_pools()[0]
    if not isinstance(pool, Rays):
        raise InputError(
            "This channel holds h, but a codebook needs the rays of many users. Make them with "
            "`trihybrid trace channel.random_users=1500`."
        )
    values: Any = OmegaConf.to_object(OmegaConf.masked_copy(settings, list(SOLVE_SETTINGS)))
    values = {name: value for name, value in values.items() if value is not None}
    users = pool[torch.ones(pool.shape, dtype=torch.bool)].to(torch.float32)
    users = _on_own_array(settings, users, offered)
    return Site(users, settings.users, shared(one_pattern(settings, "user_pattern")), values)


def _on_own_array(settings: DictConfig, users: Rays, offered: Offered) -> Rays:
    """The pool's rays at a whole array's feeds, or at the elements of `tx_array`."""
    given: Any = OmegaConf.to_object(OmegaConf.masked_copy(settings, ["tx_array"]))
    array, spacing = given["tx_array"], settings.spacing_wavelengths
    if isinstance(offered, ArrayNetwork):
        if array is not None or spacing is not None:
            raise InputError(
                "tx_array and spacing_wavelengths do not go with a whole array's network, which "
                "has its own geometry. Leave them out."
            )
        return at_feeds(users, offered)
    if spacing is not None and not is_planar(array):
        raise InputError("spacing_wavelengths is that of tx_array=[rows,columns]: give both.")
    if array is None:
        return users
    spacing = USUAL_SPACING if spacing is None else spacing
    return users.with_elements("tx", elements_m("tx_array", array, spacing, users.frequency_hz))


def _baseline(offered: Offered, seed: int) -> tuple[Offered, dict[str, Any]]:
    """The states to compare with, and the facts of their sampling, if they are not all."""
    if not _has_all_codes(offered) or offered.code_count <= MOST_BASELINE_CODES:
        return offered, {}
    codes = random_codes(offered, MOST_BASELINE_CODES, random.Random(seed))
    return offered.select(codes), {"baseline_sampled_from": offered.code_count}


def _has_all_codes(pattern: Offered) -> TypeGuard[SwitchedNetwork]:
    return isinstance(pattern, SwitchedNetwork) and pattern.codes is None


def _search_settings(settings: DictConfig) -> dict[str, Any]:
    return {"seed": settings.seed, **({} if settings.steps is None else {"steps": settings.steps})}


def _learn(settings: DictConfig, site: Site, baseline: Offered) -> tuple[Offered, dict[str, Any]]:
    if isinstance(baseline, ArrayNetwork):
        raise InputError(
            "method=learn makes one element's patterns, which a whole array's network cannot "
            "take: use method=select."
        )
    peak_dbi = settings.peak_dbi
    if peak_dbi is None:
        peak_dbi = max(x.peak_dbi - 10 * math.log10(x.efficiency) for x in summarize(baseline))
    limits = {"peak_dbi": peak_dbi, "degree": settings.degree}
    with progress_bar("Learning") as progress:
        search = _search_settings(settings)
        return learn_patterns(site, settings.states, **limits, **search, progress=progress), limits


def _select(settings: DictConfig, site: Site, offered: Offered) -> tuple[Offered, dict[str, Any]]:
    with progress_bar("Selecting") as progress:
        search = {"cells": settings.cells, "progress": progress, **_search_settings(settings)}
        if _has_all_codes(offered):
            states = search_codes(site, offered, settings.states, **search)
        else:
            states = select_states(site, offered, settings.states, **search)
    pattern, facts = offered.select(states), {"selected": states}
    if (switches := pattern.switch_settings()) is not None:
        facts["switches"] = switches.tolist()
    if _network_option(settings):
        listed = settings.patterns.codes
        listed = [listed] if isinstance(listed, int) else listed
        facts["codes"] = [state if listed is None else listed[state] for state in states]
    return pattern, facts


def _figures(score: SiteRates, baseline: SiteRates) -> dict[str, Any]:
    gain, margin = confidence_interval((score.rates - baseline.rates).tolist())
    return {
        "states": len(score.shares),
        "rate": float(score.rates.mean()),
        "gain": gain,
        "gain_ci95": margin,
        "cell_rates": score.rates.tolist(),
        "state_shares": score.shares.tolist(),
    }


def _table(result: Mapping[str, Any]) -> str:
    lines = [
        f"Designed on {result['design_users']} users. Hybrid rate in bit/s/Hz, in "
        f"{len(result['codebook']['cell_rates'])} cells of {result['held_out_users']} other users:",
        f"{'':<18}{'states':>6}{'rate':>9}   over the baseline (95%)",
    ]
    for name, title in (("codebook",) * 2, ("baseline",) * 2, ("fixed", "fixed, TR 38.901")):
        row = result[name]
        gain = "" if name == "baseline" else f"   {row['gain']:+.3f} +/- {row['gain_ci95']:.3f}"
        lines.append(f"{title:<18}{row['states']:>6}{row['rate']:>9.3f}{gain}")
    if total := result.get("baseline_sampled_from"):
        lines.append(f"The baseline's states are a random sample of the network's {total:,}.")
    shares = " ".join(f"{share:.0%}" for share in result["codebook"]["state_shares"])
    return "\n".join([*lines, f"Antennas in each state of the codebook: {shares}"])


def _usage(settings: DictConfig, result: Mapping[str, Any]) -> str:
    words = ["patterns=files", f"patterns.path={Path(settings.out, 'patterns.csv')}"]
    if "selected" in result and settings.patterns.get("efficiency") == "keep":
        words.append("patterns.efficiency=keep")
    table = f"trihybrid solve {shlex.join(words)}"
    if "codes" in result:
        return f"{_network_usage(settings, result)}\nor, as a table: {table}"
    chosen = f"These are the baseline's states {result.get('selected')}, counted from 0.\n"
    return f"{chosen * ('selected' in result)}Use them with: {table}"


def _network_usage(settings: DictConfig, result: Mapping[str, Any]) -> str:
    overrides = _network_overrides(settings, result["codes"])
    return f"Use them with: trihybrid solve {shlex.join(overrides)}"


def _network_overrides(settings: DictConfig, codes: list[int]) -> Iterator[str]:
    """The settings that give this network with only these codes."""
    given: Any = OmegaConf.to_container(settings.patterns)
    option = f"patterns={_network_option(settings)}"
    required = ["patterns.path=null"] if "path" in given else []
    defaults = dict(compose_settings("solve", [option, *required]).patterns)
    yield option
    for name, value in (given | {"codes": codes}).items():
        if value != defaults.get(name):
            yield f"{'+' * (name not in defaults)}patterns.{name}={_as_typed(value)}"


def _as_typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    if isinstance(value, str):
        return value if re.fullmatch(r"[\w./*+-]+", value, re.ASCII) else quoted(value)
    return "null" if value is None else str(value)
