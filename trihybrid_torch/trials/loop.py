"""The one loop that runs designs over realisations."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from trihybrid_torch import checks
from trihybrid_torch.api import Evaluation, Solution, solve
from trihybrid_torch.errors import InputError
from trihybrid_torch.trials.scoring import evaluate_stages, has_precoder, sent_by
from trihybrid_torch.trials.timing import loading_seconds, warm_up

Progress = Callable[[float], object]
STAGES = ("both", "digital", "hybrid")


@dataclass(frozen=True)
class Design:
    """One way to serve the users: an antenna, a solver and their settings, or a given precoder.

    Attributes:
        name: What results and errors call it. Errors do not mention a design without a name.
        keywords_at: From a point of `run_designs` to the keywords of `solve`, with `h`. It is
            called only when that point's turn has come, so that one h is in memory at a time.
            Keywords that hold a precoder are scored in place of being solved. The keyword "stage",
            "digital" or "hybrid", keeps the other precoder out of the scores.
        constant: Whether the keywords are the same at all points, so that one trial serves all.
        solve: What is called with the keywords.
    """

    name: str
    keywords_at: Callable[[Any], Mapping[str, Any]]
    constant: bool = False
    solve: Callable[..., Solution] = solve


@dataclass(frozen=True)
class Trial:
    """What one design gave at one point.

    Attributes:
        name: The design's.
        point: As it was given to `run_designs`.
        solution: What the solver made, or None for a given precoder.
        stages: The scores of the "digital" and the "hybrid" precoder, if they were measured.
        seconds: The solver's wall time for one realisation, if it was measured.
        rf_chains: Those of the hybrid precoder in `stages`, if there is one.
    """

    name: str
    point: Any
    solution: Solution | None
    stages: dict[str, Evaluation] = field(default_factory=dict)
    seconds: float | None = None
    rf_chains: int | None = None

    @property
    def solved(self) -> Solution:
        """The solution, for callers whose designs all run a solver."""
        assert self.solution is not None, "a given precoder has no solution"
        return self.solution


def run_designs(
    designs: Sequence[Design],
    points: Sequence[Any],
    *,
    measured: bool = False,
    progress: Progress | None = None,
) -> Iterator[Trial]:
    """Run each design once at each point.

    Args:
        designs: What is compared.
        points: What the designs share: batches of realisations, sites, or the values of a sweep.
        measured: Also time each solver, and score its precoders as given ones are scored.
        progress: Called with the fraction of all the work that is done.

    Yields:
        The trials, point by point. At each point they are in the order of `designs`.

    Example:
        >>> from trihybrid_torch.channels import iid_channel
        >>> h = iid_channel(users=2, cells=4)
        >>> zf = Design("zf", lambda snr: dict(h=h, antenna="fixed", solver="zf", snr_db=snr))
        >>> low, high = run_designs([zf], points=[0, 20])
        >>> high.point, high.solution.rate.shape
        (20, torch.Size([4]))
        >>> bool((high.solution.rate > low.solution.rate).all())
        True
    """
    total = len(points) * len(designs)

    def report(finished: int, fraction: float) -> None:
        if progress:
            progress((finished + fraction) / total)

    constant_trials: dict[int, Trial] = {}
    for finished, (point, (index, design)) in enumerate(
        itertools.product(points, enumerate(designs))
    ):
        if index in constant_trials:
            trial = replace(constant_trials[index], point=point)
        else:
            own_progress = partial(report, finished) if progress else None
            with naming_design(design.name):
                trial = _run_one(design, point, measured, own_progress)
            if design.constant:
                constant_trials[index] = trial
        report(finished, 1)
        yield trial


@contextmanager
def naming_design(name: str) -> Iterator[None]:
    """Put the design's `name`, if it has one, before an `InputError` from the block."""
    try:
        yield
    except InputError as error:
        if not name:
            raise
        raise InputError(f"Design '{name}': {error}") from None


def _run_one(design: Design, point: Any, measured: bool, progress: Progress | None) -> Trial:
    keywords = dict(design.keywords_at(point))
    stage = checks.choice("stage", keywords.pop("stage", "both"), STAGES)
    if has_precoder(keywords):
        return _with_scores(Trial(design.name, point, None), keywords, stage)

    if progress:
        keywords["progress"] = progress
    if not measured:
        return Trial(design.name, point, design.solve(**keywords))

    warm_up(keywords)
    with loading_seconds() as loading:
        solution = design.solve(**keywords)
    seconds = (solution.seconds - sum(loading)) / solution.rate.numel()
    trial = Trial(design.name, point, solution, seconds=seconds)
    with warnings.catch_warnings(action="ignore"):  # `solve` has given them.
        return _with_scores(trial, keywords | sent_by(solution), stage)


def _with_scores(trial: Trial, keywords: Mapping[str, Any], stage: str) -> Trial:
    stages = evaluate_stages(keywords)
    stages = {name: scores for name, scores in stages.items() if stage in ("both", name)}
    if not stages:
        raise InputError(f"stage={stage} asks for a precoder that is not given: use stage=both.")
    rf_chains = np.shape(keywords["f_rf"])[-1] if "hybrid" in stages else None
    return replace(trial, stages=stages, rf_chains=rf_chains)
