"""Rays, the channel equation that turns them into h, and the sources of both."""

from trihybrid_torch.channels.csi import add_csi_error
from trihybrid_torch.channels.equation import channel_matrix
from trihybrid_torch.channels.fading import clustered_rays, iid_channel, rayleigh_rays, rician_rays
from trihybrid_torch.channels.hexagonal import hexagonal_rays
from trihybrid_torch.channels.motion import doppler_hz, moved_rays
from trihybrid_torch.channels.ports import antenna_array
from trihybrid_torch.channels.random_cells import draw_cells, random_rays
from trihybrid_torch.channels.rays import Rays
from trihybrid_torch.channels.rays_file import load_rays, munich_rays, save_rays
from trihybrid_torch.channels.readers.channel import read_channel
from trihybrid_torch.channels.readers.deepmimo import rays_from_deepmimo
from trihybrid_torch.channels.sionna_paths import rays_from_sionna
from trihybrid_torch.channels.sionna_pattern import register_sionna_pattern
from trihybrid_torch.channels.station_layouts import draw_drops, square_rays
from trihybrid_torch.channels.station_rays import StationRays
from trihybrid_torch.channels.tr38901 import tr38901_rays
from trihybrid_torch.channels.tracing import trace
from trihybrid_torch.channels.waveguides import Waveguides
from trihybrid_torch.files.arrays import read_arrays
from trihybrid_torch.patterns.station_arrays import StationArrays

__all__ = [
    "Rays",
    "StationArrays",
    "StationRays",
    "Waveguides",
    "add_csi_error",
    "antenna_array",
    "channel_matrix",
    "clustered_rays",
    "doppler_hz",
    "draw_cells",
    "draw_drops",
    "hexagonal_rays",
    "iid_channel",
    "load_rays",
    "moved_rays",
    "munich_rays",
    "random_rays",
    "rayleigh_rays",
    "rays_from_deepmimo",
    "rays_from_sionna",
    "read_arrays",
    "read_channel",
    "register_sionna_pattern",
    "rician_rays",
    "save_rays",
    "square_rays",
    "tr38901_rays",
    "trace",
]
