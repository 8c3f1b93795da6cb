"""`trihybrid compare`: several designs on the same cells, as a table, a CSV file and a plot."""

import copy
import functools
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from trihybrid_torch.cli.cells.pipeline import solve_keywords
from trihybrid_torch.cli.cells.precoder_file import precoder_path, stored_precoder
from trihybrid_torch.cli.cells.unused import unused_settings
from trihybrid_torch.cli.commands.evaluate import refuse_for_precoder
from trihybrid_torch.cli.commands.solve import reading_of
from trihybrid_torch.cli.progress import progress_bar
from trihybrid_torch.cli.settings.config import (
    build,
    checked_overrides,
    flattened,
    hydra_session,
    job_settings,
)
from trihybrid_torch.cli.settings.overrides import parse_override
from trihybrid_torch.errors import InputError
from trihybrid_torch.methods.settings import SOLVERS
from trihybrid_torch.patterns import ArrayNetwork
from trihybrid_torch.reporting.comparing import checked_reference, compare_designs
from trihybrid_torch.reporting.comparison import Comparison
from trihybrid_torch.trials import Design, naming_design

DEFAULT_DESIGNS = [["fast"], ["paper"], ["zf"]]
# What `--design baselines` stands for.
BASELINES = {
    **{x: [f"solver={x}", "stage=digital"] for x in ("wmmse", "zf_optimized", "zf", "rzf", "mrt")},
    **{f"wmmse + {x}": ["solver=wmmse", f"hybrid={x}", "stage=hybrid"] for x in ("altmin", "omp")},
}
MOST_VALUES = 1000
LONGEST_FOLDER_NAME = 60
_OVERRIDE = re.compile(r"[+~]*[a-zA-Z_][\w./@]*=", re.ASCII)
_OF_THE_WHOLE = (
    *("out", "overwrite", "threads", "plots", "save_solutions"),
    *("reference", "designs", "over", "energy"),
)


def run(settings: DictConfig, folder: Path) -> None:
    """Solve or score each design, and write the tables, the plot and the solutions to `folder`."""
    lists: Any = OmegaConf.to_container(settings)  # Their interpolations are for the designs.
    if settings.baseline or settings.save_mat:
        raise InputError("baseline and save_mat are for `trihybrid solve`. Leave them out.")
    overrides = _designs(settings, lists["designs"])
    reference = checked_reference(settings.reference, list(overrides))
    setting, values = _swept(lists["over"], lists["shared"])
    _refuse_idle_settings(overrides.values(), [*_keys(lists["shared"]), setting])

    # Even a source without a seed gives all designs the same realisations.
    build_channel = functools.cache(build)
    typed = []
    for name, own in overrides.items():
        with naming_design(name):
            composed = _compose([*lists["shared"], *own])
        typed.append(TypedDesign(name, own, composed, setting, values, build_channel))

    with progress_bar("Comparing") as progress:
        designs = [Design(each.name, each.keywords_at, each.is_constant) for each in typed]
        comparison = compare_designs(designs, reference, setting, values, progress)

    _warn_of_unused(typed)
    for design in typed:
        print(f"{design.name}: {design.origin or ' '.join(design.own) or 'the shared settings'}")
    for line in dict.fromkeys(line for design in typed for line in design.reading):
        print(line)
    _write(settings, comparison, folder)


@dataclass
class TypedDesign:
    """A design from the command line, and what its runs found out about its settings.

    Attributes:
        name: As typed.
        own: Its overrides.
        composed: Its settings, not yet resolved.
        setting, values: The sweep, as for `compare_designs`.
        build_channel: From the settings `channel` to rays or h.
        origin: Where a file's precoder was read from.
        reading: What a network's files were read as.
        unused: The settings that it does not read, with the reasons.
    """

    name: str
    own: list[str]
    composed: DictConfig
    setting: str | None
    values: list[Any]
    build_channel: Callable[[DictConfig], Any]
    origin: str | None = None
    reading: list[str] = field(default_factory=list)
    unused: dict[str, str] = field(default_factory=dict)

    @property
    def is_constant(self) -> bool:
        """Whether it sets the swept setting itself. A file may still hold a precoder for each."""
        return self.setting in _keys(self.own) and not _is_stored(_keys(self.own))

    def keywords_at(self, value: Any) -> dict[str, Any]:
        """The keywords for `run_designs` at this `value` of the sweep."""
        job = copy.deepcopy(self.composed)
        if self.setting and self.setting not in _keys(self.own):
            OmegaConf.update(job, self.setting, list(value) if type(value) is tuple else value)
        job = job_settings(job)

        channel = self.build_channel(job.channel)
        is_file_of_h = isinstance(channel, Tensor) and "axes" in job.channel
        cell, keywords = solve_keywords(job, None if is_file_of_h else channel)
        self.unused = dict(unused_settings(job, cell))
        self.reading = reading_of(job, cell)
        # The radiated power is not compared, and would be timed.
        if not _reads_array(job) and not isinstance(cell.pattern, ArrayNetwork):
            keywords["array"] = None
        if _is_stored(_keys(self.own)):
            place = self.values.index(value), len(self.values)
            arrays, self.origin = stored_precoder(job, cell, place)
            keywords |= arrays
        return keywords | {"stage": job.stage}


def _reads_array(job: DictConfig) -> bool:
    """Whether the design depends on the base station's patterns and positions, beyond h."""
    if job.sensing.directions_deg is not None:
        return True
    return bool(job.coupling != "none" or job.hybrid == "omp" or job.pilots.symbols is not None)


