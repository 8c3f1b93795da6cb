"""One of our patterns as a Sionna RT antenna pattern."""

from importlib import import_module
from typing import Any

import torch

from trihybrid_torch.channels.llvm import import_sionna
from trihybrid_torch.errors import InputError
from trihybrid_torch.patterns import Pattern
from trihybrid_torch.patterns.sphere import on_cpu

_STEPS = 720  # from pole to pole, which is 0.25°


@on_cpu
def register_sionna_pattern(name: str, pattern: Pattern, *, receiving: bool = False) -> None:
    """Make a fixed `pattern` available as `PlanarArray(pattern=name, polarization="V", ...)`.

    "V" gives the pattern's own field, and Sionna's other polarisations slant it as
    `Pattern.slanted` does. Its `polarization_model="tr38901_1"` needs a pattern without E_φ.

    Set `receiving` for a complex field on `scene.rx_array`. Sionna conjugates a receiver's
    pattern, whereas reciprocity takes the transmitted field as it is.

    Sionna cannot call Torch while it traces, so it interpolates a table. For the pattern that
    antenna n was given, pass `states.combine(solution.weights[n : n + 1])`.

    Args:
        name: What Sionna will call the pattern.
        pattern: One with a single state.
        receiving: Whether it is for the receivers' array.
    """
    if not isinstance(pattern, Pattern):
        raise InputError("Sionna gives all elements one pattern: choose one of `patterns`.")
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
    samples = pattern.field(theta[:, None], phi)[:, :, 0].detach()
    samples = samples.conj_physical() if receiving else samples
    table = mi.TensorXf(torch.view_as_real(samples).flatten(-2).float().numpy())
    texture = mi.Texture2f(table, use_accel=False)

    def field(theta: Any, phi: Any) -> Any:
        turns = phi / dr.two_pi
        # A texture's samples sit at the centres of its cells.
        across = ((turns - dr.floor(turns)) * 2 * _STEPS + 0.5) / (2 * _STEPS + 1)
        down = (theta / dr.pi * _STEPS + 0.5) / (_STEPS + 1)
        parts = texture.eval(mi.Point2f(across, down))
        return mi.Complex2f(parts[0], parts[1]), mi.Complex2f(parts[2], parts[3])

    def factory(*, polarization: str, polarization_model: str = "tr38901_2") -> Any:
        if polarization_model != "tr38901_2" and samples[..., 1].any():
            raise InputError(
                f"polarization_model={polarization_model!r} slants only E_θ, and the pattern "
                f"{name!r} has E_φ too. Leave polarization_model at its default."
            )
        antenna, quarter = (
            rt.PolarizedAntennaPattern(
                v_pattern=lambda *toward, part=part: field(*toward)[part],
                polarization=polarization,
                polarization_model=polarization_model,
            )
            for part in (0, 1)
        )

        def port(slanted_theta: Any, slanted_phi: Any) -> Any:
            """E_φ is slanted as E_θ is, from a quarter turn further on."""

            def both(theta: Any, phi: Any) -> Any:
                (a, b), (c, d) = slanted_theta(theta, phi), slanted_phi(theta, phi)
                return a - d, b + c

            return both

        antenna.patterns = list(map(port, antenna.patterns, quarter.patterns))
        return antenna

    rt.register_antenna_pattern(name, factory)
