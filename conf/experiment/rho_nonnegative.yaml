# @package _global_
# Model II with G ≥ 0 in place of a fixed share: the reference of `rho`.
hydra:
  sweeper:
    params:
      +experiment/design: harmonics
      solver: fast
      antenna.nonnegative: true
