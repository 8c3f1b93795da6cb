"""The short table that a run prints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from trihybrid_torch.precoding.solution import NETWORK_FIGURES

MOST_USERS_SHOWN, MOST_FEEDS_SHOWN = 16, 8
MOST_STATIONS_SHOWN = 21
TARGET_FIGURES = ("eirp_dbm", "crb_deg")
LEAST_REFLECTION = 1e-5
# Radiated over supplied power may exceed 1 by this much through the error of its integral.
RADIATED_SLACK = 0.005


def format_table(summary: Mapping[str, Any]) -> str:
    """The figures of a `result.json`, with a digital and a hybrid column."""
    digital, hybrid = summary["rate_digital"], summary["rate"]
    users = list(enumerate(zip(summary["user_rates_digital"], summary["user_rates"], strict=True)))
    served = np.reshape(summary.get("served", [1] * len(users)), (-1, len(users)))
    users = [user for user, streams in zip(users, served.T, strict=True) if streams.any()]
    lines = [
        format_row("Rate, bit/s/Hz", "digital", "hybrid"),
        format_row("weighted sum", digital, hybrid),
    ]
    lines += [format_row(f"  user {k + 1}", *rates) for k, rates in users[:MOST_USERS_SHOWN]]
    if len(users) > MOST_USERS_SHOWN:
        lines.append(f"  {len(users) - MOST_USERS_SHOWN} more users are in result.json")
    if "upper_bound" in summary:
        lines.append(format_row("upper bound", summary["upper_bound"]))
    if "rate_fixed" in summary:
        fixed = summary["rate_digital_fixed"], summary["rate_fixed"]
        lines.append(format_row("fixed antennas", *fixed))
        lines.append(format_row("gain over fixed", *map(_gain, (digital, hybrid), fixed)))
    lines += _pilots(summary) if "pilots_used" in summary else []
    lines += ["", *format_stations(summary)] if "serving" in summary else []
    lines += _scheduled(served) if "served" in summary else []
    lines += ["", *format_throughput(summary)] if "throughput" in summary else []
    if "eirp_dbm" in summary:
        stages = [{x: summary.get(x + end) for x in TARGET_FIGURES} for end in ("_digital", "")]
        lines += ["", *target_rows(stages)]
    if powers := _consumed(summary) + _radiated(summary):
        lines += ["", *powers]
    if not summary.get("feasible", True):
        lines += ["", "The solver BREAKS a constraint, so these rates are not a fair result."]
    ending = "converged" if summary["converged"] else "stopped at the limit"
    lines += ["", f"{summary['iterations']:.0f} iterations ({ending}), {summary['seconds']:.2f} s"]
    return "\n".join(lines)


def format_stations(summary: Mapping[str, Any]) -> list[str]:
    """A line for each station, under the hybrid precoder. In a batch, the figures are means."""
    rates, powers_mw = summary["station_rates"], summary["station_power_mw"]
    serving = np.reshape(summary["serving"], (-1, len(summary["user_rates"])))
    lines = [format_row("Station", "users", "sum rate", "sends, mW")]
    for station in range(min(len(rates), MOST_STATIONS_SHOWN)):
        users = f"{(serving == station).sum(-1).mean():.3g}"
        lines.append(format_row(f"  {station}", users, rates[station], powers_mw[station]))
    if len(rates) > MOST_STATIONS_SHOWN:
        lines.append(f"  {len(rates) - MOST_STATIONS_SHOWN} more stations are in result.json")
    if "edge_rate" in summary:
        edge, median = _rate(summary["edge_rate"]), _rate(summary["median_rate"])
        lines.append(f"The users' median rate is {median}, and 5% of them get less than {edge}.")
    return lines


def target_rows(stages: Sequence[Mapping[str, Any]]) -> list[str]:
    """Each target's `TARGET_FIGURES`, with a column for each of the `stages`."""
    count, lines = len(stages[0]["eirp_dbm"]), []
    for target in range(min(count, MOST_FEEDS_SHOWN)):
        levels = (f"{stage['eirp_dbm'][target]:z.2f}" for stage in stages)
        lines += [f"Target {target + 1}", format_row("  EIRP, dBm", *levels)]
        for index, angle in enumerate("θφ" if stages[0]["crb_deg"] else ""):
            bounds = (stage["crb_deg"][target][index] for stage in stages)
            lines.append(format_row(f"  CRB of {angle}, °", *bounds))
    if count > MOST_FEEDS_SHOWN:
        lines.append(f"  {count - MOST_FEEDS_SHOWN} more targets are in result.json")
    return lines


