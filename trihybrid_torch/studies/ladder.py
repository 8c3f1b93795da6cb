"""From the paper's model to delivered throughput, a step at a time and on the same drops."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trihybrid_torch.api import Solution, Stations, solve
from trihybrid_torch.channels import Rays, StationRays
from trihybrid_torch.channels.rays import PATH_FIELDS
from trihybrid_torch.estimation import Pilots
from trihybrid_torch.patterns import Pattern
from trihybrid_torch.precoding.antennas import Fixed
from trihybrid_torch.studies.payoff import CATALOGUE, FINALISTS, Design, Rates, Site
from trihybrid_torch.trials.single_state import ROUGH

NEIGHBOURS = {"none": "uncoordinated", "coordinated": "coordinated", "joint": "joint"}


class Step(NamedTuple):
    """One step of the ladder.

    Attributes:
        cooperation: That of the stations, or None if they do not hear each other.
        throughput: Whether it counts the throughput of 5G NR in place of the Shannon rate.
    """

    name: str
    coupling: str = "passive"
    pilots: bool = True
    cooperation: str | None = None
    throughput: bool = False


def steps(cooperations: Sequence[str]) -> list[Step]:
    """The ladder. Its last two steps are there once for each of the `cooperations`."""
    found = [
        Step("paper's model", "none", False),
        Step("passive array", pilots=False),
        Step("pilots"),
    ]
    for kind in cooperations:
        found.append(Step(f"neighbours, {NEIGHBOURS[kind]}", cooperation=kind))
        found.append(Step(f"5G throughput, {NEIGHBOURS[kind]}", cooperation=kind, throughput=True))
    return found


@dataclass
class Ladder:
    """Some `drops` [drops, T × users] as from `draw_drops`, with other keywords of `solve`.

    Each user keeps its station at every step and for every antenna.
    """

    drops: StationRays
    pilots: Pilots
    settings: Mapping[str, Any]
    _elements: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)
    _screened: dict[tuple[str, str | None, str], float] = field(default_factory=dict)
    _fixed: dict[tuple[Step, str], Tensor] = field(default_factory=dict)

    def rates(self, step: Step, name: str, design: Design) -> Rates:
        """The `design` of this `name` at a `step`, beside the fixed element that serves best there.

        Rates and throughputs are net of the pilots' symbols.
        """
        solution = self._solve(step, design)
        elements = self._candidates(step.coupling, name, design)
        ranked = sorted(elements, key=lambda x: -self._rough_rate(step, x, elements[x]))
        for element in ranked[:FINALISTS]:
            if (step, element) not in self._fixed:
                fixed = self._solve(step, Design(elements[element], Fixed.name))
                self._fixed[step, element] = self._delivered(fixed)
        best = max(ranked[:FINALISTS], key=lambda x: float(self._fixed[step, x].mean()))
        assert solution.radiated_ratio is not None
        return Rates(
            self._delivered(solution), self._fixed[step, best], solution.radiated_ratio, best
        )

    @property
    def _serving(self) -> list[int]:
        users = self.drops.shape[-1]
        return [user * len(self.drops.stations) // users for user in range(users)]

    def _candidates(self, coupling: str, name: str, design: Design) -> dict[str, Any]:
        """The fixed elements of `payoff`, as they are found for the stations without neighbours."""
        if (coupling, name) not in self._elements:
            site = Site(_joined(list(self._own_rays())), coupling, self.settings)
            self._elements[coupling, name] = CATALOGUE | site.frozen(name, design)
        return self._elements[coupling, name]

    def _own_rays(self) -> Iterator[Rays]:
        for station, rays in enumerate(self.drops.stations):
            yield rays[:, torch.tensor(self._serving) == station]

    def _rough_rate(self, step: Step, name: str, element: Pattern) -> float:
        """A quick mean rate of a fixed `element`, on the known channel."""
        key = step.coupling, step.cooperation, name
        if key not in self._screened:
            known = step._replace(pilots=False, throughput=False)
            rough = self._solve(known, Design(element, Fixed.name), ROUGH)
            self._screened[key] = float(rough.rate_digital.mean())
        return self._screened[key]

    def _solve(
        self, step: Step, design: Design, changes: Mapping[str, Any] | None = None
    ) -> Solution:
        keywords = design.keywords(self.drops, **{**self.settings, **(changes or {})})
        antennas = self.drops.station_antennas
        stations = Stations(antennas, self._serving, step.cooperation or "none")
        if step.cooperation is None:
            stations = replace(stations, reports=0)
            of_antenna = torch.arange(len(antennas)).repeat_interleave(torch.tensor(antennas))
            own = (torch.tensor(self._serving)[:, None] == of_antenna)[:, None]
            keywords["h"] = keywords["h"] * (
                own if design.antenna == Fixed.name else own[..., None]
            )
        return solve(
            **keywords,
            stations=stations,
            coupling=step.coupling,
            pilots=self.pilots if step.pilots else None,
            link="nr" if step.throughput else "shannon",
        )

    def _delivered(self, solution: Solution) -> Tensor:
        gross = solution.rate if solution.throughput is None else solution.throughput
        if solution.pilots_used is None:
            return gross
        return self.pilots.net(gross, solution.pilots_used)


def _joined(cells: list[Rays]) -> Rays:
    """Batches of cells on the same arrays as one, with paths of zero gain where one has fewer."""
    most = max(rays.gain.shape[2] for rays in cells)

    def padded(values: Tensor) -> Tensor:
        missing = values.new_zeros(*values.shape[:2], most - values.shape[2], *values.shape[3:])
        return torch.cat([values, missing], 2)

    names = [*PATH_FIELDS, *["polarization"] * (cells[0].polarization is not None)]
    paths: dict[str, Any] = {
        x: torch.cat([padded(getattr(rays, x)) for rays in cells]) for x in names
    }
    return replace(cells[0], **paths, user_positions_m=None)
