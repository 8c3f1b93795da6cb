"""A sweep over every combination of values, which starts at once whatever its size.

Hydra's basic sweeper composes every job's settings before it starts the first, which takes hours
for a large grid, and keeps them all until the end. So the launcher gets its jobs from here.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import OmegaConf

from trihybrid_torch import checks
from trihybrid_torch.cli.sweeps.sweep_job import Report, SweepJob, override_texts
from trihybrid_torch.errors import InputError

MOST_JOBS = 100_000
# A launcher keeps a batch's settings in memory. By default Slurm takes arrays of up to 1001 jobs.
BATCH_SIZE = 1000
# Submitting a whole batch takes long, so a sweep that needs several begins with a small one.
FIRST_BATCH_SIZE = 32


@dataclass(frozen=True)
class Grid:
    """`axes` has, for each setting, an override for each of its values. The last varies fastest."""

    axes: list[list[str]]

    @staticmethod
    def of(overrides: Mapping[str, Override]) -> "Grid":
        """The grid of these overrides by their keys, if it is neither empty nor too large."""
        axes = [_axis(key, override) for key, override in overrides.items()]
        jobs = math.prod(map(len, axes))
        if not 0 < jobs <= MOST_JOBS:
            size = f"more than {MOST_JOBS}" if jobs else "no"
            raise InputError(f"This sweep has {size} jobs. Check its ranges, or split it.")
        return Grid(axes)

    def rows(self) -> list[Report]:
        """A row for each job, before it has run."""
        texts = [[override_texts([line]) for line in axis] for axis in self.axes]
        return [
            Report({name: text for setting in job for name, text in setting.items()})
            for job in itertools.product(*texts)
        ]

    def launch(self, hydra: Hydra, job: SweepJob, overrides: list[str]) -> None:
        """What `hydra.multirun` does. Jobs report by themselves, so their results are dropped."""
        name = job.command.config
        composed = hydra.compose_config(name, overrides, RunMode.MULTIRUN)
        batches = self._batches(composed.hydra.sweeper.max_batch_size)
        # Each name and option is checked already. This finds what only composing can show.
        hydra.config_loader.load_sweep_config(composed, [axis[0] for axis in self.axes])

        callbacks = Callbacks(composed)
        callbacks.on_multirun_start(config=composed, config_name=name)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=HydraContext(hydra.config_loader, callbacks),
            task_function=job,
            config=composed,
        )
        OmegaConf.save(composed, job.out / "multirun.yaml")
        for first_job, batch in batches:
            for result in launcher.launch(batch, initial_job_idx=first_job):
                _ = result.return_value  # Raises what a job could not report.
        callbacks.on_multirun_end(config=composed, config_name=name)

    def _batches(self, given_size: int | None) -> list[tuple[int, list[tuple[str, ...]]]]:
        """The number of each batch's first job, and its jobs' overrides."""
        jobs = list(itertools.product(*self.axes))
        if given_size is not None:
            size = checks.whole_number("hydra.sweeper.max_batch_size", given_size, 1, 10**9)
            starts = list(range(0, len(jobs), size))
        elif len(jobs) > BATCH_SIZE:
            starts = [0, *range(FIRST_BATCH_SIZE, len(jobs), BATCH_SIZE)]
        else:
            starts = [0]
        return [(start, jobs[start:end]) for start, end in itertools.pairwise([*starts, len(jobs)])]


def _axis(key: str, override: Override) -> list[str]:
    if not override.is_sweep_override():
        texts = [override.get_value_element_as_str()]
    elif override.is_discrete_sweep():
        texts = list(itertools.islice(override.sweep_string_iterator(), MOST_JOBS + 1))
    else:
        raise InputError(f"{override.input_line} is not a grid. Add hydra/sweeper=optuna.")
    if len(texts) > MOST_JOBS:
        raise InputError(f"{key} has more than {MOST_JOBS} values. Check its range, or split it.")
    return [f"{key}={text}" for text in texts]
