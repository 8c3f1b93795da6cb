"""Whether an antenna from a file was mounted at right angles to the users' by default."""

import warnings

import torch
from omegaconf import DictConfig

from trihybrid_torch.cli.cells.pattern_groups import AnyPatterns
from trihybrid_torch.patterns import ArrayNetwork, Pattern
from trihybrid_torch.patterns.base import is_real

# Circular and slanted antennas have half of their power in each polarisation.
MOST_HORIZONTAL_SHARE = 0.75


def warn_if_crossed(settings: DictConfig, name: str, pattern: AnyPatterns) -> None:
    """For the base station's `pattern`, from the group `name`, before vertical users."""
    node = settings[name]
    if "up" not in node or node.up is not None or node.get("slant_deg") is not None:
        return
    if isinstance(pattern, ArrayNetwork):
        pattern = pattern.multiport.fields
    ports = {settings.get(key, "single") for key in ("polarization", "user_polarization")}
    if ports != {"single"} or not isinstance(pattern, Pattern) or is_real(pattern):
        return
    user = settings.get("user_pattern", {})
    if "up" in user or user.get("slant_deg"):
        return
    phi = torch.linspace(-60, 60, 25).deg2rad()
    power = pattern.field(torch.full_like(phi, torch.pi / 2), phi).abs().square().sum((0, 1))
    if (share := float(power[1] / power.sum())) > MOST_HORIZONTAL_SHARE:
        warnings.warn(
            f"As mounted, {name} sends {share:.0%} of its power toward the cell in horizontal "
            f"polarisation, and the users are vertical. Set {name}.up to the file's axis along "
            "which its field lies; stating the present one keeps it horizontal. For cuts, "
            f"set {name}.slant_deg: 90 makes it vertical, and 0 keeps it.",
            stacklevel=1,
        )
