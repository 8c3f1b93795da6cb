"""Plots of a `Solution`. Each draws on `ax`, or in a new figure, and returns the axes.

A batch is shown by one `cell`, counted through all its axes, and a band by its middle subcarrier.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, antenna_array
from trihybrid_torch.channels.ports import fit_array
from trihybrid_torch.channels.whole_array import at_feeds
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import ArrayNetwork, ElementPatterns, Pattern
from trihybrid_torch.precoding.sensing.options import Sensing
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.reporting import plots
from trihybrid_torch.reporting.beams import beam_envelopes
from trihybrid_torch.reporting.style import colour, given_or_new
from trihybrid_torch.system.settings import COUPLINGS


def plot_convergence(solution: Solution, *, cell: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the digital rate at each iteration, the hybrid result and the upper bound.

    Args:
        solution: What `solve` returned.
        cell: Which realisation of a batch, counted from 0.
        ax: Where to draw, by default in a new pyplot figure.

    Returns:
        The axes.
    """
    index, note = _cell(solution.rate.shape, cell)
    ax = given_or_new(ax)
    label = "Digital, as the solver sees it"
    plots.plot_history(ax, solution.history[index], color=colour(0), label=label)
    ax.axhline(solution.rate[index].item(), color=colour(1), ls="--", label="Hybrid result")
    if solution.upper_bound is not None:
        ax.axhline(solution.upper_bound[index].item(), color="0.4", ls=":", label="Upper bound")
    ax.set(title=f"Convergence{note}")
    ax.legend(loc="lower right")
    return ax


def plot_weights(solution: Solution, *, cell: int = 0, ax: Axes | None = None) -> Axes:
    """Draw each element's state, or its weights.

    Args:
        solution: One for reconfigurable antennas.
        cell: Which realisation of a batch, counted from 0.
        ax: Where to draw, by default in a new pyplot figure.

    Returns:
        The axes.
    """
    index, note = _cell(solution.rate.shape, cell)
    if solution.weights is None:
        raise InputError("This solution is for fixed antennas, which have no weights to plot.")
    ax = given_or_new(ax)
    plots.plot_weight_matrix(ax, solution.weights[index].detach().cpu())
    ax.set(title=f"Each element's pattern{note}")
    return ax


