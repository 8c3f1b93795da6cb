"""`Tracker`: a hybrid precoder for each channel of a sequence, at a fraction of a solve's cost."""

import copy
import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.api.given import Given, Start
from trihybrid_torch.api.pipeline import SETTINGS, Pipeline, Settings
from trihybrid_torch.api.sounding import sounded
from trihybrid_torch.api.station_sounding import sounded_by_stations
from trihybrid_torch.declarations import takes_settings
from trihybrid_torch.errors import InputError
from trihybrid_torch.link.streams import stream_sinrs
from trihybrid_torch.methods.design import Design
from trihybrid_torch.methods.method import NUMBA, Method
from trihybrid_torch.methods.patterns import HeldPatterns
from trihybrid_torch.methods.task import Changes, Task
from trihybrid_torch.precoding import compiled
from trihybrid_torch.precoding.hybrid.analog import Hybrid
from trihybrid_torch.precoding.problem import Problem
from trihybrid_torch.precoding.tensors import plain_torch, short_repr
from trihybrid_torch.system import arrays
from trihybrid_torch.system.arrays import Channel
from trihybrid_torch.system.station_system import StationSystem
from trihybrid_torch.system.system import System

# A user whose channel has gained or lost this much sets off a new search.
CHANGE_DB = 2.0


class Tracked(NamedTuple):
    """One update's answer, with the batch axes of `h`.

    Attributes:
        f_rf, f_bb, weights, rate, user_rates: As in a `Solution`.
        searched: Whether this update included a whole search, for any realisation.
    """

    f_rf: Tensor
    f_bb: Tensor
    weights: Tensor | None
    rate: Tensor
    user_rates: Tensor
    searched: bool

    def __repr__(self) -> str:
        return short_repr("Tracked", self._asdict())


class _Depth(IntEnum):
    """How much of a design is changed. Each level includes those below it."""

    NOTHING = 0
    BASEBAND = 1
    PHASES = 2
    PATTERNS = 3


@dataclass(frozen=True, eq=False)
class _Track:
    """All that is kept from one update to the next.

    Attributes:
        working: The pipeline's system in the precision of the iterations.
        buffer: Takes each normalised channel. A new tensor would cost more than an update.
        only_kernels: Whether the iterations are compiled, and no stage is a user's.
        designs: One for each of the `_parts`.
        strengths: The users' channels' energies when one last changed much, or at the last search.
        renewed: How much has been designed anew since that change.
    """

    pipeline: Pipeline
    working: System
    buffer: Tensor
    given: Given
    only_kernels: bool = False
    designs: tuple[Design, ...] = ()
    strengths: NDArray[np.float64] | None = None
    renewed: _Depth = _Depth.NOTHING
    updates: int = 0
    searched_at: int = 0


