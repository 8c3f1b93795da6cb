"""Settings → the rays as they were when the base station measured them."""

from omegaconf import DictConfig
from torch import Tensor

from trihybrid_torch import checks
from trihybrid_torch.channels import Rays, moved_rays
from trihybrid_torch.channels.motion import ground_velocities, warn_if_far
from trihybrid_torch.errors import InputError

MOTION_SETTINGS = ("csi_age_s", "speed_m_s", "heading_deg")


def earlier_rays(settings: DictConfig, channel: Rays | Tensor) -> Rays | None:
    """The rays `csi_age_s` ago, or None if the base station knows the present ones."""
    given = [name for name in MOTION_SETTINGS if settings[name] is not None]
    if not given:
        return None
    if not isinstance(channel, Rays):
        raise InputError(f"{given[0]} needs rays, and this channel is a bare h. Leave it out.")
    if settings.csi_age_s is None or settings.speed_m_s is None:
        raise InputError(
            f"{given[0]} needs both a speed and an age of the CSI: speed_m_s=3 csi_age_s=1e-3."
        )
    age_s = checks.number("csi_age_s", settings.csi_age_s, 0, 10)
    velocity_m_s = ground_velocities(
        channel, settings.speed_m_s, settings.heading_deg, settings.seed
    )
    warn_if_far(velocity_m_s, age_s, "csi_age_s")
    return moved_rays(channel, velocity_m_s, -age_s)
