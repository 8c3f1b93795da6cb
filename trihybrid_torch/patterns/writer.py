"""Patterns as a CSV table that `read_patterns` takes with no settings."""

from pathlib import Path

import numpy as np
import torch

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import Pattern, is_real
from trihybrid_torch.storage import atomic_path

# Version 1 has a column of real gains for each state, and version 2 four columns of its field.
FORMAT_VERSION = 2
TITLE = "trihybrid-torch patterns format_version {}"
_FIELD_PARTS = (" re(Etheta)", " im(Etheta)", " re(Ephi)", " im(Ephi)")


def write_patterns(
    path: str | Path, pattern: Pattern, *, step_deg: float = 2, overwrite: bool = False
) -> None:
    """Write rows of θ, φ and each state's gain or field, on a grid no coarser than `step_deg`.

    The gains are linear, so the sign of a pattern made of harmonics survives.

    Args:
        path: The file, whose name ends in .csv. `read_patterns` reads it.
        pattern: One element's S states.
        overwrite: Replace a file that is there.
    """
    if not isinstance(pattern, Pattern):
        raise InputError("A table holds one element's pattern. Write each of `.patterns` apart.")
    rings = int(np.ceil(180 / checks.number("step_deg", step_deg, 0.1, 45)))
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"{path}: patterns are written as CSV. Give a name that ends in .csv.")
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or allow overwriting.")
    real = is_real(pattern)
    parts = ("",) if real else _FIELD_PARTS
    states = ",".join(f"state {s}{part} [field]" for s in range(len(pattern)) for part in parts)
    phi_deg = np.linspace(-180, 180, 2 * rings + 1)[:-1]
    with atomic_path(path) as scratch, scratch.open("w", encoding="ascii") as file:
        file.write(f"# {TITLE.format(1 if real else 2)} (the antenna faces +x)\n")
        file.write(f"theta [deg],phi [deg],{states}\n")
        for theta_deg in np.linspace(0, 180, rings + 1):
            angles_deg = np.column_stack([np.full_like(phi_deg, theta_deg), phi_deg])
            angles = torch.from_numpy(np.deg2rad(angles_deg)).T
            values = pattern(*angles) if real else torch.view_as_real(pattern.field(*angles))
            rows = np.hstack([angles_deg, values.flatten(1).numpy(force=True)])
            np.savetxt(file, rows, fmt="%.7g", delimiter=",")
