"""An objective or a power limit that the shipped searches are not made for."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.climbing import Climbing, HybridDesign
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import TORCH, Wrapper
from trihybrid_torch.methods.refining_stages import Refined
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.methods.two_stage import Followed, TwoStage
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.objectives import PrecoderObjective
from trihybrid_torch.precoding.problem import Outcome, Precoder, Problem
from trihybrid_torch.precoding.reception import separated
from trihybrid_torch.precoding.served import ServedStreams

# A change of the objective below this share of it is rounding.
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Ascended(Wrapper):
    """Takes the inner method's design as a start, and climbs the objective itself from there.

    Both precoders and their patterns change. The schedule and the users' states stay.

    Attributes:
        stages: Their hybrid stage splits the new digital precoder. A refining one climbs too.
        objective: What is climbed, if it is not the problem's.
        most_rounds: Of the digital precoder's ascent.
    """

    stages: TwoStage
    objective: PrecoderObjective | None
    effort: float
    most_rounds: int | None

    def design(self, task: Task) -> Design:
        return self._each_ascended(task, self.inner.design(task), None)

    def follow(self, task: Task, previous: Design, changes: Changes) -> Design:
        return self._each_ascended(task, previous, changes)

    def backend(self, problem: Problem) -> str:
        return TORCH

    @property
    def runs_user_code(self) -> bool:
        return True

    @torch.no_grad()
    def merit(self, task: Task, design: Design) -> Tensor:
        values = []
        for index in range(len(design.f)):
            one = design.realisation(index)
            climbing, served = self._climbing(task.part(slice(index, index + 1)), one, None)
            sent = served.of_streams(task.normalised(one.f_rf @ one.f_bb))
            values.append(climbing.value(Precoder(sent, one.hybrid_weights)))
        return torch.cat(values)

    @torch.no_grad()
    def _each_ascended(self, task: Task, design: Design, changes: Changes | None) -> Design:
        return Design.joined(
            [
                self._ascended(task.part(slice(i, i + 1)), design.realisation(i), changes)
                for i in range(len(design.f))
            ]
        )

    def _ascended(self, task: Task, design: Design, changes: Changes | None) -> Design:
        climbing, served = self._climbing(task, design, changes)
        before = replace(design, f=served.of_streams(design.f), f_bb=served.of_streams(design.f_bb))
        starts = [before.digital] if task.start is None else [before.digital, task.start]
        outcome = climbing.digital(starts, self.most_rounds)
        (f_rf, f_bb), hybrid_weights = self._hybrid(climbing, outcome, before)

        digital = outcome.precoder
        hybrid = Precoder(task.normalised(f_rf @ f_bb), hybrid_weights)
        if self.most_rounds is None and climbing.value(hybrid) > climbing.value(digital):
            digital = hybrid
        wires = torch.eye(f_rf.shape[1], dtype=f_rf.dtype, device=f_rf.device)[None]
        f = _separated(climbing, wires, *digital)
        f_bb = _separated(climbing, task.normalised(f_rf), f_bb, hybrid_weights)
        return replace(
            design,
            f=served.among_streams(f),
            weights=digital.weights,
            f_rf=f_rf,
            f_bb=served.among_streams(f_bb),
            hybrid_weights=hybrid_weights,
            history=outcome.history,
            iterations=outcome.iterations,
            converged=outcome.converged,
            filters=None,
            prices=None,
            rates=None,
        )

    def _hybrid(self, climbing: Climbing, outcome: Outcome, before: Design) -> HybridDesign:
        task, changes, digital = climbing.task, climbing.changes, outcome.precoder
        stage = self.stages.hybrid
        if not isinstance(stage, Refined):
            if changes is None:
                return self.stages.feasible_split(task, digital)
            hybrid, weights = stage.follow(task, Followed(outcome), before, changes)
        elif (changes is None or changes.phases) and (
            exact := task.analog.exact_split(task.physical(digital.f))
        ):
            hybrid, weights = exact, digital.weights
        else:
            climbing = replace(climbing, effort=stage.effort_for(task))
            hybrid, weights = climbing.hybrid(digital, [(before.hybrid, before.hybrid_weights)])
        excess = task.problem.power.peak(task.normalised(hybrid.f_rf @ hybrid.f_bb)).clamp_min(1)
        return Hybrid(hybrid.f_rf, hybrid.f_bb / excess), weights

    def _climbing(
        self, task: Task, design: Design, changes: Changes | None
    ) -> tuple[Climbing, ServedStreams]:
        """The ascent for one realisation's served streams, and those streams."""
        whole, objective = task.problem, self.objective
        if design.user_states is not None and whole.user_choices > 1:
            whole = whole.with_user_states(design.user_states)
        everyone = [True] * sum(whole.streams)
        served = ServedStreams(
            whole, everyone if design.scheduled is None else design.scheduled[0].tolist()
        )
        climbing = Climbing(task.on(served.problem(whole)), self.effort, None, changes)
        if objective is None:
            return climbing, served
        user_weights = served.among_users(climbing.task.problem.users.weights)

        def goal(user_rates: Tensor, f: Tensor, weights: Tensor) -> Tensor:
            if task.held_weights is not None:
                weights = Precoder(f, task.held_weights).to(f).weights.expand(len(f), -1, -1)
            sent = task.physical(served.among_streams(f))
            value = objective.value(served.among_users(user_rates), user_weights, sent, weights)
            return _checked_value(objective, value, len(f))

        return replace(climbing, goal=goal), served


def _checked_value(objective: object, value: object, candidates: int) -> Tensor:
    """What a user's `objective` has returned for this many `candidates`."""
    if isinstance(value, Tensor) and value.shape == (candidates,) and value.is_floating_point():
        return value
    found = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else f"{value!r:.40}"
    raise InputError(
        f"{type(objective).__name__}.value returned {found} for {candidates} candidates: return a "
        "real tensor with one number for each. Sum over the last axes only, as in sum(-1)."
    )


def _separated(climbing: Climbing, basis: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
    """The `columns` mixed for linear receivers, unless that lowers the objective.

    `basis` @ `columns` is the normalised precoder, and `weights` are its patterns.
    """
    problem = climbing.task.problem
    if max(problem.streams) == 1:
        return columns
    mixed, _ = separated(problem, problem.channel(weights) @ basis[:, None], columns)
    before, after = (climbing.value(Precoder(basis @ x, weights)) for x in (columns, mixed))
    return mixed if after >= before - ROUNDING * before.abs() else columns
