"""One of our patterns as a Sionna RT antenna pattern."""

from importlib import import_module
from typing import Any

import torch

from trihybrid_torch.channels.llvm import import_sionna
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Pattern

_STEPS = 720  # from pole to pole, which is 0.25°


def register_sionna_pattern(name: str, pattern: Pattern) -> None:
    """Make a fixed `pattern` available as `PlanarArray(pattern=name, polarization="V", ...)`.

    Sionna cannot call Torch while it traces, so it interpolates a table. For the pattern that
    antenna n was given, pass `states.combine(solution.weights[n : n + 1])`.
    """
    if len(pattern) != 1:
        raise InputError(
            f"Sionna takes one pattern, and this set has {len(pattern)}: "
            "choose one with pattern.select(state) or pattern.combine(weights)."
        )
    rt = import_sionna()
    # Mitsuba makes its classes when a back end is chosen, so type checkers cannot see them.
    dr, mi = import_module("drjit"), import_module("mitsuba")

    theta = torch.linspace(0, torch.pi, _STEPS + 1, dtype=torch.float64)
    phi = torch.linspace(0, 2 * torch.pi, 2 * _STEPS + 1, dtype=torch.float64)
    table = mi.TensorXf(pattern(theta[:, None], phi).float().numpy(force=True))
    texture = mi.Texture2f(table, use_accel=False)

    def field(theta: Any, phi: Any) -> Any:
        turns = phi / dr.two_pi
        # A texture's samples sit at the centres of its cells.
        across = ((turns - dr.floor(turns)) * 2 * _STEPS + 0.5) / (2 * _STEPS + 1)
        down = (theta / dr.pi * _STEPS + 0.5) / (_STEPS + 1)
        return mi.Complex2f(texture.eval(mi.Point2f(across, down))[0], 0)

    def factory(*, polarization: str, polarization_model: str = "tr38901_2") -> Any:
        return rt.PolarizedAntennaPattern(
            v_pattern=field, polarization=polarization, polarization_model=polarization_model
        )

    rt.register_antenna_pattern(name, factory)
