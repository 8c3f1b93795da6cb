"""The sweeps of `conf/experiment/`, solved in memory on the cell that `figures` was given."""

import copy
import functools
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig, ListConfig, OmegaConf
from torch import Tensor
from tqdm import tqdm

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays
from trihybrid_torch.cli.cells.cell import build_cell
from trihybrid_torch.cli.cells.pattern_groups import shared
from trihybrid_torch.cli.cells.pipeline import solve_keywords
from trihybrid_torch.cli.commands.figures.labels import curve_label, method_label
from trihybrid_torch.cli.settings.config import FRAME, build, hydra_session, job_settings
from trihybrid_torch.cli.settings.overrides import parse_override
from trihybrid_torch.errors import InputError
from trihybrid_torch.reporting.figures.runs import Run
from trihybrid_torch.trials import Design, run_designs

DESIGN = "+experiment/design"
GROUPS = (DESIGN, "solver", "channel", "patterns")
# The settings that h depends on. Jobs that agree in them share one h.
CELL = ("channel", "antenna.name", "patterns", "fixed_pattern", "user_pattern", "antennas")
NOT_FOR_FIGURES = (
    *("antenna", "solver.name", "robust", "start", "subcarriers", "bandwidth_hz", "polarization"),
    *("baseline", "plots", "save_mat"),
)
PANEL_SOLVERS = ("paper", "fast", "unfolded")  # Zero forcing is a curve of the figure `power`.
MOST_GRID_VALUES = 200


@dataclass(frozen=True)
class Job:
    """One point of an experiment: the values that it sets, and its settings for `solve`."""

    values: dict[str, Any]
    settings: DictConfig


class Experiments:
    """Runs experiments under a user's settings. What an experiment sets itself takes precedence."""

    def __init__(self, settings: DictConfig) -> None:
        self.settings = settings
        self._defaults = _composed((f"seed={settings.seed}",))
        self._changed = [
            key for key in _parts(self._defaults) if _differs(settings, self._defaults, key)
        ]
        for key in NOT_FOR_FIGURES:
            if _differs(settings, self._defaults, key):
                cure = "Pick panels with grid.solver=" if key == "solver.name" else "Leave it out"
                raise InputError(
                    f"{key.removesuffix('.name')} cannot be set for figures, which choose it for "
                    f"each curve. {cure}, or make your own sweep with `trihybrid solve -m`."
                )
        self._grid = {
            name: _grid_values(name, values)
            for name, values in settings.grid.items()
            if values is not None
        }
        # Each is struck off when an experiment reads it.
        self.unread = {f"grid.{name}" for name in self._grid}
        self.unread |= set() if settings.cells is None else {"cells"}

    @functools.cached_property
    def rays(self) -> Rays:
        """The rays of the user's channel."""
        rays = build(self.settings.channel)
        if not isinstance(rays, Rays):
            raise InputError(
                "This channel holds h, but the figures change the antennas' patterns and so need "
                "rays. Give a file of rays, such as `trihybrid trace` writes."
            )
        kept = self.settings.antennas
        return rays if kept is None else rays.first_elements(checks.whole_number("antennas", kept))

    @property
    def streams(self) -> list[int]:
        """The streams of each user."""
        streams = self.settings.streams
        if streams is None:
            return [min(2, self.rays.antennas[0])] * self.rays.shape[-1]
        return list(streams) if isinstance(streams, ListConfig) else [streams] * self.rays.shape[-1]

    def jobs(self, *experiments: str) -> list[Job]:
        """Every point of each experiment's grid."""
        jobs = []
        for parameters in map(_parameters, experiments):
            axes = [self._axis(key, values) for key, values in parameters.items()]
            points = (dict(zip(parameters, row, strict=True)) for row in itertools.product(*axes))
            jobs += [Job(values, self._job_settings(values)) for values in points]
        return jobs

    def solve(self, jobs: Sequence[Job], x: str | None = None) -> list[Run]:
        """Solve each job. `x` is the setting along the curves; a job without it is a reference."""
        by_cell = defaultdict(list)
        for job in jobs:
            by_cell[repr([OmegaConf.select(job.settings, key) for key in CELL])].append(job)
        runs = []
        with tqdm(total=len(jobs), disable=None, leave=False) as bar, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "robust has no effect")  # At the start of its curve.
            for same_cell in by_cell.values():
                for run in self._solve_on_one_cell(same_cell, x):
                    runs.append(run)
                    bar.update()
        return runs

    def _solve_on_one_cell(self, jobs: Sequence[Job], x: str | None) -> Iterator[Run]:
        first = jobs[0]
        cell = build_cell(first.settings, None if "channel" in first.values else self.rays)
        pattern = None if cell.pattern is None else shared(cell.pattern)
        designs = [Design("", functools.partial(_keywords, job.settings)) for job in jobs]
        for job, trial in zip(jobs, run_designs(designs, [cell.h]), strict=True):
            yield Run(
                design=job.values[DESIGN],
                curve=curve_label(job.settings, x),
                method=method_label(job.settings),
                x=job.values.get(x or ""),
                solution=trial.solved,
                pattern=pattern,
            )

    def _axis(self, key: str, values: list[Any]) -> list[Any]:
        if key == "channel.cells" and self.settings.cells is not None:
            self.unread.discard("cells")
            return [self.settings.cells]
        if len(values) == 1:
            return values
        name = key.rpartition(".")[2]
        self.unread.discard(f"grid.{name}")
        values = self._grid.get(name, values)
        if key == "antennas":
            return _within(key, values, 1, self.rays.antennas[1], "the array's size")
        if key == "rf_chains":
            return _within(key, values, sum(self.streams), math.inf, "the number of streams")
        return values

    def _job_settings(self, values: dict[str, Any]) -> DictConfig:
        # Composing takes longer than solving, so only the choices of groups go through Hydra.
        choices = [f"{key}={value}" for key, value in values.items() if key in GROUPS]
        job = copy.deepcopy(_composed((f"seed={self.settings.seed}", *choices)))
        for key in self._changed:
            if key not in values and not _differs(job, self._defaults, key):
                OmegaConf.update(job, key, OmegaConf.select(self.settings, key), merge=False)
        for key, value in values.items():
            if key not in GROUPS:
                OmegaConf.update(job, key, value)
        if "channel" in values:  # The user's lists of streams, noise and weights must still fit.
            job.channel.users = self.rays.shape[-1]
        return job