def _refuse_idle_settings(designs: Iterable[list[str]], shared_keys: list[str | None]) -> None:
    """Refuse a shared setting that every design replaces."""
    idle = set(shared_keys) - {"precoder.path"}
    for own in map(_keys, designs):
        idle &= {*own, "solver"} if _is_stored(own) else set(own)
    if idle:
        key = min(map(str, idle))
        raise InputError(f"{key} has no effect, as each design has its own. Put it in a --design.")


def _warn_of_unused(designs: list[TypedDesign]) -> None:
    """A shared setting may be meant for another design, so one that any design reads is fine."""
    for design in designs:
        for key, reason in design.unused.items():
            if key in _keys(design.own) or all(key in other.unused for other in designs):
                warnings.warn(f"{key} has no effect {reason}.", stacklevel=1)


def _write(settings: DictConfig, comparison: Comparison, folder: Path) -> None:
    tables = {"comparison": comparison}
    if comparison.has_throughput:
        tables["throughput"] = comparison.throughput()
    if settings.energy:
        tables["efficiency"] = comparison.efficiency()
    for name, table in tables.items():
        table.save(folder / f"{name}.csv")
        print(f"\n{table}")
    print()
    if settings.save_solutions:
        _save_solutions(comparison, folder / "solutions")
    if settings.plots:
        from trihybrid_torch.reporting.comparison_plot import save_comparison_plot

        save_comparison_plot(folder / "comparison.png", list(tables.values()))


def _save_solutions(comparison: Comparison, folder: Path) -> None:
    """A folder for each design that was solved, and within it one for each value of a sweep."""
    for number, name in enumerate(comparison.results, 1):
        for place, (value, solution) in enumerate(comparison.solutions.get(name, {}).items(), 1):
            path = folder / _folder_name(number, name)
            if comparison.setting:
                path /= _folder_name(place, value)
            replace(solution, upper_bound=None).save(path)  # It would cost another solve.


def _folder_name(number: int, label: Any) -> str:
    """Valid on every system. The number keeps labels apart that differ only in signs or case."""
    words = re.findall(r"-?\d+\.\d+|-?\w+", str(label), re.ASCII)
    return "_".join([str(number), *words])[:LONGEST_FOLDER_NAME].rstrip(".")


def _designs(settings: DictConfig, given: Any) -> dict[str, list[str]]:
    """The overrides of each design, by its name."""
    if not isinstance(given, list) or not all(isinstance(x, list) and x for x in given):
        raise InputError(
            "designs must be a list of lists. Type each as --design NAME SETTING=VALUE."
        )
    designs = {}
    for name, own in _named([[*map(str, each)] for each in given or DEFAULT_DESIGNS]):
        with naming_design(name):
            if name in designs:
                raise InputError("the name is used twice. Give each design its own.")
            if not own and name in SOLVERS:
                own = [f"solver={name}"]
            if misplaced := [key for key in _keys(own) if key in _OF_THE_WHOLE]:
                raise InputError(f"{misplaced[0]} is for all designs. Put it before --design.")
            if _is_stored(_keys(own)):
                refuse_for_precoder(_keys(own))
        designs[name] = own
    shared_file = any(value is not None for value in settings.precoder.values())
    if shared_file and not any(_is_stored(_keys(own)) for own in designs.values()):
        path = precoder_path(settings)
        designs = {path.name: [f"precoder.path={path}"], **designs}
    return designs


def _named(designs: list[list[str]]) -> Iterator[tuple[str, list[str]]]:
    for first, *rest in designs:
        if first == "baselines":
            yield from ((name, [*own, *rest]) for name, own in BASELINES.items())
        elif _OVERRIDE.match(first):
            yield " ".join([first, *rest]), [first, *rest]
        else:
            yield first, rest


def _swept(over: Any, shared: list[str]) -> tuple[str | None, list[Any]]:
    """The setting of `--over`, and its values."""
    if not over:
        return None, [None]
    line, *others = [over] if isinstance(over, str) else over
    with hydra_session() as loader:
        override = parse_override(str(line), multirun=True)
        key = override.key_or_group
        if others or not override.is_discrete_sweep():
            raise InputError("--over takes one setting with several values: power_dbm=0,10,20.")
        if key in _keys(shared):
            raise InputError(f"{key} is set, and swept by --over too. Drop one of them.")
        checked_overrides(loader, "compare", [*shared, line], multirun=True)
        texts = itertools.islice(override.sweep_string_iterator(), MOST_VALUES + 1)
        values: list[Any] = [parse_override(f"x={text}").value() for text in texts]
    if isinstance(flattened(_compose(shared)).get(key, {}), dict) or key in _OF_THE_WHOLE:
        raise InputError(f"--over cannot sweep {key}. Give a --design for each of its options.")
    values = [tuple(value) if isinstance(value, list) else value for value in values]
    if not 0 < len(values) == len({*map(str, values)}) <= MOST_VALUES:
        raise InputError(f"--over {line} must have 1 to {MOST_VALUES} values, each once.")
    return key, values


def _compose(arguments: list[str]) -> DictConfig:
    """Unresolved, so that `${power_dbm}` can follow a sweep."""
    with hydra_session() as loader:
        overrides = checked_overrides(loader, "compare", arguments)
        return loader.load_configuration("compare", overrides, RunMode.RUN)


def _keys(overrides: list[str]) -> list[str]:
    return [line.partition("=")[0].lstrip("+") for line in overrides]


def _is_stored(keys: list[str]) -> bool:
    return any(key.startswith("precoder.") for key in keys)
