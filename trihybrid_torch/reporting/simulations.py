"""A simulation's table and plots."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from trihybrid_torch.reporting.table import MOST_USERS_SHOWN, format_row
from trihybrid_torch.simulation import Simulation
from trihybrid_torch.simulation.result import PERCENTILES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_USERS_DRAWN, QUANTILES = 8, 401
# A curve over time is the mean of about this share of all slots.
SMOOTHING_SHARE = 0.1


def format_simulation(simulation: Simulation) -> str:
    """The figures of each user of a single realisation, and those of all users."""
    summary = simulation.summary()
    lines = [
        format_row("5G NR", "bit/RE", "served", "BLER"),
        format_row("weighted sum", summary["throughput"], "", f"{summary['bler']:.1%}"),
    ]
    if simulation.throughput.ndim == 0:
        users = zip(
            *(summary[x] for x in ("user_throughputs", "served_share", "user_blers")), strict=True
        )
        for number, (throughput, served, bler) in enumerate([*users][:MOST_USERS_SHOWN], 1):
            lines.append(format_row(f"  user {number}", throughput, f"{served:.0%}", f"{bler:.1%}"))
        if (hidden := len(summary["served_share"]) - MOST_USERS_SHOWN) > 0:
            lines.append(f"  {hidden} more users are in result.json")
    lines += [format_row(f"{p}th percentile", summary[f"throughput_p{p}"]) for p in PERCENTILES]
    duration_ms = 1e3 * summary["slots"] * summary["slot_s"]
    return "\n".join(
        [
            *lines,
            "",
            f"Throughputs are net of the pilots, which took {summary['overhead']:.1%}.",
            f"{summary['slots']} slots ({duration_ms:g} ms), {summary['seconds']:.1f} s",
        ]
    )


def plot_over_time(simulation: Simulation, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each user's throughput as a moving mean, for the first realisation.

    Args:
        simulation: From `simulate`.
        ax: Where to draw, by default in a new pyplot figure.

    Returns:
        The axes.
    """
    from trihybrid_torch.reporting.style import colour, given_or_new

    ax, (slots, users) = given_or_new(ax), simulation.mcs.shape[-2:]
    first = simulation.slot_throughputs.reshape(-1, slots, users)[0]
    window = max(round(SMOOTHING_SHARE * slots), 1)
    means = first.unfold(0, window, 1).mean(-1).numpy()
    times_ms = 1e3 * simulation.slot_s * (np.arange(len(means)) + window / 2)
    for user in range(min(users, MOST_USERS_DRAWN)):
        ax.plot(times_ms, means[:, user], color=colour(user), label=f"User {user + 1}")
    ax.set(xlabel="Time (ms)", ylabel="Throughput (bit/RE)", title=f"Mean of {window} slots")
    ax.set_ylim(bottom=0)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_distribution(simulation: Simulation, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the cumulative distributions of the users' mean throughputs, and of single slots'.

    Args:
        simulation: From `simulate`.
        ax: Where to draw, by default in a new pyplot figure.

    Returns:
        The axes.
    """
    from trihybrid_torch.reporting.style import colour, given_or_new

    ax = given_or_new(ax)
    ax.ecdf(simulation.user_throughputs.flatten().numpy(), label="A user's mean")
    shares = np.linspace(0, 1, QUANTILES)
    of_slots = np.quantile(simulation.slot_throughputs.numpy(), shares, method="inverted_cdf")
    ax.plot(of_slots, shares, ls="--", color=colour(1), label="One slot")
    ax.set(xlabel="Throughput (bit/RE)", ylabel="Cumulative share", title="All users")
    ax.legend(loc="lower right")
    return ax


def save_simulation_plot(path: Path, simulation: Simulation) -> None:
    """Both plots, side by side."""
    from trihybrid_torch.reporting.style import saved_figure

    with saved_figure(path, size_inches=(9.5, 3.4)) as figure:
        over_time, distribution = figure.subplots(1, 2, width_ratios=(3, 2))
        plot_over_time(simulation, ax=over_time)
        plot_distribution(simulation, ax=distribution)
