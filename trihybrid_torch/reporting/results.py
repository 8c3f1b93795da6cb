"""Reading a run's `solution.npz` and `result.json` back."""

import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from trihybrid_torch.errors import InputError
from trihybrid_torch.precoding.solution import ARRAYS, FORMAT_VERSION, OPTIONAL_ARRAYS, Solution


@dataclass(frozen=True)
class Result:
    """A stored run.

    Attributes:
        solution: Its precoders and rates, on the CPU.
        summary: The content of `result.json`.
    """

    solution: Solution
    summary: dict[str, Any] = field(repr=False)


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
    solution = Solution(**tensors, seconds=summary["seconds"], backend=summary.get("backend"))
    return Result(solution, summary)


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
