"""What legends and titles call a job, from its settings."""

from omegaconf import DictConfig

from trihybrid_torch.cli.cells.antenna_choice import antenna_choice
from trihybrid_torch.reporting.figures.runs import PAPER

PATTERN_NAMES = {
    "GaussianBeams": "Gaussian beams",
    "Isotropic": "isotropic",
    "Parasitic": "parasitic model",
    "TR38901": "TR 38.901",
}


def curve_label(settings: DictConfig, x: str | None) -> str:
    """The antennas of a job, without the setting `x` that varies along its curve."""
    antenna = antenna_choice(settings)
    name = antenna.kind.legend_name
    if not antenna.kind.has_slices and settings.solver.name == "zf":
        name = "Zero forcing"
    if antenna.pattern_group:
        return f"{name}, {pattern_label(settings[antenna.pattern_group])}"
    if antenna.given.get("nonnegative"):
        return f"{name}, G ≥ 0"
    if "rho" in antenna.given and x != "antenna.rho":
        return f"{name}, ρ = {antenna.given['rho']:g}"
    return name


def method_label(settings: DictConfig) -> str:
    """The panel of a job. Zero forcing is one of the paper's baselines."""
    solver = settings.solver.name
    return PAPER if solver == "zf" else f"solver={solver}" + " robust=true" * bool(settings.robust)


def pattern_label(node: DictConfig) -> str:
    """A choice from the config group `patterns`."""
    name = PATTERN_NAMES.get(node._target_.rpartition(".")[2], "pattern file")
    if width := node.get("half_magnitude_width_deg"):
        name = f"{width:g}° {name}"
    return name if node.get("state") is None else f"{name}, state {node.state}"
