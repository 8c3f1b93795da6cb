"""The short table that a run prints."""

from collections.abc import Mapping
from typing import Any

MOST_USERS_SHOWN = 16


def format_table(summary: Mapping[str, Any]) -> str:
    """The figures of a `result.json`, with a digital and a hybrid column."""
    digital, hybrid = summary["rate_digital"], summary["rate"]
    users = list(zip(summary["user_rates_digital"], summary["user_rates"], strict=True))
    lines = [_row("Rate, bit/s/Hz", "digital", "hybrid"), _row("weighted sum", digital, hybrid)]
    lines += [_row(f"  user {k}", *rates) for k, rates in enumerate(users[:MOST_USERS_SHOWN], 1)]
    if len(users) > MOST_USERS_SHOWN:
        lines.append(f"  {len(users) - MOST_USERS_SHOWN} more users are in result.json")
    if "upper_bound" in summary:
        lines.append(_row("upper bound", summary["upper_bound"]))
    if "rate_fixed" in summary:
        fixed = summary["rate_digital_fixed"], summary["rate_fixed"]
        lines.append(_row("fixed antennas", *fixed))
        lines.append(_row("gain over fixed", *map(_gain, (digital, hybrid), fixed)))
    ending = "converged" if summary["converged"] else "stopped at the limit"
    lines += ["", f"{summary['iterations']:.0f} iterations ({ending}), {summary['seconds']:.2f} s"]
    return "\n".join(lines)


def _row(title: str, *cells: float | str) -> str:
    texts = (cell if isinstance(cell, str) else _rate(cell) for cell in cells)
    return f"{title:<16}" + "".join(f"{text:>10}" for text in texts)


def _rate(rate: float) -> str:
    return f"{rate:.2e}" if 0 < rate < 0.005 else f"{rate:.3f}"


def _gain(rate: float, baseline: float) -> str:
    return f"{rate / baseline - 1:+.1%}" if baseline > 0 else "-"
