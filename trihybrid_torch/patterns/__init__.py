"""Antenna patterns: real field gains over the sphere, one per state."""

from trihybrid_torch.patterns.base import Pattern
from trihybrid_torch.patterns.fixed import TR38901, Isotropic
from trihybrid_torch.patterns.gaussian import GaussianBeams
from trihybrid_torch.patterns.harmonics import Harmonics
from trihybrid_torch.patterns.parasitic import Parasitic
from trihybrid_torch.patterns.sampled import SampledPattern
from trihybrid_torch.patterns.sphere import negative_energy_ratio, sphere_quadrature

__all__ = [
    "TR38901",
    "GaussianBeams",
    "Harmonics",
    "Isotropic",
    "Parasitic",
    "Pattern",
    "SampledPattern",
    "negative_energy_ratio",
    "sphere_quadrature",
]