class Tracker:
    """Follows moving users. It takes the settings of `solve`.

    It keeps the patterns, prices, receive filters and phases from one `update` to the next. The
    first update is a whole search. So is one after a user's channel has changed in strength by
    2 dB, as when a path is blocked or comes back. Until the patterns may change, that search
    renews the phases or the baseband alone. Schedules and the users' states change only in a
    search.

    With `pilots`, each update sounds the channel. While the patterns may not change, it does so
    through the present ones.

    Example:
        >>> import torch
        >>> tracker, h = Tracker(noise_dbm=0), torch.ones(1, 1, 4, dtype=torch.complex64)
        >>> [tracker.update(turn * h).searched for turn in (1, 1j, -1)]
        [True, False, False]
    """

    @takes_settings(*SETTINGS)
    def __init__(
        self,
        *,
        phase_every: int = 1,
        pattern_every: int | None = None,
        search_every: int | None = 200,
        weights: ArrayLike | Tensor | None = None,
        start: Start | None = None,
        **settings: Any,
    ) -> None:
        """Settings that depend on the channel are checked in the first update.

        Args:
            phase_every: The phase shifters change once in this many updates, and F_BB in each.
            pattern_every: The same for the patterns: a multiple of `phase_every`, and by default
                equal to it.
            search_every: Search after this many updates at the latest, for better optima that have
                come about. None never does.
            weights: Patterns [..., N, S] to hold for ever.
            start: What the first update goes on from, as in `solve`.
            {settings}
        """
        self._settings = Settings.read("a Tracker", settings)
        if self._settings.system.sensing is not None:
            raise InputError("A Tracker's updates do not keep the floors of sensing: use solve.")
        self._weights, self._start = weights, start
        self._phase_every = checks.whole_number("phase_every", phase_every)
        self._pattern_every = self._phase_every
        if pattern_every is not None:
            self._pattern_every = checks.whole_number("pattern_every", pattern_every)
        if self._pattern_every % self._phase_every:
            raise InputError(
                f"pattern_every is {pattern_every}, and new patterns need new phases: give a "
                f"multiple of phase_every, {phase_every}."
            )
        self._search_every = math.inf
        if search_every is not None:
            self._search_every = checks.whole_number("search_every", search_every)
        self._track: _Track | None = None

    def reset(self) -> None:
        """Forget the past, so that the next channel may be of other users and of another shape."""
        self._track = None

    @plain_torch()
    @torch.no_grad()
    def update(
        self,
        h: Channel,
        *,
        estimate: Channel | None = None,
        user_weights: ArrayLike | Tensor | None = None,
    ) -> Tracked:
        """A feasible hybrid precoder for the next channel.

        An update that raises `InputError` leaves the tracker as it was.

        Args:
            h, estimate: As in `solve`. The shape stays that of the first update.
            user_weights: New ones, from this update on. They set off a search.
        """
        h, ports = arrays.stack_users(h)
        track = self._track or self._first_track(h, ports)
        cure = "give users who have left rows of zeros, or call reset()"
        track.working.shape.check_alike(h, None, "the tracker began with", cure)
        if user_weights is not None:
            track = _reweighted(track, user_weights)
        truth, seen = _problems(track, h, estimate)
        track = _noticing_changes(track, seen, h)

        allowed = self._allowed(track.updates)
        if track.updates - track.searched_at >= self._search_every and allowed is _Depth.PATTERNS:
            track = replace(track, renewed=_Depth.NOTHING)
        renewal = allowed if track.renewed < allowed else _Depth.NOTHING
        searched = renewal is _Depth.PATTERNS
        if searched and track.updates:
            track = _in_working_precision(track, h)
            truth, seen = _problems(track, h, estimate)

        changes = Changes(
            patterns=allowed >= _Depth.PATTERNS,
            phases=allowed >= _Depth.PHASES,
            turn=track.updates // self._pattern_every,
        )
        with compiled.allowed(track.pipeline.uses_kernels):
            physical = h if estimate is None else arrays.shaped_like(h, estimate)
            designs, user_rates = _updated(track, truth, seen, physical, changes, renewal)
        self._track = replace(
            track,
            given=Given(weights=track.given.weights),
            designs=designs,
            strengths=_strengths(seen) if searched else track.strengths,
            renewed=max(track.renewed, renewal),
            updates=track.updates + 1,
            searched_at=track.updates if searched else track.searched_at,
        )
        return _answer(track.pipeline.system, Design.joined(list(designs)), user_rates, searched)

    @plain_torch()
    @torch.no_grad()
    def sinrs(self, h: Channel) -> Tensor:
        """What the last update's precoder gives linear MMSE receivers on another channel.

        Args:
            h: As in `update`, such as the channel of a later time.

        Returns:
            The linear SINRs [..., C, K, most streams of a user], where a narrow band has C = 1.
        """
        track = self._updated_track()
        h, system = arrays.stack_users(h)[0], track.working
        system.shape.check_alike(h, None, "the tracker began with", "give the same users")
        problem, sinrs = system.problem(system.laid_flat(h)), []
        for part, design in zip(_parts(system), track.designs, strict=True):
            task = track.pipeline.task(system, problem, part, track.given)
            sinrs.append(stream_sinrs(design.settled(task).problem, design.sent(task)))
        return system.shape.restored(torch.cat(sinrs))

    @property
    def pilots_used(self) -> Tensor:
        """The symbols that the last update's soundings took, for each realisation."""
        track = self._updated_track()
        design = Design.joined(list(track.designs))
        used = design.figures.get("pilots_used", torch.zeros_like(design.iterations))
        return track.working.shape.restored(used)

    def _updated_track(self) -> _Track:
        if self._track is None:
            raise InputError("The tracker has no precoder yet: call update first.")
        return self._track

    def _allowed(self, update: int) -> _Depth:
        if update % self._pattern_every == 0:
            return _Depth.PATTERNS
        return _Depth.PHASES if update % self._phase_every == 0 else _Depth.BASEBAND

    def _first_track(self, h: Tensor, ports: list[int] | None) -> _Track:
        pipeline = Pipeline(h, ports, self._settings)
        track = _in_working_precision(_Track(pipeline, pipeline.system, torch.empty(0), Given()), h)
        truth, _ = _problems(track, h, None)
        given = Given.read(track.working, truth, self._start, self._weights)
        only_kernels = pipeline.backend == NUMBA and not pipeline.method.runs_user_code
        only_kernels = only_kernels and not pipeline.system.analog.is_users_own
        return replace(track, given=given, only_kernels=only_kernels)


