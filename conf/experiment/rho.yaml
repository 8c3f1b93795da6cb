# @package _global_
# Rate against Model II's isotropic share.
hydra:
  sweeper:
    params:
      +experiment/design: harmonics
      solver: paper,fast
      antenna.rho: 0.5,0.6,0.7,0.8,0.9,0.95
