"""Reading each pattern file by its format."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.readers import cuts, openems, planning, quadriga, simulators, text
from trihybrid_torch.patterns.readers.excel import read_workbook
from trihybrid_torch.patterns.readers.feko import read_ffe
from trihybrid_torch.patterns.readers.forms import Cut, Grid, Origin, Samples
from trihybrid_torch.patterns.readers.grid import to_grid
from trihybrid_torch.patterns.readers.index import Entry
from trihybrid_torch.patterns.readers.settings import (
    MAX_BYTES,
    MAX_STATES,
    Settings,
    check_size,
    naming,
    warn,
)
from trihybrid_torch.patterns.readers.tables import read_gain_table
from trihybrid_torch.patterns.readers.ticra import read_ticra
from trihybrid_torch.patterns.readers.unsupported import refuse_unsupported
from trihybrid_torch.patterns.readers.variables import read_variables

_Reader = Callable[[list[str], Settings], Sequence[Samples | Cut]]

_HDF5_SUFFIXES = (".h5", ".hdf5")
_BINARY_READERS = {
    **dict.fromkeys((".xlsx", ".xlsm"), read_workbook),
    **dict.fromkeys((".mat", ".npz", *_HDF5_SUFFIXES), read_variables),
}
_BY_CONTENT: list[tuple[re.Pattern[str], _Reader]] = [
    (re.compile(r"^// cst farfield source", re.IGNORECASE), simulators.read_ffs),
    (re.compile(r"^##file type", re.IGNORECASE), read_ffe),
    (quadriga.MARK, quadriga.read_qdant),
    (re.compile(r"^\W*begin_<parameters>", re.IGNORECASE), simulators.read_uan),
    (
        re.compile(r"numerical electromagnetics code|- radiation patterns -", re.I),
        simulators.read_nec,
    ),
    (re.compile(f"^{planning.SECTION.pattern}", re.IGNORECASE), planning.read_planet),
    (re.compile(rf"^(?=.*[\t;,]).*?{planning.ATOLL_PATTERN.pattern}"), planning.read_atoll),
]
_BY_SUFFIX: dict[str, _Reader] = {
    ".ffd": simulators.read_ffd,
    ".ffs": simulators.read_ffs,
    ".ffe": read_ffe,
    ".qdant": quadriga.read_qdant,
    ".uan": simulators.read_uan,
    ".cut": read_ticra,
    ".msi": planning.read_planet,
    ".pln": planning.read_planet,
    ".ant": planning.read_radio_mobile,
    ".az": partial(planning.read_splat, plane="horizontal"),
    ".el": partial(planning.read_splat, plane="vertical"),
}
SUFFIXES = (*_BY_SUFFIX, *_BINARY_READERS, ".csv", ".tsv", ".tab", ".txt", ".dat")


def read_grids(
    files: list[Path], listed: Mapping[Path, Entry], settings: Settings, hint: str = ""
) -> list[Grid]:
    """The step that all formats share. A state's two cuts may lie in different files."""
    grids: list[Grid] = []
    waiting: list[Cut] = []
    for count, file in enumerate(files, start=1):
        whole = []
        with naming(file, hint):
            for found in _read_file(file, settings):
                if isinstance(found, Samples) and file in listed:
                    found = _as_listed(found, listed[file], settings)
                if isinstance(found, Samples) and not settings.cuts:
                    whole.append(to_grid(found, settings))
                else:
                    loose = [found] if isinstance(found, Cut) else cuts.as_cuts(found)
                    waiting += [replace(cut, file=str(file)) for cut in loose]
            for grid in whole:
                grid.names = [f"{file.name}: {name}" if name else file.name for name in grid.names]
            _check_limits(grids + whole, len(waiting) // 2)
        if waiting and (whole or count == len(files)):
            grids, waiting = grids + cuts.reconstruct(waiting, settings), []
        grids += whole
    with naming(files[-1]):
        _check_limits(grids, 0)
    return grids


def _as_listed(samples: Samples, entry: Entry, settings: Settings) -> Samples:
    """An .ffd file's field, which is in volts, with the position and the power from its index."""
    origin = Origin(entry.position_m, is_element=True, port=entry.port)
    if not (stated_w := entry.power_w(samples.frequency_hz)):
        return replace(samples, origin=origin)
    if (given_w := settings.input_power_w) is None:
        gains = samples.gains / math.sqrt(stated_w)
        return replace(samples, origin=origin, gains=gains, is_gain=True)
    if not math.isclose(given_w, stated_w, rel_tol=0.01):
        warn(
            f"patterns.input_power_w={given_w:g} replaces the {stated_w:g} W that its index "
            "states. Leave the setting out to use that."
        )
    return replace(samples, origin=origin)


def _check_limits(grids: list[Grid], more_states: int) -> None:
    check_size(sum(grid.gains.size * (1 if grid.vectors is None else 7) for grid in grids))
    if sum(len(grid.names) for grid in grids) + more_states > MAX_STATES:
        raise InputError(f"there are more than {MAX_STATES} states. Choose with patterns.columns.")


def _read_file(path: Path, settings: Settings) -> Sequence[Samples | Cut]:
    refuse_unsupported(path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"it is larger than {MAX_BYTES >> 20} MiB. Export a coarser grid or one frequency."
            )
        if path.suffix.lower() in _BINARY_READERS:
            return _read_binary(path, settings)
        lines = text.read_lines(path)
    except OSError as error:
        raise InputError(f"it cannot be opened ({error.strerror}).") from error
    marked = (
        read for line in lines[:50] for mark, read in _BY_CONTENT if mark.search(line[:50_000])
    )
    if reader := next(marked, _BY_SUFFIX.get(path.suffix.lower())):
        return reader(lines, settings)
    if path.suffix.lower() == ".out" and any("RADIATION PATTERNS" in line for line in lines):
        return simulators.read_nec(lines, settings)
    table = text.read_table(lines)
    del lines
    return read_gain_table(table, settings)


def _read_binary(path: Path, settings: Settings) -> Sequence[Samples | Cut]:
    try:
        if path.suffix.lower() in _HDF5_SUFFIXES and openems.is_nf2ff(path):
            return openems.read_nf2ff(path, settings)
        table = _BINARY_READERS[path.suffix.lower()](path, settings)
    except (InputError, ImportError):
        raise
    except Exception as error:  # The libraries raise errors of every kind for a damaged file.
        raise InputError(
            f"it is damaged, or not a {path.suffix} file ({str(error)[:100]}). Save it again."
        ) from error
    return read_gain_table(table, settings)
