"""What reconfigurable antennas gain over the best fixed element, under the same physical model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trihybrid_torch import trials
from trihybrid_torch.api import Solution, solve
from trihybrid_torch.channels import Rays, StationRays, antenna_array, channel_matrix
from trihybrid_torch.confidence import confidence_interval
from trihybrid_torch.patterns import (
    TR38901,
    ArrayNetwork,
    ElementPatterns,
    Harmonics,
    Isotropic,
    Pattern,
    Rotatable,
)
from trihybrid_torch.precoding import Antenna
from trihybrid_torch.precoding.antennas import ANTENNAS, Fixed
from trihybrid_torch.precoding.inputs import DEFAULT_RHO, make_antenna
from trihybrid_torch.precoding.tensors import TINY, energy
from trihybrid_torch.studies.fixed_arrays import fixed_arrays, movable_element
from trihybrid_torch.trials.single_state import ROUGH, best_single_state

CATALOGUE = {"isotropic": Isotropic(), "TR 38.901": TR38901()}
# Of an antenna's states, this many strong ones are tried roughly as the fixed element, and the best
# few of all candidates in full.
SCREENED, FINALISTS = 12, 2
SHAPE_STEPS, SHAPE_STEP_SIZE = 10, 1.0
# What stands for the `coupling` of a whole array's network, which brings its own.
NETWORK = "network"

Element = Pattern | ElementPatterns


class Design(NamedTuple):
    """An antenna: its one pattern, states or harmonics, and the keywords of `solve` for it."""

    pattern: Element
    antenna: str = "states"
    nonnegative: bool = False

    def keywords(self, rays: Rays | StationRays, **settings: Any) -> dict[str, Any]:
        """The keywords of `solve` for this antenna on `rays`, with these other `settings`."""
        h = channel_matrix(rays, self.pattern)
        return {
            **settings,
            "h": h if ANTENNAS[self.antenna].has_slices else h[..., 0],
            "array": antenna_array(rays, self.pattern),
            "antenna": self.antenna,
            "nonnegative": self.nonnegative,
        }


def designs(states: Pattern, cells: Rays | None = None) -> dict[str, Design]:
    """The antennas that can be compared, by name. The movable one fits the array of `cells`."""
    slants = ElementPatterns([TR38901().slanted(slant) for slant in (0, 45, 90, 135)])
    return {
        "states": Design(states),
        "slants": Design(slants.as_states()),
        "harmonics": Design(Harmonics(), "harmonics"),
        "nonnegative": Design(Harmonics(), "harmonics", nonnegative=True),
        "movable": Design(movable_element(cells)),
        "rotatable": Design(Rotatable(TR38901())),
    }


class Rates(NamedTuple):
    """Each cell's hybrid rate with a design and with the best fixed `element`, and the design's
    radiated over supplied power."""

    design: Tensor
    fixed: Tensor
    radiated: Tensor
    element: str


@dataclass
class Site:
    """The `cells` of one base station, under one `coupling`, with other keywords of `solve`."""

    cells: Rays
    coupling: str
    settings: Mapping[str, Any]
    _fixed: dict[tuple[str, bool], Solution] = field(default_factory=dict)

    def rates(self, name: str, design: Design) -> Rates:
        """The `design` of this `name`, beside the element that in hindsight serves best here."""
        solution = self._solve([design])[0]
        elements = {**CATALOGUE, **self.frozen(name, design)}

        screened = self._solve_fixed(elements, rough=True)
        ranked = sorted(elements, key=lambda element: -float(screened[element].rate_digital.mean()))
        finalists = self._solve_fixed({x: elements[x] for x in ranked[:FINALISTS]}, rough=False)
        best = max(finalists, key=lambda element: float(finalists[element].rate.mean()))

        assert solution.radiated_ratio is not None
        return Rates(solution.rate, finalists[best].rate, solution.radiated_ratio, best)

    def _solve_fixed(self, elements: Mapping[str, Element], rough: bool) -> dict[str, Solution]:
        """Each element as the fixed antenna. Those that an earlier design had are not solved."""
        new = [name for name in elements if (name, rough) not in self._fixed]
        fixed = [Design(elements[name], Fixed.name) for name in new]
        solutions = self._solve(fixed, ROUGH if rough else {})
        for name, solution in zip(new, solutions, strict=True):
            self._fixed[name, rough] = solution
        return {name: self._fixed[name, rough] for name in elements}

    def frozen(self, name: str, design: Design) -> dict[str, Element]:
        """The fixed elements that this antenna can be: its states, or its best shape for all."""
        assert isinstance(design.pattern, Pattern)
        antenna = make_antenna(design.antenna, len(design.pattern), DEFAULT_RHO, design.nonnegative)
        h = channel_matrix(self.cells.first_elements(1), design.pattern)
        if not antenna.discrete:
            return {f"{name}: one shape": self._best_shape(design.pattern, antenna, h)}
        strong = energy(h, (2, 3)).clamp_min(TINY).log().mean((0, 1)).argsort(descending=True)
        found: dict[str, Element] = {
            str(state): design.pattern.select(state) for state in strong[:SCREENED].tolist()
        }
        settings = {"coupling": self.coupling, **self.settings}
        found |= fixed_arrays(self.cells, design.pattern, settings)
        return {f"{name}: {key}": element for key, element in found.items()}

    def _best_shape(self, basis: Pattern, antenna: Antenna, h: Tensor) -> Pattern:
        """The one pattern that gradient steps on the mean rate reach, from one toward all users."""
        weights = antenna.first_weights(h.flatten(0, 1).flatten(1, 2)[None])[0, :1]
        size, record, previous = SHAPE_STEP_SIZE, -torch.inf, weights
        for _ in range(SHAPE_STEPS):
            moving = weights.clone().requires_grad_()
            shape = Design(basis.combine(moving), Fixed.name)
            rate = self._solve([shape], ROUGH)[0].rate_digital.mean()
            (slope,) = torch.autograd.grad(rate, moving)
            if rate > record:
                record, best = float(rate.detach()), weights
            else:  # An inexact projection turns small steps down.
                size, previous = size * (2 if torch.equal(weights, previous) else 0.5), weights
            slope = antenna.tangent(weights, slope)
            step = size * slope / slope.norm().clamp_min(TINY)
            weights, previous = antenna.move(weights, step + 0.6 * (weights - previous)), weights
        return basis.combine(best)

    def _solve(
        self, antennas: Sequence[Design], changes: Mapping[str, Any] | None = None
    ) -> list[Solution]:
        """Each antenna on this site's cells, with `changes` laid over the site's settings."""
        settings = {"coupling": self.coupling, **self.settings, **(changes or {})}
        runs = [trials.Design("", partial(antenna.keywords, **settings)) for antenna in antennas]
        return [trial.solved for trial in trials.run_designs(runs, [self.cells])]


def network_rates(cells: Rays, network: ArrayNetwork, settings: Mapping[str, Any]) -> Rates:
    """A whole array on these `cells`, beside the same array with all feeds in its best state.

    No other fixed element has a model that is as exact.
    """
    keywords = {**settings, "h": channel_matrix(cells, network), "array": network}
    solution, (state, fixed) = solve(**keywords), best_single_state(keywords)
    assert solution.radiated_ratio is not None
    return Rates(solution.rate, fixed.rate, solution.radiated_ratio, f"states: {state}")


def figures(sites: Sequence[Rates]) -> dict[str, Any]:
    """The mean rates of all sites' cells, and the gain in per cent with its 95% interval."""
    design, fixed = torch.cat([x.design for x in sites]), torch.cat([x.fixed for x in sites])
    ratio = design.mean() / fixed.mean()
    margin = confidence_interval(((design - ratio * fixed) / fixed.mean()).tolist())[1]
    return {
        "rate": float(design.mean()),
        "rate_fixed": float(fixed.mean()),
        "gain_percent": 100 * float(ratio - 1),
        "gain_ci95": 100 * margin,
        "radiated_ratio": float(torch.cat([site.radiated for site in sites]).mean()),
        "cells": len(design),
        "fixed_elements": "; ".join(site.element for site in sites),
    }
