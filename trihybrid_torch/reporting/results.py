"""A run's `solution.npz` and `result.json`: writing them, and reading them back."""

import json
import platform
import zipfile
from dataclasses import dataclass, fields
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.storage import atomic_path

FORMAT_VERSION = 1
LIBRARIES = ("trihybrid-torch", "torch", "numpy", "numba", "scipy", "sionna-rt", "hydra-core")
ARRAYS = tuple(field.name for field in fields(Solution) if field.name != "seconds")
OPTIONAL_ARRAYS = ("weights", "weights_digital", "upper_bound")
FIGURES = ("rate", "rate_digital", "user_rates", "user_rates_digital", "upper_bound", "iterations")


@dataclass(frozen=True)
class Result:
    """A stored run: its `Solution` on the CPU, and the content of `result.json`."""

    solution: Solution
    summary: dict[str, Any]


def summarise(solution: Solution, baseline: Solution | None = None, *, seed: int) -> dict[str, Any]:
    """The content of `result.json`: for a batch, the means, and each cell's figures in `cells`.

    Args:
        baseline: The solution for fixed antennas in the same cells.
    """
    figures = {name: value for name in FIGURES if (value := getattr(solution, name)) is not None}
    if baseline is not None:
        figures |= {"rate_fixed": baseline.rate, "rate_digital_fixed": baseline.rate_digital}
    cell_axes = solution.rate.ndim
    summary = {
        "format_version": FORMAT_VERSION,
        **{name: _mean(value, cell_axes).tolist() for name, value in figures.items()},
        "converged": bool(solution.converged.all()),
        "seconds": solution.seconds,
        "seed": seed,
        "threads": torch.get_num_threads(),
        "versions": {"python": platform.python_version(), **_library_versions()},
    }
    if cell_axes:
        figures["converged"] = solution.converged
        summary["cells"] = {name: value.tolist() for name, value in figures.items()}
    return summary


def save_result(
    folder: Path, solution: Solution, summary: dict[str, Any], *, mat: bool = False
) -> None:
    """Write `solution.npz`, with `mat` the same as `solution.mat`, and last `result.json`."""
    arrays: dict[str, Any] = {
        name: value.numpy(force=True)
        for name in ARRAYS
        if (value := getattr(solution, name)) is not None
    }
    arrays["format_version"] = FORMAT_VERSION
    with atomic_path(folder / "solution.npz") as scratch:
        np.savez(scratch, **arrays)
    if mat:
        from scipy.io import savemat

        with atomic_path(folder / "solution.mat") as scratch:
            savemat(scratch, arrays)
    with atomic_path(folder / "result.json") as scratch:
        scratch.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


def load_result(folder: str | Path) -> Result:
    """Read the run that `trihybrid solve` left in `folder`."""
    folder = Path(folder)
    summary = _read_summary(folder / "result.json")
    path = folder / "solution.npz"
    try:
        with np.load(path, allow_pickle=False) as file:
            tensors: dict[str, Any] = {
                name: torch.from_numpy(file[name])
                for name in ARRAYS
                if name in file or name not in OPTIONAL_ARRAYS
            }
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Solve again.") from error
    tensors = dict.fromkeys(OPTIONAL_ARRAYS) | tensors
    return Result(Solution(**tensors, seconds=summary["seconds"]), summary)


def _read_summary(path: Path) -> dict[str, Any]:
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Give the folder of a finished solve."
        ) from error
    except ValueError as error:
        raise InputError(f"{path} is not JSON ({error}). Solve again.") from error
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade trihybrid-torch."
        )
    if version != FORMAT_VERSION or "seconds" not in summary:
        raise InputError(f"{path} was not written by `trihybrid solve`. Give a solve's folder.")
    return summary


def _mean(values: Tensor, cell_axes: int) -> Tensor:
    return values.cpu().double().mean(tuple(range(cell_axes))) if cell_axes else values


def _library_versions() -> dict[str, str]:
    found = {name: next(iter(metadata.distributions(name=name)), None) for name in LIBRARIES}
    return {name: library.version for name, library in found.items() if library}