def _keywords(settings: DictConfig, h: Tensor) -> dict[str, Any]:
    return solve_keywords(settings, h)[1]


@functools.cache
def _composed(overrides: tuple[str, ...]) -> DictConfig:
    """Like `compose_settings`, without its checks of what users type, which double the time."""
    with hydra_session() as loader:
        return job_settings(loader.load_configuration("solve", [FRAME, *overrides], RunMode.RUN))


@functools.cache
def _parameters(experiment: str) -> dict[str, list[Any]]:
    """The values of each of an experiment's `hydra.sweeper.params`."""
    with hydra_session() as loader:
        composed = loader.load_configuration("solve", [f"+experiment={experiment}"], RunMode.RUN)
    overrides = {
        key: parse_override(f"{key}={text}", multirun=True)
        for key, text in composed.hydra.sweeper.params.items()
    }
    return {
        key: list(each.sweep_iterator()) if each.is_sweep_override() else [each.value()]
        for key, each in overrides.items()
    }


def _parts(settings: DictConfig) -> list[str]:
    """What a user's setting replaces as a whole. The solver's options apply to every solver."""
    options = [f"solver.{name!s}" for name in settings.solver]
    return [*(str(key) for key in settings if key != "solver"), *options]


def _differs(first: DictConfig, second: DictConfig, key: str) -> bool:
    return OmegaConf.select(first, key) != OmegaConf.select(second, key)


def _grid_values(name: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, ListConfig) else [given]
    if name == "solver":
        kind, usable = f"of {', '.join(PANEL_SOLVERS)}", all(v in PANEL_SOLVERS for v in values)
    else:
        kind, usable = (
            f"of up to {MOST_GRID_VALUES} numbers",
            all(type(v) in (int, float) for v in values),
        )
    if not (usable and 0 < len(values) <= MOST_GRID_VALUES):
        raise InputError(f"grid.{name}={given} cannot be used. Give a list {kind}.")
    return list(dict.fromkeys(values))


def _within(key: str, values: list[Any], least: float, most: float, limit: str) -> list[Any]:
    """The values that this cell allows: the experiments' own are for the paper's cell."""
    kept = [value for value in values if least <= value <= most]
    if len(kept) < len(values):
        dropped = [value for value in values if value not in kept]
        message = f"{key}={dropped} does not fit {limit}. Choose others with 'grid.{key}=[...]'."
        if not kept:
            raise InputError(message)
        warnings.warn(f"Left out: {message}", stacklevel=1)
    return kept
