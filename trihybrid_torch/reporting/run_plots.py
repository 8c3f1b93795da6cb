"""The plots that go into a run's folder."""

from pathlib import Path

from numpy.typing import ArrayLike

from trihybrid_torch.channels import Rays
from trihybrid_torch.patterns import ArrayNetwork, ElementPatterns, Pattern
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.reporting.solution_plots import (
    plot_beams,
    plot_convergence,
    plot_pattern,
    plot_weights,
)
from trihybrid_torch.reporting.style import saved_figure


def save_run_plots(
    folder: Path,
    solution: Solution,
    rays: Rays | None,
    pattern: Pattern | ElementPatterns | ArrayNetwork | None,
    coupling: str,
    targets_deg: ArrayLike | None = None,
) -> None:
    """Write `convergence.png`, and `patterns.png` and `beam.png` as far as they can be known."""
    with saved_figure(folder / "convergence.png") as figure:
        plot_convergence(solution, ax=figure.subplots())
    if count := (pattern is not None) + (solution.weights is not None):
        with saved_figure(folder / "patterns.png", size_inches=(5.0 * count, 3.4)) as figure:
            panels = figure.subplots(1, count, squeeze=False)[0]
            if pattern is not None:
                plot_pattern(pattern, solution, rays, ax=panels[0])
            if solution.weights is not None:
                plot_weights(solution, ax=panels[-1])
    if pattern is not None and rays is not None and rays.tx_elements_m is not None:
        with saved_figure(folder / "beam.png", size_inches=(6.4, 3.4)) as figure:
            axes = figure.subplots()
            plot_beams(solution, rays, pattern, coupling=coupling, targets_deg=targets_deg, ax=axes)
