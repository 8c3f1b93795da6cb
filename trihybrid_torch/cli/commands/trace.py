"""`trihybrid trace`: ray-trace a scene into a file of rays."""

from pathlib import Path

from omegaconf import DictConfig

from trihybrid_torch.channels import Rays, StationRays, save_rays
from trihybrid_torch.cli.settings.config import build
from trihybrid_torch.errors import InputError


def run(settings: DictConfig, folder: Path) -> None:
    """Make the rays of `settings.channel`, and write `rays.npz` to `folder`."""
    rays = build(settings.channel)
    if not isinstance(rays, Rays | StationRays):
        raise InputError("This channel holds h, which has no rays to save: use channel=sionna.")
    save_rays(rays, folder / "rays.npz")
    if isinstance(rays, Rays):
        print(_summary(rays))
        return
    for station, own in enumerate(rays.stations):
        reached = own.path_counts > 0
        print(f"Station {station} reaches {int(reached.sum())} of {reached.numel()} users.")
        print(_summary(own[reached]) if reached.any() else "", end="\n\n")


def _summary(rays: Rays) -> str:
    user_antennas, antennas = rays.antennas
    counts = rays.path_counts
    gain_db = 10 * rays.gain.abs().square().sum(-3).mean((-2, -1)).log10()
    weakest, strongest = gain_db.aminmax()
    rows = {
        "users": " x ".join(map(str, rays.shape)),
        "antennas": f"{antennas} at the base station, {user_antennas} at each user",
        "rays": "one plane wave for each path" if rays.synthetic else "for each pair of antennas",
        "carrier": f"{rays.frequency_hz / 1e9:g} GHz",
        "paths": f"{counts.min()} to {counts.max()} for a user, median {counts.median()}",
        "path gain": f"{weakest:.1f} to {strongest:.1f} dB, median {gain_db.median():.1f}",
    }
    return "\n".join(f"{name:<11}{value}" for name, value in rows.items())
