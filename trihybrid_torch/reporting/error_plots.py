"""Curves of bit and block errors."""

from typing import Any

from matplotlib.axes import Axes

from trihybrid_torch.api import ErrorCurves
from trihybrid_torch.reporting.style import colour, given_or_new, marker

# The abstraction's tables end about here.
LEAST_PREDICTED = 1e-4


def plot_error_curves(curves: ErrorCurves, *, ax: Axes | None = None) -> Axes:
    """Draw each user's block and bit error rates. Points without any error are left out.

    Args:
        curves: From `error_curves`.
        ax: Where to draw, by default in a new pyplot figure.
    """
    ax = given_or_new(ax)
    gains_db, order = curves.gains_db.sort()
    for user, mcs in enumerate(curves.mcs.tolist()):
        if mcs < 0:
            continue
        bler, ber, predicted = (
            x[order, user] for x in (curves.bler, curves.ber, curves.predicted_bler)
        )
        look: dict[str, Any] = {"color": colour(user), "marker": marker(user)}
        ax.plot(gains_db[bler > 0], bler[bler > 0], label=f"User {user + 1}, MCS {mcs}", **look)
        ax.plot(gains_db[ber > 0], ber[ber > 0], ls="--", fillstyle="none", **look)
        shown = predicted > LEAST_PREDICTED
        ax.plot(gains_db[shown], predicted[shown], ls=":", color=colour(user))
    ax.set(xlabel="Gain in SNR (dB)", ylabel="Error rate", yscale="log")
    ax.set_title("Solid: blocks. Dashed: bits. Dotted: blocks, by the abstraction.")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