def _in_working_precision(track: _Track, h: Tensor) -> _Track:
    """Check `h` as `solve` does, and choose the precision for it. A change drops the designs."""
    system = track.pipeline.system
    dtype = system.checked_problem(system.laid_flat(h)).working_dtype
    if track.designs and dtype == track.working.dtype:
        return track
    buffer = torch.empty(system.shape.flat, dtype=dtype, device=system.device)
    weights = track.given.weights
    if weights is not None:
        weights = system.antenna.cast(weights.to(buffer))
    working, given = replace(system, dtype=dtype), Given(weights=weights)
    return replace(track, working=working, buffer=buffer, given=given, designs=())


def _parts(system: System) -> list[slice]:
    """The parts of the batch that have one design each. Realisations are sounded one by one."""
    if system.knowledge.pilots is None:
        return system.like_realisations()
    return [slice(index, index + 1) for index in range(system.shape.realisations)]


def _reweighted(track: _Track, user_weights: ArrayLike | Tensor) -> _Track:
    """The track for other weights of the users. It owes a whole search."""
    pipeline = copy.copy(track.pipeline)
    pipeline.system = pipeline.system.with_user_weights(user_weights)
    working, designs = replace(pipeline.system, dtype=track.working.dtype), []
    if track.designs:
        whole = Design.joined(list(track.designs))
        for part in _parts(working):
            each = [whole.realisation(index) for index in range(part.start, part.stop)]
            designs.append(Design.joined(each))
    return replace(
        track, pipeline=pipeline, working=working, designs=tuple(designs), renewed=_Depth.NOTHING
    )


def _problems(track: _Track, h: Tensor, estimate: Channel | None) -> tuple[Problem, Problem]:
    """The true problem, and the one that the station sees."""
    system, buffer = track.working, track.buffer
    buffer.copy_(h.reshape(buffer.shape))
    known = buffer if estimate is None else system.laid_flat(arrays.shaped_like(h, estimate))
    known = system.knowledge.seen(known, track.pipeline.seed + track.updates)
    seen = None if known is buffer else system.problem(known)
    truth = system.problem(buffer, buffer)
    if seen is not None:
        arrays.finite("h", h)
    return truth, truth if seen is None else seen


def _strengths(problem: Problem) -> NDArray[np.float64]:
    """The energy of each user's channel over all antennas and patterns, [B, K]."""
    rows = torch.view_as_real(problem.h).flatten(2)
    if rows.is_cpu:  # In a third of Torch's time.
        energies = np.vecdot(rows.numpy(), rows.numpy())
    else:
        energies = rows.square().sum(-1).numpy(force=True)
    return energies.reshape(len(energies), problem.subcarriers, -1).sum(1, dtype=float)


def _noticing_changes(track: _Track, seen: Problem, h: Tensor) -> _Track:
    """The track, which owes a whole search if a user has become much stronger or weaker."""
    strengths = _strengths(seen)
    if not np.isfinite(strengths).all():
        arrays.finite("h", h)
        raise InputError("h has grown beyond the precision of the tracker: call reset().")
    if track.strengths is not None:
        factor = 10 ** (CHANGE_DB / 10)
        low, high = track.strengths / factor, track.strengths * factor
        if ((low <= strengths) & (strengths <= high)).all():
            return track
    return replace(track, strengths=strengths, renewed=_Depth.NOTHING)


