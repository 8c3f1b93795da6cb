"""Patterns as a CSV table that `read_patterns` takes with no settings."""

from pathlib import Path

import numpy as np
import torch

from trihybrid_torch import checks
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.storage import atomic_path

FORMAT_VERSION = 1
TITLE = "trihybrid-torch patterns format_version {}"


def write_patterns(
    path: str | Path, pattern: Pattern, *, step_deg: float = 2, overwrite: bool = False
) -> None:
    """Write rows of θ, φ and each state's field gain, on a grid no coarser than `step_deg`.

    The gains are linear, so the sign of a pattern made of harmonics survives.
    """
    rings = int(np.ceil(180 / checks.number("step_deg", step_deg, 0.1, 45)))
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"{path}: patterns are written as CSV. Give a name that ends in .csv.")
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or allow overwriting.")
    phi_deg = torch.linspace(-180, 180, 2 * rings + 1, dtype=torch.float64)[:-1]
    states = ",".join(f"state {state} [field]" for state in range(len(pattern)))
    with atomic_path(path) as scratch, scratch.open("w", encoding="ascii") as file:
        file.write(f"# {TITLE.format(FORMAT_VERSION)} (the antenna faces +x)\n")
        file.write(f"theta [deg],phi [deg],{states}\n")
        for theta_deg in torch.linspace(0, 180, rings + 1, dtype=torch.float64):
            angles_deg = torch.stack([theta_deg.expand_as(phi_deg), phi_deg], dim=1)
            gains = pattern(*angles_deg.deg2rad().T).detach()
            np.savetxt(file, torch.cat([angles_deg, gains], dim=1), fmt="%.7g", delimiter=",")