@torch.no_grad()
def plot_pattern(
    pattern: Pattern | ElementPatterns | ArrayNetwork,
    solution: Solution | None = None,
    rays: Rays | None = None,
    *,
    element: int | None = None,
    polarization: str = "single",
    cell: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a power gain over the sphere, and mark where the paths of `rays` leave.

    Args:
        pattern, rays, polarization: As they were given to `channel_matrix`.
        solution: Gives each element its pattern. Without one, the states of `pattern` are drawn.
        element: The element or state to draw, from 0. By default their mean.
        cell: Which realisation of a batch, counted from 0.
        ax: Where to draw, by default in a new pyplot figure.

    Returns:
        The axes.
    """
    batch = solution.rate.shape if solution else () if rays is None else rays.shape[:-1]
    index, note = _cell(batch, cell)
    if isinstance(pattern, ArrayNetwork):
        rays = None if rays is None else at_feeds(rays, pattern)
        pattern = _embedded(pattern, solution, index)
        solution = solution and replace(solution, weights=None)
    if rays is not None:
        rays, pattern = fit_array(_of_cell(rays, batch, index), "tx", pattern, polarization)
    shown = _elements(pattern, _weights(pattern, solution, index) if solution else None)
    title = "Mean element pattern" if len(shown) > 1 else "Element pattern"
    if element is not None:
        count = solution.f_rf.shape[-2] if solution else len(shown)
        element = checks.whole_number("element", element, 0, count - 1)
        shown = shown.select(element % len(shown))
        title = f"Pattern of {'element' if solution else 'state'} {element}"
    ax = given_or_new(ax)
    plots.plot_gain_map(ax, shown)
    if rays is not None:
        plots.plot_departures(ax, rays, element if solution and element else 0)
    ax.set(title=title + ", and the paths" * (rays is not None) + note)
    return ax


@torch.no_grad()
def plot_beams(
    solution: Solution,
    rays: Rays,
    pattern: Pattern | ElementPatterns | ArrayNetwork,
    *,
    polarization: str = "single",
    coupling: str = "none",
    targets_deg: ArrayLike | None = None,
    cell: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw each user's hybrid beam over azimuth, under marks for its paths.

    Args:
        solution: What `solve` returned.
        rays, pattern, polarization: As they were given to `channel_matrix`.
        coupling: As it was given to `solve`.
        targets_deg: The `directions_deg` of `sensing`, whose azimuths are marked.
        cell: Which realisation of a batch, counted from 0.
        ax: Where to draw, by default in a new pyplot figure.

    Returns:
        The axes.
    """
    index, note = _cell(solution.rate.shape, cell)
    rays = _of_cell(rays, solution.rate.shape, index)
    if isinstance(pattern, ArrayNetwork):
        rays, pattern = at_feeds(rays, pattern), _embedded(pattern, solution, index)
        solution = replace(solution, weights=None)
    rays, pattern = fit_array(rays, "tx", pattern, polarization)
    array, weights = antenna_array(rays, pattern), _weights(pattern, solution, index)
    f = (solution.f_rf[index] @ solution.f_bb[index]).cpu()
    f = f[len(f) // 2] if f.ndim == 3 else f
    streams = [f.shape[1] // len(rays)] * len(rays)  # Results of 0.1.0 do not list them.
    streams = streams if solution.streams is None else solution.streams[index].tolist()
    if (len(f), f.shape[1], len(streams)) != (rays.antennas[1], sum(streams), len(rays)):
        raise InputError(
            f"A precoder of {list(f.shape)} with streams={streams} does not fit {rays}: give the "
            "rays and the polarization that its channel was made with."
        )
    if model := COUPLINGS[checks.choice("coupling", coupling, COUPLINGS)]:
        ones = f.real.new_ones(len(f), 1)
        patterns = ones if weights is None else weights
        f = model(array, ones[:, 0]).currents(patterns[None])[0].to(f) @ f
    assert rays.tx_elements_m is not None
    phi = torch.linspace(-torch.pi, torch.pi, 361)
    elements = _elements(pattern, weights), rays.tx_elements_m, rays.frequency_hz
    ax = given_or_new(ax)
    if targets_deg is not None:
        plots.plot_targets(ax, Sensing(directions_deg=targets_deg).directions())
    plots.plot_envelopes(ax, phi, beam_envelopes(f, streams, *elements, phi), rays)
    ax.set(title=f"Hybrid beams at their best θ; ▼ paths{note}")
    ax.set_xticks(range(-180, 181, 45))
    return ax


def _cell(batch: tuple[int, ...], cell: int) -> tuple[tuple[Any, ...], str]:
    """The index of a cell, and what a title says of it."""
    cell = checks.whole_number("cell", cell, 0, int(np.prod(batch)) - 1)
    return tuple(map(int, np.unravel_index(cell, batch))), f" (cell {cell})" * bool(batch)


def _of_cell(rays: Rays, batch: tuple[int, ...], index: tuple[int, ...]) -> Rays:
    if rays.shape[:-1] not in ((), batch):
        raise InputError(f"The solution has the cells {list(batch)}: give its rays, not {rays}.")
    return rays[index] if len(rays.shape) > 1 else rays


def _embedded(
    network: ArrayNetwork, solution: Solution | None, index: tuple[int, ...]
) -> ElementPatterns:
    """The feeds' patterns with the solution's states in place."""
    return network.embedded_patterns(_weights(network, solution, index) if solution else None)


def _weights(
    pattern: Pattern | ElementPatterns | ArrayNetwork, solution: Solution, index: tuple[int, ...]
) -> Tensor | None:
    count = 1 if solution.weights is None else solution.weights.shape[-1]
    if count != len(pattern):
        raise InputError(
            f"The solution is for {count} state(s), and the pattern has {len(pattern)}: give the "
            "pattern that its channel was made with."
        )
    return None if solution.weights is None else solution.weights[index].cpu()


def _elements(pattern: Pattern | ElementPatterns, weights: Tensor | None) -> Pattern:
    """The pattern of each element, or the one that all have."""
    if not isinstance(pattern, ElementPatterns):
        return pattern if weights is None else pattern.combine(weights)
    if weights is not None and len(weights) != pattern.elements:
        raise InputError(
            f"The solution has {len(weights)} antennas, and there are patterns for "
            f"{pattern.elements}: give the rays and the polarization too."
        )
    return pattern.as_states(weights)