def _updated(
    track: _Track,
    truth: Problem,
    seen: Problem,
    physical: Tensor,
    changes: Changes,
    renewal: _Depth,
) -> tuple[tuple[Design, ...], Tensor]:
    """The next designs, and the users' rates [B, K] under them on the true channel.

    Pilots pass through the `physical` channel, which is the one `seen` in the user's units.
    """
    pipeline, system, designs, user_rates = track.pipeline, track.working, [], []
    for index, part in enumerate(_parts(system)):
        task = pipeline.task(system, seen, part, track.given, tracking=True)
        actual = task if seen is truth else pipeline.task(system, truth, part, track.given)
        previous = track.designs[index] if track.designs else None
        method = pipeline.method_for(track.given, part)
        step = partial(_next_design, track, method, previous, changes, renewal)
        if system.knowledge.pilots is None:
            design = step(pipeline.robust_task(system, task, part))
        else:
            held = None if track.given.weights is None else track.given.weights[index]
            if previous and system.antenna.has_slices and not changes.patterns:
                held = previous.hybrid_weights[0]
            h = system.laid_flat(physical)[index]
            pilots = system.knowledge.pilots
            if isinstance(system, StationSystem):
                heard = sounded_by_stations(system, pilots, task, h, h, held, track.updates)
            else:
                heard = sounded(system, pilots, task, h, h, step, held, track.updates)
            believed, figures = heard
            design = replace(step(believed), figures=figures)
        designs.append(design)
        user_rates.append(design.hybrid_rates(actual))
    return tuple(designs), torch.cat(user_rates)


def _next_design(
    track: _Track,
    method: Method,
    previous: Design | None,
    changes: Changes,
    renewal: _Depth,
    task: Task,
) -> Design:
    """The `previous` design after these `changes`, or a renewed one if that is better."""
    if previous is None:
        return method.design(task)
    # Inference mode spares a fifth of the time between the kernels, which need no autograd.
    with torch.inference_mode() if track.only_kernels else nullcontext():
        design = method.follow(task, previous, changes)
    # Pilots need a new search only if it may serve other users.
    if renewal is _Depth.NOTHING or (task.for_sounding and not track.working.crowded):
        return design
    renewed = _renewed(method, task, design, changes, renewal)
    return design.where(method.merit(task, design) > method.merit(task, renewed), renewed)


def _renewed(method: Method, task: Task, design: Design, changes: Changes, depth: _Depth) -> Design:
    """A design from nothing, down to this `depth`. The rest is that of the present `design`."""
    if depth is _Depth.PATTERNS:
        return method.design(task)
    if depth is _Depth.PHASES:
        return HeldPatterns(method, design.hybrid_weights).design(task)
    return method.follow(task, replace(design, filters=None, prices=None), changes)


def _answer(system: System, design: Design, user_rates: Tensor, searched: bool) -> Tracked:
    """The design in the user's shapes, with its constraints exact in the user's precision."""
    f_rf = system.analog.built(design.f_rf.to(system.dtype))
    f_bb = design.f_bb.to(system.dtype)
    excess = system.power.peak(f_rf @ f_bb / system.amplitude[..., None]).clamp_min(1)
    f_rf, f_bb = system.with_idle_chains(Hybrid(f_rf, f_bb / excess))
    shape, real = system.shape, system.dtype.to_real()
    weights = None
    if system.antenna.has_slices:
        weights = design.hybrid_weights.to(system.dtype if system.antenna.complex_weights else real)
        weights = shape.restored(system.antenna.exact(weights))
    user_rates = user_rates.to(real)
    return Tracked(
        f_rf=shape.restored(f_rf),
        f_bb=shape.restored_precoder(f_bb),
        weights=weights,
        rate=shape.restored(system.sum_rate(user_rates)),
        user_rates=shape.restored(user_rates),
        searched=searched,
    )
