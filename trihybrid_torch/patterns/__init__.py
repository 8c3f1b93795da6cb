"""Antenna patterns: gains or complex fields over the sphere, one per state."""

from trihybrid_torch.patterns.array import AntennaArray
from trihybrid_torch.patterns.array_network import ArrayNetwork
from trihybrid_torch.patterns.base import FieldPattern, Pattern
from trihybrid_torch.patterns.dipoles import dipole_array
from trihybrid_torch.patterns.elements import ElementPatterns
from trihybrid_torch.patterns.fixed import TR38901, Isotropic
from trihybrid_torch.patterns.gaussian import GaussianBeams
from trihybrid_torch.patterns.harmonics import Harmonics
from trihybrid_torch.patterns.loaded import read_patterns
from trihybrid_torch.patterns.moving import Movable, Rotatable
from trihybrid_torch.patterns.network import SwitchedNetwork
from trihybrid_torch.patterns.network_files import read_network
from trihybrid_torch.patterns.parasitic import Parasitic
from trihybrid_torch.patterns.sampled import SampledField, SampledPattern
from trihybrid_torch.patterns.sphere import negative_energy_ratio, sphere_quadrature
from trihybrid_torch.patterns.summary import summarize
from trihybrid_torch.patterns.writer import write_patterns

__all__ = [
    "TR38901",
    "AntennaArray",
    "ArrayNetwork",
    "ElementPatterns",
    "FieldPattern",
    "GaussianBeams",
    "Harmonics",
    "Isotropic",
    "Movable",
    "Parasitic",
    "Pattern",
    "Rotatable",
    "SampledField",
    "SampledPattern",
    "SwitchedNetwork",
    "dipole_array",
    "negative_energy_ratio",
    "read_network",
    "read_patterns",
    "sphere_quadrature",
    "summarize",
    "write_patterns",
]
