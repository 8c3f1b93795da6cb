"""The figures of a precoder's digital and hybrid form, as a table and as `result.json`."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from trihybrid_torch.api import Evaluation
from trihybrid_torch.precoding.solution import (
    FORMAT_VERSION,
    NETWORK_FIGURES,
    STATIONS,
    library_versions,
)
from trihybrid_torch.reporting.table import (
    MOST_USERS_SHOWN,
    TARGET_FIGURES,
    format_row,
    format_stations,
    format_throughput,
    network_rows,
    target_rows,
)
from trihybrid_torch.storage import atomic_path

_FIGURES = ("rate", "user_rates", "sinr", "power_mw", "radiated_ratio", *NETWORK_FIGURES)
_LINK_FIGURES = ("throughput", "user_throughputs", "bler")
_LINK_CHOICES = ("mcs", "streams_sent")
_ANALOG = (
    "f_rf must keep to phase_bits and rf_chains, and its entries have the magnitude 1/√N. If yours "
    "have 1,\ndivide f_rf by √N and multiply f_bb by it, which changes no rate."
)


def save_evaluations(path: Path, stages: Mapping[str, Evaluation], seed: int) -> None:
    """Names without `_digital` are the hybrid precoder's, or the digital one's if it is alone."""
    last = [*stages.values()][-1]
    figures: dict[str, Tensor] = {}
    for suffix, each in {"": last, "_digital": stages.get("digital")}.items():
        if each is not None:
            names = _FIGURES + _LINK_FIGURES + TARGET_FIGURES + STATIONS
            named = {name: getattr(each, name) for name in names}
            named |= {f"violation_{name}": amount for name, amount in each.violations.items()}
            figures |= {name + suffix: x for name, x in named.items() if x is not None}
    feasible = torch.stack([each.feasible for each in stages.values()]).all(0)
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        **{name: _mean(x, last).tolist() for name, x in figures.items()},
        **_link_choices(last),
        **({} if last.serving is None else {"serving": last.serving.tolist()}),
        "feasible": bool(feasible.all()),
        "scored": [*stages],
        "seed": seed,
        "versions": library_versions(),
    }
    if feasible.ndim:
        summary["cells"] = {k: x.tolist() for k, x in (figures | {"feasible": feasible}).items()}
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


def format_evaluations(stages: Mapping[str, Evaluation]) -> str:
    """A column for each stage, with means over the cells, and then the verdict."""
    every = [*stages.values()]

    def rows(title: str, columns: list[Tensor]) -> list[str]:
        """A row for each entry of the columns, numbered from 1."""
        entries = list(zip(*(x.tolist() for x in columns), strict=True))
        lines = [format_row(f"  {title} {n}", *x) for n, x in enumerate(entries, 1)]
        if len(lines) > MOST_USERS_SHOWN:
            lines[MOST_USERS_SHOWN:] = [
                f"  {len(lines) - MOST_USERS_SHOWN} more are in result.json"
            ]
        return lines

    def level(power: Tensor) -> str:
        return f"{10 * power.log10().item():z.2f}"

    sinr = [x.sinr.reshape(-1, x.sinr.shape[-1]).mean(0) for x in every]
    lines = [
        format_row("Rate, bit/s/Hz", *stages),
        format_row("weighted sum", *(x.rate.mean().item() for x in every)),
        *rows("user", [_mean(x.user_rates, x) for x in every]),
        "\nSINR, dB",
        *rows("stream", [10 * x.log10() for x in sinr]),
        "\nPower, dBm",
        format_row("  total", *(level(x.power_mw.sum(-1).mean()) for x in every)),
        format_row("  peak antenna", *(level(x.power_mw.max()) for x in every)),
    ]
    if ratios := [x.radiated_ratio.mean().item() for x in every if x.radiated_ratio is not None]:
        lines.append(format_row("radiated / given", *ratios))
    if every[0].reflected_ratio is not None:
        means = [{k: _mean(getattr(x, k), x).tolist() for k in NETWORK_FIGURES} for x in every]
        lines += network_rows(means)
    if (last := every[-1]).serving is not None:
        of_stations = {x: _mean(getattr(last, x), last).tolist() for x in (*STATIONS, "user_rates")}
        lines += ["", *format_stations(of_stations | {"serving": last.serving.tolist()})]
    if every[-1].throughput is not None:
        delivered = {name: _mean(getattr(every[-1], name), every[-1]) for name in _LINK_FIGURES}
        figures = {name: x.tolist() for name, x in delivered.items()} | _link_choices(every[-1])
        lines += ["", *format_throughput(figures)]
    if every[0].eirp_dbm is not None:
        lines += ["", *target_rows([_sensed(x) for x in every])]
    lines.append("\nConstraint")
    for name in every[-1].violations:
        states = {True: "BROKEN", False: "holds"}
        verdicts = (states[name in x.broken] if name in x.violations else "-" for x in every)
        lines.append(format_row(f"  {name}", *verdicts))
    return "\n".join([*lines, "", *_verdict(stages)])


def _sensed(evaluation: Evaluation) -> dict[str, Any]:
    figures = {name: getattr(evaluation, name) for name in TARGET_FIGURES}
    return {k: None if x is None else _mean(x, evaluation).tolist() for k, x in figures.items()}


def _link_choices(evaluation: Evaluation) -> dict[str, Any]:
    if evaluation.throughput is None:
        return {}
    return {name: getattr(evaluation, name).tolist() for name in _LINK_CHOICES}


def _verdict(stages: Mapping[str, Evaluation]) -> list[str]:
    lines = []
    for stage, each in stages.items():
        for name in each.broken:
            x = each.violations[name]
            amount = f"{100 * x.max():.4g}%"
            if x.ndim:
                amount = f"up to {amount}, in {x.count_nonzero()} of {x.numel()} cells"
            lines.append(f"The {stage} precoder breaks the constraint on {name} by {amount}.")
            lines += [_ANALOG] * (name == "analog")
    return [*lines, "It is scored as it is."] if lines else ["All constraints hold."]


def _mean(x: Tensor, evaluation: Evaluation) -> Tensor:
    """The mean over the cells."""
    return x.cpu().double().reshape(-1, *x.shape[evaluation.rate.ndim :]).mean(0)