def _pilots(summary: Mapping[str, Any]) -> list[str]:
    net = []
    if summary["rate_net"] != summary["rate"]:
        net = [format_row("net of pilots", summary["rate_net_digital"], summary["rate_net"])]
    symbols, nmse_db = summary["pilots_used"], summary["nmse_db"]
    return [*net, "", f"The design saw {symbols:g} pilot symbols. NMSE: {nmse_db:.1f} dB."]


def format_throughput(summary: Mapping[str, Any]) -> list[str]:
    """What 5G NR delivers. In a batch, the streams and the MCS are means of the served cells."""
    users = len(summary["user_throughputs"])
    streams, mcs = (np.reshape(summary[name], (-1, users)) for name in ("streams_sent", "mcs"))
    lines = [
        format_row("5G NR", "bit/RE", "streams", "MCS", "BLER"),
        format_row("weighted sum", summary["throughput"]),
    ]
    served = np.flatnonzero(streams.any(0))
    for user in served[:MOST_USERS_SHOWN]:
        sending = streams[:, user] > 0
        choices = (f"{x[sending, user].mean():.3g}" for x in (streams, mcs))
        throughput, bler = summary["user_throughputs"][user], f"{summary['bler'][user]:.1%}"
        lines.append(format_row(f"  user {user + 1}", throughput, *choices, bler))
    if len(served) > MOST_USERS_SHOWN:
        lines.append(f"  {len(served) - MOST_USERS_SHOWN} more users are in result.json")
    baselines = {"Shannon design": "throughput_shannon", "fixed antennas": "throughput_fixed"}
    for title, name in baselines.items():
        if name in summary:
            lines.append(format_row(title, summary[name]))
            lines.append(format_row("  gain over it", _gain(summary["throughput"], summary[name])))
    return lines


def _scheduled(served: np.ndarray) -> list[str]:
    """Who is served, from each cell's streams for each user, [cells, K]."""
    first = ", ".join(f"{k + 1} ({count})" for k, count in enumerate(served[0]) if count)
    where = " in the first cell" * (len(served) > 1)
    return [
        "",
        f"There are more streams than RF chains or antennas, so of {served.shape[1]} users",
        f"these are served{where}, with this many streams: {first}",
    ]


def _consumed(summary: Mapping[str, Any]) -> list[str]:
    rows = {"consumed, W": ("consumed_mw", 1e3), "Mbit/J": ("bits_per_joule", 1e6)}
    return [
        format_row(title, summary[f"{name}_digital"] / unit, summary[name] / unit)
        for title, (name, unit) in rows.items()
        if name in summary
    ]


def _radiated(summary: Mapping[str, Any]) -> list[str]:
    if "radiated_ratio" not in summary:
        return []
    ratios = summary["radiated_ratio_digital"], summary["radiated_ratio"]
    lines = [format_row("radiated / given", *ratios)]
    if "reflected_ratio" in summary:
        stages = [{name: summary[name + x] for name in NETWORK_FIGURES} for x in ("_digital", "")]
        return lines + network_rows(stages)
    most = float(np.max(summary.get("cells", summary)["radiated_ratio"]))
    if most > 1 + RADIATED_SLACK:
        lines += [
            f"This design radiates {'up to ' * ('cells' in summary)}{most:.2f} times the power "
            "that it is given, which no real array can.",
            "coupling=passive, or embedded patterns, solve an array that conserves energy.",
        ]
    return lines


def network_rows(stages: Sequence[Mapping[str, Any]]) -> list[str]:
    """The `NETWORK_FIGURES` of a whole array, with a column for each of the `stages`."""
    shares = {"reflected": "reflected_ratio", "lost in loads": "load_loss_ratio"}
    lines = [format_row(title, *(x[name] for x in stages)) for title, name in shares.items()]
    reflections = np.array([x["active_reflection"] for x in stages]).T
    levels_db = 20 * np.log10(reflections.clip(min=LEAST_REFLECTION))
    lines += ["", "Active reflection, dB"]
    worst = np.argsort(-levels_db[:, -1], kind="stable")[:MOST_FEEDS_SHOWN]
    for feed in sorted(worst):
        lines.append(format_row(f"  feed {feed + 1}", *(f"{x:z.1f}" for x in levels_db[feed])))
    if len(levels_db) > MOST_FEEDS_SHOWN:
        lines.append(f"  these are the worst; all {len(levels_db)} feeds are in result.json")
    return lines


def format_row(title: str, *cells: float | str) -> str:
    """A title, and a column for each cell."""
    texts = (cell if isinstance(cell, str) else _rate(cell) for cell in cells)
    return f"{title:<16}" + "".join(f"{text:>10}" for text in texts)


def _rate(rate: float) -> str:
    return f"{rate:.2e}" if 0 < rate < 0.005 else f"{rate:.3f}"


def _gain(rate: float, baseline: float) -> str:
    return f"{rate / baseline - 1:+.1%}" if baseline > 0 else "-"
